"""Follows a root of `H = gamma * t * start + (1 - t) * target` from t = 1 to t = 0.

The polynomials are data, not code, so one compiled program serves every system with the same
number of unknowns. Their coefficients are real, which halves the work; the complex `gamma` keeps
the paths from meeting.
"""

import functools
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arrays import select
from .._batch import Task
from .._linalg.complex import entry, largest, one_norm, scaled, solve_augmented
from .intervals import EPS

UNROLLED = 4
"""The number of monomials that one pass of the innermost loop takes."""
LAST_TIME = 1e-12
"""Where a path is left that cannot reach t = 0, since it diverges or ends in a singular root."""
INFINITE = 1e13
"""A path is left once an unknown passes this size. Unknowns are scaled to be near 1."""
_MOST_EVALUATIONS = 4000
"""A path that needs more counts as failed."""


_Array = TypeVar("_Array", Array, np.ndarray)


class PathPoint(NamedTuple, Generic[_Array]):
    """An accepted point of a path: JAX arrays while it is tracked, and NumPy's afterwards."""

    x: _Array
    t: _Array
    velocity: _Array
    """dx/dt."""
    noise: _Array
    """The relative error in `x` that rounding alone can cause."""


class _TrackerState(NamedTuple):
    target: Array
    last: PathPoint[Array]
    before: PathPoint[Array]
    trial: Array
    trial_time: Array
    corrections: Array
    last_correction: Array
    slowest_rate: Array
    """In this step, the largest of the first Newton correction and the ratios of later ones."""
    evaluations: Array
    done: Array


