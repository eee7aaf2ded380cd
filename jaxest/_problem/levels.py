"""Finds the noise levels that minimise a negative log-likelihood, inside compiled code."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linalg.dense import invert
from .noise.base import LevelGuess

Levels = Float[Array, " levels"]
Nll = Callable[[Array, Levels], Array]
"""A function of the signals and the levels."""

_LOG_RANGE = 30.0
"""A level without bounds stays this near to its guess, on the log scale."""
_LAST_STEP = 1e-5
"""Newton's method squares the error, so one more step after this one leaves about 1e-10."""
_NO_CHANGE = 1e-10
"""A change of the log-likelihood that is too small to matter."""


def independent_levels(nll: Nll, signals: Array, guesses: Sequence[LevelGuess]) -> Levels:
    """Newton's method on the log levels, where no two of them share a measurement."""
    start, lowest, highest = _on_log_scale(guesses)

    def improved(logs: Levels, signals: Array) -> Levels:
        score = jax.grad(lambda logs: nll(signals, jnp.exp(logs)))
        slope, curvature = jax.jvp(score, (logs,), (jnp.ones_like(logs),))
        return jnp.clip(logs - slope / _safeguarded(curvature, slope), lowest, highest)

    def unfinished(carry: tuple[Levels, Array, Array]) -> Array:
        _, change, count = carry
        return (change > _LAST_STEP) & (count < 60)

    def iterate(carry: tuple[Levels, Array, Array]) -> tuple[Levels, Array, Array]:
        logs, _, count = carry
        new = improved(logs, lax.stop_gradient(signals))
        return new, jnp.max(jnp.abs(new - logs)), count + 1

    logs, _, _ = lax.while_loop(unfinished, iterate, (start, jnp.array(1.0), jnp.array(0)))
    # One last step that can be differentiated carries the levels' dependence on the signals.
    return jnp.exp(improved(logs, signals))


def coupled_levels(
    nll: Nll, signals: Array, guesses: Sequence[LevelGuess], given: Levels, may_vanish: Array
) -> Levels:
    """Levenberg-Marquardt steps on the log levels, where a measurement may have several.

    Only the levels that are NaN in `given` are searched. One that `may_vanish` is set to exactly
    zero if that fits as well, since its logarithm would only ever approach that.
    """
    start, lowest, highest = _on_log_scale(guesses)
    constants = lax.stop_gradient((signals, given))

    def completed(logs: Levels, given: Levels) -> Levels:
        return jnp.where(jnp.isnan(given), jnp.exp(logs), given)

    def value(logs: Levels, signals: Array, given: Levels) -> Array:
        return nll(signals, completed(logs, given))

    def improved(logs: Levels, damping: Array | float, *arguments: Array) -> Levels:
        slope, derivative = jax.linearize(lambda logs: jax.grad(value)(logs, *arguments), logs)
        hessian = jax.vmap(derivative)(jnp.eye(logs.size))
        blocked = jnp.where(slope > 0, logs <= lowest, logs >= highest)
        diagonal = _safeguarded(jnp.diag(hessian), slope)
        negligible = diagonal < 1e-2 * _NO_CHANGE
        units = jnp.where(blocked | negligible, 0, lax.rsqrt(diagonal))
        scaled = hessian * units[:, None] * units[None, :]
        matrix = jnp.where(jnp.eye(logs.size, dtype=bool), 1 + damping, scaled)
        step = -units * jnp.sum(invert(matrix) * (units * slope)[None, :], axis=1)
        return jnp.clip(logs + jnp.clip(step, -1, 1), lowest, highest)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        *_, change, count = carry
        return (change > _LAST_STEP) & (count < 200)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        logs, least, damping, _, count = carry
        trial = improved(logs, damping, *constants)
        found = value(trial, *constants)
        better = found <= least + 1e-2 * _NO_CHANGE
        return (
            jnp.where(better, trial, logs),
            jnp.where(better, found, least),
            jnp.where(better, damping / 5, jnp.maximum(10 * damping, 1e-4)),
            jnp.max(jnp.abs(trial - logs)),
            count + 1,
        )

    first = (start, value(start, *constants), jnp.array(0.1), jnp.array(1.0), jnp.array(0))
    logs, least, *_ = lax.while_loop(unfinished, iterate, first)
    each_at_zero = jnp.where(jnp.eye(logs.size, dtype=bool), -jnp.inf, logs[None, :])
    without = jax.vmap(lambda logs: value(logs, *constants))(each_at_zero)
    vanishes = may_vanish & jnp.isnan(given) & (without <= least + _NO_CHANGE)
    given = jnp.where(vanishes, 0, given)
    # The last step is there for its derivative alone. Undamped, its value could be far off where
    # the data cannot tell two levels apart.
    last = improved(logs, 1e-9, signals, given)
    return completed(logs + _derivative_only(last), given)


@jax.custom_jvp
def _derivative_only(x: Array) -> Array:
    """Zero, with the derivative of `x`. Where nothing is differentiated, `x` is not compiled."""
    return jnp.zeros_like(x)


_derivative_only.defjvps(lambda tangent, *_: tangent)


def _safeguarded(curvature: Levels, slope: Levels) -> Levels:
    """A curvature with which Newton's step goes downhill, and by at most 1."""
    return jnp.maximum(curvature, jnp.abs(slope) + 1e-100)


def _on_log_scale(guesses: Sequence[LevelGuess]) -> tuple[Levels, Levels, Levels]:
    """The start, and the lower and upper bounds."""
    rows = []
    for value, lowest, highest in lax.stop_gradient(list(guesses)):
        start = jnp.log(value)
        lower = start - _LOG_RANGE if lowest is None else jnp.log(lowest)
        upper = start + _LOG_RANGE if highest is None else jnp.log(highest)
        rows.append((jnp.maximum(start, lower), lower, upper))
    start, lower, upper = (jnp.array(column, dtype=float) for column in zip(*rows))
    return start, lower, upper
