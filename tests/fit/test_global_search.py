"""`starts="auto"`, and the unknowns that are solved for within each evaluation."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.sort(np.random.default_rng(0).uniform(0, 10, 40))
NOISE = np.random.default_rng(1).normal(0, 0.05, TIMES.size)


class Wave(jx.Curve):
    frequency: float = 1.0
    phase: float = 0.0

    def observe(self, t):
        return {"y": jnp.sin(self.frequency * t + self.phase)}


def waves(**bounds):
    data = jx.Data(TIMES, {"y": np.sin(23 * TIMES + 1) + NOISE})
    return jx.Problem(Wave(), data, estimate={"frequency": (0.5, 40), "phase": (-3, 3)} | bounds)


@pytest.mark.parametrize("seed", range(4))
def test_one_narrow_basin_among_many_is_found(seed):
    fit = jx.fit(waves(), starts="auto", seed=seed)
    assert fit.success
    assert fit.estimates == pytest.approx({"frequency": 23, "phase": 1}, rel=0.05)
    assert "With 95% confidence" in str(fit) and "outrun" not in str(fit)


def test_an_easy_search_ends_sooner_than_a_hard_one():
    easy = waves(frequency=(22.9, 23.1), phase=(0.5, 1.5))
    counts = [len(jx.fit(problem, starts="auto").starts) for problem in (easy, waves())]
    assert counts[0] <= 96 < counts[1] / 2


def test_a_search_is_the_same_on_any_executor_and_from_a_checkpoint(tmp_path):
    problem = waves(frequency=(20, 26))
    first = jx.fit(problem, starts="auto", executor=jx.Threads(1), checkpoint=tmp_path / "run")
    for options in ({"executor": jx.Threads(2)}, {"checkpoint": tmp_path / "run"}):
        assert jx.fit(problem, starts="auto", **options).starts.equals(first.starts)
    first.save(tmp_path / "fit.jaxest")
    assert str(jx.load(tmp_path / "fit.jaxest")) == str(first)


def test_what_cannot_be_searched_is_refused():
    with pytest.raises(jx.InputError, match="'phase' lacks finite ones"):
        jx.fit(waves(phase=(-np.inf, np.inf)), starts="auto")
    with pytest.raises(jx.InputError, match="Only `fit` takes"):
        jx.fit_many(waves(), [waves().data], starts="auto")


class Decay(jx.ODE):
    states = ("x",)
    k: float = 0.7
    scale: float = 1e-4
    offset: float = 0.0
    y0: tuple = (1.0,)

    def vector_field(self, t, y):
        return -self.k * y

    def observe(self, t, y):
        return {"y": self.scale * y[0] + self.offset}


@pytest.mark.parametrize("most", [1e6, 250.0])
def test_a_scale_and_an_offset_are_best_within_their_bounds_after_one_solve(most):
    values = 300 * np.exp(-0.4 * TIMES) - 20 + NOISE
    bounds = {"k": (0.01, 10), "scale": (1e-6, most), "offset": (-100, 100)}
    problem = jx.Problem(Decay(), jx.Data(TIMES, {"y": values}), t0=0, estimate=bounds)
    fit = jx.fit(problem, method=jx.SingleShooting(max_iterations=1))
    columns = np.column_stack([np.exp(-0.7 * TIMES), np.ones_like(TIMES)])
    expected = lsq_linear(columns, values, ([1e-6, -100], [most, 100]), "bvls").x
    assert_allclose(list(fit.estimates.values()), [0.7, *expected], rtol=2e-3)
