"""A model as the integrator sees it, and the same model carrying its own sensitivities.

A system's state `z` has one row for the model's states and one for each tangent. Lifting a system
adds tangents by JAX's linearisation of each of its functions, which yields the sensitivity
equations. A lifted system is a system again, so lifting twice gives second derivatives.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._model import calls
from .._model.base import ODE
from .._model.inputs import inputs_of
from .._model.parameters import Layout

State = Float[Array, "columns states"]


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
    def jump(self, index: Int[Array, ""], t: Array, z: State, first: Bool[Array, ""]) -> State:
        """The state just after break `index`, which falls at `t`.

        Where several breaks coincide, the vector field switches sides at the `first`.
        """

    def delayed_jump(self, index: Array, t: Array, z: State, first: Array, delay: Array) -> State:
        """`jump`, to first order in a `delay` of the break. This is how break times get derivatives."""
        before = t + jnp.where(first, -1, 1) * nudge(t)
        after = self.jump(index, t + delay, z + delay * self.rule(before, z), first)
        return after - delay * self.rule(t + nudge(t), after)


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

    def initial(self) -> State:
        return calls.initial_state(self.model)[None]

    def rule(self, t: Array, z: State) -> State:
        function = calls.vector_field if self.is_continuous else calls.step
        return function(self.model, t, z[0])[None]

    def break_times(self) -> Float[Array, " breaks"]:
        """Where the solver must stop and restart, in no particular order."""
        model = self.model
        declared = calls.guarded(model, "jump_times", model.jump_times)
        pieces = [*jax.tree.leaves(declared), *(table.times for table in inputs_of(model))]
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(piece) for piece in pieces)])

    def jump(self, index: Array, t: Array, z: State, first: Array) -> State:
        return z

    def probe(self) -> Any:
        """Call every function of the model that the states depend on."""
        z = self.initial()
        if not self.is_continuous:
            return self.rule(jnp.array(0), z)
        return self.rule(self.t0, z), self.break_times()


class Lifted(System):
    """`inner`, with one more set of columns for each direction in which its leaves may move.

    Directions should be as large as the parameters that they move, so that the tangents have the
    units of the states and can share their tolerances.
    """

    inner: System
    directions: Any
    """Like `inner`, with a leading axis on each leaf; `None` for a leaf that does not move."""

    @property
    def base(self) -> ModelSystem:
        return self.inner.base

    @property
    def count(self) -> int:
        return jax.tree.leaves(self.directions)[0].shape[0]

    def initial(self) -> State:
        def initial(system: System, delay: Array) -> State:
            z = system.initial()
            return z - delay * system.rule(system.base.t0, z) if moves_t0 else z

        moves_t0 = self.base.is_continuous and _moves_t0(self.directions)
        delays = self._along(lambda system: system.base.t0)[1]
        return _join(*self._along(initial, (jnp.zeros(()), delays)))

    def rule(self, t: Array, z: State) -> State:
        return _join(*self._along(lambda system, z: system.rule(t, z), self._split(z)))

    def jump(self, index: Array, t: Array, z: State, first: Array) -> State:
        def jump(system: System, z: State, delay: Array) -> State:
            return system.delayed_jump(index, t, z, first, delay)

        delays = self._along(lambda system: system.base.break_times()[index])[1]
        return _join(*self._along(jump, self._split(z), (jnp.zeros(()), delays)))

    def _split(self, z: State) -> tuple[Array, Array]:
        blocks = z.reshape(1 + self.count, -1, z.shape[-1])
        return blocks[0], blocks[1:]

    def _along(self, function: Callable[..., Array], *pairs: tuple[Array, Array]) -> Any:
        return differentiate_along(function, self.inner, self.directions, *pairs)


def differentiate_along(
    function: Callable[..., Any], tree: Any, directions: Any, *pairs: tuple[Any, Any]
) -> tuple[Any, Any]:
    """`function(tree, *values)` and its derivative in each direction.

    Each pair is a value and its tangents. Tangents and directions have a leading axis.
    """
    moves = jax.tree.map(lambda leaf: leaf is not None, directions, is_leaf=lambda x: x is None)
    moving, fixed = eqx.partition(tree, moves)

    def of_moving(moving: Any, *values: Any) -> Any:
        return function(eqx.combine(moving, fixed), *values)

    primals = (moving, *(value for value, _ in pairs))
    along = jax.vmap(lambda *tangents: jax.jvp(of_moving, primals, tangents), out_axes=(None, 0))
    return along(directions, *(tangents for _, tangents in pairs))


def nudge(t: Array) -> Array:
    """Just enough time to be plainly on one side of `t`."""
    return jax.lax.stop_gradient(jnp.maximum(4e-16 * jnp.abs(t), 1e-290))


def _join(value: State, tangents: Array) -> State:
    return jnp.concatenate([value, tangents.reshape(-1, value.shape[-1])])


def _moves_t0(directions: Any) -> bool:
    return directions.base.t0 is not None
