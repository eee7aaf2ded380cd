"""The analyses agree with each other, and with the closed forms of linear regression."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Decay(jx.Curve):
    increments = ("lost",)
    a: float = 1.0
    b: float = 0.5

    def observe(self, t):
        left = jnp.exp(-self.a * self.b * t)
        return {"left": left, "lost": 1 - left}


TIMES = np.arange(1.0, 9)


def test_an_array_follows_the_order_of_the_names_beside_it():
    sens = jx.sensitivities(Decay(), TIMES, parameters=["a", "b"])
    assert sens.select(["b", "a"]).parameters == ("b", "a")
    listed = jx.fisher(sens.select("a"), outputs=["lost", "left"], sigma=[10, 0.1])
    named = jx.fisher(sens.select("a"), sigma={"lost": 10, "left": 0.1})
    assert listed.standard_errors == pytest.approx(named.standard_errors)


def test_a_forecast_of_increments_counts_from_the_end_of_the_data():
    lost = -np.diff(np.exp(-0.5 * np.arange(11)))
    data = jx.Data(TIMES, {"lost": lost[:8]})
    fit = jx.fit(jx.Problem(Decay(), data, t0=0, estimate=["b"], noise=jx.Normal(0.01)))
    table = jx.predict(fit, [9, 10]).to_frame().query("output == 'lost'")
    np.testing.assert_allclose(table["predicted"], lost[8:], rtol=1e-6)


def test_a_study_gives_a_determined_product_its_error_and_its_factors_no_coverage():
    derived = {"rate": lambda model: model.a * model.b}
    study = jx.recovery_study(Decay(), times=TIMES, outputs=["left"], sigma=0.01, derived=derived)
    row = study.to_frame().loc["rate"]
    assert row["median_error"] == pytest.approx(row["predicted_error"], rel=0.05)
    assert 0.9 < row["coverage"] < 0.99 and np.isnan(study.coverage["a"])


def test_a_profile_survives_a_root_of_a_negative_number():
    data = jx.Data([0, 1, 2], {"left": [1, 0.95, 0.9]})
    fit = jx.fit(jx.Problem(Decay(), data, estimate=["b"], noise=jx.Normal(0.3)))
    found = jx.profile(fit, derived={"root": lambda model: model.b**0.5}).intervals
    assert found["b"][0] < 0 and found["root"][1] == pytest.approx(found["b"][1] ** 0.5, rel=1e-2)


class Linear(jx.Curve):
    """With no curvature, the data determine b + c and neither of the two."""

    a: float = 1.0
    b: float = 1.0
    c: float = 1.0
    curvature: float = 0.2
    sd: float = 1.0

    def observe(self, t):
        return {"y": self.a + self.b * t + self.c * (t + self.curvature * t**2), "sigma": self.sd}


NOISES = ["given", "estimated", "output"]
LATER = 9.5
QUANTITIES = {"a": lambda m: m.a, "b": lambda m: m.b, "later": lambda m: m.observe(LATER)["y"]}
PRIOR_WIDTH = 0.7


@dataclasses.dataclass
class Regression:
    """A fit of `Linear`, and the textbook's answers for `QUANTITIES`."""

    noise: str
    seed: int = 0
    sigma: float = 0.3
    prior: bool = False
    bounded: bool = False
    confounded: bool = False

    def __post_init__(self):
        self.curvature = 0.0 if self.confounded else 0.2
        self.design = self.rows(TIMES)
        noise = self.sigma * np.random.default_rng(self.seed).standard_normal(TIMES.size)
        self.y = self.design @ [2.0, 0.7, 0.5] + noise
        self.data = jx.Data(TIMES, {"y": self.y})
        estimate = {
            "a": (None, 2 - 10 * self.sigma) if self.bounded else None,
            "b": jx.Param(prior=(0.7, PRIOR_WIDTH * self.sigma)) if self.prior else None,
            "c": None,
        }
        if self.noise == "output":
            estimate["sd"] = (1e-8, 1e8)
        sigma = {"given": self.sigma, "estimated": None, "output": "sigma"}[self.noise]
        model = Linear(a=2 - 11 * self.sigma, curvature=self.curvature, sd=self.sigma)
        self.problem = jx.Problem(model, self.data, estimate=estimate, noise=jx.Normal(sigma))
        self.fit = jx.fit(self.problem)
        self.solve(np.array([self.fit.estimates[name] for name in "abc"]))

    def rows(self, t):
        return np.stack([np.ones_like(t), t, t + self.curvature * t**2], axis=-1)

    def solve(self, estimates):
        free = np.array([not self.bounded, True, True])
        design = self.design[:, free]
        self.freedom = TIMES.size - np.linalg.matrix_rank(design)
        rss = np.sum((self.y - self.design @ estimates) ** 2)
        self.s = self.sigma if self.noise == "given" else np.sqrt(rss / self.freedom)
        prior = np.array([0, self.prior / (PRIOR_WIDTH * self.sigma), 0])[free]
        root = np.vstack([design / self.s, prior])
        gradients = np.array([[1, 0, 0], [0, 1, 0], self.rows(np.array(LATER))])
        errors = np.linalg.norm(gradients[:, free] @ np.linalg.pinv(root, 1e-10), axis=1)
        errors[0] = np.nan if self.bounded else errors[0]
        errors[1] = np.inf if self.confounded and not self.prior else errors[1]
        self.t = stats.t.ppf(0.975, np.inf if self.noise == "given" else self.freedom)
        ends = (gradients @ estimates)[:, None] + self.t * np.outer(errors, [-1, 1])
        self.errors, self.intervals = dict(zip(QUANTITIES, errors)), dict(zip(QUANTITIES, ends))

    def check(self, errors=None, intervals=None, rtol=1e-5):
        for name in QUANTITIES.keys() & (errors or {}).keys():
            np.testing.assert_allclose(errors[name], self.errors[name], rtol=rtol, err_msg=name)
        for name in QUANTITIES.keys() & (intervals or {}).keys():
            slack = rtol * self.t * np.nan_to_num(self.errors[name], posinf=0)
            np.testing.assert_allclose(
                intervals[name], self.intervals[name], 0, slack, err_msg=name
            )


