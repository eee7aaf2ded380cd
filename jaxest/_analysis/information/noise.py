"""The arguments `sigma=` and `noise=`, which say how precise each measurement is."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import as_floats, is_traced
from ..._dynamics import calls
from ..._errors import InputError, unknown_name
from ..._problem.distributions import Counts, Distribution
from ..._problem.measurements import Measurements, noise_by_output
from ..._problem.noise import Noise
from ..._problem.objective import Objective


class OutputNoise(NamedTuple):
    distribution: Distribution | None
    """`None` where only a level was given."""
    level: Any
    """One number, or one for each time."""


def read_noise(
    sigma: Any, noise: Any, outputs: Sequence[str], times: int
) -> dict[str, OutputNoise]:
    """The noise of each output that `sigma` or `noise` speaks of, in the order of `outputs`."""
    if sigma is not None and noise is not None:
        raise InputError("Give sigma or noise, not both. A noise model holds its own level.")
    if noise is None:
        found = {name: OutputNoise(None, v) for name, v in _levels(sigma, outputs, times).items()}
    else:
        models = noise_by_output(noise, outputs)
        found = {name: _of_model(model, name, outputs, times) for name, model in models.items()}
    if not found:
        raise InputError("sigma or noise must name at least one output.")
    return {name: found[name] for name in outputs if name in found}


def describe_noise(noises: Mapping[str, OutputNoise]) -> str:
    """Such as 'normal, sigma = 0.1'."""
    outputs_by_text: dict[str, list[str]] = {}
    for name, (distribution, level) in noises.items():
        text, label = (
            (distribution.name, distribution.level_name) if distribution else ("normal", "sigma")
        )
        if label:
            single = not is_traced(level) and np.all(level == np.ravel(level)[0])
            text += f", {label} = {np.ravel(level)[0]:.4g}" if single else f", {label} as given"
        outputs_by_text.setdefault(text, []).append(name)
    if len(outputs_by_text) == 1:
        return next(iter(outputs_by_text))
    return "; ".join(f"{', '.join(names)}: {text}" for text, names in outputs_by_text.items())


@functools.partial(jax.jit, static_argnums=0)
def mean_factors(distribution: Distribution, mean: Any, level: Any) -> Any:
    """Two weights for each measurement, whose squares sum to its information about its mean.

    They are not finite where the distribution cannot have that mean.
    """
    level = jnp.broadcast_to(level, mean.shape)
    rows = [*distribution.fisher_factors(mean, mean, level, None), (0.0, 0.0)][:2]
    possible = jnp.isfinite(distribution.residual(mean, mean))
    if isinstance(distribution, Counts):
        possible &= mean > -1e-6
    return jnp.stack([jnp.where(possible, of_mean, jnp.nan) for of_mean, _ in rows], axis=-1)


def with_noise(problem: Objective, sigma: Any, noise: Any) -> Objective:
    """The problem with known noise in place of its own. `sigma` keeps the distributions."""
    if sigma is None and noise is None:
        return problem
    measured, names = problem.measurements, calls.output_names(problem.packed.layout)
    outputs = [names[index] for index in np.unique(measured.output)]
    if isinstance(given := noise if sigma is None else sigma, Mapping):
        outputs = [name for name in names if name in outputs or name in given]
    distributions = [measured.distributions[kind] for kind in measured.kind]
    scales, changed = measured.known_scale.astype(float), np.zeros(len(measured), dtype=bool)
    for name, (distribution, level) in read_noise(sigma, noise, outputs, len(problem.data)).items():
        own = measured.output == names.index(name)
        scales[own], changed[own] = level[measured.row[own]] if np.ndim(level) else level, True
        for index in np.flatnonzero(own):
            distributions[index] = distribution or _with_level(distributions[index], name)
    if not np.isfinite(scales).all():
        raise InputError("A problem needs a finite noise level for every measured value.")
    kinds = tuple(dict.fromkeys(distributions))
    measured = dataclasses.replace(
        measured,
        distributions=kinds,
        kind=np.array([kinds.index(distribution) for distribution in distributions]),
        known_scale=scales,
        scale_output=np.where(changed, -1, measured.scale_output),
        level=np.where(changed, -1, measured.level),
    )
    return with_measurements(problem, _without_idle_levels(measured))


def with_measurements(problem: Objective, measurements: Measurements) -> Objective:
    parts = dataclasses.replace(problem, measurements=measurements)
    return parts


def _with_level(distribution: Distribution, output: str) -> Distribution:
    if isinstance(distribution, Counts):
        raise InputError(
            f"{output!r} has {distribution.name} noise, which has no sigma. Pass a whole noise "
            "model, such as `noise=jx.NegativeBinomial(0.1)`."
        )
    return distribution


def _without_idle_levels(measured: Measurements) -> Measurements:
    used = np.unique(measured.level[measured.level >= 0])
    level = np.where(measured.level >= 0, np.searchsorted(used, measured.level), -1)
    return dataclasses.replace(
        measured, level=level, levels=tuple(measured.levels[i] for i in used)
    )


def _of_model(model: Noise, name: str, outputs: Sequence[str], times: int) -> OutputNoise:
    distribution, level = model.distribution, model.level
    if distribution.level_name is None:
        return OutputNoise(distribution, np.ones(()))
    if level is None or isinstance(level, str):
        raise InputError(
            f"The noise model {model!r} needs its {distribution.level_name} as a number here, as "
            f"in `jx.{type(model).__name__}(0.1)`."
        )
    by_output = _levels(level if level.ndim == 2 else {name: level}, outputs, times)
    return OutputNoise(distribution, by_output[name])


def _levels(sigma: Any, outputs: Sequence[str], times: int) -> dict[str, Any]:
    if isinstance(sigma, Mapping):
        levels = {name: _numbers(value) for name, value in sigma.items()}
        for name, level in levels.items():
            if name not in outputs:
                raise unknown_name("output, named in sigma,", name, outputs)
            if level.shape not in ((), (times,)):
                raise InputError(
                    f"The noise level of {name!r} must be one number, or one for each of the "
                    f"{times} times; got shape {level.shape}."
                )
        return levels
    level, width = _numbers(sigma), len(outputs)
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
    return {name: columns[index % len(columns)] for index, name in enumerate(outputs)}


def _numbers(sigma: Any) -> Any:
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
