"""What the integrator needs from a set of equations.

A system's state `z` has a row for each state: its value, then any tangents. `ModelSystem` is a
model's own equations, and `SensitivitySystem` adds tangents to any system.
"""

import abc
import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg import dense as linear
from .._model.layout import Layout
from . import calls, jumps
from .kinds import Dynamics, dynamics_of
from .products import with_products_as_sums
from .structure import Structure, structure_of
from .times import time_tolerance

State = Float[Array, "states columns"]
Directions = tuple[Array | None, ...]
"""For each field, how it moves along each direction (the leading axis); `None` if it is fixed."""
RowGroups = list[Array]
"""A state cut into groups of rows."""


class Crossing(NamedTuple):
    """One break or event, with every decision about it made, so that the rest is smooth."""

    index: Array
    """Breaks are numbered first, then events."""
    crossed: Bool[Array, " breaks"]
    firings: Bool[Array, "rounds events"]
    before: Array
    after: Array
    """The times at which the vector field is on either side of this crossing and of no other."""
    approach: Float[Array, " states"]
    """Moves the state back to the near side of an event's surface."""
    shake: tuple[Array | None, ...]
    """Moves the fields just enough to part switches that coincide."""


class System(eqx.Module):
    """Its array leaves are what can be differentiated."""

    @property
    @abc.abstractmethod
    def base(self) -> "ModelSystem":
        """The system without any tangents."""

    @property
    def columns(self) -> int:
        """How many columns there are, padding apart."""
        return 1

    @property
    def is_tiny(self) -> bool:
        """Whether `unsplit_rule` is the faster form of `rule`."""
        return False

    def unsplit_rule(self, t: Array, z: State) -> State:
        return self.rule(t, z)

    def unpadded(self, z: Array) -> Array:
        return z

    @abc.abstractmethod
    def initial(self) -> State: ...

    def rule(self, t: Array, z: State) -> State:
        """The slope of an ODE, or the next state of a map."""
        return jnp.concatenate(self.rule_by_parts(t, self.base.cut(z)))

    @abc.abstractmethod
    def rule_by_parts(self, t: Array, parts: RowGroups) -> RowGroups:
        """`rule` on separate rows, so that XLA can cancel the model's own packing and unpacking."""

    @abc.abstractmethod
    def resolve(self, t: Array, z: State, h: Array, inverse: Array, rhs: State) -> State:
        """Solve (c I - h J) x = rhs for the Jacobian J of `rule`, given the base's `inverse`."""

    @abc.abstractmethod
    def jump(self, crossing: Crossing, t: Array, z: State) -> State:
        """The state just after a crossing at `t`."""

    def delayed_jump(self, crossing: Crossing, t: Array, z: State, delay: Array) -> State:
        """`jump`, to first order in a `delay` of the crossing. This gives its time a derivative."""
        after = self.jump(crossing, t + delay, z + delay * self.slope_before(crossing, t, z))
        return after - delay * self._shaken(crossing).rule(_moved(t, crossing.after), after)

    def slope_before(self, crossing: Crossing, t: Array, z: State) -> State:
        z += jnp.where(np.arange(z.shape[1])[None] == 0, crossing.approach[:, None], 0)
        return self._shaken(crossing).rule(_moved(t, crossing.before), z)

    def _shaken(self, crossing: Crossing) -> "System":
        if all(shake is None for shake in crossing.shake):
            return self
        arrays = tuple(a if b is None else a + b for a, b in zip(self.base.arrays, crossing.shake))
        return eqx.tree_at(lambda system: system.base.arrays, self, arrays)


