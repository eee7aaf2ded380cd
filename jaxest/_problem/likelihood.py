"""The likelihood of all measurements, given what the model predicts for each.

Noise levels that are not given are concentrated out: each takes its best value for the predictions
at hand. The optimiser thus never sees them, and needs neither starts nor bounds for them.

A measurement's scale is the product of its `known_scale`, the model output that its noise names,
and its estimated level, each of which is 1 if there is none. For a distribution with several
levels, the last factor is `Distribution.scale` of those.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Tree, array_module
from .levels import Levels, coupled_levels, independent_levels
from .noise.base import Distribution, Factor, LevelData, LevelGuess

Signals = Float[Array, "experiments rows signals"]
"""For each measurement, its prediction; then, if any noise level is a model output, that output."""
Grid = Float[Array, "experiments rows"]
SignalFactors = Float[Array, "experiments rows factors signals"]
ScaleFactors = Float[Array, "experiments rows factors"]


class Level(NamedTuple):
    """A noise level to be estimated."""

    name: str
    distribution: Distribution

    @property
    def position(self) -> int:
        """Which of its distribution's levels it is. A name may end in an output, as "sigma[x]"."""
        return self.distribution.level_names.index(self.name.partition("[")[0])


class Quadratic(NamedTuple):
    """The negative log-likelihood to second order in the signals. Curvature is factorsᵀ factors."""

    value: Array
    gradient: Signals
    factors: SignalFactors


def uses_level(
    index: int, first: Array | np.ndarray, given_levels: Array | np.ndarray | None
) -> Array | np.ndarray:
    """Which measurements depend on an estimated level, from the arrays `level` and `given_levels`."""
    if given_levels is None:
        return first == index
    xp = array_module(first, given_levels)
    count = xp.maximum(xp.isnan(given_levels).sum(axis=-1), 1)
    return (first >= 0) & (first <= index) & (index < first + count)


