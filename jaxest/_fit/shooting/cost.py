"""The cost over unknowns and nodes together: the data's misfit, plus a penalty on the defects."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from ..._integrate.status import Status
from ..._linalg.banded import BandedMatrix
from ..._linalg.products import Vector, map_rows
from ..._optimise.cost import Expansion, StagedCost
from ..._problem.priors import Cost
from ..single_shooting.gauss_newton import with_terms
from ..single_shooting.sizes import ROUNDING, rounding_error, tangent_sizes, typical_sizes
from .data_summary import SIGNAL_TO_NOISE
from .linearisation import linearise_mesh
from .mesh import Leaf, Windowed
from .meshed import MeshedProblem
from .normal_equations import JacobianRows, NormalEquations, normal_equations
from .schedule import Iterate, PenaltyStage

_LOOSE_RTOL = 1e-5
"""For the solves of segments, while least squares stand in for the likelihood."""
_LEAST_POSITIVE = 1e-12
"""The lower bound of a positive state, as a share of its largest measured value."""
_LINEAR_SCALE = 5.0
"""Equations are often linear in their parameters, so that long steps in those are safe."""


class PenaltyCost(StagedCost[PenaltyStage]):
    """A point holds the unknowns on the search scale, and then all nodes but the first."""

    packed: MeshedProblem

    def split(self, x: Vector) -> tuple[Vector, Array]:
        count, (experiments, _, states) = (
            self.packed.box.is_log.size,
            self.packed.summary.guess.shape,
        )
        return x[:count], x[count:].reshape(experiments, -1, states)

    def starting_point(self, start: Vector) -> Vector:
        """Where a descent from these unknowns begins. An unmeasured state keeps its first value."""
        packed, summary = self.packed, self.packed.summary
        start = jnp.where(jnp.isnan(summary.measured_starts), start, summary.measured_starts)
        start = jnp.clip(start, packed.box.lower, packed.box.upper)
        values = packed.box.to_natural(start)
        initial = packed.initial_states(values)[:, None]
        nodes = jnp.where(jnp.isnan(summary.guess), initial, summary.guess)
        nodes += packed.node_offsets(values)
        return jnp.maximum(self._joined(start, nodes[:, 1:]), self.bounds()[0])

    def bounds(self) -> tuple[Vector, Vector]:
        packed, summary = self.packed, self.packed.summary
        least = _LEAST_POSITIVE * jnp.nanmax(jnp.abs(summary.guess), axis=(0, 1), initial=1e-100)
        least = jnp.where(summary.positive & packed.schedule.positive, least, -jnp.inf)
        return self._joined(packed.box.lower, least), self._joined(packed.box.upper, jnp.inf)

    def first_stage(self, x: Vector) -> PenaltyStage:
        start, later = self.split(x)
        later = jnp.where(jnp.abs(later) > 1e-90, later, 0)  # A zero that was raised to its bound.
        return self.packed.schedule.first(self.packed, start, jnp.hstack([later[:, :1], later]))

    def tolerance(self, stage: PenaltyStage) -> Array:
        return stage.tolerance

    def next_stage(self, stage: PenaltyStage, here: Expansion) -> tuple[PenaltyStage, Array]:
        """The stage is kept. The next one is costly, so `MeshDescent` makes it only when it is due."""
        return stage, self.packed.schedule.is_last(self.packed, stage, here.details)

    def expand(self, x: Vector, stage: PenaltyStage) -> Expansion:
        packed, (head, later) = self.packed, self.split(x)
        values, typical = packed.box.to_natural(head), typical_sizes(packed, stage.start)
        rtol = jnp.maximum(packed.settings.rtol, jnp.where(stage.uses_likelihood, 0, _LOOSE_RTOL))
        sizes = tangent_sizes(packed, head, values, typical)
        solving = dataclasses.replace(packed, settings=packed.settings.replace(rtol=rtol))
        found = linearise_mesh(solving, values, later, sizes, stage.sizes, compact=True)
        smoothing = jnp.where(stage.multiplier_updates > 0, 1e-5, 1e-2)
        data_cost, data, misfit = self._data_cost(found.signals, stage, smoothing)

        weights = stage.defect_weights * packed.mesh.weight_shares(stage.weight)[None, :, None]
        penalty = stage.weight * stage.likelihood_scale * weights
        shifted = found.defects._replace(value=found.defects.value + stage.multipliers)
        constraint_cost = found.constraint_cost
        value = data_cost + 0.5 * jnp.sum(penalty * shifted.value**2) + constraint_cost
        constraints = [self._squares(own, jnp.ones_like(own.value)) for own in found.constraints]
        normal = map_rows(
            lambda parts, initial: normal_equations(parts, found.nodes.shape[1], initial),
            [data, self._squares(shifted, penalty), *constraints],
            found.initial_jacobian,
        )
        extra, gradient, curvature = self._assembled(normal, head, stage, smoothing)

        # As in single shooting. The nodes share one radius, so their scale grows with their number.
        count = packed.likelihood.present.size
        strength = SIGNAL_TO_NOISE * stage.weight * stage.likelihood_scale * count
        effective = jnp.sqrt(strength / curvature.diagonal()[: head.size])
        linear = _LINEAR_SCALE * jnp.maximum(jnp.abs(head), jnp.minimum(typical, effective))
        head_scale = jnp.where(packed.box.is_log, 1, linear)
        node_scale = jnp.maximum(jnp.abs(later), stage.sizes[None, None, :]) * later.size**0.5

        error_gain = jnp.sum(jnp.abs(data.gradient * found.signals.value))
        # A segment's error is far below the tolerance, which is meant for whole trajectories.
        error = 0.01 * rtol if packed.mesh.integrates else ROUNDING
        error_gain += jnp.sum(penalty * jnp.abs(shifted.value) * stage.sizes[None, None, :])
        defect_cost = 0.5 * jnp.sum(weights * found.defects.value**2)
        status = jnp.max(found.status)
        arrays = found.nodes, found.signals.value, found.defects.value, found.state_jacobians
        return Expansion(
            value=value + extra,
            gradient=gradient,
            curvature=curvature,
            scale=self._joined(head_scale, node_scale),
            noise=error * error_gain + rounding_error(packed, value),
            status=jnp.where((status == 0) & jnp.isnan(defect_cost), Status.NOT_FINITE, status),
            details=Iterate(*arrays, misfit, defect_cost, constraint_cost),
        )

    def _data_cost(
        self, found: Windowed, stage: PenaltyStage, smoothing: Array
    ) -> tuple[Array, JacobianRows, Array]:
        """The data's share of the cost, its rows, and the same share by least squares."""
        likelihood, summary = self.packed.likelihood, self.packed.summary
        signals = jnp.where(likelihood.present[..., None], found.value, 1)
        jacobian = jnp.where(likelihood.present[..., None, None], found.jacobian, 0)
        raised = summary.above_floors(signals)
        value, gradient, factors = likelihood.quadratic(raised, smoothing, stage.levels)
        curvature = jnp.sum(factors[..., :, None] * factors[..., None, :], axis=2)
        # Below its floor, a signal's cost is the quadratic about the floor.
        below = signals - raised
        change = jnp.sum(curvature * below[:, :, None, :], axis=-1)
        value, gradient = value + jnp.sum(below * (gradient + 0.5 * change)), gradient + change

        is_mean, exact = jnp.arange(signals.shape[2])[None, None, :] == 0, stage.uses_likelihood
        weights = jnp.where(is_mean, summary.weights[..., None], 0)
        residuals = signals - likelihood.observed[..., None]
        misfit = 0.5 * jnp.sum(weights * residuals**2)
        gradient = jnp.where(exact, gradient, weights * residuals)
        curvature = jnp.where(exact, curvature, weights[..., None] * is_mean[:, :, None, :])
        rows = JacobianRows(found.first, jacobian, curvature, gradient, self._window(found))
        return jnp.where(exact, value, misfit), rows, misfit

    def _squares(self, found: Windowed, weights: Array) -> JacobianRows:
        gradient = weights * found.value
        return JacobianRows(
            found.first, found.jacobian, weights, gradient, self._window(found), found.columns
        )

    def _window(self, found: Windowed) -> int:
        unknowns = self.packed.experiments.unknowns if found.columns is None else found.columns
        return found.jacobian.shape[-1] - unknowns.shape[-1]

    def _assembled(
        self, normal: NormalEquations, head: Vector, stage: PenaltyStage, smoothing: Array
    ) -> tuple[Array, Vector, BandedMatrix]:
        """What the unknowns alone add to the value; and the gradient and curvature of it all."""
        packed, values = self.packed, self.packed.box.to_natural(head)
        gradient, corner = packed.assemble(normal.by_locals, normal.corner)
        proximal = jnp.where(packed.box.is_log, stage.proximal_weight, 0)
        cost = Cost(0.5 * jnp.sum(proximal * (head - stage.start) ** 2), gradient, corner)
        value, gradient, corner = with_terms(cost, packed.parameter_terms, values, smoothing)
        # Unknowns are held by giving them no slope, and a curvature of 1.
        held = stage.nodes_only if packed.held is None else stage.nodes_only | packed.held
        slope = jnp.where(held, 0, packed.box.slope(values))
        gradient = gradient * slope + proximal * (head - stage.start)
        corner = corner * slope[:, None] * slope[None, :] + jnp.diag(proximal + held)
        unknowns = packed.experiments.unknowns
        slopes = slope[None] if packed.all_shared else jnp.where(unknowns >= 0, slope[unknowns], 0)
        border = normal.border * slopes[:, None, None, :]
        curvature = BandedMatrix(normal.band, border, corner, unknowns)
        return value, self._joined(gradient, normal.by_nodes), curvature

    def _joined(self, head: Leaf, later: Array | float) -> Vector:
        experiments, nodes, states = self.packed.summary.guess.shape
        later = jnp.broadcast_to(later, (experiments, nodes - 1, states))
        return jnp.concatenate([head, later.ravel()])
