"""The optimisers on a plain function, with no model in sight."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxest import _optimise
from jaxest._linalg.symmetric import DenseMatrix
from jaxest._optimise.cost import CostFunction, Expansion, StagedCost, Stop
from jaxest._optimise.first_order import OptaxDescent
from jaxest._optimise.simplex import SimplexSearch
from jaxest._optimise.trust_region import TrustRegion

pytestmark = pytest.mark.usefixtures("quick_compilation")

LIMIT = np.asarray(5000)


def residuals(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


class Rosenbrock(CostFunction, StagedCost):
    gradient_failure = 1
    upper: float

    def bounds(self):
        return jnp.array([-2.0, -2.0]), jnp.array([self.upper, 2.0])

    def value(self, x):
        return 0.5 * jnp.sum(residuals(x) ** 2), jnp.array(0)

    def scale(self, x):
        return jnp.ones(2)

    def is_fatal(self, status):
        return jnp.array(False)

    def first_stage(self, x):
        return ()

    def expand(self, x, stage):
        (value, status), jacobian = self.value(x), jax.jacfwd(residuals)(x)
        gradient, curvature = residuals(x) @ jacobian, DenseMatrix(jacobian.T @ jacobian)
        return Expansion(value, gradient, curvature, self.scale(x), jnp.array(1e-15), status)

    def tolerance(self, stage):
        return jnp.array(1e-14)

    def next_stage(self, stage, here):
        return stage, jnp.array(True)


@pytest.mark.parametrize(
    ("optimiser", "upper"),
    [
        (TrustRegion(LIMIT), 2.0),
        (TrustRegion(LIMIT), 0.5),
        (SimplexSearch(LIMIT), 2.0),
        (SimplexSearch(LIMIT), 0.5),
        (OptaxDescent(LIMIT, optax.lbfgs()), 2.0),
    ],
)
def test_the_minimum_lies_on_the_parabola_as_near_to_one_as_the_bound_allows(optimiser, upper):
    cost = Rosenbrock(upper)
    state = jax.lax.while_loop(
        lambda state: state.stop == Stop.RUNNING,
        lambda state: optimiser.step(cost, state),
        optimiser.init(cost, jnp.array([-1.2, 1.0])),
    )
    found, x = optimiser.result(cost, state), min(upper, 1.0)
    assert found.stop == Stop.CONVERGED
    np.testing.assert_allclose(found.x, [x, x**2], atol=1e-3)


def test_the_optimisers_import_nothing_about_models():
    source = "".join(path.read_text() for path in Path(_optimise.__file__).parent.glob("*.py"))
    assert set(re.findall(r"from \.\.(\w+)", source)) <= {"_arrays", "_linalg"}
