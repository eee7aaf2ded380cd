"""What the integrator needs from a set of equations.

A system's state `z` has a row for each state: its value, then any tangents. `ModelSystem` is a
model's own equations, and `SensitivitySystem` adds tangents to any system.
"""

import abc
import dataclasses
import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import dense
from .._linalg.sparse import Pattern
from .._linalg.sparse_product import take
from .._linalg.square import DenseSquare, Factors, SparseSquare, SquareMatrix
from .._model.base import Model
from .._model.layout import Arrays, Layout
from . import calls, crossing, doses, sliding
from .dependence import fields_used
from .equations import equations_of, pattern_of
from .kinds import Dynamics, dynamics_of
from .mode import Crossing, Discrete, Mode
from .structure import Structure, structure_of
from .switches.held import Switches

State = Float[Array, "states columns"]
Directions = tuple[Array | None, ...]
"""For each field, how it moves along each direction (the leading axis); `None` if it is fixed."""
RowGroups = list[Array]
"""A state cut into groups of rows."""
_FEW_CROSSINGS = 20


class System(eqx.Module):
    """Its array leaves are what can be differentiated. With no `mode`, no switch is held."""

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

    def unpadded(self, z: Array) -> Array:
        return z

    @abc.abstractmethod
    def initial(self) -> State: ...

    def initial_seen_from(self, t0: Array) -> State:
        """`initial`, carried to `t0` from the system's own, which differs only in its derivatives."""
        z = self.initial()
        return z - (self.base.t0 - t0) * self.rule(t0, z)

    def rule(self, t: Array, z: State, mode: Mode | None = None) -> State:
        """The slope of an ODE, or the next state of a map."""
        return jnp.concatenate(self.rule_by_parts(t, self.base.cut(z), mode))

    def unsplit_rule(self, t: Array, z: State, mode: Mode | None) -> State:
        return self.rule(t, z, mode)

    @abc.abstractmethod
    def rule_by_parts(self, t: Array, parts: RowGroups, mode: Mode | None) -> RowGroups:
        """`rule` on separate rows, so that XLA can cancel the model's own packing and unpacking."""

    @abc.abstractmethod
    def resolve(
        self, t: Array, z: State, mode: Mode | None, h: Array, factors: Factors, rhs: State
    ) -> State:
        """Solve (c I - h J) x = rhs for the Jacobian J of `rule`, given the base's `factors`."""

    @abc.abstractmethod
    def jump(self, at: Crossing, t: Array, z: State, order: int = 0) -> tuple[State, Discrete]:
        """The state just after a crossing at `t`. Its time has derivatives up to this `order`."""


