"""The analyses' arguments `sigma=` and `noise=`, which say how precise each measurement is."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, array_module, as_floats, is_traced
from .._errors import InputError, listing, unknown_name
from .._model.names import by_part, chosen_names
from .columns import NoiseModels, noise_by_output
from .likelihood import Likelihood
from .measurements import Measurements
from .noise import Distribution, Noise
from .noise.normal import Gaussian

Sigma = Numbers | Mapping[str, Numbers]
"""Noise levels: one number, a dict by output, or an array by output, by time or by both."""


class KnownNoise(NamedTuple):
    """The noise of one output, with nothing left to estimate."""

    distribution: Distribution | None
    """`None` where only a sigma was given."""
    levels: tuple[Array | np.ndarray, ...]
    """Each is one number, or one for each time. NaN or infinity marks a time not measured."""
    weighted: bool = False
    """Whether a description should say that relative weights divide these variances."""

    def weights(self, means: Float[Array, " times"]) -> Float[Array, "times factors"]:
        """Weights whose squares sum to each measurement's Fisher information about its mean.

        They are 0 at a time that is not measured, and NaN where the noise cannot have that mean.
        This works under JAX transforms, and compiles nothing for a plain sigma.
        """
        xp = array_module(means, self.levels)
        levels = xp.stack([xp.broadcast_to(level, means.shape) for level in self.levels], axis=-1)
        measured = xp.isfinite(levels).all(axis=-1, keepdims=True)
        valid = (levels >= 0) & (levels.sum(axis=-1, keepdims=True) > 0)
        levels = xp.where(measured, xp.where(valid, levels, xp.nan), 1.0)
        if self.distribution is None:
            weights = 1 / levels
        else:
            weights = xp.asarray(_weights(self.distribution, means, levels))
        # One sigma of NaN is a fault, where one in an array is a gap.
        return xp.where(measured, weights, 0.0 if any(map(np.ndim, self.levels)) else xp.nan)

    def planned(self, count: int) -> tuple[np.ndarray, Noise]:
        """A column of placeholder values, NaN where nothing is measured, and its noise model."""
        levels = np.array([np.broadcast_to(level, count) for level in self.levels])
        measured = np.isfinite(levels).all(axis=0)
        noise = Noise(self.distribution or Gaussian(), *np.where(measured, levels, 1.0))
        return np.where(measured, 1.0, np.nan), noise

    def __str__(self) -> str:
        distribution = self.distribution or Gaussian()
        words = ["weighted " * self.weighted + distribution.name]
        for name, level in zip(distribution.level_names, self.levels):
            single = not is_traced(level) and np.all(level == np.ravel(level)[0])
            words.append(f"{name} = {np.ravel(level)[0]:.4g}" if single else f"{name} as given")
        return ", ".join(words)


def read_noise(
    sigma: Sigma | None,
    noise: NoiseModels | None,
    names: Sequence[str],
    times: int,
    outputs: str | Sequence[str] | None = None,
) -> dict[str, KnownNoise]:
    """The noise of each measured output among `names`: those in `outputs`, else in a dict, else all."""
    if sigma is not None and noise is not None:
        raise InputError("Give sigma or noise, not both. A noise model holds its own level.")
    chosen = names
    if outputs is not None:
        chosen = [names[index] for index in chosen_names("output", outputs, names)]
    among = names if isinstance(sigma if noise is None else noise, Mapping) else chosen
    if noise is None:
        levels = _by_output(sigma, among, times)
        found = {name: KnownNoise(None, (level,)) for name, level in levels.items()}
    else:
        models = noise_by_output(noise, among)
        found = {name: _of_model(model, name, among, times) for name, model in models.items()}
    if not found:
        raise InputError("sigma or noise must name at least one output.")
    if outputs is not None and (lacking := [name for name in chosen if name not in found]):
        raise InputError(f"{listing(lacking)} is among the outputs, but has no noise level.")
    return {name: found[name] for name in chosen if name in found}


def noise_of(
    measured: Measurements, names: Sequence[str], scales: np.ndarray | None = None
) -> dict[str, KnownNoise]:
    """The noise of each measured output, where no level is left to estimate.

    `scales` supplies the levels that are outputs of the model.
    """
    from_model = np.nan if scales is None else scales
    scales = np.where(measured.scale_output < 0, measured.known_scale, from_model)
    found = {}
    for output in np.unique(measured.output):
        own = measured.output == output
        distribution = measured.distributions[measured.kind[own][0]]
        levels = scales[own][None]
        if measured.given_levels is not None:
            levels = levels * measured.given_levels[own].T
        weighted = measured.weight is not None and bool(np.any(measured.weight[own] != 1))
        found[names[output]] = KnownNoise(distribution, tuple(levels), weighted)
    return found


def describe_noise(noises: Mapping[str, KnownNoise]) -> str:
    """Such as 'normal, sigma = 0.1'."""
    outputs_by_text: dict[str, list[str]] = {}
    for name, noise in noises.items():
        outputs_by_text.setdefault(str(noise), []).append(name)
    if len(outputs_by_text) == 1:
        return next(iter(outputs_by_text))
    return "; ".join(f"{', '.join(names)}: {text}" for text, names in outputs_by_text.items())


def replace_noise(
    measured: Measurements, names: Sequence[str], noises: Mapping[str, KnownNoise]
) -> Measurements:
    """The measurements with known noise for some outputs. Its levels are by row of the data."""
    for name, noise in noises.items():
        own = measured.output == names.index(name)
        levels = [level[measured.row[own]] if level.ndim else level for level in noise.levels]
        if not all(np.isfinite(level).all() for level in levels):
            raise InputError("A problem needs a finite noise level for every measured value.")
        if noise.distribution is None:
            _require_sigma(name, measured.select(own))
        if own.any():
            measured = measured.with_given_noise(own, noise.distribution, levels)
    return measured


def _require_sigma(output: str, measured: Measurements) -> None:
    for distribution, _ in measured.by_distribution():
        if not distribution.is_location_scale or len(distribution.level_names) > 1:
            raise InputError(
                f"{output!r} has {distribution.name} noise, which has no sigma. Pass a whole noise "
                "model with its levels as `noise=`, such as `noise=jx.NegativeBinomial(0.1)`."
            )


@functools.partial(jax.jit, static_argnums=0)
def _weights(distribution: Distribution, means: Array, levels: Array) -> Array:
    """From the likelihood of one experiment whose values equal their means."""
    several, zeros = levels.shape[-1] > 1, jnp.zeros((1, means.size), dtype=int)
    likelihood = Likelihood(
        observed=means[None],
        present=zeros == 0,
        censored=None,
        known_scale=zeros + (1.0 if several else levels[None, :, 0]),
        kind=zeros,
        level=zeros - 1,
        distributions=(distribution,),
        levels=(),
        given_levels=levels[None] if several else None,
    )
    factors, _ = likelihood.fisher_factors(means[None, :, None], jnp.zeros(0))
    return jnp.where(distribution.allows_mean(means)[:, None], factors[0, :, :, 0], jnp.nan)


def _of_model(model: Noise, output: str, outputs: Sequence[str], times: int) -> KnownNoise:
    names, levels = model.distribution.level_names, []
    for name, level in zip(names, model.levels):
        if level is None or isinstance(level, str):
            example = ", ".join(f"{n}=0.1" for n in names) if len(names) > 1 else "0.1"
            raise InputError(
                f"The noise model {model!r} needs its {name} as a number here, as in "
                f"`jx.{type(model).__name__}({example})`."
            )
        if model.weights is not None:
            levels.append(_weighted_level(model, level, output, outputs, times))
        else:
            levels.append(_own_share(level, output, outputs, times))
    return KnownNoise(model.distribution, tuple(levels) or (np.ones(()),))


def _weighted_level(
    model: Noise, level: np.ndarray, output: str, outputs: Sequence[str], times: int
) -> Array:
    """A weight of 0 gives an infinite level, which marks a time that is not measured."""
    weights = model.weights
    if not isinstance(weights, np.ndarray) or weights.shape[:1] not in ((), (times,)):
        wanted = "one number" if times == 1 else f"numbers, one for each of the {times} times"
        raise InputError(f"The weights of {model!r} must be {wanted} here.")
    sigma, weight = (_own_share(each, output, outputs, times) for each in (level, weights))
    with np.errstate(divide="ignore"):
        return sigma / weight**0.5


def _own_share(table: np.ndarray, output: str, outputs: Sequence[str], times: int) -> Array:
    if table.ndim == 2:
        return _columns(table, outputs, times)[output]
    return _by_time(output, table, times)


def _by_output(sigma: Sigma | None, outputs: Sequence[str], times: int) -> dict[str, Array]:
    if not isinstance(sigma, Mapping):
        return _columns(_numbers(sigma), outputs, times)
    sigma = by_part(sigma, outputs)
    for name in sigma:
        if name not in outputs:
            raise unknown_name("output, named in sigma,", name, outputs)
    return {name: _by_time(name, _numbers(value), times) for name, value in sigma.items()}


def _by_time(output: str, level: Array | np.ndarray, times: int) -> Array:
    if level.shape not in ((), (times,)):
        raise InputError(
            f"The noise level of {output!r} must be one number, or one for each of the "
            f"{times} times; got shape {level.shape}."
        )
    return as_floats(level)


def _columns(level: Array | np.ndarray, outputs: Sequence[str], times: int) -> dict[str, Array]:
    """Each output's share of a number, or of an array by output, by time or by both."""
    width = len(outputs)
    if level.ndim == 1 and level.size == times == width > 1:
        raise InputError(
            f"There are {times} times and {width} outputs, so {times} values of sigma could belong "
            f"to either. Give a dict by output, or an array of shape ({times}, 1) or (1, {width})."
        )
    if level.shape in ((times,), (width,), (1,), ()):
        level = level.reshape((-1, 1) if level.size == times else (1, -1))
    if level.ndim != 2 or level.shape[0] not in (1, times) or level.shape[1] not in (1, width):
        raise InputError(
            f"sigma must be a number, a dict by output, or an array by output ({width}), by time "
            f"({times}) or by both ({times}, {width}); got shape {level.shape}."
        )
    columns = level[0] if level.shape[0] == 1 else level.T
    return {name: as_floats(columns[i % len(columns)]) for i, name in enumerate(outputs)}


def _numbers(sigma: Numbers | None) -> Array:
    try:
        level = as_floats(sigma)
    except (TypeError, ValueError):
        hint = " A noise model goes in `noise=`." if isinstance(sigma, Noise) else ""
        raise InputError(f"sigma must hold numbers; got {sigma!r}.{hint}") from None
    if not is_traced(level) and (np.any(level <= 0) or not np.isfinite(level).any()):
        raise InputError(
            "sigma must be positive and finite; its least value is "
            f"{np.min(level, initial=np.inf):g}. In an array, NaN or infinity marks a value that "
            "is not measured."
        )
    return level
