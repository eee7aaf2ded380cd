"""One problem with nearly every feature, on which the methods must agree with single shooting."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import odeint

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Outbreak(jx.ODE):
    states = ("S", "I", "cases")
    increments = ("new",)
    beta: float = 0.9
    gamma: float = 0.3
    brake: float = 0.5
    shedding: float = 2.0
    seed: float = 5.0

    def initial_state(self):
        return 1000 - self.seed, self.seed, 0.0

    def jump_times(self):
        return [105.5]

    def vector_field(self, t, y):
        infections = self.beta * (1 - self.brake * (t > 105.5)) * y[0] * y[1] / 1000
        return -infections, infections - self.gamma * y[1], infections

    def observe(self, t, y):
        return {"new": y[2], "sewage": self.shedding * jnp.sqrt(y[1])}


@pytest.fixture(scope="module")
def problem():
    rng, tables = np.random.default_rng(0), []
    for label, (brake, seed, days) in enumerate([(0.5, 5, 24), (0.1, 12, 15)]):
        model, times = Outbreak(brake=brake, seed=seed), 100.0 + np.arange(days + 1)
        y = odeint(
            lambda y, t, m=model: m.vector_field(t, y), model.initial_state(), times, hmax=0.1
        )
        sewage = 2 * np.sqrt(y[1:, 1]) * rng.lognormal(0, 0.1, days)
        sewage[2::5] = np.nan
        columns = times[1:], rng.poisson(np.diff(y[:, 2])), sewage, brake, label
        tables.append(np.broadcast_arrays(*columns))
    times, new, sewage, brake, label = np.hstack(tables)
    return jx.Problem(
        Outbreak(),
        jx.Data(
            times, {"new": new, "sewage": sewage, "brake": brake}, experiment=label.astype(int)
        ),
        estimate={
            "beta": (0.05, 10),
            "gamma": jx.Param(0.01, 5, prior=jx.Prior.lognormal(0.25, 0.1)),
            "shedding": (0.1, 1.95),
            "seed": jx.Param(0.5, 50, per_experiment=True),
        },
        noise={"new": jx.Poisson(), "sewage": jx.LogNormal()},
        conditions=["brake"],
        t0=100,
        penalties=[jx.StateConstraint(lambda m, t, y: jnp.maximum(y[1] - 300, 0), weight=0.01)],
    )


@pytest.fixture(scope="module")
def reference(problem):
    return jx.fit(problem, starts=[{"shedding": 1.9}])


@pytest.mark.parametrize("polish", [True, "multiple"])
def test_the_optimum_is_that_of_single_shooting(problem, reference, polish):
    fit = jx.fit(problem, method=jx.ContinuousShooting(polish=polish), starts=4)
    assert fit.success and fit.starts_at_best == 4
    assert fit.details.finished_by == ("single shooting" if polish is True else "multiple shooting")
    assert fit.estimates == pytest.approx(reference.estimates, rel=1e-4)
    assert fit.standard_errors == pytest.approx(reference.standard_errors, rel=1e-2, nan_ok=True)
    assert (fit.nll, fit.objective) == pytest.approx((reference.nll, reference.objective), abs=1e-3)
    assert fit.at_bounds == reference.at_bounds
    assert fit.details.spline_estimates == pytest.approx(reference.estimates, rel=0.01)


def test_data_sets_of_increments_may_differ_in_their_times():
    rng, model = np.random.default_rng(0), Outbreak()
    sets = [
        jx.Data(times, {"new": rng.poisson(jx.simulate(model, times, t0=100)["new"])})
        for times in (100 + np.arange(1.0, 21), 100 + np.r_[1:10, 12, 16, 20.0])
    ]
    estimate = {"beta": (0.05, 10), "gamma": (0.01, 5)}
    problem = jx.Problem(model, sets[0], estimate=estimate, noise=jx.Poisson(), t0=100)
    splined = jx.fit_many(problem, sets, method=jx.ContinuousShooting(polish=False))
    np.testing.assert_allclose(splined.estimates, jx.fit_many(problem, sets).estimates, rtol=0.01)
