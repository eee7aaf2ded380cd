"""Derivatives of the solver's own steps, by JAX's forward or reverse mode, without error control."""

from collections.abc import Callable
from typing import ClassVar, NoReturn

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._arrays import Tree
from .._dynamics.mode import Crossing, Discrete
from .._dynamics.system import ModelSystem, State, System
from .._errors import InputError
from .._integrate.settings import DerivativeRule, Settings
from .._integrate.solve import solve
from .._integrate.status import Outcome, Solution

_CHECKPOINTS = 16
"""States kept for the backward pass of each loop. The steps between them are computed again."""


class _ThroughSteps(DerivativeRule):
    through_steps = True
    jacobian: ClassVar = staticmethod(jax.jacfwd)

    def solve(self, system: System, times: Array, settings: Settings) -> Solution:
        return solve(system, times, settings)[0]

    def linearise(
        self, system: ModelSystem, directions: ModelSystem, times: Array, settings: Settings
    ) -> Solution:
        def moved(amounts: Array) -> tuple[Array, tuple[Array, Outcome]]:
            changes = jax.tree.map(lambda leaf: jnp.tensordot(amounts, leaf, 1), directions)
            (states, outcome), _ = solve(eqx.apply_updates(system, changes), times, settings)
            return states[..., 0], (states, outcome)

        origin = jnp.zeros(len(jax.tree.leaves(directions)[0]))
        tangents, (states, outcome) = self.jacobian(moved, has_aux=True)(origin)
        return Solution(jnp.concatenate([states, tangents], axis=-1), outcome)

    def jump(
        self, system: System, crossing: Crossing, t: Array, z: State
    ) -> tuple[State, Discrete]:
        t0 = system.base.t0
        z, discrete = system.jump(crossing, t + (t0 - lax.stop_gradient(t0)), z, order=1)
        return _first_order(z), discrete


class Forward(_ThroughSteps):
    name = "forward"


class Reverse(_ThroughSteps):
    name = "reverse"
    reverses_steps = True
    jacobian: ClassVar = staticmethod(jax.jacrev)

    def while_loop(
        self, condition: Callable[[Tree], Array], body: Callable[[Tree], Tree], carry: Tree
    ) -> Tree:
        return eqxi.while_loop(
            condition, body, carry, kind="checkpointed", checkpoints=_CHECKPOINTS
        )


@jax.custom_jvp
def _first_order(z: Array) -> Array:
    """The identity, for what has a right first derivative only. A second one is an error."""
    return z


@jax.custom_jvp
def _differentiated(z: Array) -> Array:
    return z


@_differentiated.defjvp
def _refuse(primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise InputError(
        "Second derivatives across a switch, dose or event need derivatives='controlled', which is "
        "the default."
    )


_first_order.defjvp(lambda primals, tangents: (_differentiated(*primals), *tangents))
