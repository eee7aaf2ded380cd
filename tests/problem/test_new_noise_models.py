"""A noise model that is written in one place works in every verb."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxest as jx
from jaxest._problem.noise import Distribution, LocationScale, Noise

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.linspace(0, 6, 40)
MEANS = 50 * np.exp(-0.7 * TIMES)


class Decay(jx.Curve):
    a: float = 50.0
    k: float = 0.7

    def observe(self, t):
        return {"y": self.a * jnp.exp(-self.k * t)}


class Decaying(jx.ODE):
    states = ("y",)
    k: float = 0.5
    y0: float = 40.0

    def vector_field(self, t, y):
        return -self.k * y


@dataclasses.dataclass(frozen=True)
class LogisticDistribution(LocationScale):
    """No more than the abstract methods of symmetric noise."""

    family = "logistic"
    level_names = ("scale",)

    def unit_nll(self, z):
        return z + 2 * jnp.logaddexp(0, -z)

    def unit_log_cdf(self, z):
        return -jnp.logaddexp(0, -z)

    def unit_quantile(self, share):
        return special.logit(share)


@dataclasses.dataclass(frozen=True)
class GammaDistribution(Distribution):
    """No more than the abstract methods of any noise."""

    family = "gamma"
    level_names = ("cv",)

    def nll(self, y, mean, scale):
        return -jax.scipy.stats.gamma.logpdf(y, scale**-2, scale=mean * scale**2)

    def variance(self, mean, scale):
        return (mean * scale) ** 2

    def quantile(self, share, mean, scale):
        return stats.gamma.ppf(share, scale**-2, scale=mean * scale**2)


# Each has its noise model, SciPy's distribution, and true levels.
MODELS = {
    "t": (jx.StudentT, lambda m, scale: stats.t(4, m, scale), {"scale": 0.5}),
    "combined": (
        jx.Combined,
        lambda m, additive, proportional: stats.norm(m, np.hypot(additive, proportional * m)),
        {"additive": 0.3, "proportional": 0.1},
    ),
    "gamma": (
        lambda cv=None: Noise(GammaDistribution(), cv),
        lambda m, cv: stats.gamma(cv**-2, scale=m * cv**2),
        {"cv": 0.1},
    ),
}


class Case:
    def __init__(self, name):
        self.noise, self.frozen, self.levels = MODELS[name]
        self.data = self.simulated(0)
        self.problem = jx.Problem(Decay(), self.data, noise=self.noise())
        self.fit = jx.fit(self.problem)
        self.errors = np.array(list(self.fit.standard_errors.values()))

    def simulated(self, seed):
        values = self.frozen(MEANS, **self.levels).rvs(random_state=np.random.default_rng(seed))
        return jx.Data(TIMES, {"y": values})


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    return Case(request.param)


def test_the_defaults_of_symmetric_noise_are_its_closed_forms():
    logistic = LogisticDistribution()
    fit = jx.fit(jx.Problem(Decay(), Case("t").data, noise=Noise(logistic, None)))
    residuals = fit.residuals["residual"]
    assert fit.noise_levels["scale"] == pytest.approx(stats.logistic.fit(residuals, floc=0)[1])
    assert logistic.unit_deviation() == pytest.approx(stats.logistic.std())
    assert logistic.unit_information() == pytest.approx((1 / 3, (3 + np.pi**2) / 9))


def test_fit_many_and_checkpoints(case, tmp_path):
    datasets = [case.data, case.simulated(1)]
    for _ in range(2):
        fits = jx.fit_many(case.problem, datasets, checkpoint=tmp_path)
        assert fits.estimates.iloc[0].to_dict() == pytest.approx(case.fit.estimates, rel=1e-5)


def test_a_checkpoint_refuses_other_given_levels(tmp_path):
    data = jx.Data(TIMES, {"y": MEANS + np.cos(7 * TIMES)})
    jx.fit(jx.Problem(Decay(), data, noise=jx.Combined(1.0, 0.1)), checkpoint=tmp_path)
    with pytest.raises(jx.InputError, match="noise model"):
        jx.fit(jx.Problem(Decay(), data, noise=jx.Combined(1.0, 0.2)), checkpoint=tmp_path)


@pytest.mark.parametrize("case", ["t", "combined"], indirect=True)
def test_shooting(case):
    problem = jx.Problem(Decaying(), case.data, noise=case.noise())
    fit = jx.fit(problem, method=jx.MultipleShooting())
    assert fit.nll == pytest.approx(case.fit.nll, abs=1e-4)


def test_profile_and_bootstrap(case):
    wald = case.fit.intervals["k"]
    assert jx.profile(case.fit, "k").intervals["k"] == pytest.approx(wald, abs=case.errors[1])
    spread = jx.bootstrap(case.fit, n=100).samples[["a", "k"]].std()
    assert spread.to_numpy() == pytest.approx(case.errors, rel=0.3)


def test_prediction_bands_hold_new_values(case):
    table = jx.predict(case.fit, TIMES).to_frame()
    fitted = case.frozen(table["predicted"].to_numpy(), **case.fit.noise_levels)
    held = fitted.cdf(table["prediction_upper"]) - fitted.cdf(table["prediction_lower"])
    assert np.all((held > 0.95) & (held < 0.995))


def test_comparison_and_saving(case, tmp_path):
    case.fit.save(tmp_path / "fit.jaxest")
    loaded = jx.load(tmp_path / "fit.jaxest")
    assert loaded.noise_levels == case.fit.noise_levels
    normal = jx.fit(jx.Problem(Decay(), case.data))
    tests = jx.compare({"own": loaded, "normal": normal}).likelihood_ratios
    assert len(tests) == (case.noise is jx.Combined)


def test_cross_validation(case):
    problem = jx.Problem(Decay(), case.data, noise=case.noise(), penalties=jx.Ridge("k", weight=1))
    assert jx.cross_validate(problem, penalty_weights=[1e-3, 1e6]).scores.argmin() == 0


def test_information_design_and_recovery(case):
    assert list(jx.fisher(case.fit).standard_errors.values()) == pytest.approx(case.errors)
    noise = case.noise(**case.levels)
    planned = jx.fisher(jx.sensitivities(Decay(), TIMES), noise=noise).standard_errors
    assert jx.fisher(case.problem, noise=noise).standard_errors == pytest.approx(planned)
    for source, options in ((case.fit, {}), (Decay(), {"noise": noise})):
        assert np.isfinite(jx.design(source, n=4, window=(0, 6), **options).times).all()
    study = jx.recovery_study(case.problem, n=100, noise=noise)
    assert study.estimates.std().to_dict() == pytest.approx(planned, rel=0.3)
