"""The likelihood of all measurements, given what the model predicts for each.

Noise levels that are not given are concentrated out: each takes its best value for the predictions
at hand. The optimiser thus never sees them, and needs neither starts nor bounds for them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .distributions import Counts, Distribution, Factor, LocationScale

Signals = Float[Array, "experiments rows signals"]
"""For each measurement, its prediction; then, if any noise level is a model output, that output."""
Grid = Float[Array, "experiments rows"]

_DISPERSION_RANGE = (math.log(1e-6), math.log(1e6))


class Level(NamedTuple):
    """A noise level to be estimated."""

    name: str
    distribution: Distribution


class Local(NamedTuple):
    """The negative log-likelihood to second order in the signals. Curvature is factorsᵀ factors."""

    value: Array
    gradient: Signals
    factors: Float[Array, "experiments rows factors signals"]


class Likelihood(eqx.Module):
    """Each array has a row for each experiment, padded where `present` is false."""

    observed: Grid
    present: Bool[Array, "experiments rows"]
    censored: Grid | None
    known_scale: Grid
    """The given noise level, or 1."""
    kind: Int[Array, "experiments rows"]
    """An index into `distributions`."""
    level: Int[Array, "experiments rows"]
    """An index into `levels`, or -1."""
    distributions: tuple[Distribution, ...] = eqx.field(static=True)
    levels: tuple[Level, ...] = eqx.field(static=True)

    def nll(self, signals: Signals, levels: Array, smoothing: Any = 0.0) -> Array:
        return jnp.sum(self.pointwise(signals, levels, smoothing))

    def pointwise(self, signals: Signals, levels: Array, smoothing: Any = 0.0) -> Grid:
        """Each measurement's share of the negative log-likelihood."""
        return self._each(lambda d, *row: d.nll(*row, self.censored, smoothing), signals, levels)

    def residuals(self, signals: Signals) -> Grid:
        ones = jnp.ones(len(self.levels))
        return self._each(lambda d, y, mean, _: d.residual(y, mean), signals, ones)

    def standardised(self, signals: Signals, levels: Array) -> Grid:
        return self._each(lambda d, *row: d.standardised(*row), signals, levels)

    def scales(self, signals: Signals, levels: Array) -> Grid:
        """The noise level of each measurement."""
        scale = self.known_scale * signals[..., 1] if signals.shape[-1] > 1 else self.known_scale
        for index in range(len(self.levels)):
            scale = jnp.where(self.level == index, scale * levels[index], scale)
        return jnp.asarray(scale)

    def best_levels(self, signals: Signals) -> Float[Array, " levels"]:
        """The maximum-likelihood value of each noise level."""
        if not self.levels:
            return jnp.zeros(0)
        residuals = self.residuals(signals)
        moments = [self._moment(index, signals, residuals) for index in range(len(self.levels))]
        levels = jnp.stack(moments)
        closed = all(isinstance(level.distribution, LocationScale) for level in self.levels)
        return levels if closed and self.censored is None else self._searched(signals, levels)

    def local(self, signals: Signals, smoothing: Any, levels: Array | None = None) -> Local:
        """What the optimiser needs. At the best levels, moving them changes nothing to first order."""
        levels = self.best_levels(signals) if levels is None else levels
        value, gradient = jax.value_and_grad(self.nll)(signals, levels, smoothing)
        factors, _ = self._factors(
            lambda d, *row: d.step_factors(*row, self.censored, smoothing), signals, levels
        )
        proportional = any(getattr(d, "proportional", False) for d in self.distributions)
        scale_moves = proportional or signals.shape[-1] > 1
        return Local(value, gradient, factors if scale_moves else factors[:, :, :1])

    def floored(self, signals: Signals, share: Any) -> tuple[Signals, Array]:
        """Raise predictions that must be positive to this share of their values; and which moved.

        Far from an optimum a prediction can be so small that the solver's error decides its sign.
        """
        kinds = [index for index, d in enumerate(self.distributions) if d.needs_positive_mean]
        least = (share * self.observed)[..., None]
        is_mean = (np.arange(signals.shape[-1]) == 0)[None, None]
        raised = jnp.isin(self.kind, np.array(kinds))[..., None] & is_mean & (signals < least)
        raised &= share > 0
        return jnp.where(raised, least, signals), raised

    def fisher_factors(self, signals: Signals, levels: Array) -> tuple[Array, Array]:
        """A square root of the Fisher information: its columns for the signals and the log level."""
        return self._factors(lambda d, *row: d.fisher_factors(*row, self.censored), signals, levels)

    def _each(self, formula: Callable[..., Any], signals: Signals, levels: Array) -> Any:
        """`formula(distribution, y, mean, scale)` for each measurement, and zero for padding."""
        row = (self.observed, signals[..., 0], self.scales(signals, levels))
        parts = []
        for index, distribution in enumerate(self.distributions):
            mine = (
                self.present & (self.kind == index) if len(self.distributions) > 1 else self.present
            )
            # Harmless stand-ins, since a NaN would leak through the gradient of `where`.
            values = formula(distribution, *(jnp.where(mine, part, 1.0) for part in row))
            parts.append(jax.tree.map(lambda value, mine=mine: jnp.where(mine, value, 0.0), values))
        return jax.tree.map(lambda first, *rest: sum(rest, first), *parts)

    def _factors(
        self, formula: Callable[..., list[Factor]], signals: Signals, levels: Array
    ) -> Any:
        def two_rows(*arguments: Any) -> list[Factor]:
            return [*formula(*arguments), (0.0, 0.0)][:2]

        rows = self._each(two_rows, signals, levels)
        of_mean, of_log_scale = (jnp.stack(column, axis=-1) for column in zip(*rows))
        if signals.shape[-1] == 1:
            return of_mean[..., None], of_log_scale
        output = jnp.where(self.present, signals[..., 1], 1)[..., None]
        return jnp.stack([of_mean, of_log_scale / output], axis=-1), of_log_scale

    def _moment(self, index: int, signals: Signals, residuals: Grid) -> Array:
        """A level from the residuals' moments. For uncensored location-scale noise it is the best."""
        distribution, mine = self.levels[index].distribution, self.present & (self.level == index)

        def average(values: Array) -> Array:
            return jnp.sum(jnp.where(mine, values, 0)) / jnp.maximum(jnp.sum(mine), 1)

        if not isinstance(distribution, LocationScale):
            excess = average(residuals**2 / (1 + signals[..., 0] ** 2))
            return jnp.clip(excess, 1e-3, 1.0)
        absolute = distribution.transform == "identity" and not distribution.proportional
        # An exact fit has no noise at all; rounding stands in, to keep the likelihood finite.
        rounding = 1e-16 * (average(jnp.abs(self.observed)) if absolute else 1) + 1e-100
        if distribution.power == 1:
            return average(jnp.abs(residuals)) + rounding
        return jnp.sqrt(average(residuals**2) + rounding**2)

    def _searched(self, signals: Signals, guess: Array) -> Array:
        """Newton's method on the log levels, which do not interact."""
        counts = np.array([isinstance(level.distribution, Counts) for level in self.levels])
        logs = jnp.log(lax.stop_gradient(guess))
        lowest = jnp.where(counts, _DISPERSION_RANGE[0], logs - 30)
        highest = jnp.where(counts, _DISPERSION_RANGE[1], logs + 30)

        def improved(logs: Array, signals: Signals) -> Array:
            score = jax.grad(lambda logs: self.nll(signals, jnp.exp(logs)))
            slope, bend = jax.jvp(score, (logs,), (jnp.ones_like(logs),))
            step = -slope / jnp.maximum(bend, jnp.abs(slope) + 1e-100)  # At most 1, and downhill.
            return jnp.clip(logs + step, lowest, highest)

        def iterate(carry: Any) -> Any:
            logs, _, count = carry
            new = improved(logs, lax.stop_gradient(signals))
            return new, jnp.max(jnp.abs(new - logs)), count + 1

        logs, _, _ = lax.while_loop(lambda c: (c[1] > 1e-5) & (c[2] < 60), iterate, (logs, 1.0, 0))
        # One last step that can be differentiated carries the levels' dependence on the signals.
        return jnp.exp(improved(logs, signals))
