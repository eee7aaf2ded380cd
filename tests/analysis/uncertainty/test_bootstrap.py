import math

import numpy as np
import pytest
from scipy import stats

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

N = 9999
CHANCE = 0.035
"""Over three standard errors of an end, as a share of the width, at this number of fits."""


def test_known_sigma_gives_normal_intervals(line, known, assert_ends):
    found = jx.bootstrap(known, n=N, derived={"at 3": lambda m: m.a + 3 * m.b})
    rows = [(1, 0), (0, 1), (1, 3)]
    assert_ends(found, line.intervals(stats.norm.ppf(0.975) * line.sigma, rows), CHANCE)
    assert found.standard_errors["b"] == pytest.approx(known.standard_errors["b"], rel=0.03)
    assert found.samples.shape == (N, 3) and not found.warnings


def test_estimated_sigma_gives_students_intervals(line, estimated, assert_ends):
    found = jx.bootstrap(estimated, n=N)
    assert_ends(found, line.intervals(stats.t.ppf(0.975, 6) * line.s), CHANCE)


@pytest.mark.parametrize("sigma", [None, 50.0])
def test_residuals_set_the_width_whatever_sigma_is_said_to_be(line, sigma):
    found = jx.bootstrap(line.fit(noise=jx.Normal(sigma)), n=N, kind="residual")
    ends = np.array(list(found.intervals.values()))
    expected = line.intervals(stats.t.ppf(0.975, 6) * line.s)
    np.testing.assert_allclose(np.diff(ends), np.diff(expected), rtol=0.05)
    np.testing.assert_allclose(found.samples.mean(), line.estimates, rtol=0.005)


def test_priors_are_drawn_too(with_prior, assert_ends):
    assert_ends(jx.bootstrap(with_prior[0], n=N), with_prior[1], CHANCE)


def test_flat_directions_get_no_narrow_interval(product):
    derived = {"ab": lambda m: m.a * m.b, "a/b": lambda m: m.a / m.b}
    found = jx.bootstrap(product((0.01, 100)), n=99, derived=derived)
    assert found.intervals["a"] == (0.01, 100) and found.standard_errors["a"] == math.inf
    assert found.intervals["a/b"] == (-math.inf, math.inf)
    assert 0.47 < found.intervals["ab"][0] < 0.5 < found.intervals["ab"][1] < 0.53
    assert "Not identifiable" in str(found)


def test_bounds_hold_and_are_mentioned(line):
    fit = line.fit(noise=jx.Normal(line.sigma), estimate={"a": None, "b": (0, 0.72)})
    found = jx.bootstrap(fit, n=99)
    assert found.intervals["b"][1] == 0.72 and "reaches a bound" in found.warnings[0]


def test_failures_are_counted_and_left_out(line):
    problem = line.problem(noise=jx.Normal(5.0))
    start = [dict(zip("ab", line.estimates))]
    found = jx.bootstrap(
        jx.fit(problem, starts=start, method=jx.SingleShooting(max_iterations=5)), n=99
    )
    failed = found.failures["iteration limit"]
    assert 0 < failed == found.samples["a"].isna().sum()
    assert f"{failed} of 99 fits did not converge" in found.warnings[0]


def test_too_few_fits_are_mentioned(known):
    assert "at least 39" in jx.bootstrap(known, n=38).warnings[0]
    assert not jx.bootstrap(known, n=39).warnings


def test_only_the_seed_decides_the_samples(known, tmp_path):
    first = jx.bootstrap(known, n=50, seed=1, checkpoint=tmp_path).samples
    assert first.equals(jx.bootstrap(known, n=50, seed=1, executor=jx.Threads(1)).samples)
    assert first.equals(jx.bootstrap(known, n=50, seed=1, checkpoint=tmp_path).samples)
    assert not np.isin(jx.bootstrap(known, n=50, seed=2).samples, first).any()
    with pytest.raises(jx.InputError, match="another problem"):
        jx.bootstrap(known, n=50, seed=2, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"n": 1}, "at least 2"), ({"kind": "residuals"}, "'residual'"), ({"level": 1}, "level")],
)
def test_bad_input(known, options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.bootstrap(known, **options)
