"""Descents over unknowns and nodes, by the shared trust region and batch runner."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._linalg.products import Vector, map_rows
from ..._optimise.cost import Stop
from ..._optimise.optimiser import Optimiser
from ..._optimise.trust_region import TrustRegion, TrustRegionState, final_point
from ..._stored import stored_as
from .cost import PenaltyCost
from .data_summary import SIGNAL_TO_NOISE
from .mesh import Mesh
from .meshed import MeshedProblem
from .schedule import Iterate, PenaltyStage

_LARGEST_JUMP = 1e-6
"""Segments with a larger jump, as a share of its state's spread, are no solution of the model."""
# The cost is nearly quadratic in the nodes, so the radius is far wider than in single shooting.
_FIRST_RADIUS = 2.0
_LEAST_RADIUS_OF_STAGE = 0.3
"""A new stage has another optimum, so a trust region that has shrunk is widened to this."""
_MOST_RADIUS = 8.0


class Path(NamedTuple):
    """Where a descent ended. Its first fields are those of `Minimum`."""

    x: Vector
    objective: Array
    """With the penalty on the defects that are left."""
    stop: Array
    iterations: Array
    likelihood: Array
    """The objective of single shooting, if the model's predictions were those of this path."""
    nodes: Array
    """Without their offsets."""
    signals: Array
    weight: Array
    defect: Array
    """The largest defect over a gap between data, as a share of its state's spread."""
    score: Array
    """Misfit and defects by least squares, as a share of the data's variance."""
    correlation: Array
    """Of each residual with the one before."""
    growth: Array
    """The most that a small change of the initial state is magnified."""


class _StagedState(NamedTuple):
    loop: TrustRegionState
    age: Array
    """The iterations in this stage."""

    @property
    def stop(self) -> Array:
        return self.loop.stop


@stored_as("Descent")
class MeshDescent(Optimiser[PenaltyCost, _StagedState, Path]):
    name = "trust region"
    signature: PyTree
    """What tells this descent from others on the same problem, for a checkpoint."""

    def init(self, cost: PenaltyCost, x: Vector) -> _StagedState:
        loop = TrustRegion(self.max_iterations).init(cost, cost.starting_point(x))
        return _StagedState(loop._replace(radius=jnp.array(_FIRST_RADIUS)), jnp.zeros((), int))

    def step(self, cost: PenaltyCost, state: _StagedState) -> _StagedState:
        def following(stage: PenaltyStage, now: Iterate) -> PenaltyStage:
            return cost.packed.schedule.following(cost.packed, stage, now)

        loop = TrustRegion(self.max_iterations).step(cost, state.loop)
        due, now = loop.opens_stage & (loop.stop == Stop.RUNNING), loop.here.details
        stage = lax.cond(due, following, lambda stage, _: stage, loop.stage, now)
        age = jnp.where(due, 0, state.age + 1)
        stage = stage._replace(tolerance=cost.packed.schedule.tolerance(stage, now, age))
        # A last stage that ends for its age has not converged.
        timed_out = (loop.stop == Stop.CONVERGED) & jnp.isinf(state.loop.stage.tolerance)
        stop = jnp.where(timed_out, Stop.ITERATION_LIMIT, loop.stop)
        widened = jnp.maximum(loop.radius, _LEAST_RADIUS_OF_STAGE)
        radius = jnp.where(due, widened, jnp.minimum(loop.radius, _MOST_RADIUS))
        return _StagedState(loop._replace(stage=stage, stop=stop, radius=radius), age)

    def result(self, cost: PenaltyCost, state: _StagedState) -> Path:
        packed, loop = cost.packed, state.loop
        mesh, stage, now = packed.mesh, loop.stage, loop.here.details
        x = cost.split(final_point(cost, loop))[0]
        evaluated = jnp.isfinite(loop.here.value)
        variance = 0.5 * SIGNAL_TO_NOISE**2 * jnp.sum(packed.likelihood.present)
        scaled = now.defects**2 * mesh.quadrature[..., None] / stage.sizes[None, None, :] ** 2
        defect = jnp.sqrt(jnp.max(scaled))
        broken = mesh.integrates & (loop.stop == Stop.CONVERGED) & (defect > _LARGEST_JUMP)
        likelihood = _likelihood(packed, x, now)
        penalty = stage.weight * stage.likelihood_scale * now.defect_cost
        penalty = jnp.where(stage.multiplier_updates > 1, 0, penalty)
        value = likelihood + penalty if packed.schedule.estimates_levels else loop.here.value
        score = (now.misfit + stage.weight * now.defect_cost) / variance
        return Path(
            x=x,
            objective=jnp.where(evaluated, value, jnp.nan),
            stop=jnp.where(broken, Stop.STALLED, loop.stop),
            iterations=loop.iterations,
            likelihood=likelihood,
            nodes=now.nodes - packed.node_offsets(packed.box.to_natural(x)),
            signals=now.signals,
            weight=stage.weight,
            defect=defect,
            score=jnp.where(evaluated, score, jnp.inf),
            correlation=_autocorrelation(packed, now),
            growth=_growth(packed, now, stage.sizes),
        )


def _likelihood(packed: MeshedProblem, x: Vector, now: Iterate) -> Array:
    likelihood = packed.likelihood
    signals = packed.summary.above_floors(jnp.where(likelihood.present[..., None], now.signals, 1))
    terms = sum(term.value(packed.box.to_natural(x)) for term in packed.parameter_terms)
    return likelihood.nll(signals, likelihood.best_levels(signals)) + terms + now.constraint_cost


def _autocorrelation(packed: MeshedProblem, now: Iterate) -> Array:
    summary, residuals = packed.summary, now.signals[..., 0] - packed.likelihood.observed
    residuals = jnp.where(summary.weights > 0, jnp.sqrt(summary.weights) * residuals, 0)
    before = jnp.take_along_axis(residuals, jnp.maximum(summary.predecessors, 0), axis=1)
    products = jnp.where(summary.predecessors >= 0, residuals * before, 0)
    return jnp.sum(products) / (jnp.sum(residuals**2) + 1e-100)


def _growth(packed: MeshedProblem, now: Iterate, sizes: Array) -> Array:
    """A positive state is changed in proportion, so that growth from a small seed does not count."""

    def one(mesh: Mesh, jacobians: Array, initial: Array) -> Array:
        def carry(change: Array, propagator: Array) -> tuple[Array, Array]:
            change = jnp.clip(jnp.sum(propagator[:, :, None] * change[None], axis=1), -1e99, 1e99)
            return change, jnp.max(jnp.abs(change) / sizes[:, None])

        first = jnp.where(packed.summary.positive, jnp.minimum(jnp.abs(initial), sizes), sizes)
        first = jnp.where(initial == 0, 1e-3 * sizes, first)
        return jnp.max(lax.scan(carry, jnp.diag(first), mesh.propagators(jacobians))[1])

    return jnp.max(map_rows(one, packed.mesh, now.state_jacobians, now.nodes[:, 0]))
