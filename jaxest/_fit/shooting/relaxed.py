"""The objective over unknowns and nodes together: the data's misfit, plus a price on the defects."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..._derivatives import CONTROLLED
from ..._derivatives.directions import parameter_sizes
from ..._integrate.status import Status
from ..._optimise.cost import CostFunction, Expansion, Vector
from ..._problem.evaluate import with_settings
from ..._problem.likelihood import Signals
from ..single_shooting import typical_sizes
from .banded import Banded
from .blocks import Normal, Rows, each_experiment, normal_equations
from .mesh import Linear
from .plan import SHARPNESS
from .readings import MeshedForm, read
from .schedule import Stage, Standing, above_floors

_ROUNDING = 1e-15
_LOOSE_RTOL = 1e-5
_LEAST_POSITIVE = 1e-12
_LINEAR_REACH = 5.0


class Relaxed(CostFunction):
    packed: MeshedForm

    def split(self, x: Vector) -> tuple[Vector, Array]:
        """The unknowns on the search scale, and all nodes but the first."""
        count, (experiments, _, states) = self.packed.box.is_log.size, self.packed.plan.guess.shape
        return x[:count], x[count:].reshape(experiments, -1, states)

    def point(self, start: Vector) -> Vector:
        """Where a descent from these unknowns begins. An unmeasured state keeps its first value."""
        packed, plan = self.packed, self.packed.plan
        start = jnp.where(jnp.isnan(plan.pinned), start, plan.pinned)
        start = jnp.clip(start, packed.box.lower, packed.box.upper)
        initial = packed.initial_states(packed.box.to_natural(start))[:, None]
        nodes = jnp.where(jnp.isnan(plan.guess), initial, plan.guess)[:, 1:]
        return jnp.maximum(self._joined(start, nodes), self.bounds()[0])

    def bounds(self) -> tuple[Vector, Vector]:
        packed, plan = self.packed, self.packed.plan
        least = _LEAST_POSITIVE * jnp.nanmax(jnp.abs(plan.guess), axis=(0, 1), initial=1e-100)
        least = jnp.where(plan.positive & packed.schedule.positive, least, -jnp.inf)
        return self._joined(packed.box.lower, least), self._joined(packed.box.upper, jnp.inf)

    def first_stage(self, x: Vector) -> Stage:
        packed, (start, later) = self.packed, self.split(x)
        later = jnp.where(jnp.abs(later) > 1e-90, later, 0)
        return packed.schedule.first(
            packed.mesh, packed.plan, start, jnp.hstack([later[:, :1], later])
        )

    def tolerance(self, stage: Stage) -> Array:
        return stage.tolerance

    def next_stage(self, x: Vector, stage: Stage, expansion: Expansion) -> tuple[Stage, Array]:
        """The stage is kept, since the descent makes the next one only when it is due."""
        packed = self.packed
        return stage, packed.schedule.is_last(packed.mesh, packed.plan, stage, expansion.details)

    def expand(self, x: Vector, stage: Stage) -> Expansion:
        packed, (head, later) = self.packed, self.split(x)
        values, typical = packed.box.to_natural(head), typical_sizes(packed, stage.start)
        rtol = jnp.maximum(packed.settings.rtol, jnp.where(stage.exact, 0, _LOOSE_RTOL))
        sizes = jnp.where(packed.box.is_log, values, jnp.maximum(jnp.abs(head), 1e-3 * typical))
        solving: Any = with_settings(packed, rtol=rtol, derivatives=CONTROLLED)
        found = read(solving, values, later, parameter_sizes(sizes), stage.sizes)
        smoothing = jnp.where(stage.rounds > 0, 1e-5, 1e-2)
        misfit, data, squares = self._misfit(found.signals, stage, smoothing)

        units = stage.units * packed.mesh.emphasis(stage.weight)[None, :, None]
        price = stage.weight * stage.gain * units
        shifted = found.defects._replace(value=found.defects.value + stage.offsets)
        held = sum((0.5 * jnp.sum(own.value**2) for own in found.constraints), jnp.zeros(()))
        value = misfit + 0.5 * jnp.sum(price * shifted.value**2) + held
        constraints = [self._squares(own, jnp.ones_like(own.value)) for own in found.constraints]
        normal = each_experiment(
            lambda shares, slope: normal_equations(shares, found.nodes.shape[1], slope),
            [data, self._squares(shifted, price), *constraints],
            found.initial_slope,
        )
        extra, gradient, curvature = self._assembled(normal, head, stage, smoothing)

        # Equations are often linear in their parameters, so that long steps in those are safe.
        strength = SHARPNESS * stage.weight * stage.gain * packed.likelihood.present.size
        effective = jnp.sqrt(strength / curvature.diagonal()[: head.size])
        linear = _LINEAR_REACH * jnp.maximum(jnp.abs(head), jnp.minimum(typical, effective))
        scale = jnp.where(packed.box.is_log, 1, linear)
        reach = jnp.maximum(jnp.abs(later), stage.sizes[None, None, :]) * later.size**0.5
        exposure = jnp.sum(jnp.abs(data.pull * found.signals.value))
        # A segment's error is far below the tolerance, which is meant for whole trajectories.
        error = 0.01 * rtol if packed.mesh.integrates else _ROUNDING
        exposure += jnp.sum(price * jnp.abs(shifted.value) * stage.sizes[None, None, :])
        drift = 0.5 * jnp.sum(units * found.defects.value**2)
        status = jnp.max(found.status)
        return Expansion(
            value=value + extra,
            gradient=gradient,
            curvature=curvature,
            scale=self._joined(scale, reach),
            noise=error * exposure + _ROUNDING * (jnp.abs(value) + packed.likelihood.present.size),
            status=jnp.where((status == 0) & jnp.isnan(drift), Status.NOT_FINITE, status),
            details=Standing(
                found.nodes,
                found.signals.value,
                found.defects.value,
                found.flows,
                squares,
                drift,
                held,
            ),
        )

    def _misfit(self, found: Linear, stage: Stage, smoothing: Array) -> tuple[Array, Rows, Array]:
        """The data's share of the objective, its rows, and the same by least squares."""
        likelihood, plan = self.packed.likelihood, self.packed.plan
        signals: Signals = jnp.where(likelihood.present[..., None], found.value, 1)
        jacobian = jnp.where(likelihood.present[..., None, None], found.jacobian, 0)
        raised = above_floors(plan, signals)
        value, gradient, factors = likelihood.local(raised, smoothing, stage.levels)
        bend = jnp.sum(factors[..., :, None] * factors[..., None, :], axis=2)
        below = signals - raised
        pull = jnp.sum(bend * below[:, :, None, :], axis=-1)
        value, gradient = value + jnp.sum(below * (gradient + 0.5 * pull)), gradient + pull

        predicts = jnp.arange(signals.shape[2])[None, None, :] == 0
        weights = jnp.where(predicts, plan.weights[..., None], 0)
        residuals = signals - likelihood.observed[..., None]
        squares = 0.5 * jnp.sum(weights * residuals**2)
        gradient = jnp.where(stage.exact, gradient, weights * residuals)
        bend = jnp.where(stage.exact, bend, weights[..., None] * predicts[:, :, None, :])
        window = self._window(found)
        jacobian = jacobian if self.packed.signals_use_unknowns else jacobian[..., :window]
        rows = Rows(found.first, jacobian, bend, gradient, window)
        return jnp.where(stage.exact, value, squares), rows, squares

    def _squares(self, found: Linear, weights: Array) -> Rows:
        return Rows(
            found.first, found.jacobian, weights, weights * found.value, self._window(found)
        )

    def _window(self, found: Linear) -> int:
        return found.jacobian.shape[-1] - self.packed.experiments.unknowns.shape[1]

    def _assembled(self, normal: Normal, head: Vector, stage: Stage, smoothing: Array) -> Any:
        """What the unknowns alone add to the value; and the gradient and curvature of it all."""
        packed, values = self.packed, self.packed.box.to_natural(head)
        gradient, corner = packed.assemble(normal.by_locals, normal.corner)
        anchor = jnp.where(packed.box.is_log, stage.anchor, 0)
        value = 0.5 * jnp.sum(anchor * (head - stage.start) ** 2)
        for term in packed.parameter_terms:
            cost = term.cost(values, smoothing)
            value, gradient = value + cost.value, gradient + cost.gradient
            corner += term.steered(values, gradient, cost)
        slope = jnp.where(stage.frozen, 0, packed.box.slope(values))
        gradient = gradient * slope + anchor * (head - stage.start)
        corner = corner * slope[:, None] * slope[None, :] + jnp.diag(anchor + stage.frozen)
        unknowns = packed.experiments.unknowns
        slopes = slope[None] if packed.all_shared else jnp.where(unknowns >= 0, slope[unknowns], 0)
        border = normal.border * slopes[:, None, None, :]
        curvature = Banded(normal.band, border, corner, unknowns)
        return value, self._joined(gradient, normal.by_nodes), curvature

    def _joined(self, head: Vector, later: Any) -> Vector:
        experiments, nodes, states = self.packed.plan.guess.shape
        later = jnp.broadcast_to(later, (experiments, nodes - 1, states))
        return jnp.concatenate([head, later.ravel()])
