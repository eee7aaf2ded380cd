"""Doses and switches in time, on a model whose solution has a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.arange(0, 12.5, 0.5)
SIGMA = 0.05
TRUTH = {"k": 0.4, "bolus": 3.0, "infused": 4.0, "pulse": 2.0, "duration": 1.7, "onset": 9.2}
# Boluses at t0, at a node, between nodes and at the end. The second schedule is padded.
SCHEDULES = {"a": (0.0, 2.0, 3.3, 12.0), "b": (1.0, 7.75, -1.0, -1.0)}
BRIEF = 1e-3


class Dosed(jx.ODE):
    states = ("x",)
    k: float = 0.4
    bolus: float = 3.0
    infused: float = 4.0
    pulse: float = 2.0
    duration: float = 1.7
    onset: float = 9.2
    when: tuple = SCHEDULES["a"]
    y0: float = 1.0

    def doses(self):
        return [
            jx.Dose(self.when, "x", jnp.where(self.when >= 0, self.bolus, 0)),
            jx.Dose(4.0, "x", self.infused, self.duration),
        ]

    def vector_field(self, t, y):
        pulses = jnp.where((t - 0.2) % 5 < BRIEF, self.pulse / BRIEF, 0)
        return -self.k * y + pulses + jnp.where(t < self.onset, 0, 1.5)


def exact(when, k, bolus, infused, pulse, duration, onset):
    def step(start):
        return -np.expm1(-k * np.maximum(TIMES - start, 0)) / k

    x = np.exp(-k * TIMES) + 1.5 * step(onset)
    x += sum(bolus * (at <= TIMES) * np.exp(-k * (TIMES - at)) for at in when if at >= 0)
    x += sum(pulse / BRIEF * (step(at) - step(at + BRIEF)) for at in (0.2, 5.2, 10.2))
    return x + infused / duration * (step(4) - step(4 + duration))


def predicted(values, schedules=SCHEDULES):
    return np.concatenate([exact(when, *values) for when in schedules.values()])


def data_for(schedules):
    noise = np.random.default_rng(0).normal(0, SIGMA, 2 * TIMES.size)
    when = np.repeat(list(schedules.values()), TIMES.size, axis=0)
    columns = {f"when[{index}]": column for index, column in enumerate(when.T)}
    columns["x"] = predicted(TRUTH.values(), schedules) + noise
    labels = np.repeat(list(schedules), TIMES.size)
    return jx.Data(np.tile(TIMES, 2), columns, experiment=labels), columns["x"]


DATA, OBSERVED = data_for(SCHEDULES)
PROBLEM = jx.Problem(
    Dosed(k=5.0, bolus=0.2, infused=30.0, pulse=0.1, duration=1.2, onset=8.4),
    DATA,
    estimate=dict.fromkeys(list(TRUTH)[:4], (0.01, 100)) | {"duration": (0.1, 5), "onset": (6, 11)},
    conditions=[f"when[{index}]" for index in range(4)],
    noise=jx.Normal(SIGMA),
)


def optimum(observed=OBSERVED, schedules=SCHEDULES):
    """The estimates and standard errors, by SciPy from the closed form."""
    found = least_squares(
        lambda values: (predicted(values, schedules) - observed) / SIGMA, list(TRUTH.values())
    )
    errors = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    return dict(zip(TRUTH, found.x)), dict(zip(TRUTH, errors))


@pytest.mark.parametrize(
    "method",
    [jx.ContinuousShooting(), jx.ContinuousShooting(polish="multiple"), jx.MultipleShooting()],
)
def test_a_poor_start_reaches_the_optimum_of_the_closed_form(method):
    fit, (estimates, errors) = jx.fit(PROBLEM, method=method), optimum()
    assert fit.success and "did better" not in str(fit)
    assert fit.estimates == pytest.approx(estimates, rel=1e-4)
    assert fit.standard_errors == pytest.approx(errors, rel=2e-3)
    at_data = np.isin(fit.details.times[0], TIMES)
    truth = np.interp(fit.details.times[0], TIMES, predicted(estimates.values())[: TIMES.size])
    assert fit.details.solution[0, at_data, 0] == pytest.approx(truth[at_data], rel=1e-4)


def test_splines_alone_find_the_amounts_when_they_start_at_the_right_times():
    estimates, _ = optimum()
    start = {name: estimates[name] for name in ("duration", "onset")}
    fit = jx.fit(PROBLEM, method=jx.ContinuousShooting(), starts=[start])
    assert fit.details.spline_estimates == pytest.approx(estimates, rel=1e-3)


def test_estimated_times_need_the_polish():
    with pytest.raises(jx.InputError, match="which 'duration'.{2,5}'onset' may move"):
        jx.fit(PROBLEM, method=jx.ContinuousShooting(polish=False))


def test_each_data_set_has_splines_for_its_own_schedule():
    other = {"a": (0.5, -1.0, -1.0, -1.0), "b": (0.0, 3.1, 6.0, 11.2)}
    options = {"conditions": [f"when[{index}]" for index in range(4)], "noise": jx.Normal(SIGMA)}
    sets = [data_for(other)[0], DATA]
    problem = jx.Problem(Dosed(k=3.0, bolus=0.5), sets[0], estimate=["k", "bolus"], **options)
    found = jx.fit_many(problem, sets, method=jx.ContinuousShooting(polish=False)).estimates
    rest = list(TRUTH.values())[2:]
    for schedules, row in zip((other, SCHEDULES), np.asarray(found)):
        observed = data_for(schedules)[1]
        best = least_squares(
            lambda v, s=schedules, y=observed: predicted([*v, *rest], s) - y, [1, 1]
        )
        assert row == pytest.approx(best.x, rel=1e-3)
