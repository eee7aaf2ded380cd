import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

Z = stats.norm.ppf(0.975)
DERIVED = {"at 3": lambda m: m.a + 3 * m.b, "ratio": lambda m: m.a / m.b}
PRODUCT = {"ab": lambda m: m.a * m.b, "a/b": lambda m: m.a / m.b}


def ends_of(rise, centre, lowest, highest):
    return [optimize.brentq(lambda v: rise(v) - Z**2 / 2, centre, far) for far in (lowest, highest)]


@settings(max_examples=10)
@given(st.integers(0, 1000), st.floats(-6, 3), st.floats(0.5, 0.999))
def test_known_sigma_gives_normal_intervals(regression, assert_ends, seed, size, level):
    line = regression(seed, 10**size)
    found = jx.profile(line.fit(noise=jx.Normal(line.sigma)), level=level)
    assert_ends(found, line.intervals(stats.norm.ppf(0.5 + level / 2) * line.sigma), 1e-5)
    assert set(found.shapes.values()) == {"two-sided"}
    assert found.better_optimum is None and not found.warnings


def test_estimated_sigma_under_each_threshold(line, estimated, assert_ends):
    plain, exact = jx.profile(estimated), jx.profile(estimated, threshold="F")
    t = math.sqrt(6 * math.expm1(Z**2 / 8))
    assert_ends(plain, line.intervals(t * line.s), 1e-5)
    assert f"{2 * stats.t.cdf(t, 6) - 1:.0%}" in plain.warnings[0]
    assert_ends(exact, line.intervals(stats.t.ppf(0.975, 6) * line.s), 1e-5)
    assert not exact.warnings


def test_exact_data_raise_no_false_alarm(regression):
    found = jx.profile(regression(sigma=0.0).fit())
    assert found.better_optimum is None
    np.testing.assert_allclose(found.intervals["b"], 0.7, rtol=1e-9)


def test_priors_count(with_prior, assert_ends):
    assert_ends(jx.profile(with_prior[0]), with_prior[1], 1e-5)


def test_a_parameter_at_its_bound_is_one_sided(line):
    data = jx.Data([0, 1, 2], {"y": [3, 2, 1]})
    options = {"estimate": {"a": None, "b": (0, None)}, "noise": jx.Normal(1.0)}
    found = jx.profile(jx.fit(jx.Problem(line.problem().model, data, **options)))
    assert found.shapes == {"a": "two-sided", "b": "one-sided"}
    assert found.intervals["b"] == pytest.approx((0, math.sqrt(1 + Z**2 / 2) - 1), abs=1e-6)
    assert found.intervals["a"][1] == pytest.approx(2 + Z / math.sqrt(3), abs=1e-6)
    assert "one-sided" in str(found)


def test_derived_quantities(line, known, assert_ends):
    found = jx.profile(known, [], derived=DERIVED)
    (a, b), v = line.estimates, line.inverse * (Z * line.sigma) ** 2
    fieller = np.sort(np.roots([b**2 - v[1, 1], 2 * (v[0, 1] - a * b), a**2 - v[0, 0]]))
    assert_ends(found, [*line.intervals(Z * line.sigma, [(1, 3)]), fieller], 1e-5)
    curve = found.curves["ratio"]
    np.testing.assert_allclose(curve["value"], curve["a"] / curve["b"])


def test_a_derived_quantity_stops_where_bounds_stop_it(line):
    bounds = {"a": (1.95, 9), "b": (0.01, 0.72)}
    fit = jx.fit(line.problem(noise=jx.Normal(line.sigma), estimate=bounds), starts={"a": 2.0})
    found = jx.profile(fit, [], derived=DERIVED)
    assert found.intervals["ratio"][0] == pytest.approx(1.95 / 0.72, rel=1e-6)
    assert found.shapes["ratio"] == "one-sided"


def test_a_derived_quantity_that_jax_cannot_trace(line, known, assert_ends):
    found = jx.profile(known, "b", derived={"log b": lambda m: math.log(m.b)})
    slope = line.intervals(Z * line.sigma)[1]
    assert_ends(found, [slope, np.log(slope)], 1e-5)


