"""How much the equations weigh against the data, from one stage of a descent to the next."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._problem.likelihood import Likelihood, Signals
from .mesh import Mesh
from .plan import SHARPNESS, Plan

_FACTOR = 10.0
_TRUSTED_WEIGHT = 100.0
"""From this weight on, residuals are mostly noise, so that the noise model can take over."""
_CONTINUOUS = 1e-9
_MOST_ROUNDS = 12


class Stage(NamedTuple):
    weight: Array
    """At 1, a drift from the equations over one gap costs as much as a residual of that size."""
    frozen: Array
    """Whether only the nodes move."""
    exact: Array
    """Whether the likelihood is used, or least squares in its place."""
    levels: Float[Array, " levels"]
    gain: Array
    """How much more the likelihood weighs than least squares do."""
    sizes: Float[Array, " states"]
    units: Float[Array, "experiments defects states"]
    """The weight of each squared defect, before `weight` and `gain`."""
    offsets: Float[Array, "experiments defects states"]
    """Lagrange multipliers, in the units of the defects."""
    rounds: Array
    """How often the multipliers have been updated."""
    anchor: Array
    """Holds log-scale unknowns near their start, while a weak equation would let them run off."""
    drift: Array
    """What the last stage left."""
    start: Float[Array, " unknowns"]
    tolerance: Array


class Standing(NamedTuple):
    """Where a descent stands."""

    nodes: Float[Array, "experiments nodes states"]
    signals: Signals
    defects: Float[Array, "experiments defects states"]
    flows: Float[Array, "experiments defects states states"]
    squares: Array
    """Half the sum of the weighted squared residuals."""
    drift: Array
    """Half the sum of the squared defects, in their `units`."""
    constraints: Array
    """What constraints on the states add to the objective."""


class Schedule(eqx.Module):
    estimates_levels: ClassVar[bool]

    weight: Any
    positive: Any
    """Whether states that the equations keep positive are held so."""

    @abc.abstractmethod
    def first(self, mesh: Mesh, plan: Plan, start: Array, nodes: Array) -> Stage: ...

    @abc.abstractmethod
    def is_last(self, mesh: Mesh, plan: Plan, stage: Stage, now: Standing) -> Array: ...

    @abc.abstractmethod
    def following(
        self, mesh: Mesh, plan: Plan, likelihood: Likelihood, stage: Stage, now: Standing
    ) -> Stage: ...

    @abc.abstractmethod
    def tolerance(self, stage: Stage, now: Standing, age: Array) -> Array:
        """The decrease that is not worth a step, after `age` iterations in this stage."""


class FixedWeight(Schedule):
    """One stage, with the weight λ of Chung, Krueger and Pop on defects in the states' own units."""

    estimates_levels = False

    def first(self, mesh: Mesh, plan: Plan, start: Array, nodes: Array) -> Stage:
        units = jnp.broadcast_to(
            mesh.quadrature[..., None], (*mesh.quadrature.shape, nodes.shape[2])
        )
        weight = self.weight * jnp.sum(plan.weights > 0) / jnp.sum(units)
        return _opening(plan, start, state_sizes(plan, nodes), units, weight)._replace(
            exact=jnp.array(True)
        )

    def is_last(self, mesh: Mesh, plan: Plan, stage: Stage, now: Standing) -> Array:
        return jnp.array(True)

    def following(
        self, mesh: Mesh, plan: Plan, likelihood: Likelihood, stage: Stage, now: Standing
    ) -> Stage:
        return stage

    def tolerance(self, stage: Stage, now: Standing, age: Array) -> Array:
        return jnp.array(1e-7)


