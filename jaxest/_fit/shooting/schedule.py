"""How much the equations weigh against the data, from one stage of a descent to the next.

The rising schedule is the quadratic penalty method. On segments, whose defects can vanish, it goes
on as the augmented Lagrangian method (Nocedal and Wright, Numerical Optimization, chapter 17).
"""

import abc
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._problem.likelihood import Signals
from ..._stored import stored_as
from .data_summary import SIGNAL_TO_NOISE, DataSummary
from .mesh import Leaf

if TYPE_CHECKING:
    from .meshed import MeshedProblem

_WEIGHT_FACTOR = 10.0
"""The weight of the equations rises by this factor from one stage to the next."""
LIKELIHOOD_WEIGHT = 100.0
"""From this weight on, residuals are mostly noise, so that the noise model can take over."""
_CONTINUOUS = 1e-9
"""Segments are joined when every jump is below this share of its state's size."""
_MOST_MULTIPLIER_UPDATES = 12
"""Jumps between segments that are still open after this many updates are left so."""


class PenaltyStage(NamedTuple):
    weight: Array
    """At 1, a drift from the equations over one gap costs as much as a residual of that size."""
    nodes_only: Array
    """Whether the unknowns are held, so that only the nodes move."""
    uses_likelihood: Array
    """If not, least squares stand in for it."""
    levels: Float[Array, " levels"]
    likelihood_scale: Array
    """How much more the likelihood weighs than least squares do."""
    sizes: Float[Array, " states"]
    defect_weights: Float[Array, "experiments defects states"]
    """The weight of each squared defect, before `weight` and `likelihood_scale`."""
    multipliers: Float[Array, "experiments defects states"]
    """Lagrange multipliers, in the units of the defects."""
    multiplier_updates: Array
    proximal_weight: Array
    """Holds log-scale unknowns near their start, while a weak equation would let them run off."""
    defect_cost: Array
    """What the last stage left."""
    start: Float[Array, " unknowns"]
    tolerance: Array


class Iterate(NamedTuple):
    """The current point of a descent."""

    nodes: Float[Array, "experiments nodes states"]
    signals: Signals
    defects: Float[Array, "experiments defects states"]
    state_jacobians: Float[Array, "experiments defects states states"]
    misfit: Array
    """Half the sum of the weighted squared residuals."""
    defect_cost: Array
    """Half the sum of the squared defects, with the stage's `defect_weights`."""
    constraint_cost: Array


class WeightSchedule(eqx.Module):
    """The stages of a descent. Unless a subclass says otherwise, there is only the first.

    The options are arrays, so that all schedules of one class share a compiled program.
    """

    estimates_levels: ClassVar[bool] = False

    weight: Leaf
    positive: Leaf
    """Whether states that the equations keep positive are held so."""

    @abc.abstractmethod
    def first(self, packed: "MeshedProblem", start: Array, nodes: Array) -> PenaltyStage: ...

    def is_last(self, packed: "MeshedProblem", stage: PenaltyStage, now: Iterate) -> Array:
        return jnp.array(True)

    def following(self, packed: "MeshedProblem", stage: PenaltyStage, now: Iterate) -> PenaltyStage:
        return stage

    def tolerance(self, stage: PenaltyStage, now: Iterate, age: Array) -> Array:
        """The decrease that is not worth a step, after `age` iterations in this stage."""
        return jnp.array(1e-7)


class FixedWeight(WeightSchedule):
    """One stage, with the weight λ of Chung, Krueger and Pop on defects in the states' own units."""

    def first(self, packed: "MeshedProblem", start: Array, nodes: Array) -> PenaltyStage:
        quadrature, summary = packed.mesh.quadrature, packed.summary
        weights = jnp.broadcast_to(quadrature[..., None], (*quadrature.shape, nodes.shape[2]))
        weight = self.weight * jnp.sum(summary.weights > 0) / jnp.sum(weights)
        stage = _first_stage(summary, start, summary.state_sizes(nodes), weights, weight)
        return stage._replace(uses_likelihood=jnp.array(True))


