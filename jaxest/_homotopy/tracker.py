"""Follows a root of `H = gamma * t * start + (1 - t) * target` from t = 1 to t = 0.

The polynomials are data, not code, so one compiled program serves every system with the same
number of unknowns. Their coefficients are real, which halves the work; the complex `gamma` keeps
the paths from meeting.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._batch import Task

UNROLLED = 4
"""The number of monomials that one pass of the innermost loop takes."""
LAST_TIME = 1e-12
"""Where a path is left that cannot reach t = 0, since it diverges or ends in a singular root."""
INFINITE = 1e13
_EPS = float(np.finfo(float).eps)
_MOST_EVALUATIONS = 4000


class Point(NamedTuple):
    """An accepted point of a path: JAX arrays while it is tracked, and NumPy's afterwards."""

    x: Any
    t: Any
    velocity: Any
    """dx/dt."""
    noise: Any
    """The relative error in `x` that rounding alone can cause."""


class _State(NamedTuple):
    target: Array
    last: Point
    before: Point
    trial: Array
    trial_time: Array
    corrections: Array
    last_correction: Array
    strain: Array
    evaluations: Array
    done: Array


class Tracker(Task):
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

    def start(self, item: tuple[Array, Array], /) -> _State:
        target, x = _at(self.targets, item[0]), item[1]
        one, zero, none = jnp.ones(()), jnp.zeros(()), jnp.zeros((), jnp.int32)
        point = Point(x, one, jnp.zeros_like(x), zero)
        return _State(target, point, point, x, one, none, zero, zero, none, none > 0)

    def advance(self, state: _State, /) -> _State:
        t = state.trial_time
        x = jnp.where(_size(state.trial) < 1e-30, 1e-30, state.trial)  # We divide by x, in effect.
        residual, system = self._linearise(state, x, t)
        newton, velocity, noise = (column * x for column in _solve(system))
        weights = 1 / (_size(x) + 0.1)
        correction, speed, noise = (_largest(_size(v) * weights) for v in (newton, velocity, noise))
        x = x - newton

        first, final = state.corrections == 0, t == 0
        ratio = jnp.where(first, 1, correction / state.last_correction)
        # What this correction leaves is smaller than it by at least the last ratio.
        left = correction * jnp.minimum(ratio, 1)
        settled = (residual < 8 * _EPS) | (left < jnp.where(final, 1e-13, 1e-9))
        strain = jnp.maximum(jnp.where(first, correction, ratio), state.strain)
        strain = jnp.where(settled, state.strain, strain)
        healthy = (strain < 4 * self.contraction) & jnp.isfinite(correction)
        accept = healthy & (settled | (~first & ~final))
        reject = ~accept & (~healthy | (state.corrections >= 6))
        moved = accept | reject

        last = _choose(accept, Point(x, t, velocity, noise), state.last)
        before = _choose(accept, state.last, state.before)
        step = state.last.t - t
        growth = jnp.clip(0.9 * jnp.sqrt(jnp.sqrt(self.contraction / strain)), 0.5, 3)
        opening = jnp.sqrt(self.contraction) / (speed + 0.1)
        step = jnp.where(accept, jnp.where(step > 0, step * growth, opening), 0.4 * step)
        next_time = jnp.where(step >= last.t, 0, jnp.maximum(last.t - step, LAST_TIME))

        stalled = (reject & (step <= 1e-10 * last.t)) | (state.evaluations >= _MOST_EVALUATIONS)
        arrived = (last.t <= LAST_TIME) | (_largest(_size(last.x)) > INFINITE)
        return state._replace(
            last=last,
            before=before,
            trial=jnp.where(moved, _extrapolate(last, before, next_time), x),
            trial_time=jnp.where(moved, next_time, t),
            corrections=jnp.where(moved, 0, state.corrections + 1),
            last_correction=correction,
            strain=jnp.where(moved, 0, strain),
            evaluations=state.evaluations + 1,
            done=stalled | arrived,
        )

    def finished(self, state: _State, /) -> Array:
        return state.done

    def result(self, state: _State, /) -> Point:
        return state.last

    def _linearise(self, state: _State, x: Array, t: Array) -> tuple[Array, Array]:
        """The relative residual, and the columns [x_j dH/dx_j, H, -dH/dt, rounding error]."""
        count = len(x)
        start, target, start_sizes, target_sizes = self._sum_monomials(state, x)
        start = start * self.gamma
        mixed = _scaled(start, t) + _scaled(target, 1 - t)
        size = t * start_sizes + (1 - t) * target_sizes
        rounding = _scaled(np.exp(2.4j * np.arange(count)), _EPS * (size + 1))
        sides = jnp.stack([target[:, -1] - start[:, -1], rounding], axis=1)
        system = _scaled(jnp.concatenate([mixed, sides], axis=1), 1 / size[:, None])
        return _largest(_size(system[:, count])), system

    def _sum_monomials(self, state: _State, x: Array) -> list[Array]:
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
                factors = [_at(powers, _at(self.exponents, term, j), j) for j in range(len(x))]
                monomial = functools.reduce(lax.mul, factors)
                parts = _scaled(monomial, _at(weights, term))[None]
                a, b = _at(self.start_coefficients, term), _at(state.target, term)
                start += _scaled(parts, a[:, None])
                target += _scaled(parts, b[:, None])
                start_sizes += _size(monomial) * abs(a)
                target_sizes += _size(monomial) * abs(b)
            return [start, target, start_sizes, target_sizes]

        first = [jnp.zeros((len(x), len(x) + 1), complex)] * 2 + [jnp.zeros(len(x))] * 2
        return lax.fori_loop(np.int32(0), self.passes, add, first)