class RisingWeight(Schedule):
    """From `weight` upwards, until the nodes obey the equations as well as their mesh allows."""

    estimates_levels = True

    settle: Any
    """Whether the nodes first adapt to the data and to the starting parameters."""
    hidden_weight: Any
    """How much more the equations of unmeasured states weigh at first."""
    relative: Any
    """1 judges the defects of a positive state against its value there, and 0 against its spread."""
    anchor: Any

    def first(self, mesh: Mesh, plan: Plan, start: Array, nodes: Array) -> Stage:
        sizes = state_sizes(plan, nodes)
        units = self._units(mesh, plan, nodes, sizes, self.hidden_weight)
        anchor = self.anchor * self.weight * jnp.sum(plan.weights > 0)
        stage = _opening(plan, start, sizes, units, self.weight)
        return stage._replace(frozen=self.settle, anchor=anchor)

    def is_last(self, mesh: Mesh, plan: Plan, stage: Stage, now: Standing) -> Array:
        if mesh.integrates:
            met = jnp.all(jnp.abs(now.defects) < _CONTINUOUS * stage.sizes[None, None, :])
            return (met & (stage.rounds > 1)) | (stage.rounds >= _MOST_ROUNDS)
        # Once the splines' own error is all that is left, more weight would only bias the fit.
        stuck = mesh.has_floor & (stage.weight >= 1) & (now.drift > 0.3 * stage.drift)
        return stuck | (stage.weight >= _heaviest(plan))

    def following(
        self, mesh: Mesh, plan: Plan, likelihood: Likelihood, stage: Stage, now: Standing
    ) -> Stage:
        multiplying = mesh.integrates & stage.exact & (stage.weight >= _heaviest(plan))
        stubborn = (stage.rounds > 0) & (now.drift > 1e-3 * stage.drift) & (stage.weight < 1e10)
        factor = jnp.where(stage.frozen | (multiplying & ~stubborn), 1, _FACTOR)
        weight = stage.weight * factor
        exact = weight >= 0.9 * _TRUSTED_WEIGHT
        signals = above_floors(plan, now.signals)
        levels = jnp.maximum(likelihood.best_levels(signals), 1e-6 * plan.levels)
        sizes = jnp.maximum(state_sizes(plan, now.nodes), 0.1 * stage.sizes)
        units = self._units(mesh, plan, now.nodes, sizes, jnp.where(exact, 1, self.hidden_weight))
        return stage._replace(
            weight=weight,
            frozen=jnp.array(False),
            exact=exact,
            levels=levels,
            gain=jnp.where(exact, _gain(plan, likelihood.scales(signals, levels)), 1),
            sizes=jnp.where(stage.exact, stage.sizes, sizes),
            units=jnp.where(stage.exact, stage.units, units),
            offsets=jnp.where(multiplying, (stage.offsets + now.defects) / factor, 0),
            rounds=stage.rounds + multiplying,
            anchor=jnp.where(exact, 0, stage.anchor),
            drift=jnp.where(stage.frozen, jnp.inf, now.drift),
        )

    def tolerance(self, stage: Stage, now: Standing, age: Array) -> Array:
        rough = 1e-3 * (now.squares + stage.weight * now.drift) + 1e-9
        tolerance = jnp.where(stage.exact, jnp.where(stage.rounds > 0, 1e-9, 1e-3), rough)
        patience = jnp.where(stage.frozen, 15, jnp.where(stage.rounds > 0, 100, 40))
        return jnp.where(age >= patience, jnp.inf, tolerance)

    def _units(self, mesh: Mesh, plan: Plan, nodes: Array, sizes: Array, hidden: Any) -> Array:
        width = 2 if mesh.integrates else 4
        windows = mesh.defect_nodes[..., None] + jnp.arange(width)[None, None, :]
        near = jnp.abs(nodes)[jnp.arange(len(nodes))[:, None, None], windows].mean(axis=2)
        typical = jnp.sqrt(jnp.mean(nodes**2, axis=(0, 1))) + 1e-3 * sizes
        power = jnp.where(plan.positive, self.relative, 0)
        shape = (near / typical[None, None, :] + 0.01) ** power[None, None, :]
        by_state = jnp.where(plan.hidden, hidden, 1) * (SHARPNESS / sizes) ** 2
        return mesh.quadrature[..., None] * by_state[None, None, :] / shape**2


def above_floors(plan: Plan, signals: Signals) -> Signals:
    raised = jnp.maximum(signals[..., :1], plan.floors[..., None])
    return jnp.concatenate([raised, signals[..., 1:]], axis=-1)


def _opening(plan: Plan, start: Array, sizes: Array, units: Array, weight: Any) -> Stage:
    no, zero = jnp.array(False), jnp.zeros(())
    return Stage(
        weight=weight,
        frozen=no,
        exact=no,
        levels=plan.levels,
        gain=jnp.ones(()),
        sizes=sizes,
        units=units,
        offsets=jnp.zeros_like(units),
        rounds=jnp.zeros((), int),
        anchor=zero,
        drift=zero + jnp.inf,
        start=start,
        tolerance=zero,
    )


def _heaviest(plan: Plan) -> Array:
    """A weight at which the equations hold over a whole experiment."""
    return jnp.maximum(3 * plan.gaps**2, 0.9e3)


def state_sizes(plan: Plan, nodes: Array) -> Array:
    """How much each state varies. One that has not moved yet is judged by its value."""
    spread, size = jnp.std(nodes, axis=(0, 1)), jnp.sqrt(jnp.mean(nodes**2, axis=(0, 1)))
    sizes = jnp.where(spread > 1e-9 * size, jnp.maximum(spread, 0.02 * size), size)
    return jnp.where(sizes > 0, sizes, plan.spread)


def _gain(plan: Plan, scales: Array) -> Array:
    present = plan.weights > 0
    precisions = plan.precisions / jnp.where(plan.has_level & present, scales, 1) ** 2
    return jnp.sum(precisions / jnp.where(present, plan.weights, 1)) / jnp.sum(present)