@stored_as(nodes_first="settle", proximal="anchor")
class RisingWeight(WeightSchedule):
    """From `weight` upwards, until the nodes obey the equations as well as their mesh allows."""

    estimates_levels = True

    nodes_first: Leaf
    """Whether the nodes first adapt to the data and to the starting parameters."""
    hidden_weight: Leaf
    """How much more the equations of unmeasured states weigh at first."""
    relative: Leaf
    """1 judges the defects of a positive state against its value there, and 0 against its spread."""
    proximal: Leaf
    """The stage's `proximal_weight`, for each measured value and unit of `weight`."""

    def first(self, packed: "MeshedProblem", start: Array, nodes: Array) -> PenaltyStage:
        sizes = packed.summary.state_sizes(nodes)
        weights = self._defect_weights(packed, nodes, sizes, self.hidden_weight)
        proximal = self.proximal * self.weight * jnp.sum(packed.summary.weights > 0)
        stage = _first_stage(packed.summary, start, sizes, weights, self.weight)
        return stage._replace(nodes_only=self.nodes_first, proximal_weight=proximal)

    def is_last(self, packed: "MeshedProblem", stage: PenaltyStage, now: Iterate) -> Array:
        mesh, updates = packed.mesh, stage.multiplier_updates
        if mesh.integrates:
            met = jnp.all(jnp.abs(now.defects) < _CONTINUOUS * stage.sizes[None, None, :])
            return (met & (updates > 1)) | (updates >= _MOST_MULTIPLIER_UPDATES)
        # Once the splines' own error is all that is left, more weight would only bias the fit.
        heavy = mesh.has_error_floor & (stage.weight >= 1)
        stuck = heavy & (now.defect_cost > 0.3 * stage.defect_cost)
        return stuck | (stage.weight >= _final_weight(packed.summary))

    def following(self, packed: "MeshedProblem", stage: PenaltyStage, now: Iterate) -> PenaltyStage:
        summary, likelihood, was_exact = packed.summary, packed.likelihood, stage.uses_likelihood
        updating = packed.mesh.integrates & was_exact & (stage.weight >= _final_weight(summary))
        # While multipliers are updated, the weight rises only if they shrink the defects slowly.
        slow = (stage.multiplier_updates > 0) & (now.defect_cost > 1e-3 * stage.defect_cost)
        slow &= stage.weight < 1e10
        factor = jnp.where(stage.nodes_only | (updating & ~slow), 1, _WEIGHT_FACTOR)
        weight = stage.weight * factor
        exact = weight >= 0.9 * LIKELIHOOD_WEIGHT  # Repeated products may round below it.
        signals = summary.above_floors(now.signals)
        # Neither a noise level nor a state's size may collapse, since weights divide by them.
        levels = jnp.maximum(likelihood.best_levels(signals), 1e-6 * summary.levels)
        sizes = jnp.maximum(summary.state_sizes(now.nodes), 0.1 * stage.sizes)
        hidden_weight = jnp.where(exact, 1, self.hidden_weight)
        weights = self._defect_weights(packed, now.nodes, sizes, hidden_weight)
        scale = summary.likelihood_scale(likelihood.scales(signals, levels))
        return stage._replace(
            weight=weight,
            nodes_only=jnp.array(False),
            uses_likelihood=exact,
            levels=levels,
            likelihood_scale=jnp.where(exact, scale, 1),
            sizes=jnp.where(was_exact, stage.sizes, sizes),
            defect_weights=jnp.where(was_exact, stage.defect_weights, weights),
            multipliers=jnp.where(updating, (stage.multipliers + now.defects) / factor, 0),
            multiplier_updates=stage.multiplier_updates + updating,
            proximal_weight=jnp.where(exact, 0, stage.proximal_weight),
            defect_cost=jnp.where(stage.nodes_only, jnp.inf, now.defect_cost),
        )

    def tolerance(self, stage: PenaltyStage, now: Iterate, age: Array) -> Array:
        """An early stage only prepares the next, so it gets a loose tolerance and few iterations."""
        rough = 1e-3 * (now.misfit + stage.weight * now.defect_cost) + 1e-9
        fine = jnp.where(stage.multiplier_updates > 0, 1e-9, 1e-3)
        tolerance = jnp.where(stage.uses_likelihood, fine, rough)
        limit = jnp.where(stage.nodes_only, 15, jnp.where(stage.multiplier_updates > 0, 100, 40))
        return jnp.where(age >= limit, jnp.inf, tolerance)

    def _defect_weights(
        self, packed: "MeshedProblem", nodes: Array, sizes: Array, hidden_weight: Leaf
    ) -> Leaf:
        mesh, summary = packed.mesh, packed.summary
        windows = mesh.defect_nodes[..., None] + jnp.arange(mesh.window)[None, None, :]
        near = jnp.abs(nodes)[jnp.arange(len(nodes))[:, None, None], windows].mean(axis=2)
        typical = jnp.sqrt(jnp.mean(nodes**2, axis=(0, 1))) + 1e-3 * sizes
        power = jnp.where(summary.positive, self.relative, 0)
        local_size = (near / typical[None, None, :] + 0.01) ** power[None, None, :]
        by_state = jnp.where(summary.hidden, hidden_weight, 1) * (SIGNAL_TO_NOISE / sizes) ** 2
        return mesh.quadrature[..., None] * by_state[None, None, :] / local_size**2


def _first_stage(
    summary: DataSummary, start: Array, sizes: Array, defect_weights: Leaf, weight: Leaf
) -> PenaltyStage:
    no, zero = jnp.array(False), jnp.zeros(())
    return PenaltyStage(
        weight=jnp.asarray(weight),
        nodes_only=no,
        uses_likelihood=no,
        levels=jnp.asarray(summary.levels),
        likelihood_scale=jnp.ones(()),
        sizes=sizes,
        defect_weights=jnp.asarray(defect_weights),
        multipliers=jnp.zeros_like(defect_weights),
        multiplier_updates=jnp.zeros((), int),
        proximal_weight=zero,
        defect_cost=zero + jnp.inf,
        start=start,
        tolerance=zero,
    )


def _final_weight(summary: DataSummary) -> Array:
    """A weight at which the equations hold over a whole experiment, as drifts add up over its gaps."""
    return jnp.maximum(3 * summary.gaps**2, 0.9e3)
