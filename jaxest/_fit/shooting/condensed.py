"""The likelihood and its Jacobian on a mesh, for a solution that one solve from t0 cannot follow.

The nodes are eliminated: each moves with the unknowns as the fit would move it. On a chaotic
system the equations then determine one combination of the unknowns almost exactly. That part of
the information is handed on beside the priors', and capped, so that it cannot swamp the rest.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._derivatives.directions import parameter_sizes
from ..._integrate.status import Outcome
from ..._problem.evaluate import Evaluation, tightened, trying_explicit_first
from .mesh import Linear
from .readings import MeshedForm, Readings, read
from .schedule import above_floors, state_sizes

EXACT_WEIGHT = 1e11


class _Found(NamedTuple):
    evaluation: Evaluation
    readings: Readings
    sizes: Array

    @property
    def outcome(self) -> Outcome:
        return self.evaluation.outcome


def evaluate_on_mesh(
    packed: Any, values: np.ndarray, nodes: np.ndarray, weight: float
) -> Evaluation:
    """`weight` is the price of the defects, as in a rising schedule."""
    found, readings, sizes = jax.device_get(
        trying_explicit_first(_evaluate, tightened(packed), values, nodes)
    )
    if np.any(found.outcome.status) or not np.isfinite(found.nll):
        return found
    jacobians, information = [], np.zeros((values.size, values.size)) + found.prior_information
    for index, unknowns in enumerate(packed.experiments.unknowns):
        own = jax.tree.map(lambda leaf, index=index: leaf[index], readings)
        factors, quadrature = found.signal_factors[index], packed.mesh.quadrature[index]
        jacobian, rest = _eliminated(own, factors, weight * quadrature, sizes)
        jacobians.append(jacobian * packed.likelihood.present[index][:, None, None])
        np.add.at(information, np.ix_(unknowns, unknowns), rest.T @ rest)
    return found._replace(jacobian=np.array(jacobians), prior_information=information)


@eqx.filter_jit
def _evaluate(packed: MeshedForm, values: Array, nodes: Array) -> _Found:
    sizes, likelihood = state_sizes(packed.plan, nodes), packed.likelihood
    readings = read(packed, values, nodes[:, 1:], parameter_sizes(values), sizes)
    signals = jnp.where(likelihood.present[..., None], readings.signals.value, 1)
    signals = above_floors(packed.plan._replace(floors=1e-6 * packed.plan.floors), signals)
    levels = likelihood.best_levels(signals)
    penalty = sum(term.value(values) for term in packed.parameter_terms)
    penalty += sum(0.5 * jnp.sum(own.value**2) for own in readings.constraints)
    evaluation = Evaluation(
        Outcome(readings.status, packed.experiments.times[:, -1], jnp.zeros_like(readings.status)),
        likelihood.nll(signals, levels),
        penalty,
        levels,
        signals,
        None,
        likelihood.scales(signals, levels),
        likelihood.residuals(signals),
        likelihood.standardised(signals, levels),
        *likelihood.fisher_factors(signals, levels),
        sum((term.information(values) for term in packed.parameter_terms), jnp.zeros((1, 1))),
    )
    return _Found(evaluation, readings, sizes)


def _eliminated(own: Any, factors: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> Any:
    """One experiment's Jacobian of the signals, and the rows of information that go with it."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    def split(linear: Linear) -> tuple[Any, np.ndarray]:
        return _split(linear, own.initial_slope, len(own.nodes), sizes)

    signals = own.signals._replace(jacobian=np.nan_to_num(own.signals.jacobian))
    data = signals._replace(jacobian=np.einsum("rfs,rsc->rfc", factors, signals.jacobian))
    soft = [split(linear) for linear in (data, *own.constraints)]
    by_nodes: Any = sparse.vstack([s[0] for s in soft])
    by_local = np.vstack([s[1] for s in soft])
    typical = np.sqrt(by_nodes.power(2).sum() / by_nodes.shape[1]) or 1.0
    units = np.sqrt(weights)[:, None, None] / sizes[None, :, None]
    hard = split(own.defects._replace(jacobian=own.defects.jacobian * units))
    # The augmented system stays well conditioned however heavy the defects are.
    root = np.sqrt(np.max(weights))
    system = sparse.bmat(
        [
            [by_nodes.T @ by_nodes / typical**2, hard[0].T / root],
            [hard[0] / root, -sparse.identity(hard[0].shape[0]) / root**2],
        ]
    )
    forcing = np.vstack([by_nodes.T @ by_local / typical**2, hard[1] / root])
    moves, pulls = np.split(-splu(sparse.csc_matrix(system)).solve(forcing), [by_nodes.shape[1]])
    rest = [typical * pulls / root, *(nodes @ moves + local for nodes, local in soft[1:])]
    nodes, local = split(signals)
    return (nodes @ moves + local).reshape(*signals.value.shape, -1), np.vstack(rest)


def _split(linear: Any, slope: np.ndarray, nodes: int, sizes: np.ndarray) -> tuple[Any, np.ndarray]:
    """A Jacobian by all nodes but the first, in units of `sizes`; and by the local unknowns."""
    from scipy import sparse

    (states, count), (groups, size, columns) = slope.shape, linear.jacobian.shape
    reach = columns - count
    index = np.repeat(linear.first * states, size)[:, None] + np.arange(reach)
    pointers = np.arange(groups * size + 1) * reach
    entries = linear.jacobian[..., :reach].ravel(), index.ravel(), pointers
    by_nodes: Any = sparse.csr_matrix(entries, shape=(groups * size, nodes * states))
    by_local = linear.jacobian[..., reach:].reshape(-1, count) + by_nodes[:, :states] @ slope
    return by_nodes[:, states:] @ sparse.diags(np.tile(sizes, nodes - 1)), by_local
