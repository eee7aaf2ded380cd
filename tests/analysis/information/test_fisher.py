"""Sensitivities, Fisher information, GSF and derived quantities, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxest as jx
from jaxest._linalg.svd import truncated_svd

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.linspace(0.5, 4, 8)
COMPETING = ["r", "alpha[0,1]", "alpha[1,0]", "K", "y0"]


class Pair(jx.Curve):
    a: float = 30.0
    k: float = 0.7
    c: float = 2.0

    def observe(self, t):
        return {"u": self.a * jnp.exp(-self.k * t), "v": self.c + self.k * t}


class Confounded(jx.Curve):
    a: float = 3.0
    b: float = 0.5
    k: float = 0.7
    cancels: float = 0.37

    def observe(self, t):
        return {"y": self.a * self.b * (jnp.exp(-self.k * t) * self.cancels) / self.cancels}


def exact(t=TIMES, a=30.0, k=0.7, c=2.0):
    decay, zero = np.exp(-k * t), 0 * t
    slopes = np.array([[decay, -a * t * decay, zero], [zero, t, zero + 1]])
    return np.stack([a * decay, c + k * t], axis=1), slopes.transpose(2, 0, 1)


def information(weights, slopes=None):
    slopes = exact()[1] if slopes is None else slopes
    return np.einsum("tm,tmp,tmq->pq", np.broadcast_to(weights, slopes.shape[:2]), slopes, slopes)


def noisy(seed=0):
    values = exact()[0] * np.exp(0.05 * np.random.default_rng(seed).normal(size=(8, 2)))
    return jx.Data(TIMES, {"u": values[:, 0], "v": values[:, 1]})


@pytest.fixture(scope="module")
def sens():
    return jx.sensitivities(Pair(), TIMES)


@pytest.fixture(scope="module")
def fit():
    return jx.fit(jx.Problem(Pair(), noisy(), noise=jx.Proportional()))


def test_kinds_of_traditional_sensitivities(sens, presented):
    means, slopes = exact()
    np.testing.assert_allclose(sens.relative, slopes * [30, 0.7, 2] / means[..., None], rtol=1e-12)
    times = np.random.default_rng(0).permutation(np.linspace(0, 4, 2001))
    cumulative = jx.sensitivities(Pair(), times).cumulative
    np.testing.assert_allclose(cumulative[:, 0], (1 - np.exp(-0.7 * times)) / 0.7, rtol=1e-6)
    np.testing.assert_allclose(cumulative[:, 2], times, rtol=1e-12)
    assert sens.to_frame("cumulative").shape == (8, 3)
    assert "2 outputs to 3 parameters" in presented(sens, "cumulative")
    with pytest.raises(jx.InputError, match="Did you mean 'relative'"):
        sens.to_frame("relativ")


BY_POINT = np.linspace(0.1, 2, 16).reshape(8, 2)
COMBINED = 0.5**2 + (0.1 * exact()[0]) ** 2


@pytest.mark.parametrize(
    ("options", "weights"),
    [
        ({"sigma": 0.5}, 4.0),
        ({"sigma": [0.5, 2]}, [4, 0.25]),
        ({"sigma": {"v": 2, "u": 0.5}}, [4, 0.25]),
        ({"sigma": TIMES}, TIMES[:, None] ** -2),
        ({"sigma": BY_POINT}, BY_POINT**-2),
        ({"sigma": np.where(BY_POINT > 1.5, np.nan, 1)}, BY_POINT <= 1.5),
        ({"sigma": 1, "outputs": "u"}, [1, 0]),
        ({"noise": jx.LogNormal(0.1)}, 100 / exact()[0] ** 2),
        ({"noise": jx.Proportional(0.1)}, 102 / exact()[0] ** 2),
        ({"noise": jx.StudentT(df=4, scale=0.5)}, 4 * 5 / 7),
        ({"noise": jx.Combined(0.5, 0.1)}, 1 / COMBINED + 2e-4 * (exact()[0] / COMBINED) ** 2),
        ({"noise": jx.NegativeBinomial(0.2)}, 1 / (exact()[0] + 0.2 * exact()[0] ** 2)),
        (
            {"noise": {"u": jx.Poisson(), "v": jx.Laplace(0.5)}},
            np.c_[1 / exact()[0][:, 0], [4] * 8],
        ),
    ],
)
def test_information_for_each_form_of_noise(sens, options, weights):
    np.testing.assert_allclose(jx.fisher(sens, **options).matrix, information(weights), rtol=1e-11)


def test_errors_and_report(sens, presented):
    found, covariance = jx.fisher(sens, sigma=0.5), np.linalg.inv(information(4.0))
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-10)
    assert found.standard_errors == pytest.approx(dict(zip("akc", np.diag(covariance) ** 0.5)))
    scaled = 2 * exact()[1].reshape(-1, 3) * [30, 0.7, 2]
    np.testing.assert_allclose(found.singular_values, np.linalg.svd(scaled)[1], rtol=1e-10)
    assert "rank 3 of 3" in presented(found)
    np.testing.assert_allclose(
        jx.fisher(sens.select(["k", "c"]), sigma=0.5).matrix, found.matrix[1:, 1:]
    )
    assert "sigma is 1" in repr(jx.fisher(sens))


def test_a_singular_matrix_is_explained(presented):
    sens = jx.sensitivities(Confounded(), TIMES)
    found = jx.fisher(sens, sigma=0.1)
    assert (found.rank, found.confounded) == (2, (("a", "b"), ("cancels",)))
    assert found.null_directions[0] == pytest.approx({"a": 1, "b": -1})
    covariance = np.linalg.inv(information([100, 0], exact(a=1.5)[1])[:2, :2])
    errors = np.sqrt(np.diag(covariance))
    assert list(found.standard_errors.values()) == pytest.approx(
        [np.inf, np.inf, errors[1], np.inf]
    )
    assert "only a * b is determined" in presented(found)

    derived = {"product": lambda m: m.a * m.b, "ratio": lambda m: m.a / m.b}
    result = jx.propagate(Confounded(), derived, fisher=found)
    assert result.standard_errors == pytest.approx({"product": errors[0], "ratio": np.inf})
    assert "not determined" in presented(result)

    functions = jx.gsf(sens, sigma=0.1)
    np.testing.assert_allclose(functions.values[-1], [np.nan, np.nan, 1, np.nan])
    assert "do not determine 'a', 'b', 'cancels'" in presented(functions)


@given(st.integers(0, 999), st.integers(1, 5), st.integers(1, 9))
def test_rank_and_covariance_do_not_depend_on_units(seed, rank, rows):
    rng = np.random.default_rng(seed)
    root, units = (
        rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, 5)),
        1e9 ** rng.uniform(-1, 1, 5),
    )
    found = truncated_svd(root * units, 1e-12, np.zeros(5))
    assert found.rank == min(rank, rows)
    # The fitted values are always determined, with the projection as their covariance.
    np.testing.assert_allclose(
        found.propagate(root * units), root @ np.linalg.pinv(root, 1e-10), atol=1e-7
    )


def test_gsf_follows_its_definition_in_any_order_of_times(presented):
    times = TIMES[[3, 0, 7, 2, 2, 5, 1, 6]]
    found, slopes = jx.gsf(jx.sensitivities(Pair(), times), sigma=[0.5, 2]), exact(times)[1]
    inverse = np.linalg.inv(information([4, 0.25], slopes))
    for row, time in enumerate(times):
        for output, weights in enumerate([[4, 0], [0, 0.25]]):
            expected = np.diag(inverse @ information(weights, slopes[times <= time]))
            np.testing.assert_allclose(found.by_output[row, output], expected, atol=1e-11)
    np.testing.assert_allclose(found.values[2], 1)
    assert "windows" in presented(found)


def test_windows_lie_where_the_information_is():
    times = np.linspace(0, 20, 2001)
    (window,) = (
        jx.gsf(jx.sensitivities(Pair(), times), outputs="u")
        .windows()
        .query("parameter == 'k' and share > 0.5")
        .itertuples()
    )
    assert window.start < 2 / 0.7 < window.end < 5
    (only,) = (
        jx.gsf(jx.sensitivities(Pair(), times, parameters="a"), outputs="u").windows().itertuples()
    )
    assert (only.start, only.end) == pytest.approx((0, math.log(5) / 1.4), abs=0.011)


def test_the_cores_work_under_jit_and_vmap(sens):
    def cores(k, sigma):
        sens = jx.sensitivities(Pair(k=k), TIMES)
        return jx.fisher(sens, sigma=sigma), jx.gsf(sens, noise=jx.Poisson()).values

    ks = np.append(np.linspace(0.7, 1.5, 9_999), np.nan)
    fishers, functions = jax.jit(jax.vmap(cores, (0, None)))(ks, 0.5)
    for row in (0, 5000):
        expected = np.linalg.inv(information(4.0, exact(k=ks[row])[1]))
        np.testing.assert_allclose(fishers.covariance[row], expected, rtol=1e-9)
    np.testing.assert_allclose(functions[0], jx.gsf(sens, noise=jx.Poisson()).values, atol=1e-12)
    assert fishers.standard_errors["k"].shape == (10_000,)
    assert np.isnan(fishers.covariance[-1]).all() and np.isnan(functions[-1]).all()
    assert np.asarray(fishers.rank)[[0, -1]].tolist() == [3, -1]
    assert "batch" in repr(fishers)


def test_a_fit_has_its_own_errors(fit):
    np.testing.assert_allclose(jx.fisher(fit).covariance, fit.covariance, rtol=1e-8)
    np.testing.assert_allclose(jx.gsf(fit).values[-1], 1)
    np.testing.assert_allclose(jx.sensitivities(fit).values, exact(**fit.estimates)[1], rtol=1e-12)
    k, error = fit.estimates["k"], fit.standard_errors["k"]
    derived = {
        "traced": lambda m: jnp.log(2) / m.k,
        "plain": lambda m: math.log(2) / float(m.k),
        "rate": lambda m: m.k,
    }
    for names in (["traced", "rate"], ["plain", "rate"]):
        result = jx.propagate(fit, {name: derived[name] for name in names})
        assert result.standard_errors[names[0]] == pytest.approx(
            math.log(2) * error / k**2, rel=1e-7
        )
        assert result.intervals["rate"] == pytest.approx(fit.intervals["k"])


def test_the_information_of_a_fit_gives_that_fits_intervals(fit):
    found = jx.propagate(fit, {"rate": lambda m: m.k}, fisher=jx.fisher(fit))
    assert found.intervals["rate"] == pytest.approx(fit.intervals["k"]) and not found.warnings


@pytest.mark.parametrize("noise", [jx.Normal(0.5), jx.StudentT(4, 0.5), jx.Combined(0.5, 0.1)])
def test_a_problem_and_its_sensitivities_agree(sens, noise):
    problem = jx.Problem(Pair(), noisy(), noise=noise)
    np.testing.assert_allclose(jx.fisher(problem).matrix, jx.fisher(sens, noise=noise).matrix)
    np.testing.assert_allclose(
        jx.gsf(problem).by_output, jx.gsf(sens, noise=noise).by_output, atol=1e-11
    )
    np.testing.assert_allclose(
        jx.select_subsets(problem)["score"], jx.select_subsets(sens, noise=noise)["score"]
    )


def test_two_estimated_levels_give_the_errors_of_the_fit():
    times = np.linspace(0.1, 8, 60)
    means = exact(times)[0][:, 0]
    values = np.random.default_rng(0).normal(means, np.hypot(0.2, 0.1 * means))
    data = jx.Data(times, {"u": values})
    fit = jx.fit(jx.Problem(Pair(), data, estimate=["a", "k"], noise=jx.Combined()))
    assert jx.fisher(fit).standard_errors == pytest.approx(fit.standard_errors)
    assert jx.design(fit, n=2, window=(0, 8)).standard_errors["k"] < fit.standard_errors["k"]
    study = jx.recovery_study(fit, n=2)
    assert study.predicted_errors == pytest.approx(fit.standard_errors, rel=0.02)


def test_the_released_keywords_still_work(sens):
    old = jx.sensitivities(model=Pair(), ts=TIMES, wrt="k")
    np.testing.assert_array_equal(old.values, sens.select("k").values)
    assert jx.fisher(sens=old).standard_errors == jx.fisher(source=old).standard_errors


def test_a_fit_determines_the_product_of_confounded_factors():
    data = jx.Data(TIMES, {"y": noisy().values["u"]})
    fit = jx.fit(jx.Problem(Confounded(a=50.0), data, estimate=["a", "b", "k"]))
    found = jx.propagate(fit, {"product": lambda m: m.a * m.b})
    slopes = exact(a=found.estimates["product"], k=fit.estimates["k"])[1]
    variance = np.linalg.inv(information([1, 0], slopes)[:2, :2])[0, 0] * fit.rss / 6
    assert found.standard_errors["product"] == pytest.approx(variance**0.5, rel=1e-7)


def test_experiments_add_their_information():
    columns = {"u": np.ones(16), "a": np.repeat([30.0, 10.0], 8)}
    data = jx.Data(np.tile(TIMES, 2), columns, experiment=np.repeat(["high", "low"], 8))
    problem = jx.Problem(Pair(), data, estimate=["k"], conditions=["a"])
    each = [information([4, 0], exact(a=a)[1])[1, 1] for a in (30, 10)]
    assert jx.fisher(problem, sigma=0.5).matrix[0, 0] == pytest.approx(sum(each))
    assert jx.gsf(problem, sigma=0.5).by_experiment[-1, :, 0] == pytest.approx([0.9, 0.1])
    result = jx.propagate(
        problem, {"q@low": lambda m: m.a * m.k}, fisher=jx.fisher(problem, sigma=0.5)
    )
    assert result.standard_errors["q@low"] == pytest.approx(10 / sum(each) ** 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": -1}, "positive"),
        ({"sigma": np.nan}, "positive"),
        ({"sigma": [1, 2, 3]}, "got shape"),
        ({"sigma": {"w": 1}}, "no output"),
        ({"sigma": jx.Normal(1)}, "goes in `noise=`"),
        ({"sigma": 1, "noise": jx.Poisson()}, "not both"),
        ({"noise": jx.Normal()}, "needs its sigma"),
        ({"sigma": {"u": 1}, "outputs": ["v"]}, "no noise level"),
    ],
)
def test_bad_noise_is_refused(sens, options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.fisher(sens, **options)


def test_bad_sources_are_refused(sens):
    with pytest.raises(jx.InputError, match="jx.sensitivities"):
        jx.fisher(Pair(), sigma=1)
    with pytest.raises(jx.InputError, match="not defined"):
        jx.fisher(jx.sensitivities(Pair(c=-1.0), TIMES), noise=jx.LogNormal(0.1))
    exact_data = jx.Data(TIMES, dict(zip("uv", exact()[0].T)))
    with pytest.raises(jx.InputError, match="do not show the noise level"):
        jx.fisher(jx.Problem(Pair(), exact_data, noise=jx.Proportional()))
    with pytest.raises(jx.InputError, match="found at k = 0.7"):
        jx.propagate(Pair(k=1.0), {"q": lambda m: m.k}, fisher=jx.fisher(sens))
    with pytest.raises(jx.InputError, match="'q' cannot be evaluated"):
        jx.propagate(Pair(), {"q": lambda m: m.rate}, fisher=jx.fisher(sens))


def test_the_competition_reference(reference):
    expected = reference["competition"]
    sens, shown = (
        jx.sensitivities(jx.models.Competition(), np.arange(151.0), parameters=COMPETING),
        expected["times"],
    )
    np.testing.assert_allclose(
        np.asarray(sens.values)[shown],
        expected["sensitivities[time][species][parameter]"],
        rtol=1e-6,
    )
    errors = list(jx.fisher(sens, sigma=1.0).standard_errors.values())
    np.testing.assert_allclose(errors, expected["standard_errors"], rtol=1e-7)
    found = jx.gsf(sens, sigma=1.0)
    np.testing.assert_allclose(found.values[shown], expected["gsf[time][parameter]"], atol=1e-6)
    np.testing.assert_allclose(
        found.by_output[shown], expected["gsf_by_output[time][species][parameter]"], atol=1e-6
    )
