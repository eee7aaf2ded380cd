"""Small matrix products are rewritten as sums, which must change nothing but the speed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxest._dynamics.graph import Graph, evaluate
from jaxest._dynamics.products import as_sum

pytestmark = pytest.mark.usefixtures("quick_compilation")

MATRIX = np.random.default_rng(0).normal(size=(2, 3))


@pytest.mark.parametrize(
    ("function", "products_left"),
    [
        (lambda a, y: a @ y, 0),
        (lambda a, y: y @ a.T, 0),
        (lambda a, y: jnp.dot(y, y) * a[0], 0),
        (lambda a, y: jax.nn.softplus(a.T @ jax.nn.relu(a @ y)), 0),
        (lambda a, y: jax.lax.cond(y[0] > 0, jnp.sin, jnp.cos, a @ y), 0),
        (lambda a, y: (a @ a.T)[0] * y[0], 1),
    ],
)
def test_values_and_derivatives_stay(function, products_left):
    def rewritten(a, y):
        graph = Graph(jax.make_jaxpr(function)(a, y), [as_sum])
        return evaluate(graph.outputs, dict(zip(graph.inputs, (a, y))))[0]

    point = jnp.asarray(MATRIX), jnp.array([0.3, -1.0, 2.0])
    assert str(jax.make_jaxpr(rewritten)(*point)).count("dot_general") == products_left
    for derive in (lambda f: f, jax.jacfwd, lambda f: jax.jacrev(f, 1)):
        found, expected = (jax.jit(derive(f))(*point) for f in (rewritten, function))
        assert_allclose(found, expected, rtol=1e-13, atol=1e-15)
