"""Curves with several predictors, against linear regression in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

RNG = np.random.default_rng(0)
X, U, V = RNG.integers(0, 4, 15).astype(float), RNG.uniform(1, 3, 15), RNG.normal(size=15)
Z = 1 + 2 * X * U - V + 0.1 * RNG.normal(size=15)


class Surface(jx.Curve):
    a: float = 0.5
    b: float = 0.5
    c: float = 0.5
    u: float = 0.0
    v: float = 0.0

    def observe(self, x):
        return {"z": self.a + self.b * x * self.u + self.c * self.v}


def terms(x, u, v):
    return np.column_stack(np.broadcast_arrays(1.0, x * u, v))


def problem_of(u=U, z=Z, experiment=None):
    data = jx.Data(X, {"z": z, "u": u, "V": V}, experiment=experiment)
    return jx.Problem(Surface(), data, conditions=["u", "v"])


DESIGN = terms(X, U, V)
ESTIMATES, (RSS,), *_ = np.linalg.lstsq(DESIGN, Z)
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN) * RSS / 12


@pytest.fixture(scope="module")
def fit():
    return jx.fit(problem_of())


@pytest.mark.parametrize("experiment", [None, np.arange(15) % 4])
def test_estimates_and_errors(experiment):
    found = jx.fit(problem_of(experiment=experiment))
    assert list(found.estimates) == ["a", "b", "c"] and not found.warnings
    assert_allclose(list(found.estimates.values()), ESTIMATES, rtol=1e-7)
    assert_allclose(found.covariance, COVARIANCE, rtol=1e-6)
    assert_allclose(found.residuals[["time", "u", "v"]], np.column_stack([X, U, V]))


@pytest.mark.parametrize(
    ("times", "conditions", "expected"),
    [
        (None, None, DESIGN),
        (X, None, DESIGN),
        (None, {"u": 7}, terms(X, 7, V)),
        (None, {"u": 7, "v": 1}, terms(np.linspace(0, 3, 201), 7, 1)),
        ([2, 1, 2], {"u": [3, 2, 1], "v": 4}, terms(np.array([2, 1, 2]), np.array([3, 2, 1]), 4)),
        (5, {"u": 1, "v": U}, terms(5, 1, U)),
        ([1, 2], {"v": 0}, terms(np.array([1, 2]), np.median(U), 0)),
    ],
)
def test_predictions(fit, times, conditions, expected):
    bands = jx.predict(fit, times, conditions=conditions)
    table = bands.to_frame()
    assert_allclose(terms(table.time, table.u, table.v), expected)
    assert_allclose(table.predicted, expected @ ESTIMATES, rtol=1e-6)
    assert_allclose(table.standard_error**2, np.sum(expected @ COVARIANCE * expected, 1), rtol=1e-6)
    assert ("held at its median" in str(bands)) == (conditions == {"v": 0})


def test_sensitivities_and_designs(fit):
    assert_allclose(jx.sensitivities(fit).values[:, 0], DESIGN)
    assert (fit.model.u, fit.model.v) == (np.median(U), np.median(V))
    plan = jx.design(fit, n=2, window=(0, 5))
    both = np.vstack([DESIGN, terms(plan.times, np.median(U), np.median(V))])
    assert_allclose(plan.fisher.matrix, both.T @ both / (RSS / 12), rtol=1e-6)
    assert "held at its median" in str(plan)


def test_a_value_given_to_nll_replaces_the_column():
    flat = problem_of(u=np.full(15, 2.0))
    assert float(problem_of().nll({"u": 2.0})) == pytest.approx(float(flat.nll()))


def test_each_data_set_has_its_own_predictors():
    fits = jx.fit_many(problem_of(), [problem_of(u).data for u in (U, 2 * U)])
    assert_allclose(fits.estimates, [ESTIMATES, ESTIMATES * [1, 0.5, 1]], rtol=1e-6)


def test_plots_show_each_predictor_and_join_no_unrelated_rows(fit, tmp_path):
    fit.save(tmp_path / "fit.jaxest")
    panels = jx.load(tmp_path / "fit.jaxest").plot().axes
    assert [panel.get_xlabel() for panel in panels] == ["time", "u", "v"]
    assert len(fit.plot("residuals").axes) == 4
    lines = [*panels[0].lines, *jx.predict(fit).plot().axes[0].lines]
    assert {line.get_linestyle() for line in lines} == {"None"}
    cut = jx.predict(fit, 5, conditions={"u": 1, "v": U})
    assert cut.plot().axes[0].get_xlabel() == "v"


def test_a_blank_predictor_is_refused_unless_nothing_was_measured_there():
    gap = np.arange(15) == 3
    with pytest.raises(jx.InputError, match="'u' has no value in row 3"):
        problem_of(np.where(gap, np.nan, U))
    assert "14 values" in repr(problem_of(np.where(gap, np.nan, U), np.where(gap, np.nan, Z)))


def test_predictors_of_another_length_are_refused(fit):
    with pytest.raises(jx.InputError, match="'u' has 3 values for 2 times"):
        jx.predict(fit, [1, 2], conditions={"u": [1, 2, 3]})


def test_a_model_with_states_has_no_further_predictors():
    data = jx.Data([0, 1, 2], {"x": [1, 2, 3], "K": [9, 9, 8]})
    with pytest.raises(jx.InputError, match="'K' changes, from 9 to 8 in row 2.*jx.Input"):
        jx.Problem(jx.models.Logistic(), data, conditions=["K"])
