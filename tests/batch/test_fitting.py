"""The batch runner as users meet it, through `fit`."""

import os
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxest as jx
from jaxest._batch import fingerprint
from jaxest._batch.job import Executor
from jaxest._batch.lanes import Lanes
from jaxest._lanes.schedule import Plan

TIMES = np.linspace(0, 4, 9)
VALUES = 3 * np.exp(-0.7 * TIMES) + 0.01 * np.cos(7 * TIMES)
BOUNDS = {"k": (0.1, 5), "y0": (0.5, 10)}


class Decay(jx.ODE):
    states = ("x",)
    k: float = 1.0
    y0: tuple = (1.0,)

    def vector_field(self, t, y):
        return -self.k * y


class Recorded(Executor):
    def __init__(self):
        self.jobs = []

    def _run(self, job, pending, deliver):
        self.jobs.append(job)
        jx.Threads(2)._run(job, pending, deliver)


@pytest.fixture(scope="module")
def on_threads():
    problem = jx.Problem(Decay(), jx.Data(TIMES, {"x": VALUES}), estimate=BOUNDS)
    executor = Recorded()
    return problem, jx.fit(problem, starts=12, executor=executor), executor.jobs[0]


def test_threads_and_lanes_agree_start_by_start(on_threads):
    problem, expected, _ = on_threads
    found = jx.fit(problem, starts=12, executor=jx.Devices(lanes=4))
    assert found.estimates == pytest.approx({"k": 0.7, "y0[0]": 3}, rel=0.01)
    assert found.estimates == pytest.approx(expected.estimates, rel=1e-8)
    found, expected = found.starts.sort_index(), expected.starts.sort_index()
    np.testing.assert_allclose(found["nll"], expected["nll"], rtol=1e-9)
    assert list(found["status"]) == list(expected["status"])


def test_fitting_lowers_for_cuda_without_calling_the_host(on_threads):
    lanes = Lanes(on_threads[2].traced, Plan(2048, on_cpu=False))
    text = jax.export.export(jax.jit(lanes.function), platforms=["cuda"])(
        *lanes.arguments
    ).mlir_module()
    targets = re.findall(r"custom_call @([\w.]+)", text)
    assert "stablehlo.while" in text
    assert not [target for target in targets if "callback" in target or "lapack" in target]


def curve(exponential=jnp.exp, sign=-1):
    class Closed(jx.Curve):
        k: float = 1.0
        y0: float = 1.0
        direction: int = eqx.field(static=True, default=sign)

        def observe(self, t):
            return {"x": self.y0 * exponential(self.direction * self.k * t)}

    return Closed()


CURVE = curve()


@pytest.mark.parametrize("upgraded", [False, True])
def test_a_checkpoint_serves_only_its_own_problem(tmp_path, monkeypatch, upgraded):
    def fit(model=CURVE, values=VALUES, bounds=BOUNDS, seed=0, executor=None):
        problem = jx.Problem(model, jx.Data(TIMES, {"x": values}), estimate=bounds)
        return jx.fit(problem, starts=6, seed=seed, checkpoint=tmp_path, executor=executor)

    first, executor = fit(), Recorded()
    if upgraded:
        monkeypatch.setattr(fingerprint, "_libraries", lambda: {"jax": "99"})
    for change, message in [
        ({"values": VALUES + 1e-9}, "data"),
        ({"bounds": BOUNDS | {"k": (0.1, 6)}}, "bounds"),
        ({"seed": 1}, "starts"),
        ({"model": curve(jnp.exp2)}, "code of the model"),
        ({"model": curve(sign=1)}, "another problem"),
    ]:
        with pytest.raises(jx.InputError, match=message):
            fit(**change)
    assert fit(executor=executor).estimates == first.estimates and not executor.jobs


SCRIPT = """
    import os, sys
    import equinox as eqx
    import numpy as np
    import jaxest as jx
    from jaxest._batch import checkpoint, store

    SCALE = 1.0

    class Rate(eqx.Module):
        k: float = 1.0

    class Decay(jx.ODE):
        states = ("x",)
        rate: Rate = Rate()
        y0: list = [1.0]

        def vector_field(self, t, y):
            return -SCALE * self.rate.k * y

    if __name__ == "__main__":
        times = np.linspace(0, 4, 9)
        data = jx.Data(times, {"x": 3 * np.exp(-0.7 * times) + 0.01 * np.cos(7 * times)})
        problem = jx.Problem(Decay(), data, estimate={"rate.k": (0.1, 5), "y0": (0.5, 10)})
        if sys.argv[1] == "killed":
            write = store.Store.write
            store.Store.write = lambda *arguments: (write(*arguments), os.kill(os.getpid(), 9))
            checkpoint._LEAST_INTERVAL = 0
            jx.fit(problem, starts=12, checkpoint="run", executor=jx.Threads(1))

        from distributed import Client, LocalCluster

        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(n_workers=1, scheduler_kwargs={"dashboard": False}, **local) as cluster,
            Client(cluster) as client,
        ):
            fit = jx.fit(problem, starts=12, checkpoint="run", executor=client)
        print(*fit.estimates.values(), *fit.starts.sort_index()["nll"])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_killed_script_resumes_on_dask_with_a_model_of_its_own(
    on_threads, launch, run_script, tmp_path
):
    pytest.importorskip("distributed")
    killed = launch(SCRIPT, "killed")
    _, errors = killed.communicate(timeout=600)
    assert killed.returncode == -9, errors
    assert len(list(tmp_path.rglob("*.npz"))) == 1
    found = np.array(run_script(SCRIPT, "resumed").split(), float)
    assert len(list(tmp_path.rglob("*.npz"))) > 1
    unbroken = on_threads[1]
    expected = [*unbroken.estimates.values(), *unbroken.starts.sort_index()["nll"]]
    np.testing.assert_allclose(found, expected, rtol=1e-9)
