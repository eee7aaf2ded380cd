"""Solves and fits in lanes, against closed forms and against one lane."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxest as jx
from jaxest._batch import threads
from jaxest._compiler import LANES_SCOPE
from jaxest._lanes.mapping import in_lanes

TIMES = np.linspace(0, 4, 9)


class Chase(jx.ODE):
    """x follows the input cos(t) at the rate k, and is stiff if k is large."""

    states = ("x",)
    k: float = 1.0
    y0: tuple = (0.0,)

    def vector_field(self, t, y):
        return self.k * (jnp.cos(t) - y)


def chased(k, t=TIMES):
    return k * (k * np.cos(t) + np.sin(t) - k * np.exp(-k * t)) / (1 + k**2)


def test_vmap_of_sensitivities_runs_in_lanes_that_do_not_touch_each_other():
    def one(k):
        found = jx.sensitivities(Chase(k), TIMES, parameters=["k"], rtol=1e-9)
        return found.predictions[:, 0], found.values[:, 0, 0]

    rates = np.geomspace(0.1, 1e6, 130)
    lowered = jax.jit(jax.vmap(one)).lower(rates)
    assert LANES_SCOPE in lowered.as_text(debug_info=True)
    run = lowered.compile()
    values, slopes = map(np.asarray, run(rates))
    exact = chased(rates[:, None] * (1 + 1e-20j))
    np.testing.assert_allclose(values, exact.real, atol=1e-7)
    np.testing.assert_allclose(slopes * rates[:, None], exact.imag * 1e20, atol=1e-6)

    order = np.random.default_rng(0).permutation(len(rates))
    fails = np.arange(len(rates)) % 3 == 0
    others = np.asarray(run(np.where(fails, -1e4, rates[order]))[0])
    assert np.isnan(others[fails, -1]).all()
    np.testing.assert_array_equal(others[~fails], values[order][~fails])


def test_vmap_of_simulate_lowers_to_the_flat_loop_for_cuda():
    def last(k):
        return jx.simulate(Chase(k), TIMES, solver=jx.Rodas5P())["x"][-1]

    traced = jax.jit(jax.vmap(last)).trace(np.ones(5))
    assert LANES_SCOPE in traced.lower(lowering_platforms=("cuda",)).as_text(debug_info=True)
    assert LANES_SCOPE not in traced.lower().as_text(debug_info=True)


def test_nothing_is_traced_without_jit():
    with jax.disable_jit():
        assert in_lanes(lambda: float(jnp.ones(2).sum())) == 2


@pytest.mark.parametrize("shape", [(0, 2), (2, 3), (16, 9)])
def test_nested_maps_share_one_axis_of_items(shape):
    def one(a, b):
        return in_lanes(lambda: {"sum": jnp.sum(a) * b, "fixed": jnp.ones(2)})

    random = np.random.default_rng(0)
    first, second = random.normal(size=(4, shape[0])), random.normal(size=shape[1])
    mapped = jax.vmap(jax.vmap(one, (None, 0)), (1, None))
    found, tangent = jax.jit(lambda a: jax.jvp(lambda a: mapped(a, second), (a,), (a,)))(first)
    expected = np.outer(first.sum(axis=0), second)
    for each in (found, tangent, jax.jit(mapped)(first, second)):
        np.testing.assert_allclose(each["sum"], expected)
        assert each["fixed"].shape == (*shape, 2)


class Switched(jx.ODE):
    """Decays at the rate k above 1, and at half that rate below."""

    states = ("x",)
    k: float = 1.0
    y0: tuple = (3.0,)

    def vector_field(self, t, y):
        return jnp.where(y > 1, -self.k, -self.k / 2) * y + jnp.where(t > 3, 1.0, 0.0)


@pytest.mark.parametrize(
    ("model", "method", "starts", "lanes"),
    [
        (Chase(), None, 511, 1),
        (Chase(), None, 512, 8),
        (Switched(), None, 512, 1),
        (Chase(), jx.MultipleShooting(), 512, 1),
    ],
)
def test_only_large_batches_of_regular_steps_get_vector_lanes(
    model, method, starts, lanes, monkeypatch
):
    class Chosen(Exception):
        pass

    def stop(count):
        raise Chosen(count)

    monkeypatch.setattr(threads, "OneLane", lambda _: stop(1))
    monkeypatch.setattr(threads, "CompiledLanes", lambda program, _: stop(program.plan.lanes))
    problem = jx.Problem(model, jx.Data(TIMES, {"x": chased(2)}), estimate={"k": (0.1, 5)})
    with pytest.raises(Chosen, match=str(lanes)):
        jx.fit(problem, method=method, starts=starts, executor=jx.Threads(2))


def test_fits_with_switches_and_several_experiments_agree_with_one_lane():
    rows = jx.simulate(Switched(0.8), TIMES)["x"] * (1 + 0.02 * np.sin(7 * TIMES))
    data = jx.Data(np.tile(TIMES, 2), {"x": np.tile(rows, 2)}, experiment=np.repeat(["a", "b"], 9))
    problem = jx.Problem(Switched(), data, estimate={"k": (0.1, 5), "y0": (1.5, 9)})
    alone, together = (
        jx.fit(problem, starts=11, executor=jx.Threads(2, lanes=lanes)).starts.sort_index()
        for lanes in (1, 4)
    )
    np.testing.assert_allclose(together["nll"], alone["nll"], rtol=1e-7)
    np.testing.assert_allclose(together["k"], 0.8, rtol=0.05)
