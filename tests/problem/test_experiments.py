"""Several experiments, conditions, and the rows of a table, on an ODE with a closed form."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Elimination(jx.ODE):
    states = ("x",)
    k: float = 0.3
    inflow: float = 0.0
    gain: float = 1.0
    y0: tuple = (10.0,)

    def vector_field(self, t, y):
        return self.inflow - self.k * y

    def observe(self, t, y):
        return {"x": self.gain * y[0]}


def exact(t, k, y0, inflow=0.0):
    return inflow / k + (y0 - inflow / k) * np.exp(-k * t)


TIMES = np.array([0, 1, 2, 4, 7, 3, 1, 0.5, 1, 5, 2, 6])
LABELS = np.array(list("aaaaabbbbccc"))
INFLOW = np.select([LABELS == "b", LABELS == "c"], [1.0, 3.0])
INDEX = np.unique(LABELS, return_inverse=True)[1]
VALUES = exact(TIMES, 0.5, np.array([10, 5, 1])[INDEX], INFLOW) + np.random.default_rng(0).normal(
    0, 0.1, 12
)
DATA = jx.Data(TIMES, {"x": VALUES, "inflow": INFLOW}, experiment=LABELS)
ESTIMATE = {"k": (0.01, 10), "y0": jx.Param(0.1, 100, per_experiment=True)}


@pytest.fixture(scope="module")
def problem():
    return jx.Problem(Elimination(), DATA, estimate=ESTIMATE, conditions=["inflow"])


def test_shared_and_per_experiment_parameters_match_scipy(problem):
    fit = jx.fit(problem)
    values, matrix = optimize.curve_fit(
        lambda t, k, *y0: exact(t, k, np.array(y0)[INDEX], INFLOW),
        TIMES,
        VALUES,
        [0.5, 10, 5, 1],
        ftol=1e-14,
    )
    assert list(fit.estimates) == ["k", "y0[0]@a", "y0[0]@b", "y0[0]@c"]
    assert list(fit.estimates.values()) == pytest.approx(values, rel=1e-6)
    assert list(fit.standard_errors.values()) == pytest.approx(np.sqrt(np.diag(matrix)), rel=1e-5)
    assert fit.models["c"].inflow == 3 and fit.models["c"].y0[0] == fit.estimates["y0[0]@c"]
    assert problem.nll(fit.estimates) == pytest.approx(fit.nll)


def test_there_is_one_residual_for_each_row_in_the_users_order(problem):
    fit = jx.fit(problem)
    k, *y0 = fit.estimates.values()
    assert fit.residuals["time"].tolist() == TIMES.tolist()
    expected = VALUES - exact(TIMES, k, np.array(y0)[INDEX], INFLOW)
    assert fit.residuals["residual"].to_numpy() == pytest.approx(expected, abs=1e-8)


def test_nll_under_transforms(problem):
    def reference(k, gain=1.0):
        return -stats.norm.logpdf(VALUES, gain * exact(TIMES, k, 10, INFLOW), 2).sum()

    def nll(k):
        return problem.nll({"k": k, "sigma": 2.0})

    ks, h = np.array([0.3, 0.6]), 1e-5
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(nll)))(ks)
    assert values == pytest.approx(np.array([reference(k) for k in ks]))
    assert slopes == pytest.approx(
        np.array([reference(k + h) - reference(k - h) for k in ks]) / (2 * h), rel=1e-6
    )
    # A parameter that is not estimated can be set and differentiated too.
    slope = jax.grad(lambda gain: problem.nll({"gain": gain, "sigma": 2.0}))(1.0)
    assert slope == pytest.approx(
        (reference(0.3, 1 + h) - reference(0.3, 1 - h)) / (2 * h), rel=1e-6
    )


def test_conditions_by_dict_and_blank_conditions(problem):
    plain = jx.Data(TIMES, {"x": VALUES}, experiment=LABELS)
    by_dict = {"b": {"inflow": 1}, "c": {"inflow": 3}}
    assert (
        jx.Problem(Elimination(), plain, estimate=ESTIMATE, conditions=by_dict).nll()
        == problem.nll()
    )
    blank = jx.Data(
        TIMES, {"x": VALUES, "inflow": np.where(LABELS == "c", np.nan, INFLOW)}, experiment=LABELS
    )
    with pytest.raises(jx.InputError, match="'inflow' has no value in experiment 'c'"):
        jx.Problem(Elimination(), blank, estimate=ESTIMATE, conditions=["inflow"])
    assert (
        "inflow"
        in jx.Problem(Elimination(), blank, estimate=["inflow"], conditions=["inflow"]).parameters
    )


def test_a_parameter_can_be_estimated_in_some_experiments_only(problem):
    same = jx.Problem(Elimination(), DATA, estimate=problem.bounds, conditions=["inflow"])
    assert same.parameters == problem.parameters
    assert same.nll({"y0[0]@b": 4}) == problem.nll({"y0@b": [4]})
    assert jx.Problem(Elimination(), DATA, estimate=["y0@b"], conditions=["inflow"]).parameters == (
        "y0[0]@b",
    )


def test_many_experiments_each_with_their_own_parameter():
    starts = np.linspace(1, 9, 40)
    times, labels = np.tile([0.0, 1, 2], 40), np.repeat(np.arange(40), 3)
    data = jx.Data(times, {"x": exact(times, 0.5, starts[labels])}, experiment=labels)
    fit = jx.fit(jx.Problem(Elimination(), data, estimate=ESTIMATE))
    assert fit.success
    assert list(fit.estimates.values()) == pytest.approx([0.5, *starts], rel=1e-7)


def fit_rate(times, values, **options):
    data = jx.Data(times, {"x": values})
    return jx.fit(jx.Problem(Elimination(), data, estimate=["k"], **options))


def test_a_missing_value_is_as_if_its_row_were_absent():
    with_gap = fit_rate([1, 2, 3], [6.07, np.nan, 2.23], t0=0)
    without = fit_rate([1, 3], [6.07, 2.23], t0=0)
    assert with_gap.estimates == without.estimates
    assert with_gap.standard_errors == without.standard_errors
    assert with_gap.degrees_of_freedom == without.degrees_of_freedom == 1


def test_the_initial_time_must_be_stated_when_the_data_start_later():
    late = [2, 3, 4], [3.678794, 2.231302, 1.353353]
    assert fit_rate(*late, t0=0).estimates["k"] == pytest.approx(0.5, rel=1e-6)
    with pytest.raises(jx.InputError, match="t0=2.*t0=0"):
        fit_rate(*late)
    with pytest.raises(jx.InputError, match="row 0.*before t0"):
        fit_rate(*late, t0=2.5)


def test_a_large_origin_of_time_changes_nothing():
    values = [10.1, 6.0, 3.7]
    shifted, plain = fit_rate(1.7e9 + np.arange(3), values, t0=1.7e9), fit_rate([0, 1, 2], values)
    assert shifted.estimates == pytest.approx(plain.estimates, rel=1e-12)


def test_increments_count_from_the_previous_row_even_if_its_value_is_missing():
    class Losses(Elimination):
        increments = ("lost",)

        def observe(self, t, y):
            return {"lost": -y[0]}

    times = np.array([1.0, 2, 3, 4])
    lost = -np.diff(exact(np.arange(5), 0.5, 10))
    lost[1] = np.nan
    fit = jx.fit(jx.Problem(Losses(), jx.Data(times, {"lost": lost}), estimate=["k"], t0=0))
    assert fit.estimates["k"] == pytest.approx(0.5, rel=1e-7)
    assert any("increment" in warning for warning in fit.warnings)