class PathTracker(Task):
    """Hermite prediction and Newton correction. An iteration evaluates the system once.

    An item is the index of a target, and a root of the start system. A system's coefficients are
    monomials by equations.
    """

    exponents: np.ndarray
    start_coefficients: np.ndarray
    targets: np.ndarray
    passes: np.ndarray
    """The number of monomials in use, divided by `UNROLLED`."""
    degree: np.ndarray
    gamma: np.ndarray
    contraction: np.ndarray
    """How much a Newton correction should shrink the next. Smaller is safer and slower."""
    most_degree: int = eqx.field(static=True)

    def start(self, item: tuple[Array, Array], /) -> _TrackerState:
        target, x = entry(self.targets, item[0]), item[1]
        one, zero, none = jnp.ones(()), jnp.zeros(()), jnp.zeros((), jnp.int32)
        point = PathPoint(x, one, jnp.zeros_like(x), zero)
        return _TrackerState(target, point, point, x, one, none, zero, zero, none, none > 0)

    def advance(self, state: _TrackerState, /) -> _TrackerState:
        t = state.trial_time
        # Zero is avoided, since the Jacobian's columns are scaled by x.
        x = jnp.where(one_norm(state.trial) < 1e-30, 1e-30, state.trial)
        residual, system = self._linearise(state, x, t)
        newton, velocity, noise = (row * x for row in solve_augmented(system))
        weights = 1 / (one_norm(x) + 0.1)  # Errors are relative, but absolute near zero.
        correction = largest(one_norm(newton) * weights)
        speed = largest(one_norm(velocity) * weights)
        noise = largest(one_norm(noise) * weights)
        x = x - newton

        first, final = state.corrections == 0, t == 0
        ratio = jnp.where(first, 1, correction / state.last_correction)
        # What this correction leaves is smaller than it by at least the last ratio.
        left = correction * jnp.minimum(ratio, 1)
        # Only the end needs all its digits. On the way, it is enough to stay on the path.
        converged = (residual < 8 * EPS) | (left < jnp.where(final, 1e-13, 1e-9))
        slowest_rate = jnp.maximum(jnp.where(first, correction, ratio), state.slowest_rate)
        slowest_rate = jnp.where(converged, state.slowest_rate, slowest_rate)
        converging = (slowest_rate < 4 * self.contraction) & jnp.isfinite(correction)
        accept = converging & (converged | (~first & ~final))
        reject = ~accept & (~converging | (state.corrections >= 6))
        moved = accept | reject

        last = select(accept, PathPoint(x, t, velocity, noise), state.last)
        before = select(accept, state.last, state.before)
        step = state.last.t - t
        # The cubic predictor's error goes as the fourth power of the step.
        growth = jnp.clip(0.9 * jnp.sqrt(jnp.sqrt(self.contraction / slowest_rate)), 0.5, 3)
        first_step = jnp.sqrt(self.contraction) / (speed + 0.1)
        step = jnp.where(accept, jnp.where(step > 0, step * growth, first_step), 0.4 * step)
        next_time = jnp.where(step >= last.t, 0, jnp.maximum(last.t - step, LAST_TIME))

        stalled = (reject & (step <= 1e-10 * last.t)) | (state.evaluations >= _MOST_EVALUATIONS)
        arrived = (last.t <= LAST_TIME) | (largest(one_norm(last.x)) > INFINITE)
        return state._replace(
            last=last,
            before=before,
            trial=jnp.where(moved, _extrapolate(last, before, next_time), x),
            trial_time=jnp.where(moved, next_time, t),
            corrections=jnp.where(moved, 0, state.corrections + 1),
            last_correction=correction,
            slowest_rate=jnp.where(moved, 0, slowest_rate),
            evaluations=state.evaluations + 1,
            done=stalled | arrived,
        )

    def finished(self, state: _TrackerState, /) -> Array:
        return state.done

    def result(self, state: _TrackerState, /) -> PathPoint[Array]:
        return state.last

    def _linearise(self, state: _TrackerState, x: Array, t: Array) -> tuple[Array, Array]:
        """The relative residual, and the columns [x_j dH/dx_j, H, -dH/dt, rounding error]."""
        count = len(x)
        start, target, start_sizes, target_sizes = self._sum_monomials(state, x)
        start = start * self.gamma
        mixed = scaled(start, t) + scaled(target, 1 - t)
        size = t * start_sizes + (1 - t) * target_sizes
        # Unrelated phases keep the equations' rounding errors from cancelling in the solve.
        rounding = scaled(np.exp(2.4j * np.arange(count)), EPS * (size + 1))
        sides = jnp.stack([target[:, -1] - start[:, -1], rounding], axis=1)
        system = scaled(jnp.concatenate([mixed, sides], axis=1), 1 / size[:, None])
        return largest(one_norm(system[:, count])), system

    def _sum_monomials(self, state: _TrackerState, x: Array) -> list[Array]:
        def multiply(power: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            table, current = carry
            return lax.dynamic_update_index_in_dim(table, current, power, 0), current * x

        empty = jnp.zeros((self.most_degree + 1, len(x)), complex)
        powers, _ = lax.fori_loop(np.int32(0), self.degree + 1, multiply, (empty, jnp.ones_like(x)))

        # A term adds its exponent times itself to x_j dH/dx_j, and itself to H.
        weights = jnp.concatenate([self.exponents, jnp.ones((len(self.exponents), 1))], axis=1)

        def add(index: Array, carry: list[Array]) -> list[Array]:
            start, target, start_sizes, target_sizes = carry
            for offset in range(UNROLLED):
                term = index * UNROLLED + offset
                factors = [entry(powers, entry(self.exponents, term, j), j) for j in range(len(x))]
                monomial = functools.reduce(lax.mul, factors)
                parts = scaled(monomial, entry(weights, term))[None]
                a, b = entry(self.start_coefficients, term), entry(state.target, term)
                start += scaled(parts, a[:, None])
                target += scaled(parts, b[:, None])
                start_sizes += one_norm(monomial) * abs(a)
                target_sizes += one_norm(monomial) * abs(b)
            return [start, target, start_sizes, target_sizes]

        first = [jnp.zeros((len(x), len(x) + 1), complex)] * 2 + [jnp.zeros(len(x))] * 2
        return lax.fori_loop(np.int32(0), self.passes, add, first)


def _extrapolate(last: PathPoint[Array], before: PathPoint[Array], t: Array) -> Array:
    """The cubic through two points and their velocities; the tangent if there is one point."""
    gap = last.t - before.t
    s = jnp.where(gap < 0, (t - last.t) / gap, 0)
    chord = last.x - before.x
    near, far = scaled(last.velocity, gap) - chord, scaled(before.velocity, gap) - chord
    cubic = scaled(near, s * s * (2 + s)) + scaled(far, s * s * (1 + s))
    return last.x + scaled(last.velocity, t - last.t) + cubic
