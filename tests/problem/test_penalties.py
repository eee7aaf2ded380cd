"""Prior knowledge against closed forms. Each value measures one entry, so the design is orthonormal."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

MEASURED = np.array([3.0, -0.4, 0.8, -2.0])


class Entries(jx.Curve):
    A: tuple = ((0.5, 0.5), (0.5, 0.5))

    def observe(self, t):
        return {"x": jnp.sum(jnp.ravel(self.A) * (jnp.arange(4) == t))}


def fitted(*penalties, measured=MEASURED, estimate=("A",)):
    data = jx.Data(np.arange(4), {"x": measured})
    return jx.fit(
        jx.Problem(Entries(), data, estimate=estimate, noise=jx.Normal(1), penalties=penalties)
    )


@given(st.integers(0, 1000), st.floats(0.05, 3))
def test_sparsity_is_soft_thresholding(seed, weight):
    measured = np.random.default_rng(seed).normal(0, 2, 4)
    fit = fitted(jx.Sparsity("A", weight=weight), measured=measured)
    shrunk = np.sign(measured) * np.maximum(np.abs(measured) - weight, 0)
    assert fit.model.A.ravel() == pytest.approx(shrunk, abs=5e-3)


def test_the_recovered_pattern_is_reported_and_drawn():
    fit = fitted(jx.Sparsity("A", weight=1))
    found = jx.interactions(fit, "A")
    assert found.pattern.tolist() == [[True, False], [False, True]]
    assert found.to_frame().to_numpy() == pytest.approx(np.diag([2, -1]), abs=1e-4)
    assert "2 of 4 entries are zero" in str(found)
    assert jx.interactions(fit, "A", threshold=1.5).pattern.sum() == 1
    assert fit.objective - fit.nll == pytest.approx(3, abs=2e-3)
    figure = found.plot()
    assert [text.get_text() for text in figure.axes[0].texts] == ["2", "-1"]
    plt.close(figure)
    with pytest.raises(jx.InputError, match="no matrix or vector 'B'"):
        jx.interactions(fit, "B")


def test_ridge_and_a_constraint_solve_their_normal_equations():
    centre, row = np.array([1.0, 0, 0, 1]), np.array([1.0, 2, 0, 0])
    fit = fitted(
        jx.Ridge("A", weight=3, centre=centre.reshape(2, 2)),
        jx.Constraint(lambda m: m.A[0, 0] + 2 * m.A[0, 1] - 5, weight=7),
    )
    matrix = 4 * np.eye(4) + 7 * np.outer(row, row)
    assert fit.model.A.ravel() == pytest.approx(
        np.linalg.solve(matrix, MEASURED + 3 * centre + 35 * row)
    )
    assert fit.covariance == pytest.approx(np.linalg.inv(matrix))


def test_symmetric_fixed_and_signed_entries():
    estimate = {"A": jx.Param(symmetric=True), "A[0,0]": jx.Param(fixed=True), "A[1,1]": (0, None)}
    fit = fitted(jx.Sparsity("A", weight=0.05), estimate=estimate)
    # The tied pair has two values and two penalised entries.
    assert pytest.approx(np.array([[0.5, 0.15], [0.15, 0]]), abs=1e-4) == fit.model.A
    assert fit.at_bounds == ("A[1,1]",)
    assert jx.interactions(fit, "A").estimated.tolist() == [[False, True], [True, True]]


class Exchange(jx.ODE):
    states = ("a", "b")
    loss: float = 1.0
    gain: float = 0.5
    y0: tuple = (1.0, 0.0)

    def vector_field(self, t, y):
        return -self.loss * y[0], self.gain * y[0]


def test_a_state_constraint_sums_over_the_distinct_times():
    data = jx.Data([0, 1, 1, 2, 3], {"a": np.ones(5)}, experiment=["p", "p", "p", "p", "q"])
    total = jx.StateConstraint(lambda model, t, y: y.sum() - 1, weight=6)
    problem = jx.Problem(Exchange(), data, estimate=["gain"], t0=0, penalties=total)
    lost = 0.5 * (1 - np.exp(-np.arange(4.0)))
    assert -problem.log_prior() == pytest.approx(3 * np.sum(lost**2), rel=1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jx.Sparsity("A", weight=-1), "weight of a Sparsity"),
        (lambda: jx.Ridge("A", weight="1"), "weight of a Ridge"),
        (lambda: jx.Sparsity("A", weight=1, threshold=0), "threshold"),
        (lambda: jx.Sparsity("B", weight=1), "no parameter 'B'"),
        (lambda: jx.Sparsity("A[1,1]", weight=1), "nothing of that is estimated"),
        (lambda: jx.Ridge("A", weight=1, centre=[1, 2, 3]), "centre"),
        (lambda: jx.Constraint(3, weight=1), "needs a function"),
        (lambda: jx.Constraint(lambda m: m.A > 0, weight=1), "a truth value"),
        (lambda: jx.Constraint(lambda m: None, weight=1), "returned nothing"),
        (lambda: jx.Constraint(lambda m: m.B, weight=1), "cannot be evaluated"),
        (lambda: jx.StateConstraint(lambda m, t, y: y, weight=1), "no states"),
        (lambda: "ridge", "penalties must be a list"),
    ],
)
def test_bad_penalties(make, words):
    with pytest.raises(jx.InputError, match=words):
        fitted(make(), estimate=["A[0,0]"])
