"""The likelihood and its Jacobian on a mesh, for a solution that one solve from t0 cannot follow.

The nodes are eliminated: each moves with the unknowns as the fit would move it. On a chaotic
system the equations then determine one combination of the unknowns almost exactly. That part of
the information is handed on beside the priors', and capped, so that it cannot swamp the rest.
"""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import rows_of
from ..._derivatives.directions import parameter_sizes
from ..._integrate.status import Outcome
from ..._linalg.augmented import solve_augmented
from ..._problem.evaluate import Evaluation, tightened, trying_explicit_first
from ..._problem.priors import summed_curvatures
from .linearisation import MeshLinearisation, linearise_mesh
from .mesh import Leaf, Windowed
from .meshed import MeshedProblem

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class _MeshEvaluation(NamedTuple):
    evaluation: Evaluation
    linearised: MeshLinearisation
    sizes: Array

    @property
    def outcome(self) -> Outcome:
        return self.evaluation.outcome


def evaluate_on_mesh(
    packed: MeshedProblem, values: np.ndarray, nodes: Array, weight: float
) -> Evaluation:
    """`weight` is that of the defects, as in a rising schedule."""
    found, linearised, sizes = jax.device_get(
        trying_explicit_first(_evaluate, tightened(packed), values, nodes)
    )
    if np.any(found.outcome.status) or not np.isfinite(found.nll):
        return found
    jacobians, information = [], np.array(found.prior_information)
    for index, unknowns in enumerate(packed.experiments.unknowns):
        own = rows_of(linearised, index)
        factors, quadrature = found.signal_factors[index], packed.mesh.quadrature[index]
        jacobian, rest = _eliminated(own, factors, weight * quadrature, sizes)
        jacobians.append(jacobian * packed.likelihood.present[index][:, None, None])
        np.add.at(information, np.ix_(unknowns, unknowns), rest.T @ rest)
    return found._replace(jacobian=np.array(jacobians), prior_information=information)


@eqx.filter_jit
def _evaluate(packed: MeshedProblem, values: Array, nodes: Array) -> _MeshEvaluation:
    sizes, likelihood = packed.summary.state_sizes(nodes), packed.likelihood
    linearised = linearise_mesh(
        packed, values, nodes[:, 1:], parameter_sizes(values), sizes, compact=False
    )
    signals = jnp.where(likelihood.present[..., None], linearised.signals.value, 1)
    # The floors only keep the likelihood defined here, so they lie far below the data.
    signals = packed.summary._replace(floors=1e-6 * packed.summary.floors).above_floors(signals)
    levels = likelihood.best_levels(signals)
    penalty = sum(term.value(values) for term in packed.parameter_terms)
    penalty += linearised.constraint_cost
    evaluation = Evaluation(
        Outcome(
            linearised.status, packed.experiments.times[:, -1], jnp.zeros_like(linearised.status)
        ),
        likelihood.nll(signals, levels),
        penalty,
        levels,
        signals,
        None,
        likelihood.scales(signals, levels),
        likelihood.residuals(signals),
        likelihood.standardised(signals, levels),
        *likelihood.fisher_factors(signals, levels),
        summed_curvatures(
            jnp.zeros((values.size, values.size)),
            *(term.information(values) for term in packed.parameter_terms),
        ),
    )
    return _MeshEvaluation(evaluation, linearised, sizes)


def _eliminated(
    own: MeshLinearisation, factors: Array, weights: Leaf, sizes: Array
) -> tuple[np.ndarray, np.ndarray]:
    """One experiment's Jacobian of the signals, and the rows of information that go with it."""
    from scipy import sparse

    def split(windowed: Windowed) -> "tuple[csr_matrix, np.ndarray]":
        """A Jacobian by all nodes but the first, in units of `sizes`; and by the local unknowns."""
        (states, count), (groups, size, columns) = (
            own.initial_jacobian.shape,
            windowed.jacobian.shape,
        )
        nodes, width = len(own.nodes), columns - count
        index = np.repeat(windowed.first * states, size)[:, None] + np.arange(width)
        pointers = np.arange(groups * size + 1) * width
        entries = windowed.jacobian[..., :width].ravel(), index.ravel(), pointers
        by_nodes = sparse.csr_matrix(entries, shape=(groups * size, nodes * states))
        by_local = windowed.jacobian[..., width:].reshape(-1, count)
        by_local = by_local + by_nodes[:, :states] @ own.initial_jacobian
        return by_nodes[:, states:] @ sparse.diags(np.tile(sizes, nodes - 1)), by_local

    signals = own.signals._replace(jacobian=np.nan_to_num(own.signals.jacobian))
    data = signals._replace(jacobian=np.einsum("rfs,rsc->rfc", factors, signals.jacobian))
    soft = [split(windowed) for windowed in (data, *own.constraints)]
    by_nodes = sparse.csr_matrix(sparse.vstack([part[0] for part in soft]))
    by_local = np.vstack([part[1] for part in soft])
    typical = np.sqrt(by_nodes.power(2).sum() / own.nodes[1:].size) or 1.0
    units = np.sqrt(weights)[:, None, None] / sizes[None, :, None]
    hard_nodes, hard_local = split(own.defects._replace(jacobian=own.defects.jacobian * units))
    light, heavy = (by_nodes / typical, -by_local / typical), (hard_nodes, -hard_local)
    moves, defects = solve_augmented(*light, *heavy, float(np.max(weights)))
    rest = [typical * defects, *(nodes @ moves + local for nodes, local in soft[1:])]
    nodes, local = split(signals)
    return (nodes @ moves + local).reshape(*signals.value.shape, -1), np.vstack(rest)
