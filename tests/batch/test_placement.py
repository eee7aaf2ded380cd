"""Where work runs on a machine with an accelerator. A second CPU backend stands in for the GPU."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxest as jx
from jaxest._batch import automatic
from jaxest._batch.job import Job
from jaxest._linalg import dense

from .tasks import COLLATZ, check_collatz, run_batch

PLUGIN = """
from jax._src import xla_bridge

def initialize():
    xla_bridge.register_backend_factory("stand_in", xla_bridge.make_cpu_client, priority=500)
"""

PLACES = """
import jax, numpy as np
from jax._src import compiler, xla_bridge
import jaxest as jx

class Line(jx.Curve):
    slope: float = 1.0
    def observe(self, t):
        return {"y": self.slope * t}

data = jx.Data([1, 2, 3], {"y": [2.1, 3.9, 6.0]})
assert not xla_bridge.backends_are_initialized()
places, original = set(), compiler.compile_or_get_cached

def record(backend, *arguments, **keywords):
    places.add("cpu" if backend is jax.devices("cpu")[0].client else "accelerator")
    return original(backend, *arguments, **keywords)

def compiled_for():
    found = sorted(places)
    places.clear()
    return found

compiler.compile_or_get_cached = record
problem = jx.Problem(Line(), data, estimate={"slope": (0, 5)})
small = jx.fit(problem, starts=4)
jx.predict(small, [4.0])
assert compiled_for() == ["cpu"]
jx.fit(problem, starts=1024, executor=jx.Threads())
assert "accelerator" not in compiled_for()
large = jx.fit(problem, starts=1024)
assert "accelerator" in compiled_for()
np.testing.assert_allclose([fit.estimates["slope"] for fit in (small, large)], 27.9 / 14)

solve = lambda slope: jx.simulate(Line(slope=slope), [1.0])["y"]
assert solve(2.0).devices() == {jax.devices("cpu")[0]}
assert jax.vmap(solve)(np.ones(3)).devices() == {jax.devices()[0]}
with jax.default_device(jax.devices()[0]):
    assert solve(2.0).devices() == {jax.devices()[0]}
"""


def test_only_large_batches_and_transformed_calls_reach_the_accelerator(run_script, tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "stand_in.py").write_text(PLUGIN)
    run_script(PLACES, JAX_PLATFORMS="", JAX_ENABLE_X64="1", JAXEST_NUM_THREADS="2")


@pytest.mark.parametrize(
    ("cores", "items", "expected"),
    [
        (1, 1, jx.Threads),
        (1, 1023, jx.Threads),
        (1, 1024, jx.Devices),
        (64, 10_000, jx.Threads),
        (64, 100_000, jx.Devices),
    ],
)
def test_an_accelerator_needs_more_items_the_more_cores_there_are(
    monkeypatch, cores, items, expected
):
    assert automatic.BySize(cores).choose(items) == jx.Threads(cores)
    monkeypatch.setattr(automatic, "accelerators", jax.devices)
    assert type(automatic.BySize(cores).choose(items)) is expected


@pytest.mark.parametrize(("total", "has_lanes"), [(1000, False), (5000, True)])
def test_a_dask_worker_goes_by_the_whole_batch_and_not_its_chunk(monkeypatch, total, has_lanes):
    pytest.importorskip("distributed")
    from jaxest._batch import cluster, worker

    monkeypatch.setattr(automatic, "accelerators", jax.devices)
    job = Job(COLLATZ, np.arange(5, 8), total)
    found = worker.run_chunk(cluster._serialised(job), job.items)
    check_collatz(job.traced.result_structure.unflatten(found.results), job.items[0])
    assert (found.least_size > 1) == has_lanes


def test_without_a_cpu_backend_the_devices_take_every_batch(monkeypatch):
    for module in ("automatic", "options"):
        monkeypatch.setattr(f"jaxest._batch.{module}.has_cpu", lambda: False)
    assert automatic.BySize().choose(1) == jx.Devices()
    with pytest.raises(jx.InputError, match="JAX_PLATFORMS"):
        run_batch(COLLATZ, np.arange(1, 3), executor=jx.Threads())


def test_the_platform_that_a_program_is_lowered_for_chooses_its_products():
    matrix = np.random.default_rng(0).normal(size=(20, 20))
    with jax.enable_x64(True):
        traced = jax.jit(dense.apply).trace(matrix, matrix)
        for platform in ("cpu", "cuda"):
            text = traced.lower(lowering_platforms=(platform,)).as_text()
            assert ("dot_general" in text) == (platform == "cuda")
        np.testing.assert_allclose(
            jax.jit(dense.apply)(matrix, matrix), matrix @ matrix, atol=1e-13
        )


def test_no_code_depends_on_the_default_backend():
    files = Path(jx.__file__).parent.rglob("*.py")
    assert not [file for file in files if re.search("default_backend", file.read_text("utf-8"))]
