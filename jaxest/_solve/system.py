"""What the integrator needs from a set of equations.

A system's state `z` has one row for the model's states and one for each tangent. `ModelSystem` is a
model's own equations, and `Lifted` adds tangents to any system.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model import calls, jumps
from .._model.base import ODE
from .._model.dependence import fields_used
from .._model.parameters import Layout
from . import linear

State = Float[Array, "columns states"]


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


class Structure(NamedTuple):
    """What interrupts a model, apart from the numbers."""

    switches: int = 0
    lasting: tuple[bool, ...] = ()
    """For each dose, whether it may be an infusion."""
    infused: tuple[int, ...] = ()
    """The states that infusions feed. Each has its rate as a hidden state, after the model's."""
    breaks: int = 0
    events: int = 0


class System(eqx.Module):
    """Its array leaves are what can be differentiated."""

    @property
    @abc.abstractmethod
    def base(self) -> "ModelSystem":
        """The system without any tangents."""

    @abc.abstractmethod
    def initial(self) -> State: ...

    @abc.abstractmethod
    def rule(self, t: Array, z: State) -> State:
        """The slope of an ODE, or the next state of a map."""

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
        z = jnp.concatenate([z[:1] + crossing.approach[None], z[1:]])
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
    def is_continuous(self) -> bool:
        return issubclass(self.layout.kind, ODE)

    @property
    def structure(self) -> Structure:
        return _structure(self.layout) if self.is_continuous else Structure()

    def visible(self, z: Array) -> Array:
        """The model's own states, along the last axis."""
        return z[..., : z.shape[-1] - len(self.structure.infused)]

    def initial(self) -> State:
        return self.at_state(calls.initial_state(self.model))

    def at_state(self, y: Array) -> State:
        """The model's state `y`, with no infusion running."""
        return jnp.concatenate([y, jnp.zeros(len(self.structure.infused))])[None]

    def rule(self, t: Array, z: State) -> State:
        if not self.is_continuous:
            return calls.step(self.model, t, z[0])[None]
        y, infused = self.visible(z[0]), self.structure.infused
        slope = calls.vector_field(self.model, t, y)
        for slot, state in enumerate(infused):
            slope = _add_to(slope, state, z[0, y.size + slot])
        return (jnp.pad(slope, (0, len(infused))) if infused else slope)[None]

    def jacobian(self, t: Array, z: State) -> Float[Array, "states states"]:
        return linear.finite_part(jax.jacfwd(lambda y: self.rule(t, y[None])[0])(z[0]))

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
            timely = (dose.time >= self.t0 - blur(self.t0)) & (dose.duration >= 0)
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
        motion = (jnp.ones_like(t), self.slope_before(crossing, t, z[:1])[0])
        return jax.jvp(functools.partial(self.residual, crossing.index), (t, z[0]), motion)[1]

    def jump(self, crossing: Crossing, t: Array, z: State) -> State:
        def fire(y: Array, firing: Array) -> tuple[Array, None]:
            for event in range(firing.size):
                y = jnp.where(firing[event], self.acted(event, t, y), y)
            return y, None

        y = self.dosed(crossing.index, crossing.crossed, z[0])
        return (jax.lax.scan(fire, y, crossing.firings)[0] if self.structure.events else y)[None]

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
        if not self.is_continuous:
            return z, self.rule(jnp.array(0), z)
        breaks, events = self.break_times(), range(self.structure.events)
        results = [z, self.rule(self.t0, z), breaks, self.dosed(jnp.array(0), breaks > 0, z[0])]
        results += [self.conditions(self.t0, z[0])] if events else []
        return results, [self.acted(event, self.t0, z[0]) for event in events]


@functools.lru_cache(maxsize=256)
def timing_fields(layout: Layout) -> tuple[bool, ...]:
    """For each field, whether it may move a break."""

    def times(arrays: tuple[Array, ...]) -> Any:
        model = layout.build(arrays)
        return jumps.switch_times(model), [(d.time, d.duration) for d in jumps.doses(model)]

    return fields_used(layout, times)


def differentiate_along(
    function: Callable[..., Any],
    tree: Any,
    directions: Any,
    *pairs: tuple[Any, Any],
    axis_name: str | None = None,
) -> tuple[Any, Any]:
    """`function(tree, *values)` and its derivative in each direction.

    Each pair is a value and its tangents. Tangents and directions have a leading axis.
    """
    moves = jax.tree.map(lambda leaf: leaf is not None, directions, is_leaf=lambda x: x is None)
    moving, fixed = eqx.partition(tree, moves)

    def of_moving(moving: Any, *values: Any) -> Any:
        return function(eqx.combine(moving, fixed), *values)

    def along(*tangents: Any) -> Any:
        return jax.jvp(of_moving, (moving, *(value for value, _ in pairs)), tangents)

    mapped = jax.vmap(along, out_axes=(None, 0), axis_name=axis_name)
    return mapped(directions, *(tangents for _, tangents in pairs))


def nudge(t: Array) -> Array:
    """Just enough time to be plainly on one side of `t`."""
    return jax.lax.stop_gradient(jnp.maximum(4e-16 * jnp.abs(t), 1e-290))


def blur(t: Array) -> Array:
    """Times this close to `t` differ by rounding alone, as 0.1 + 0.2 and 0.3 do."""
    return 8 * nudge(t)


@functools.lru_cache(maxsize=256)
def _structure(layout: Layout) -> Structure:
    found = []

    def inspect(arrays: tuple[Array, ...]) -> None:
        model = layout.build(arrays)
        switches, doses = jumps.switch_times(model).size, jumps.doses(model)
        lasting = tuple(dose.may_last for dose in doses)
        infused = tuple(sorted({dose.state for dose in doses if dose.may_last}))
        breaks = switches + sum(dose.time.size * (1 + dose.may_last) for dose in doses)
        found.append(Structure(switches, lasting, infused, breaks, len(jumps.events(model))))

    jax.eval_shape(inspect, tuple(np.zeros(field.shape) for field in layout.fields))
    return found[0]


def _duration(dose: jumps.DoseRows) -> Array:
    """The durations as the clock resolves them, so that an infusion delivers its whole amount."""
    resolved = dose.duration > 2 * blur(dose.time)
    return jnp.where(resolved, (dose.time + dose.duration) - dose.time, 0)


def _add_to(vector: Array, index: int, amount: Array) -> Array:
    return vector + jnp.where(np.arange(vector.size) == index, amount, 0)


def _moved(t: Array, to: Array) -> Array:
    """The value of `to`, with the derivative of `t`."""
    return to + (t - jax.lax.stop_gradient(t))
