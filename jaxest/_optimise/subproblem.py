"""The step that minimises a quadratic within a trust region and a box.

Bounds act through the barrier-like curvature of Coleman and Li (SIAM J. Optim. 6, 1996), and the
radius is met by the iteration of Moré and Sorensen (SIAM J. Sci. Stat. Comput. 4, 1983).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._linalg.products import Vector, norm
from .cost import Expansion

_MOST_FACTORISATIONS = 12
_ROUNDING = 1e-15
"""The relative error of a point, with a margin."""
_FROZEN = 1e100
"""A curvature that holds a coordinate still, without changing the shape of the system."""


class Proposal(NamedTuple):
    point: Vector
    length: Array
    """Of the step, in units of the expansion's scale."""
    decrease: Array
    """What the quadratic promises for this step."""
    full_decrease: Array
    """What it promises without a trust region: the distance from convergence."""
    single_decrease: Array
    """The most that it promises for a move in one coordinate."""
    damping: Array
    """The Levenberg-Marquardt parameter. It is zero for a full step."""


class _DampingSearch(NamedTuple):
    step: Vector
    damping: Array
    next_damping: Array
    frozen: Array
    frozen_step: Vector
    """Without a barrier to lead it there, a frozen coordinate goes straight to its bound."""
    full_decrease: Array
    count: Array
    done: Array


def propose(
    x: Vector, lower: Vector, upper: Vector, model: Expansion, radius: Array, last_damping: Array
) -> Proposal:
    gradient, curvature, scale = model.gradient, model.curvature, model.scale
    room, diagonal = jnp.where(gradient > 0, x - lower, upper - x), curvature.diagonal()
    barrier = jnp.where(room > 0, jnp.abs(gradient) / room, _FROZEN / scale**2)
    unpushed = False
    if curvature.resolves_narrow_valleys:
        # Across such a valley, the rounding of the point gives a slope that is no push on a bound.
        unpushed = gradient**2 < _ROUNDING**2 * diagonal * jnp.sum(diagonal * x**2)
        barrier = jnp.where(unpushed, 0, barrier)
    shift = barrier + curvature.ridge() + 1e-100 / scale**2
    most_damping = norm(gradient * scale) / radius  # This much always meets the radius.

    def promised(step: Vector) -> Array:
        return -jnp.sum(step * (gradient + 0.5 * curvature.times(step)))

    def refine(search: _DampingSearch) -> _DampingSearch:
        damping = search.next_damping
        solve = curvature.factor(shift + (damping + search.frozen * _FROZEN) / scale**2)
        if curvature.resolves_narrow_valleys:
            step = search.frozen_step - solve(gradient + curvature.times(search.frozen_step))
        else:
            step = -solve(gradient)
        length, first = norm(step / scale), search.count == 0
        # Newton's method on 1 / length, which is nearly linear in the damping.
        weighted = step / scale**2
        newton = damping + (length / radius - 1) * length**2 / jnp.sum(weighted * solve(weighted))
        following = jnp.clip(newton, 0.1 * damping, most_damping)
        following = jnp.where(first, jnp.maximum(following, 0.2 * last_damping), following)
        fallback = jnp.maximum(10 * damping, 1e-6 * most_damping)
        # The radius is only a guess, so a length near it is good enough.
        fits = (length <= 1.2 * radius) & ((damping == 0) | (length >= 0.7 * radius))
        # A step that the box cuts short can stop going downhill. Then hold those coordinates.
        clipped = jnp.clip(x + step, lower, upper) - x
        outside = (x + step < lower) | (x + step > upper)
        blocked = fits & jnp.any(outside) & (promised(clipped) < 0.5 * promised(step))
        full = jnp.where(jnp.isfinite(length), -0.5 * jnp.sum(gradient * step), jnp.inf)
        return _DampingSearch(
            step=jnp.where(jnp.isfinite(length), step * jnp.minimum(1, 1.2 * radius / length), 0),
            damping=damping,
            next_damping=jnp.where(fits, damping, jnp.where(following >= 0, following, fallback)),
            frozen=search.frozen | (blocked & outside),
            frozen_step=jnp.where(blocked & outside & unpushed, clipped, search.frozen_step),
            full_decrease=jnp.where(first, full, search.full_decrease),
            count=search.count + 1,
            done=(fits & ~blocked) | (search.count + 1 >= _MOST_FACTORISATIONS),
        )

    zero, no = jnp.zeros(()), jnp.array(False)
    step, frozen = jnp.zeros_like(x), jnp.zeros(x.shape, bool)
    first = _DampingSearch(step, zero, zero, frozen, step, zero, jnp.array(0), no)
    search = lax.while_loop(lambda search: ~search.done, refine, first)
    point = jnp.clip(x + search.step, lower, upper)
    single = jnp.max(0.5 * gradient**2 / (diagonal + shift))
    step = point - x
    return Proposal(
        point, norm(step / scale), promised(step), search.full_decrease, single, search.damping
    )