class Likelihood(eqx.Module):
    """Each array has a row for each experiment, padded where `present` is false."""

    observed: Grid
    present: Bool[Array, "experiments rows"]
    censored: Grid | None
    known_scale: Grid
    """The given noise level, or 1; divided by the square root of any weight."""
    kind: Int[Array, "experiments rows"]
    """An index into `distributions`."""
    level: Int[Array, "experiments rows"]
    """An index into `levels`, or -1. Any further levels of the measurement follow that one."""
    distributions: tuple[Distribution, ...] = eqx.field(static=True)
    levels: tuple[Level, ...] = eqx.field(static=True)
    given_levels: Float[Array, "experiments rows several"] | None = None
    """For distributions with several levels: each one's value, or NaN if it is estimated."""
    weights: Grid | None = None
    """Relative weights, if any were given. `known_scale` already allows for them."""

    def noise_identity(self) -> tuple[object, ...]:
        """What a checkpoint must have in common with these noise models."""
        several = () if self.given_levels is None else (self.given_levels,)
        return self.distributions, self.kind, self.level, *several

    def uses_level(self, index: int) -> Array | np.ndarray:
        """Which measurements depend on one of `levels`."""
        return self.present & uses_level(index, self.level, self.given_levels)

    def nll(self, signals: Signals, levels: Levels, smoothing: Array | float = 0.0) -> Array:
        return jnp.sum(self.pointwise(signals, levels, smoothing))

    def pointwise(self, signals: Signals, levels: Levels, smoothing: Array | float = 0.0) -> Grid:
        """Each measurement's share of the negative log-likelihood."""

        def formula(distribution: Distribution, y: Grid, mean: Grid, scale: Grid) -> Grid:
            exact = distribution.smoothed_nll(y, mean, scale, smoothing)
            if self.censored is None or not distribution.allows_censoring:
                return exact
            tail = distribution.censored_nll(y, mean, scale, self.censored)
            return jnp.where(self.censored, tail, exact)

        return self._each(formula, signals, levels)

    def residuals(self, signals: Signals) -> Grid:
        ones = jnp.ones(len(self.levels))
        return self._each(lambda d, y, mean, _: d.residual(y, mean), signals, ones)

    def standardised(self, signals: Signals, levels: Levels) -> Grid:
        return self._each(lambda d, *row: d.standardised(*row), signals, levels)

    def scales(self, signals: Signals, levels: Levels) -> Grid:
        """The scale of each measurement."""
        scale = self.known_scale * signals[..., 1] if signals.shape[-1] > 1 else self.known_scale
        for index, level in enumerate(self.levels):
            if len(level.distribution.level_names) == 1:
                scale = jnp.where(self.level == index, scale * levels[index], scale)
        for kind, distribution in enumerate(self.distributions):
            if len(distribution.level_names) > 1:
                scale = scale * self._from_several_levels(kind, signals[..., 0], levels)
        return jnp.asarray(scale)

    def best_levels(self, signals: Signals, given: Levels | None = None) -> Levels:
        """The maximum-likelihood value of each level that is NaN in `given`; by default, of all."""
        if not self.levels:
            return jnp.zeros(0)
        residuals = self.residuals(signals)
        residuals = residuals if self.weights is None else residuals / self.known_scale
        guesses = [self._guess(i, signals[..., 0], residuals) for i in range(len(self.levels))]
        several = np.array([len(level.distribution.level_names) > 1 for level in self.levels])
        if several.any():
            given = jnp.full(len(guesses), jnp.nan) if given is None else given
            return coupled_levels(self.nll, signals, guesses, given, jnp.asarray(several))
        if self.censored is None and all(v.distribution.guess_is_exact for v in self.levels):
            best = jnp.stack([guess.value for guess in guesses])
        else:
            best = independent_levels(self.nll, signals, guesses)
        return best if given is None else jnp.where(jnp.isnan(given), best, given)

    def assumed_levels(self, deviations: np.ndarray, otherwise: float) -> np.ndarray:
        """On the host: levels under which the residuals would have about these sizes.

        A level that is no such size, like a dispersion, takes the value `otherwise`.
        """
        residuals = deviations / self.known_scale
        levels = np.full(len(self.levels), otherwise)
        for index, level in enumerate(self.levels):
            if level.distribution.is_location_scale and self.uses_level(index).any():
                levels[index] = self._guess(index, self.observed, residuals).value
        return levels

    def quadratic(
        self, signals: Signals, smoothing: Array | float, levels: Levels | None = None
    ) -> Quadratic:
        """What the optimiser needs. At the best levels, moving them changes nothing to first order."""
        levels = self.best_levels(signals) if levels is None else levels
        value, gradient = jax.value_and_grad(self.nll)(signals, levels, smoothing)
        factors, _ = self._factors(
            lambda d, y, mean, scale: d.step_factors(y, mean, scale, self.censored, smoothing),
            signals,
            levels,
        )
        # The second row is for the scale, and is zero unless the signals move that.
        scale_moves = signals.shape[-1] > 1 or any(d.scale_moves for d in self.distributions)
        return Quadratic(value, gradient, factors if scale_moves else factors[:, :, :1])

    @property
    def needs_positive_mean(self) -> bool:
        return any(distribution.needs_positive_mean for distribution in self.distributions)

    def floored(self, signals: Signals, share: Array) -> tuple[Signals, Array]:
        """Raise predictions that must be positive to this share of their values; and which moved.

        Far from an optimum a prediction can be so small that the solver's error decides its sign.
        """
        kinds = [index for index, d in enumerate(self.distributions) if d.needs_positive_mean]
        least = (share * self.observed)[..., None]
        is_mean = (np.arange(signals.shape[-1]) == 0)[None, None]
        raised = jnp.isin(self.kind, np.array(kinds))[..., None] & is_mean & (signals < least)
        raised &= share > 0
        return jnp.where(raised, least, signals), raised

    def fisher_factors(
        self, signals: Signals, levels: Levels
    ) -> tuple[SignalFactors, ScaleFactors]:
        """A square root of the Fisher information: its columns for the signals and the log scale."""
        return self._factors(
            lambda d, y, mean, scale: d.fisher_factors(y, mean, scale, self.censored),
            signals,
            levels,
        )

    def scale_elasticities(self, signals: Signals, levels: Levels) -> np.ndarray:
        """On the host: d log(scale) / d log(level), of shape (experiments, rows, levels)."""
        if self.given_levels is None:
            return np.asarray(self.level)[..., None] == np.arange(len(self.levels))
        return np.asarray(_scale_elasticities(self, signals, levels))

    def _each(
        self,
        formula: Callable[[Distribution, Array, Array, Array], Tree],
        signals: Signals,
        levels: Levels,
    ) -> Tree:
        """`formula(distribution, y, mean, scale)` for each measurement, and zero for padding."""
        row = (self.observed, signals[..., 0], self.scales(signals, levels))
        by_kind = []
        for kind, distribution in enumerate(self.distributions):
            own = self._of_kind(kind)
            # Harmless stand-ins, since a NaN would leak through the gradient of `where`.
            values = formula(distribution, *(jnp.where(own, array, 1.0) for array in row))
            by_kind.append(jax.tree.map(lambda value, own=own: jnp.where(own, value, 0.0), values))
        return jax.tree.map(lambda first, *rest: sum(rest, first), *by_kind)

    def _of_kind(self, kind: int) -> Array:
        return self.present & (self.kind == kind) if len(self.distributions) > 1 else self.present

    def _from_several_levels(self, kind: int, mean: Grid, levels: Levels) -> Grid:
        """`Distribution.scale` for the measurements of one kind, and 1 for the others."""
        assert self.given_levels is not None
        distribution, own = self.distributions[kind], self._of_kind(kind)
        values = [self.given_levels[..., i] for i in range(len(distribution.level_names))]
        for index, level in enumerate(self.levels):
            if level.distribution == distribution:
                at = level.position
                values[at] = jnp.where(self.uses_level(index), levels[index], values[at])
        mean, *values = (jnp.where(own, array, 1.0) for array in (mean, *values))
        return jnp.where(own, distribution.scale(mean, tuple(values)), 1.0)

    def _factors(
        self,
        formula: Callable[[Distribution, Array, Array, Array], Sequence[Factor]],
        signals: Signals,
        levels: Levels,
    ) -> tuple[SignalFactors, ScaleFactors]:
        rows = self._each(lambda *row: [*formula(*row), (0.0, 0.0)][:2], signals, levels)
        of_mean, of_log_scale = (jnp.stack(column, axis=-1) for column in zip(*rows))
        if self.given_levels is not None:  # The mean also acts through the scale.
            along_mean = jnp.broadcast_to(jnp.eye(signals.shape[-1])[0], signals.shape)
            scale, slope = jax.jvp(lambda s: self.scales(s, levels), (signals,), (along_mean,))
            of_mean += of_log_scale * (slope / scale)[..., None]
        if signals.shape[-1] == 1:
            return of_mean[..., None], of_log_scale
        output = jnp.where(self.present, signals[..., 1], 1)[..., None]
        return jnp.stack([of_mean, of_log_scale / output], axis=-1), of_log_scale

    def _guess(self, index: int, mean: Grid, residuals: Grid | np.ndarray) -> LevelGuess:
        level, own = self.levels[index], self.uses_level(index)
        xp = array_module(residuals)

        def average(values: Array) -> Array:
            own_values = xp.where(xp.broadcast_to(own, values.shape), values, 0)
            return xp.sum(own_values, axis=(-2, -1)) / xp.maximum(xp.sum(own), 1)

        # The values set the size of rounding errors, and so are weighted as the residuals are.
        y = self.observed if self.weights is None else self.observed / self.known_scale
        data = LevelData(y, mean, xp.asarray(residuals), average)
        return level.distribution.guess_levels(data)[level.position]


@eqx.filter_jit
def _scale_elasticities(likelihood: Likelihood, signals: Signals, levels: Levels) -> Array:
    def log_scales(logs: Levels) -> Grid:
        return jnp.log(likelihood.scales(signals, levels * jnp.exp(logs)))

    return jax.jacfwd(log_scales)(jnp.zeros_like(levels))
