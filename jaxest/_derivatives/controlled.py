"""Derivatives under error control, from the sensitivity equations.

Differentiating an adaptive solve can be wrong without warning, because the step controller sees
only the state. Here the whole Jacobian is integrated beside the state, and then applied to the
tangent. That is linear in the tangent, so JAX can transpose it for `grad`.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._collector import collecting_rarely
from .._dynamics.mode import Crossing, Discrete, Mode
from .._dynamics.system import ModelSystem, State, System
from .._dynamics.times import INFINITE_TIME, time_tolerance
from .._integrate.settings import DerivativeRule, Settings
from .._integrate.solve import solve
from .._integrate.status import Solution
from .._lanes.mapping import in_lanes
from .adjoint import pull_back
from .at_rest import solve_at_rest, suits_newton
from .directions import parameter_sizes
from .linear_map import linear_map
from .sensitivity_system import DIRECTIONS, SensitivitySystem

_Solved = tuple[Solution, Mode | None]
_Combination = Callable[[Array], Array]
"""From the derivatives along some directions to the one that JAX asked for."""


class Controlled(DerivativeRule):
    name = "controlled"

    def solve(self, system: System, times: Array, settings: Settings) -> Solution:
        return _solve(system, times, settings)[0]

    def linearise(
        self, system: ModelSystem, directions: ModelSystem, times: Array, settings: Settings
    ) -> Solution:
        extended = SensitivitySystem(system, directions)
        (states, outcome), _ = _solve(extended, times, settings)
        return Solution(extended.unpadded(states), outcome)

    def jump(
        self, system: System, crossing: Crossing, t: Array, z: State
    ) -> tuple[State, Discrete]:
        return system.jump(crossing, t, z)


class Adjoint(Controlled):
    """Gradients come from the adjoint equations. Jacobians still come from the sensitivities."""

    name = "adjoint"

    def uses_adjoint(self, parameters: int, times: int, is_large: bool) -> bool:
        return True


class Automatic(Controlled):
    """The default, which gets a gradient in whichever of the two ways is cheaper."""

    def uses_adjoint(self, parameters: int, times: int, is_large: bool) -> bool:
        if not times:  # A steady state's derivatives cost one linear solve for each parameter.
            return parameters > 500
        # The adjoint starts afresh at each time. These costs were measured on published models.
        return parameters > (20 if is_large else 80) + times / 5


@eqx.filter_custom_jvp
def _solve(system: System, times: Array, settings: Settings) -> _Solved:
    if isinstance(system, SensitivitySystem) and suits_newton(system, times, settings):
        return in_lanes(lambda: solve_at_rest(system, times, settings))
    return in_lanes(lambda: solve(system, times, settings))


@_solve.def_jvp
@collecting_rarely()  # JAX may call it after the public function has returned.
def _solve_jvp(
    primals: tuple[System, Array, Settings], tangents: tuple[System, Array | None, Settings]
) -> tuple[_Solved, _Solved]:
    (system, times, settings), (system_tangent, times_tangent, _) = primals, tangents
    count = sum(leaf.size for leaf in jax.tree.leaves(system_tangent))
    is_plain = system is system.base and system.base.dynamics.is_integrated and not _is_enclosed()
    if count and not (is_plain and settings.uses_adjoint(system.base.layout, count, times.size)):
        ((states, outcome), modes), tangent = _with_tangent(system, times, settings, system_tangent)
    else:
        (states, outcome), modes = _solve(system, times, settings)
        tangent = jnp.zeros_like(states)
        if count:  # Only later does it turn out whether JAX wants this tangent, or its transpose.
            point = system, times, settings
            tangent = linear_map(_tangent, pull_back, point, system_tangent, states)
    if times_tangent is not None and system.base.dynamics.is_integrated:
        finite = jnp.minimum(times, INFINITE_TIME)
        # At a break the state is the one after it, so the slope must be too.
        slopes = jax.vmap(system.rule)(finite + time_tolerance(finite), states, modes)
        slopes = jnp.where(jnp.isinf(times)[:, None, None], 0, slopes)
        tangent += slopes * times_tangent[:, None, None]
    of_outcome, of_modes = jax.tree.map(lambda _: None, (outcome, modes))
    return (Solution(states, outcome), modes), (Solution(tangent, of_outcome), of_modes)


def _with_tangent(
    system: System, times: Array, settings: Settings, tangent: System
) -> tuple[_Solved, Array]:
    directions, combine = _enclosing(system, tangent) or _basis(system, tangent)
    extended = SensitivitySystem(system, directions)
    (columns, outcome), modes = _solve(extended, times, settings)
    blocks = extended.blocks(columns)
    solved = Solution(blocks[:, :, 0], outcome), modes
    return solved, combine(blocks[:, :, 1 : 1 + extended.count])


def _tangent(point: tuple[System, Array, Settings], tangent: System) -> Array:
    return _with_tangent(*point, tangent)[1]


def _is_enclosed() -> bool:
    try:
        lax.axis_size(DIRECTIONS)
    except NameError:
        return False
    return True


def _enclosing(system: System, tangent: System) -> tuple[System, _Combination] | None:
    """The directions of the solve whose initial state holds this one, if there is such a solve.

    A pre-equilibration then carries as many tangents as the experiment, not one for each number.
    """
    if system is not system.base or not _is_enclosed():
        return None
    own = lax.axis_index(DIRECTIONS)
    return lax.all_gather(tangent, DIRECTIONS), lambda columns: columns[:, :, own]


def _basis(system: System, tangent: System) -> tuple[System, _Combination]:
    """One direction for each entry that has a tangent."""
    moving = jax.tree.map(
        lambda dot, leaf: None if dot is None else leaf,
        tangent,
        system,
        is_leaf=lambda x: x is None,
    )
    if moving.base.t0 is not None:  # The origin of time is arbitrary, so it has no size of its own.
        moving = eqx.tree_at(lambda tree: tree.base.t0, moving, jnp.ones(()))
    leaves, structure = jax.tree.flatten(moving)
    sizes = parameter_sizes(jnp.concatenate([leaf.ravel() for leaf in leaves]))
    blocks = jnp.split(jnp.diag(sizes), np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    directions = [block.reshape(sizes.size, *leaf.shape) for block, leaf in zip(blocks, leaves)]
    weights = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tangent)]) / sizes
    return (
        jax.tree.unflatten(structure, directions),
        lambda columns: jnp.einsum("tnkc,k->tnc", columns, weights),
    )
