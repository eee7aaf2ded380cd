"""The gradient and the Gauss-Newton curvature, from the predictions and their Jacobian."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._linalg.arrow import ArrowMatrix
from ..._linalg.dense import gram
from ..._linalg.products import Vector
from ..._linalg.qr import FactoredMatrix, semidefinite_root, triangular_root
from ..._linalg.symmetric import DenseMatrix, SymmetricMatrix
from ..._problem.packed import PackedProblem, Prediction
from ..._problem.priors import Cost, Term, summed_curvatures
from .sizes import ROUNDING


def with_terms(total: Cost, terms: Sequence[Term], values: Vector, smoothing: Array) -> Cost:
    """Add priors and penalties. Each chooses its curvature in view of the gradient so far."""
    for term in terms:
        own = term.cost(values, smoothing)
        value, gradient = total.value + own.value, total.gradient + own.gradient
        curvature = summed_curvatures(total.curvature, term.step_curvature(values, gradient, own))
        total = Cost(value, gradient, curvature)
    return total


def floored(packed: PackedProblem, prediction: Prediction, share: Array) -> Prediction:
    if not packed.likelihood.needs_positive_mean:
        return prediction
    assert prediction.jacobian is not None
    signals, raised = packed.likelihood.floored(prediction.signals, share)
    jacobian = jnp.where(raised[..., None], 0, prediction.jacobian)
    return Prediction(signals, jacobian, prediction.outcome)


def gauss_newton(
    packed: PackedProblem,
    values: Vector,
    prediction: Prediction,
    smoothing: Array,
    error: Array | float,
    uses_qr: bool,
) -> tuple[Array, Vector, SymmetricMatrix, Array]:
    """The value, gradient and curvature on the search scale; and the value's error.

    `error` is the relative error of the signals.
    """
    signals, jacobian, _ = prediction
    assert jacobian is not None
    value, by_signal, factors = packed.likelihood.quadratic(signals, smoothing)
    rows = jnp.sum(factors[..., None] * jacobian[:, :, None], axis=3)
    rows, slope = rows.reshape(len(rows), -1, rows.shape[-1]), packed.box.slope(values)
    gradients = jnp.sum(by_signal[..., None] * jacobian, axis=(1, 2))
    noise = error * jnp.sum(jnp.abs(by_signal * signals))
    if packed.arrow is not None and all(term.is_separable for term in packed.terms):
        # Padding has zero entries, so it does not matter where its index -1 puts them.
        gradient = jnp.zeros(values.size).at[packed.experiments.unknowns].add(gradients)
        cost = Cost(value, gradient, jnp.zeros(values.size))
        cost = with_terms(cost, packed.terms, values, smoothing)
        matrix = ArrowMatrix.of_rows(packed.arrow, packed.arrow.arranged(rows), is_exact=uses_qr)
        if uses_qr:
            noise += _cancellation(by_signal, factors, matrix.diagonal() * values**2)
        matrix = matrix.shifted(cost.curvature) if packed.terms else matrix
        return cost.value, cost.gradient * slope, matrix.scaled(slope), noise

    if not uses_qr:
        cost = Cost(value, *packed.assemble(gradients, gram(rows)))
        cost = with_terms(cost, packed.terms, values, smoothing)
        curvature = DenseMatrix(cost.curvature * slope[:, None] * slope[None, :])
        return cost.value, cost.gradient * slope, curvature, noise

    gradient = jnp.sum(_by_all_unknowns(packed, gradients[:, None]), axis=0)
    cost = Cost(value, gradient, jnp.zeros((values.size, values.size)))
    cost = with_terms(cost, packed.terms, values, smoothing)
    # Each experiment's rows shrink to a triangle before they are widened.
    rows = _by_all_unknowns(packed, rows if packed.all_shared else jax.vmap(triangular_root)(rows))
    root = triangular_root(rows)
    noise += _cancellation(by_signal, factors, (root * values[None, :]) ** 2)
    if packed.terms:
        root = triangular_root(jnp.vstack([semidefinite_root(cost.curvature), root]))
    return (
        cost.value,
        cost.gradient * slope,
        FactoredMatrix.of_triangle(root * slope[None, :]),
        noise,
    )


def _cancellation(by_signal: Array, factors: Array, squared_parts: Array) -> Array:
    """A signal is also rounded like its parts, as when a + b t cancels at t = 1e9."""
    misfit = jnp.sum(jnp.where(factors[:, :, 0] != 0, by_signal / factors[:, :, 0], 0) ** 2)
    return ROUNDING * jnp.sqrt(misfit * jnp.sum(squared_parts))


def _by_all_unknowns(
    packed: PackedProblem, rows: Float[Array, "experiments rows locals"]
) -> Float[Array, "all_rows unknowns"]:
    """All experiments' rows in one matrix. A scatter would split the optimiser's kernel."""
    count = packed.box.is_log.size
    if not packed.all_shared:
        chosen = packed.experiments.unknowns[:, None, :, None] == np.arange(count)[None, None, None]
        rows = jnp.sum(jnp.where(chosen, rows[..., None], 0), axis=2)
    return rows.reshape(-1, count)
