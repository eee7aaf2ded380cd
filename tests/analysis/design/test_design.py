"""Designs against known optima and plain searches."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Decay(jx.Curve):
    a: float = 30.0
    k: float = 0.7

    def observe(self, t):
        return {"y": self.a * jnp.exp(-self.k * t)}


class Quadratic(jx.Curve):
    b: tuple = (1.0, 1.0, 1.0)

    def observe(self, t):
        return {
            "y": self.b[0] + self.b[1] * t + self.b[2] * t**2,
            "line": self.b[0] + self.b[1] * t,
        }


class Cases(jx.Curve):
    increments = ("cases",)
    a: float = 300.0
    k: float = 0.7

    def observe(self, t):
        return {"cases": self.a * (1 - jnp.exp(-self.k * t))}


class Halving(jx.Map):
    states = ("x",)
    q: float = 0.8
    y0: tuple = (10.0,)

    def step(self, n, y):
        return self.q * y


def decay_information(times, k=0.7):
    times = np.asarray(times)
    slopes = np.exp(-k * times) * np.array([1 + 0 * times, -30 * times])
    return slopes @ slopes.T


def test_the_known_design_for_a_decay(presented):
    found = jx.design(Decay(), n=4, window=(0, 10), sigma=0.5)
    assert found.times == pytest.approx([0, 0, 1 / 0.7, 1 / 0.7], abs=1e-4)
    ratio = np.linalg.det(decay_information(found.times)) / np.linalg.det(
        decay_information(np.linspace(0, 10, 4))
    )
    assert found.efficiency == pytest.approx(ratio**0.5, rel=1e-7)
    np.testing.assert_allclose(found.fisher.matrix, 4 * decay_information(found.times), rtol=1e-10)
    assert "D-optimal design: 4 times" in presented(found)


def test_a_wide_window_does_not_hide_a_fast_decay():
    found = jx.design(Decay(), n=2, window=(0, 1e5), sigma=0.5)
    assert found.times == pytest.approx([0, 1 / 0.7], abs=1e-3) and found.efficiency == np.inf


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"criterion": "D"}, [-1, -1, 0, 0, 1, 1]),
        ({"criterion": "A"}, [-1, 0, 0, 1]),
        ({"criterion": "E"}, [-1, 0, 0, 0, 1]),
        ({"criterion": "c", "target": "b[2]"}, [-1, 0, 0, 1]),
        ({"criterion": "c", "target": [0, 1, 0]}, [-1, -1, 1, 1]),
        # Extrapolation to t = 2 weights the points as its Lagrange polynomials do: 1, 3, 3.
        ({"criterion": "c", "target": lambda m: m.observe(2.0)["y"]}, [-1, 0, 0, 0, 1, 1, 1]),
    ],
)
def test_textbook_designs_for_a_quadratic(options, expected):
    found = jx.design(Quadratic(), n=len(expected), window=(-1, 1), sigma={"y": 1.0}, **options)
    assert found.times == pytest.approx(expected, abs=2e-3)
    assert found.efficiency > 1


def test_spacing_is_kept_and_beats_a_plain_search():
    found = jx.design(Decay(), n=4, window=(0, 4), sigma=1.0, spacing=0.5)
    assert np.diff(found.times).min() >= 0.5 - 1e-10
    packed = minimize_scalar(
        lambda t: -np.linalg.det(decay_information([0, 0.5, t, t + 0.5])), bounds=(1, 3.5)
    )
    assert np.linalg.det(decay_information(found.times)) >= -packed.fun * (1 - 1e-8)
    tight = jx.design(Decay(), n=4, window=(0, 0.3), sigma=1.0, spacing=0.1)
    assert tight.times == pytest.approx([0, 0.1, 0.2, 0.3]) and tight.efficiency == pytest.approx(1)


def test_points_are_added_to_existing_ones():
    existing = [1.0, 1.5, 2.0, 3.0]
    found = jx.design(Decay(), n=1, window=(0.2, 6), sigma=0.5, existing=existing)
    assert found.times == pytest.approx([0.2])
    np.testing.assert_allclose(
        found.fisher.matrix, 4 * decay_information([0.2, *existing]), rtol=1e-10
    )
    values = 30 * np.exp(-0.7 * np.array(existing)) + [0.1, -0.2, 0.2, -0.1]
    fit = jx.fit(jx.Problem(Decay(), jx.Data(existing, {"y": values})))
    added = jx.design(fit, n=2, window=(0, 6), spacing=0.4)
    assert np.diff(np.sort([*added.times, *existing])).min() >= 0.4 - 1e-10
    both = jx.sensitivities(fit.model, [*added.times, *existing])
    assert added.standard_errors == pytest.approx(
        jx.fisher(both, sigma=(fit.rss / 2) ** 0.5).standard_errors
    )


@pytest.mark.parametrize("robust", [[{"k": 0.2}, {"k": 1.0}, {"k": 3.0}], {"k": (0.2, 3.0)}])
def test_a_robust_design_uses_the_mean_rate(robust):
    """The mean of log det is 2 log t - 2 t mean(k), which peaks at t = 1 / mean(k)."""
    found = jx.design(Decay(), n=2, window=(0, 10), sigma=1.0, robust=robust, draws=64)
    mean, tolerance = (1.4, 1e-4) if isinstance(robust, list) else (2.8 / np.log(15), 1e-2)
    assert found.times == pytest.approx([0, 1 / mean], abs=tolerance)
    assert found.fisher.parameter_values == pytest.approx([30, 0.7])


def test_a_design_is_robust_to_what_is_not_estimated():
    robust = [{"k": 0.5}, {"k": 1.5}]
    found = jx.design(
        Quadratic(), n=3, window=(-1, 1), sigma={"y": 1.0}, robust={"b": (1, 2)}, draws=2
    )
    assert found.times == pytest.approx([-1, 0, 1], abs=1e-3)
    found = jx.design(
        Decay(),
        n=1,
        window=(1, 3),
        parameters="a",
        sigma=1.0,
        robust=robust,
        criterion="c",
        target=lambda m: m.a / m.k,
    )
    assert found.efficiencies == pytest.approx(np.exp([1, 3]))


def test_outputs_are_chosen(presented):
    sigma = {"y": 1.0, "line": 0.5}
    found = jx.design(
        Quadratic(), n=2, window=(-1, 1), parameters=["b[0]", "b[1]"], sigma=sigma, choose_outputs=1
    )
    assert found.alternatives == pytest.approx({("line",): 1, ("y",): 0.25})
    assert found.outputs == ("line",) and "choices of outputs" in presented(found)
    assert jx.design(Quadratic(), n=3, window=(-1, 1), sigma=sigma, choose_outputs=1).outputs == (
        "y",
    )


def test_counts_between_times_are_designed_as_a_chain():
    def determinant(times):
        ends = np.append(0, times)
        decay = np.exp(-0.7 * ends)
        slopes = np.diff([1 - decay, 300 * ends * decay])
        return np.linalg.det(slopes / (300 * slopes[0]) @ slopes.T)

    grid = np.arange(1, 17) / 2
    found = jx.design(Cases(), n=3, candidates=grid, noise=jx.Poisson())
    assert tuple(found.times) == max(itertools.combinations(grid, 3), key=determinant)
    free = jx.design(Cases(), n=3, window=(0, 8), noise=jx.Poisson())
    assert np.linalg.det(free.fisher.matrix) == pytest.approx(determinant(free.times))
    for step in 1e-3 * np.vstack([np.eye(3)[:2], -np.eye(3)]):
        assert determinant(free.times + step) < determinant(free.times)


def test_a_map_is_measured_at_whole_steps():
    found = jx.design(Halving(q=0.85), n=2, window=(0, 30), sigma=1.0)
    assert found.times.tolist() == [0, max(range(31), key=lambda n: n * 0.85**n)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 1}, "Raise n"),
        ({"n": 0}, "whole number"),
        ({"window": (3, 1)}, "first before last"),
        ({"spacing": 3}, "Only 2 of the 3"),
        ({"criterion": "G"}, "no criterion"),
        ({"criterion": "c"}, "go together"),
        ({"criterion": "c", "target": lambda m: 1.0}, "depends on"),
        ({"robust": {"k": 1}}, "finite range"),
        ({"choose_outputs": 2}, "outputs are"),
        ({"experiment": "a"}, "cannot be used"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.design(Decay(), **{"n": 3, "window": (0, 4), "sigma": 1.0} | options)


def test_what_no_design_determines_is_named():
    with pytest.raises(jx.InputError, match=r"'b\[2\]' has no effect"):
        jx.design(Quadratic(), n=3, window=(-1, 1), sigma={"line": 1.0})


def test_a_draw_overrides_the_estimates_of_a_fit_by_any_name():
    times = np.linspace(-1, 1, 5)
    data = jx.Data(times, {"y": 3 + times + times**2})
    fit = jx.fit(jx.Problem(Quadratic(), data, noise=jx.LogNormal(0.1)))
    options = {"n": 3, "window": (-1, 1), "existing": ()}
    found = jx.design(fit, robust=[{"b": [1.0, 0.0, 0.0]}], **options)
    # A constant has even noise, and so the textbook design.
    assert found.times == pytest.approx([-1, 0, 1], abs=1e-3)
    assert abs(jx.design(fit, **options).times[1]) > 0.05


def test_draws_without_ranges_are_reported():
    found = jx.design(Decay(), n=2, window=(0, 10), sigma=1.0, draws=5)
    assert "`draws` has no effect" in found.warnings[0]


@pytest.mark.parametrize("noise", [jx.StudentT(df=4, scale=0.5), jx.Combined(0.5, 0.1)])
def test_a_design_weighs_by_any_noise_model(noise):
    def information(times):
        return jx.fisher(jx.sensitivities(Decay(), times), noise=noise).matrix

    found = jx.design(Decay(), n=2, window=(0, 10), noise=noise)
    np.testing.assert_allclose(found.fisher.matrix, information(found.times), rtol=1e-9)
    best = minimize_scalar(lambda t: -np.linalg.det(information([0, t])), bounds=(0.5, 6))
    assert found.times == pytest.approx([0, best.x], abs=1e-3)


def gains(n):
    """The predicted efficiency of a design, and the one that a recovery study shows."""
    model, names = jx.models.Competition(), ["r", "K"]
    found = jx.design(model, n=n, window=(0, 150), parameters=names, sigma=1.0, spacing=1)
    volumes = []
    for times, fisher in ((found.times, found.fisher), (found.even_times, found.even_fisher)):
        study = jx.recovery_study(model, times=times, parameters=names, sigma=1.0, n=600, seed=1)
        assert study.predicted_errors == pytest.approx(fisher.standard_errors, rel=1e-6)
        volumes.append(np.linalg.det(study.estimates.cov()) ** (1 / 4))
    return found.efficiency, volumes[1] / volumes[0]


def test_a_designed_experiment_gains_what_the_fisher_matrix_predicts():
    predicted, shown = gains(16)
    assert predicted > 1.5
    assert shown == pytest.approx(predicted, rel=0.2)


def test_with_few_times_a_design_gains_at_least_that():
    """Eight even times determine the rates too poorly for linear theory, which understates the loss."""
    predicted, shown = gains(8)
    assert shown > predicted > 1.5