class ModelSystem(System):
    layout: Layout = eqx.field(static=True)
    arrays: Arrays
    t0: Array

    @property
    def base(self) -> "ModelSystem":
        return self

    @property
    def resumes_after(self) -> Array | None:
        """The time up to which an earlier solve has passed everything, if this may continue one.

        That is t0 and a tolerance, or else minus infinity.
        """
        return None

    @property
    def model(self) -> Model:
        return self.layout.build(self.arrays)

    @property
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.layout)

    @property
    def structure(self) -> Structure:
        return structure_of(self.layout)

    @property
    def switches(self) -> Switches | None:
        return equations_of(self.layout).switches

    @property
    def pattern(self) -> Pattern | None:
        return pattern_of(self.layout, self.structure.infused)

    @property
    def has_crossings(self) -> bool:
        return bool(self.structure.breaks or self.switches)

    @property
    def restarts_often(self) -> bool:
        """Whether a solve may well have more than a few crossings."""
        switches = self.switches
        if switches and (switches.has_tables or switches.is_periodic.any()):
            return True
        return self.structure.breaks + (switches.count if switches else 0) > _FEW_CROSSINGS

    def moving(self, directions: Directions) -> "ModelSystem":
        """A tangent of this system in which only the model's fields move."""
        fixed = jax.tree.map(lambda _: None, self)
        return dataclasses.replace(fixed, arrays=directions)

    def clock(self, t: Array) -> Array:
        """The time that the model sees."""
        return t

    def farthest_step(self, t: Array) -> Array | float:
        """How far a step from `t` may go, if the equations hide something that it could miss."""
        return np.inf

    def point(self, t: Array, y: Array) -> list[Array]:
        """The inputs of the model's traced functions."""
        return [jnp.asarray(x, float) for x in (self.clock(t), self.visible(y), *self.arrays)]

    def visible(self, z: Array) -> Array:
        """The model's own states, along the last axis."""
        return z[..., : z.shape[-1] - len(self.structure.infused)]

    def initial(self) -> State:
        return self.at_state(calls.initial_state(self.model))

    def at_state(self, y: Array) -> State:
        """The model's state `y` at t0, with the rate of each infusion as a hidden state."""
        return jnp.concatenate([y, doses.initial_rates(self)])[:, None]

    def cut(self, z: Array) -> RowGroups:
        """The model's rows, singly or together, and then each hidden one."""
        own = len(z) - len(self.structure.infused)
        edges = [0, *range(1 if self.structure.by_rows else own, len(z) + 1)]
        return [z[start:stop] for start, stop in itertools.pairwise(edges)]

    def slope(self, t: Array, y: Array, mode: Mode | None) -> Array:
        """`rule` for a plain vector."""
        if mode is None or self.switches is None:
            t = t if mode is None else mode.inside_window(t)
            slope = equations_of(self.layout).rule(self.arrays, self.clock(t), self.visible(y))
            return doses.with_infusions(self, slope, y)
        return sliding.slope(self, t, y, mode)

    def held_slope(self, t: Array, y: Array, mode: Mode) -> Array:
        """The slope with each switch on the side that `mode` says, none sliding."""
        assert self.switches is not None
        slope = self.switches.slope(self.point(mode.inside_window(t), y), mode.sides)
        return doses.with_infusions(self, slope, y)

    def gaps(self, t: Array, y: Array, mode: Mode) -> Float[Array, "2 switches"]:
        if self.switches is None:
            return jnp.zeros((2, 0))
        return self.switches.gaps(self.point(t, y), mode.sides)

    def rule_by_parts(self, t: Array, parts: RowGroups, mode: Mode | None) -> RowGroups:
        slope = self.slope(t, jnp.concatenate([part.ravel() for part in parts]), mode)
        return [part.reshape(-1, 1) for part in self.cut(slope)]

    def jacobian(self, t: Array, z: State, mode: Mode | None) -> SquareMatrix:
        """That of `rule`, at the first column of `z`."""

        def column(parts: RowGroups) -> RowGroups:
            return jax.jvp(lambda parts: self.rule_by_parts(t, parts, mode), (values,), (parts,))[1]

        pattern = self.pattern
        colours = np.arange(len(z)) if pattern is None else pattern.colours
        seeds = np.equal.outer(colours, np.arange(colours.max() + 1)).astype(float)
        values, units = self.cut(z[:, :1]), self.cut(seeds[..., None])  # pyright: ignore[reportArgumentType]
        found = jnp.concatenate([part[..., 0] for part in jax.vmap(column, 1, 1)(units)])
        if pattern is None:
            return DenseSquare(dense.finite_part(found))
        places = pattern.rows * seeds.shape[1] + colours[pattern.columns]
        return SparseSquare(pattern, dense.finite_part(take(found.ravel(), places)))

    def resolve(
        self, t: Array, z: State, mode: Mode | None, h: Array, factors: Factors, rhs: State
    ) -> State:
        return factors.solve(rhs)

    def jump(self, at: Crossing, t: Array, z: State, order: int = 0) -> tuple[State, Discrete]:
        y, discrete = crossing.cross(self, at, t, z[:, 0], order)
        return y[:, None], discrete

    def probe(self) -> object:
        """Call every function of the model that the states depend on."""
        y = self.initial()[:, 0]
        if not self.dynamics.is_integrated:
            return y, self.slope(jnp.array(0), y, None)
        return y, self.slope(self.t0, y, None), crossing.probe(self, y)


@functools.lru_cache(maxsize=256)
def timing_fields(layout: Layout) -> tuple[bool, ...]:
    """For each field, whether it may move a break, or a switch in time."""

    def times(arrays: Arrays) -> tuple[Array, Array]:
        system = ModelSystem(layout, arrays, jnp.zeros(()))
        y = system.at_state(jnp.zeros(len(calls.state_names(system.model))))[:, 0]
        gaps = system.gaps(system.t0, y, Mode.undecided(system.switches))
        return doses.break_times(system, padded=False), gaps

    return fields_used(layout, times)
