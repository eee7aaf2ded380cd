"""At their defaults and from afar, both methods find what SciPy finds from the truth."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxest as jx
from benchmarks.problems.poor_starts import CASES, FitzHughNagumo, Lorenz

pytestmark = pytest.mark.usefixtures("quick_compilation")


def solved(kind, values, times):
    """The states by time, and their derivatives by the values, from complex steps."""
    stepped = np.asarray(values)[:, None] + 1e-30j * np.eye(len(values))
    model = SimpleNamespace(**dict(zip(kind.__annotations__, stepped[:3])))

    def field(t, y):
        return np.ravel(kind.vector_field(model, t, y.reshape(-1, len(values))))

    found = solve_ivp(
        field, times[[0, -1]], stepped[3:].ravel(), "DOP853", times, rtol=1e-12, atol=1e-12
    )
    states = found.y.T.reshape(len(times), -1, len(values))
    return states.real[..., 0], states.imag * 1e30


def simulated(kind, values, times):
    return solved(kind, values, times)[0]


def by_scipy(kind, start, times, measured, steps):
    """Gauss-Newton estimates, their errors, and the sum of squares. The first states are measured."""
    values, count = np.array(start), measured.shape[1]
    for _ in range(steps):
        states, derivatives = solved(kind, values, times)
        residuals = (measured - states[:, :count]).ravel()
        inverse = np.linalg.pinv(derivatives[:, :count].reshape(-1, len(values)))
        values += inverse @ residuals
    rss = residuals @ residuals
    return values, np.sqrt(np.sum(inverse**2, axis=1) * rss / (measured.size - len(values))), rss


def assert_agrees(fit, reference, rel):
    estimates, errors, rss = reference
    assert fit.success
    assert np.all(np.abs(list(fit.estimates.values()) - estimates) < 10 * rel * errors)
    np.testing.assert_allclose(list(fit.standard_errors.values()), errors, rtol=10 * rel)
    assert fit.rss == pytest.approx(rss, rel=rel / 10)
    count = fit.value_count
    assert fit.nll == pytest.approx(count / 2 * (np.log(2 * np.pi * rss / count) + 1), abs=10 * rel)


@pytest.fixture(scope="module")
def oscillator():
    truth, times = np.array([0.2, 0.2, 3, -1, 1]), np.linspace(0, 40, 161)
    measured = simulated(FitzHughNagumo, truth, times)[:, :1]
    measured += np.random.default_rng(0).normal(0, 0.1, measured.shape)
    data = jx.Data(times, {"V": measured[:, 0]})
    problem = jx.Problem(FitzHughNagumo(), data, estimate=CASES["fitzhugh"].box)
    return problem, by_scipy(FitzHughNagumo, truth, times, measured, steps=6)


@pytest.fixture(scope="module")
def oscillator_fit(oscillator):
    return jx.fit(oscillator[0], method=jx.ContinuousShooting(), starts=8)


def test_continuous_shooting_finds_an_oscillator_with_a_hidden_state(oscillator, oscillator_fit):
    assert_agrees(oscillator_fit, oscillator[1], rel=1e-4)
    assert oscillator_fit.starts_at_best == 8
    assert "polished by single shooting" in str(oscillator_fit)
    assert max(oscillator_fit.details.spline_distance.values()) < 0.02


def test_multiple_shooting_finds_it_too_and_closes_its_jumps(oscillator):
    fit = jx.fit(oscillator[0], method=jx.MultipleShooting(), starts=8)
    assert_agrees(fit, oscillator[1], rel=1e-4)
    assert fit.starts_at_best == 8 and fit.details.largest_jump < 1e-8


def test_without_a_polish_the_estimates_are_near_and_the_fit_says_so(oscillator):
    fit = jx.fit(oscillator[0], method=jx.ContinuousShooting(polish=False), starts=2)
    estimates, errors, _ = oscillator[1]
    assert np.all(np.abs(list(fit.estimates.values()) - estimates) < 0.5 * errors)
    assert fit.details.finished_by == "splines" and "not polished" in " ".join(fit.warnings)


def test_an_iteration_limit_is_no_success(oscillator):
    method = jx.ContinuousShooting(polish=False, max_iterations=3)
    assert jx.fit(oscillator[0], method=method).status == "iteration limit"


def test_a_start_does_not_depend_on_the_others(oscillator):
    problem, starts = oscillator[0], [{"a": 1, "b": -1, "c": 10}, {"a": -1, "b": 1.5, "c": 0.5}]
    both, alone = (
        jx.fit(problem, method=jx.ContinuousShooting(), starts=s) for s in (starts, starts[1:])
    )
    assert both.starts.iloc[1].tolist() == alone.starts.iloc[0].tolist()


def test_details_are_saved_tabled_and_drawn(oscillator_fit, tmp_path):
    oscillator_fit.save(tmp_path / "fit.jaxest")
    details = jx.load(tmp_path / "fit.jaxest").details
    assert details.to_frame().equals(oscillator_fit.details.to_frame())
    times, rows = np.unique(details.times[0], return_inverse=True)
    truth = simulated(FitzHughNagumo, list(oscillator_fit.estimates.values()), times)[rows]
    np.testing.assert_allclose(details.solution[0], truth, atol=1e-5)
    figure = details.plot()
    assert [panel.get_ylabel() for panel in figure.axes] == ["V", "R (not measured)"]
    plt.close(figure)
    with pytest.raises(jx.InputError, match="no experiment 'b'"):
        details.plot(experiment="b")


def lorenz(times):
    truth = np.array([10, 28, 8 / 3, -8, 7, 27])
    measured = simulated(Lorenz, truth, times)
    measured += np.random.default_rng(0).normal(0, 0.3, measured.shape)
    data = jx.Data(times, dict(zip(Lorenz.states, measured.T)))
    problem = jx.Problem(Lorenz(2.0, 70.0, 12.0, (1.0, 1.0, 1.0)), data)
    return jx.fit(problem, method=jx.ContinuousShooting()), truth, measured


def test_errors_from_segments_are_those_of_the_real_model():
    times = np.linspace(0, 12, 301)
    fit, _, measured = lorenz(times)
    assert fit.details.finished_by == "multiple shooting"
    assert_agrees(
        fit, by_scipy(Lorenz, list(fit.estimates.values()), times, measured, steps=2), rel=2e-3
    )


def test_a_chaotic_system_over_forty_lyapunov_times():
    fit, truth, _ = lorenz(np.linspace(0, 45, 301))
    assert fit.success and "polished by multiple shooting" in str(fit)
    assert fit.details.growth > 1e12 and fit.details.largest_jump < 1e-8
    errors = np.array(list(fit.standard_errors.values()))
    assert np.all(np.abs(list(fit.estimates.values()) - truth) < 4 * errors)
    assert np.all(errors[:3] < 0.01 * truth[:3])
    assert fit.noise_levels["sigma"] == pytest.approx(0.3, rel=0.07)