class ModelSystem(System):
    layout: Layout = eqx.field(static=True)
    arrays: tuple[Array, ...]
    t0: Array

    @property
    def base(self) -> "ModelSystem":
        return self

    @property
    def model(self) -> Any:
        return self.layout.build(self.arrays)

    @property
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.layout)

    def moving(self, directions: Directions) -> "ModelSystem":
        """A tangent of this system in which only the model's fields move."""
        fixed = jax.tree.map(lambda _: None, self)
        return dataclasses.replace(fixed, arrays=directions)

    @property
    def structure(self) -> Structure:
        return structure_of(self.layout) if self.dynamics.is_integrated else Structure()

    def visible(self, z: Array) -> Array:
        """The model's own states, along the last axis."""
        return z[..., : z.shape[-1] - len(self.structure.infused)]

    def initial(self) -> State:
        return self.at_state(calls.initial_state(self.model))

    def at_state(self, y: Array) -> State:
        """The model's state `y`, with no infusion running."""
        return jnp.concatenate([y, jnp.zeros(len(self.structure.infused))])[:, None]

    def cut(self, z: Array) -> RowGroups:
        """The model's rows, singly or together, and then each hidden one."""
        own = len(z) - len(self.structure.infused)
        edges = [0, *range(1 if self.structure.by_rows else own, len(z) + 1)]
        return [z[start:stop] for start, stop in itertools.pairwise(edges)]

    def own_rule(self, t: Array, y: Array) -> Array:
        """The model's vector field or step, without any infusion."""
        rule = functools.partial(self.dynamics.rule, self.model)
        if self.structure.has_small_products and jax.default_backend() == "cpu":
            return with_products_as_sums(rule, t, y)
        return rule(t, y)

    def rule_by_parts(self, t: Array, parts: RowGroups) -> RowGroups:
        infused, by_rows = self.structure.infused, self.structure.by_rows
        own, rates = parts[: len(parts) - len(infused)], parts[len(parts) - len(infused) :]
        slope = self.own_rule(t, jnp.concatenate([part.ravel() for part in own]))
        slopes = [slope[row : row + 1] for row in range(slope.size)] if by_rows else [slope]
        for state, rate in zip(infused, rates):
            part, row = (state, 0) if by_rows else (0, state)
            slopes[part] = _add_to(slopes[part], row, rate.reshape(()))
        return [part.reshape(-1, 1) for part in slopes] + [jnp.zeros((1, 1))] * len(infused)

    def jacobian(self, t: Array, z: State) -> Float[Array, "states states"]:
        def column(parts: RowGroups) -> RowGroups:
            return jax.jvp(lambda parts: self.rule_by_parts(t, parts), (values,), (parts,))[1]

        values, units = self.cut(z[:, :1]), self.cut(np.eye(len(z))[..., None])  # pyright: ignore
        rows = [part[..., 0] for part in jax.vmap(column, 1, 1)(units)]
        return linear.finite_part(jnp.concatenate(rows))

    def resolve(self, t: Array, z: State, h: Array, inverse: Array, rhs: State) -> State:
        return linear.apply(inverse, rhs)

    def break_times(self) -> Float[Array, " breaks"]:
        """Where the solver must restart: switches, then each dose's starts and, if any, ends."""
        if not self.structure.breaks:
            return jnp.zeros(0)
        pieces = [jumps.switch_times(self.model)]
        for dose, lasting in zip(jumps.doses(self.model), self.structure.lasting):
            start = jnp.where((dose.amount != 0) | (dose.time >= self.t0), dose.time, jnp.inf)
            pieces += [start, start + _duration(dose)] if lasting else [start]
        return jnp.concatenate(pieces)

    def has_valid_breaks(self) -> Array:
        valid = ~jnp.any(jnp.isnan(self.break_times()))
        for dose in jumps.doses(self.model):
            timely = (dose.time >= self.t0 - time_tolerance(self.t0)) & (dose.duration >= 0)
            valid &= jnp.all((dose.amount == 0) | (timely & jnp.isfinite(dose.amount)))
        return valid

    def conditions(self, t: Array, y: Array) -> Float[Array, " events"]:
        model, y = self.model, self.visible(y)
        return jnp.stack([jumps.condition(model, event, t, y) for event in jumps.events(model)])

    def residual(self, index: Array, t: Array, y: Array) -> Array:
        """What passes through zero at the break or event `index`."""
        pieces = [t - self.break_times()]
        pieces += [self.conditions(t, y)] if self.structure.events else []
        return jnp.concatenate(pieces)[index]

    def residual_rate(self, crossing: Crossing, t: Array, z: State) -> Array:
        if not self.structure.events:
            return jnp.ones(())
        motion = (jnp.ones_like(t), self.slope_before(crossing, t, z[:, :1])[:, 0])
        return jax.jvp(functools.partial(self.residual, crossing.index), (t, z[:, 0]), motion)[1]

    def jump(self, crossing: Crossing, t: Array, z: State) -> State:
        def fire(y: Array, firing: Array) -> tuple[Array, None]:
            for event in range(firing.size):
                y = jnp.where(firing[event], self.acted(event, t, y), y)
            return y, None

        y = self.dosed(crossing.index, crossing.crossed, z[:, 0])
        return (jax.lax.scan(fire, y, crossing.firings)[0] if self.structure.events else y)[:, None]

    def acted(self, event: int, t: Array, y: Array) -> Array:
        """The state after an event's action."""
        model, own = self.model, self.visible(y)
        changed = jumps.action(model, jumps.events(model)[event], t, own)
        return jnp.concatenate([changed, y[own.size :]])

    def dosed(self, index: Array, crossed: Array, y: Array) -> Array:
        """The state after the bolus at break `index`, with the rates of the running infusions."""
        structure = self.structure
        y, rates, first = self.visible(y), jnp.zeros(len(structure.infused)), structure.switches
        for dose, lasting in zip(jumps.doses(self.model), structure.lasting):
            rows = dose.time.size
            due = first + np.arange(rows) == index
            if lasting:
                duration = _duration(dose)
                started, ended = crossed[first : first + 2 * rows].reshape(2, rows)
                running = started & ~ended & (duration > 0)
                rate = jnp.where(running, dose.amount / jnp.where(running, duration, 1), 0)
                rates = _add_to(rates, structure.infused.index(dose.state), jnp.sum(rate))
                due &= duration == 0
            y = _add_to(y, dose.state, jnp.sum(jnp.where(due, dose.amount, 0)))
            first += rows * (1 + lasting)
        return jnp.concatenate([y, rates])

    def probe(self) -> Any:
        """Call every function of the model that the states depend on."""
        z = self.initial()
        if not self.dynamics.is_integrated:
            return z, self.rule(jnp.array(0), z)
        breaks, events = self.break_times(), range(self.structure.events)
        results = [z, self.rule(self.t0, z), breaks, self.dosed(jnp.array(0), breaks > 0, z[:, 0])]
        results += [self.conditions(self.t0, z[:, 0])] if events else []
        return results, [self.acted(event, self.t0, z[:, 0]) for event in events]


def _duration(dose: jumps.DoseRows) -> Array:
    """The durations as the clock resolves them, so that an infusion delivers its whole amount."""
    resolved = dose.duration > 2 * time_tolerance(dose.time)
    return jnp.where(resolved, (dose.time + dose.duration) - dose.time, 0)


def _add_to(vector: Array, index: int, amount: Array) -> Array:
    return vector + jnp.where(np.arange(vector.size) == index, amount, 0)


def _moved(t: Array, to: Array) -> Array:
    """The value of `to`, with the derivative of `t`."""
    return to + (t - jax.lax.stop_gradient(t))
