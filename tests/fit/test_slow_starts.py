"""No start may cost the batch its result, and no fit is cut short just for being expensive."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxest as jx
from jaxest._batch import Batch
from jaxest._fit.review import Review
from jaxest._fit.search import Start
from jaxest._fit.single_shooting.cost import SingleShootingCost
from jaxest._fit.stops import stop_labels
from jaxest._linalg.symmetric import DenseMatrix
from jaxest._optimise.cost import Expansion, Stop
from jaxest._problem.problem import objective_of


class Oscillator(jx.ODE):
    states = ("x", "v")
    w: float = 1.0
    y0: tuple = (1.0, 0.0)

    def vector_field(self, t, y):
        return self.w * jnp.array([y[1], -y[0]])


def oscillation(w, **options):
    times = np.linspace(0, 10, 12)
    data = jx.Data(times, {"x": np.cos(w * times) + np.random.default_rng(0).normal(0, 0.01, 12)})
    return jx.Problem(Oscillator(), data, estimate={"w": (0.1, 1e6)}, **options)


def test_a_start_that_could_never_be_solved_accurately_ends_at_once():
    starts = jx.fit(oscillation(1.0), starts=[{"w": 5e3}, {"w": 1.05}]).starts
    assert starts["status"].tolist() == ["too many steps", "converged"]
    assert starts["iterations"][0] == 3


def test_a_model_that_needs_many_steps_at_every_tolerance_converges():
    class Follower(jx.ODE):
        states = ("x",)
        k: float = 1.0
        y0: float = 1.0

        def vector_field(self, t, y):
            return -3e4 * (y - jnp.exp(-self.k * t))

    times = np.linspace(0, 4, 9)
    data = jx.Data(times, {"x": np.exp(-0.5 * times)})
    problem = jx.Problem(
        Follower(), data, estimate={"k": (0.1, 2)}, noise=jx.Normal(0.01), solver=diffrax.Tsit5()
    )
    fit = jx.fit(problem, starts=2)  # Stability holds each solve to over 30,000 steps.
    assert fit.starts["status"].tolist() == ["converged"] * 2
    assert fit.estimates["k"] == pytest.approx(0.5, rel=1e-3)


def test_a_best_start_that_cannot_be_evaluated_accurately_gives_way_to_the_next():
    fit = jx.fit(oscillation(100.0, rtol=1e-6, max_steps=8000), starts=[{"w": 100.01}, {"w": 1.0}])
    assert fit.starts["status"][0] == "too many steps"
    assert fit.estimates["w"] < 2
    assert any("Start 0 reached a lower objective" in warning for warning in fit.warnings)


class Crawl(SingleShootingCost):
    """A slope down to the lower bound, on which every step is 0.01 long and gains 0.0001.

    Each point pretends to take the problem's `max_steps`, or one step if w is above 3000.
    """

    def solver_rtol(self, stage):
        return jnp.array(1e-6)

    def tolerance(self, stage):
        return jnp.array(1e-9)

    def _expand(self, packed, x, stage, error):
        steps = jnp.where(x[0] > np.log(3e3), 1, self.packed.settings.max_steps)
        slope, scale, zero = jnp.array([0.01]), jnp.ones(1), jnp.zeros(())
        curvature = Fixed(jnp.eye(1))
        return Expansion(slope @ x, slope, curvature, scale, zero, jnp.array(0), steps)


class Fixed(DenseMatrix):
    def bfgs_update(self, *_):
        return self


def crawled(monkeypatch, method, max_steps, starts):
    monkeypatch.setattr("jaxest._fit.methods.cost_for", lambda _: Crawl)
    objective = objective_of(oscillation(1.0, max_steps=max_steps))
    return objective, method.search(objective, Start(np.log(starts)[:, None]), Batch())


def test_a_crawl_is_stopped_only_if_it_is_dear(monkeypatch):
    brief = jx.SingleShooting().among_many()
    _, cheap = crawled(monkeypatch, brief, 10, [1000.0])
    assert cheap.stop == Stop.CONVERGED and cheap.iterations > 900
    _, dear = crawled(monkeypatch, brief, 5000, [1000.0, 0.15, 2000.0])
    assert dear.stop.tolist() == [Stop.TOO_SLOW, Stop.CONVERGED, Stop.TOO_SLOW]
    assert dear.iterations[0] == pytest.approx(200, abs=3)
    _, alone = crawled(monkeypatch, brief, 5000, [1000.0])
    assert (alone.x[0], alone.iterations[0]) == (dear.x[0], dear.iterations[0])


def test_a_lone_start_is_stopped_only_if_it_has_strayed_to_dearer_solves(monkeypatch):
    _, ends = crawled(monkeypatch, jx.SingleShooting(), 5000, [1000.0, 4000.0])
    assert ends.stop.tolist() == [Stop.CONVERGED, Stop.TOO_SLOW]


def test_the_best_of_many_starts_is_finished_however_slow(monkeypatch):
    method = jx.SingleShooting()
    objective, ends = crawled(monkeypatch, method.among_many(), 5000, [1000.0, 2000.0])
    Review(objective, method, ends.x[0], Batch()).finish_slow(ends, 0)
    assert stop_labels(ends.stop).tolist() == ["converged", "too slow"]
    assert np.exp(ends.x[0, 0]) == pytest.approx(0.1)