def _solve(rows: Array) -> Array:
    """Gauss-Jordan elimination with pivoting. A call to LAPACK would break up the native loop."""
    count = len(rows)
    index = np.arange(count, dtype=np.int32)

    def clear_column(column: Array, rows: Array) -> Array:
        sizes = jnp.where(index >= column, _size(_at(rows.T, column)), -1)
        best = _largest(jnp.where(sizes == _largest(sizes), index, 0))
        head = _at(rows, best, column)
        pivot = _at(rows, best) * _scaled(head.conj(), 1 / (head.real**2 + head.imag**2))
        rows = jnp.where((index == best)[:, None], _at(rows, column)[None], rows)
        cleared = rows - _at(rows.T, column)[:, None] * pivot[None]
        return jnp.where((index == column)[:, None], pivot[None], cleared)

    return lax.fori_loop(np.int32(0), np.int32(count), clear_column, rows)[:, count:].T


def _extrapolate(last: Point, before: Point, t: Array) -> Array:
    """The cubic through two points and their velocities; the tangent if there is one point."""
    gap = last.t - before.t
    s = jnp.where(gap < 0, (t - last.t) / gap, 0)
    chord = last.x - before.x
    near, far = _scaled(last.velocity, gap) - chord, _scaled(before.velocity, gap) - chord
    bend = _scaled(near, s * s * (2 + s)) + _scaled(far, s * s * (1 + s))
    return last.x + _scaled(last.velocity, t - last.t) + bend


def _at(array: Array | np.ndarray, *indices: Array | int) -> Array:
    """`array[indices]`, without the handling of negative indices."""
    rest = array.shape[len(indices) :]
    starts = [jnp.asarray(index, jnp.int32) for index in (*indices, *(0 for _ in rest))]
    sizes = (1,) * len(indices) + rest
    return lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False).reshape(rest)


def _scaled(z: Any, factor: Array) -> Array:
    return lax.complex(z.real * factor, z.imag * factor)


def _choose(condition: Array, chosen: Point, other: Point) -> Point:
    return Point(*(lax.select(condition, a, b) for a, b in zip(chosen, other)))


def _size(z: Array) -> Array:
    return abs(z.real) + abs(z.imag)


def _largest(entries: Array) -> Array:
    return functools.reduce(lax.max, list(entries))
