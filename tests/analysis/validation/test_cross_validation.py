import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxest as jx
from benchmarks.chung_studies import paper_method, simulation_problem
from benchmarks.problems import chung
from jaxest._analysis.validation.folds import assign_folds
from jaxest._problem.problem import objective_of

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.linspace(0.1, 1, 12)
DESIGN = TIMES[:, None] ** np.arange(5)
MEASURED = 1 + TIMES + np.random.default_rng(1).normal(0, 0.3, 12)
WEIGHTS = [1e-4, 1e-2, 1, 100]


class Polynomial(jx.Curve):
    c: tuple = (0.0,) * 5

    def observe(self, t):
        return {"x": sum(self.c[power] * t**power for power in range(5))}


def ridged(*more):
    penalties = [jx.Ridge("c", weight=1), *more]
    return jx.Problem(
        Polynomial(), jx.Data(TIMES, {"x": MEASURED}), noise=jx.Normal(1), penalties=penalties
    )


@pytest.fixture(scope="module")
def left_out():
    return jx.cross_validate(ridged(), penalty_weights=WEIGHTS, folds="leave-one-out")


def test_leave_one_out_of_ridge_regression_has_its_closed_form(left_out):
    hats = [DESIGN @ np.linalg.solve(DESIGN.T @ DESIGN + w * np.eye(5), DESIGN.T) for w in WEIGHTS]
    residuals = np.array([(MEASURED - hat @ MEASURED) / (1 - np.diag(hat)) for hat in hats])
    squares = np.mean(residuals**2, axis=1)
    best = int(np.argmin(squares))
    assert left_out.scores == pytest.approx(0.5 * squares + 0.5 * np.log(2 * np.pi))
    assert left_out.rms_residuals == pytest.approx(np.sqrt(squares))
    assert left_out.best == {"penalty": WEIGHTS[best]} and left_out.folds == 12
    assert left_out.held_out["predicted"].tolist() == pytest.approx(MEASURED - residuals[best])
    assert left_out.relative_error == pytest.approx(np.mean(np.abs(residuals[best] / MEASURED)))
    excess = 0.5 * (residuals**2 - residuals[best] ** 2)
    assert left_out.standard_errors == pytest.approx(excess.std(axis=1, ddof=1) / 12**0.5)
    assert left_out.standard_errors["penalty"].tolist() == left_out.standard_errors.tolist()
    assert isinstance(left_out.standard_errors.max(), float)


def test_it_is_reported_saved_and_drawn(left_out, tmp_path):
    left_out.save(tmp_path / "folds.jaxest")
    assert str(jx.load(tmp_path / "folds.jaxest")) == str(left_out)
    assert "12 folds" in str(left_out) and left_out.to_frame()["score"].is_monotonic_increasing
    figure = left_out.plot()
    assert figure.axes[0].get_xlabel() == "penalty weight"
    plt.close(figure)


def test_a_best_weight_at_the_edge_is_flagged():
    assert (
        "smallest that was tried"
        in jx.cross_validate(ridged(), penalty_weights=[100, 1e4]).warnings[0]
    )


def test_both_weights_of_continuous_shooting_and_a_fold_sees_nothing_that_is_held_out():
    problem, measured = simulation_problem(0.1, seed=0)
    method = paper_method(0.1, polish=False)
    result = jx.cross_validate(
        problem, method=method, equation_weights=[0.001, 5], penalty_weights=[3, 3000], folds=10
    )
    assert result.best == {"equation": 5, "penalty": 3} and result.relative_error < 0.2
    np.testing.assert_array_equal(result.standard_errors["equation"], result.standard_errors[:, 0])
    figure = result.plot()
    assert figure.axes[0].images[0].get_array().shape == (2, 2)
    plt.close(figure)

    first = result.held_out.query("fold == 0")
    spoilt = np.where(np.isin(chung.TIMES, first["time"])[:, None], 3 * measured, measured)
    other = problem.with_data(jx.Data(chung.TIMES, dict(zip(problem.model.states, spoilt.T))))
    again = jx.cross_validate(other, method=method, equation_weights=5, penalty_weights=3, folds=10)
    assert again.held_out.query("fold == 0")["predicted"].equals(first["predicted"])


@pytest.fixture(scope="module")
def grouped():
    data = jx.Data(np.tile(np.arange(7), 3), {"x": np.ones(21)}, experiment=np.repeat([1, 2, 3], 7))
    return objective_of(jx.Problem(jx.models.Logistic(), data))


@given(folds=st.integers(2, 18), seed=st.integers(0, 99))
def test_folds_are_even_and_keep_the_initial_values(grouped, folds, seed):
    fold = assign_folds(grouped, folds, "time", seed)
    assert np.array_equal(fold < 0, grouped.data.times == 0)
    assert np.ptp(np.bincount(fold[fold >= 0], minlength=folds)) <= 1


def test_whole_experiments_are_held_out_together(grouped):
    fold = assign_folds(grouped, "leave-one-out", "experiment", 0).reshape(3, 7)
    assert sorted(fold[:, 0]) == [0, 1, 2] and not np.ptp(fold, axis=1).any()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 13}, "12 times to hold out"),
        ({"folds": "loo"}, "leave-one-out"),
        ({"by": "row"}, "no unit to hold out"),
        ({"penalty_weights": [-1]}, "none negative"),
        ({"penalty_weights": {3: [1]}}, "dict by position"),
        ({"equation_weights": [1], "method": jx.SingleShooting()}, "no equation weight"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(jx.InputError, match=words):
        jx.cross_validate(ridged(), **options)