@pytest.mark.parametrize(
    ("noise", "prior"), [*((noise, False) for noise in NOISES), ("given", True), ("output", True)]
)
@settings(max_examples=12, derandomize=True, deadline=None, phases=[Phase.generate])
@given(st.integers(0, 1000), st.floats(-3, 2), st.booleans(), st.booleans())
def test_every_verb_gives_the_errors_of_least_squares(
    noise, prior, seed, size, bounded, confounded
):
    case = Regression(noise, seed, 10**size, prior, bounded, confounded)
    fit = case.fit
    assert fit.at_bounds == (("a",) if bounded else ())
    assert fit.degrees_of_freedom == case.freedom
    case.check(fit.standard_errors, fit.intervals)
    case.check(jx.fit_many(case.problem, [case.data]).standard_errors.iloc[0].to_dict())

    propagated = jx.propagate(fit, QUANTITIES)
    case.check(propagated.standard_errors, propagated.intervals)

    bands = jx.predict(fit, [0, LATER])
    table = bands.to_frame().query("output == 'y'").set_axis(["a", "later"])
    table = table.drop("a") if bounded else table  # A band holds it fixed, with no error.
    case.check(table["standard_error"].to_dict(), table[["lower", "upper"]].T.to_dict("list"))
    case.check({"later": bands.standard_errors["y"][1]})
    wide = table.loc["later", "prediction_upper"] - table.loc["later", "predicted"]
    assert wide == pytest.approx(case.t * np.hypot(case.errors["later"], case.s), rel=1e-5)

    if not (prior or bounded):  # The Fisher information is that of the data alone.
        fisher = jx.fisher(fit)
        case.check(fisher.standard_errors)
        propagated = jx.propagate(fit, QUANTITIES, fisher=fisher)
        case.check(propagated.standard_errors, propagated.intervals)


@pytest.fixture(scope="module", params=NOISES)
def case(request):
    return Regression(request.param)


def test_a_profile_gives_the_same_intervals(case):
    case.check(intervals=jx.profile(case.fit, ["a", "b"], threshold="F").intervals, rtol=1e-4)


def test_a_bootstrap_gives_the_same_intervals(case):
    # The tolerance is three standard errors of these quantiles of Student's t.
    case.check(intervals=jx.bootstrap(case.fit, n=9999).intervals, rtol=0.07)


def test_a_recovery_study_predicts_the_same_errors_and_its_intervals_cover(case):
    study = jx.recovery_study(case.fit, n=1000, derived={"later": QUANTITIES["later"]})
    case.check(study.predicted_errors)
    for name in QUANTITIES:
        assert study.coverage[name] == pytest.approx(0.95, abs=0.021)
        assert study.spread[name] == pytest.approx(case.errors[name], rel=0.07)


def test_a_design_for_a_fit_expects_the_same_noise(case):
    design = jx.design(case.fit, n=3, window=(0, 10), parameters=["a", "b", "c"], outputs=["y"])
    rows = np.vstack([case.design, case.rows(np.asarray(design.times))])
    errors = case.s * np.sqrt(np.diag(np.linalg.inv(rows.T @ rows)))
    assert [design.standard_errors[name] for name in "abc"] == pytest.approx(errors, rel=1e-5)