def test_a_product_is_flat_in_each_factor(product):
    fit = product()
    times, y = fit.residuals["time"].to_numpy(), fit.residuals["observed"].to_numpy()

    def rise(rate):
        return (np.sum((y - 10 * np.exp(-rate * times)) ** 2) - fit.rss) / (2 * 0.2**2)

    rates = ends_of(rise, fit.estimates["a"] * fit.estimates["b"], 0.1, 1)
    found = jx.profile(fit, derived=PRODUCT)
    assert found.shapes == {"a": "flat", "b": "flat", "ab": "two-sided", "a/b": "flat"}
    assert found.intervals["a"] == (-math.inf, math.inf)
    assert found.intervals["a/b"] == (0, math.inf)
    assert found.intervals["ab"] == pytest.approx(rates, abs=1e-6)
    assert found.curves["a"]["rise"].max() < 1e-4
    assert "'a' is flat" in str(found)

    bounded = jx.profile(product((0.01, 100)), derived=PRODUCT)
    assert bounded.shapes == found.shapes
    assert bounded.intervals["a"] == pytest.approx((0.01, rates[1] / 0.01), rel=1e-5)
    assert "The upper end of 'a' depends on the bounds of 'b'" in " ".join(bounded.warnings)


class Wells(jx.Curve):
    """Under unit noise and data of zero, its nll has a well near each of u = -1 and u = 1."""

    u: float = -1.0
    v: float = 0.0
    depth: float = 1.0
    tilt: float = 0.5

    def observe(self, t):
        terms = self.depth * (self.u**2 - 1), self.tilt * (self.u - 1), jnp.sqrt(self.v + 1) - 1
        return {"y": jnp.select([t == 0, t == 1], terms[:2], terms[2])}


def fit_wells(starts=None, **values):
    data, bounds = jx.Data([0, 1, 2], {"y": [0, 0, 0]}), {"u": (-3, 3), "v": (-2, 20)}
    problem = jx.Problem(Wells(**values), data, estimate=bounds, noise=jx.Normal(1.0))
    return jx.fit(problem, starts=starts)


def test_a_better_optimum_is_reported_and_profiled(assert_ends):
    fit = fit_wells()
    found = jx.profile(fit, "u")
    assert fit.estimates["u"] < 0
    assert found.better_optimum == pytest.approx({"u": 1, "v": 0}, abs=1e-6)
    assert "better optimum" in str(found)
    assert jx.fit(fit.problem, starts=[found.better_optimum]).nll == pytest.approx(found.objective)
    expected = ends_of(lambda u: ((u**2 - 1) ** 2 + (u - 1) ** 2 / 4) / 2, 1, -3, 3)
    assert_ends(found, [expected], 1e-5)


def test_starts_find_what_a_high_wall_hides():
    fit = fit_wells(depth=10.0)
    assert jx.profile(fit, "u").better_optimum is None
    assert jx.profile(fit, "u", starts=8).better_optimum["u"] == pytest.approx(1)


def test_a_separate_region_is_named():
    found = jx.profile(fit_wells([{"u": -1}, {"u": 1}], depth=10.0), "u")
    assert found.intervals["u"][0] > 0
    assert "also near -0.99" in found.warnings[0]


def test_an_end_that_cannot_be_reached_is_not_a_plausible_number():
    found = jx.profile(fit_wells(u=1.0), "v")
    assert found.intervals["v"] == pytest.approx((-2, (1 + Z) ** 2 - 1), rel=1e-5)
    assert "lower end of 'v' was not found" in found.warnings[0]


def test_an_unconverged_fit_is_finished_first(line, assert_ends):
    problem = line.problem(noise=jx.Normal(line.sigma))
    found = jx.profile(jx.fit(problem, method=jx.SingleShooting(max_iterations=1)))
    assert found.better_optimum is not None
    assert_ends(found, line.intervals(Z * line.sigma), 1e-5)


def test_executors_and_checkpoints_change_nothing(line, known, tmp_path, capsys):
    plain = jx.profile(known).intervals
    assert jx.profile(known, executor=jx.Threads(1), checkpoint=tmp_path, seed=3).intervals == plain
    saved = sorted(tmp_path.rglob("*"))
    assert jx.profile(known, checkpoint=tmp_path, progress=True).intervals == plain
    assert sorted(tmp_path.rglob("*")) == saved
    assert "4/4" in capsys.readouterr().err
    with pytest.raises(jx.InputError, match="another problem"):
        jx.profile(line.fit(noise=jx.Normal(1.0)), checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": "bb"}, "Did you mean 'b'"),
        ({"parameters": DERIVED}, "derived="),
        ({"parameters": []}, "nothing to profile"),
        ({"level": 95}, "between 0 and 1"),
        ({"threshold": "t"}, "no threshold"),
        ({"derived": {"q": lambda m: m.a * math.inf}}, "not finite"),
    ],
)
def test_bad_input(known, options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.profile(known, **options)


def test_a_seed_without_random_starts_is_mentioned(known):
    assert "seed=3 had no effect" in jx.profile(known, seed=3).warnings[0]


def test_a_problem_is_not_a_fit(line):
    with pytest.raises(jx.InputError, match="Fit first"):
        jx.profile(line.problem())
