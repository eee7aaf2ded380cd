"""Sensitivities weighted by the noise: the one input of `fisher`, `gsf` and `select_subsets`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import array_module
from ..._errors import InputError
from ..._fit.result import Fit
from ..._inference.information import MARGIN, constrained_svd, error_floors
from ..._linalg.svd import TruncatedSVD
from ..._model.names import chosen_names
from ..._problem.columns import NoiseModels
from ..._problem.known_noise import Sigma, describe_noise, read_noise
from ..._problem.problem import Problem
from ..._simulate.results import Sensitivities
from .source import ProblemSource, problem_source


@dataclasses.dataclass(frozen=True)
class WeightedSensitivities:
    """A square root of the Fisher information, with what it takes to judge and to report it."""

    root: np.ndarray
    """Parameters are the last axis. The outer products of its rows sum to the information."""
    floors: np.ndarray
    resolution: float
    """This and `floors` are as for `truncated_svd`."""
    parameters: tuple[str, ...]
    values: np.ndarray
    sizes: np.ndarray
    """What a relative change of each parameter is relative to."""
    outputs: tuple[str, ...]
    noise: str
    warnings: tuple[str, ...] = ()
    t_freedom: float = math.inf
    normals: np.ndarray | None = None
    """Those of any exact constraints."""

    @property
    def matrix(self) -> np.ndarray:
        return self.root.reshape(-1, len(self.parameters))

    def svd(self) -> TruncatedSVD:
        return constrained_svd(self.matrix, self.resolution, self.floors, self.normals)


class MeasurementLabels(NamedTuple):
    """The time, and the positions of the output and the experiment, of each measurement."""

    time: np.ndarray
    output: np.ndarray
    experiment: np.ndarray
    times: np.ndarray
    """The times that a result has a row for."""
    experiments: tuple[str, ...]


def weighted_sensitivities(
    source: Sensitivities | Problem | Fit,
    sigma: Sigma | None,
    noise: NoiseModels | None,
    outputs: str | Sequence[str] | None,
) -> tuple[WeightedSensitivities, MeasurementLabels]:
    """The root is by measurement, factor and parameter. For sensitivities it may be traced."""
    if isinstance(source, Sensitivities):
        return _of_sensitivities(source, sigma, noise, outputs)
    if isinstance(source, Problem | Fit):
        return weighted_problem(problem_source(source), sigma, noise, outputs)
    raise InputError(
        "Expected the result of `jx.sensitivities(model, times)`, a jx.Problem or a fit; got "
        f"{type(source).__name__}."
    )


def weighted_problem(
    source: ProblemSource,
    sigma: Sigma | None = None,
    noise: NoiseModels | None = None,
    outputs: str | Sequence[str] | None = None,
) -> tuple[WeightedSensitivities, MeasurementLabels]:
    objective, evaluation, information, freedom, warnings = source.evaluated(sigma, noise)
    measured, names = objective.measurements, objective.output_names
    chosen = np.unique(measured.output)
    if outputs is not None:
        chosen = np.sort(chosen[chosen_names("output", outputs, [names[i] for i in chosen])])
    kept = np.isin(measured.output, chosen)
    weighted = WeightedSensitivities(
        root=information.root[objective.cells][kept],
        floors=information.floors,
        resolution=information.resolution,
        parameters=objective.parameters,
        values=source.values,
        sizes=source.sizes(source.values),
        outputs=tuple(names[index] for index in chosen),
        noise=objective.describe_noise(evaluation, freedom.noise_factors[objective.cells]),
        warnings=(*warnings, *source.differences_from_a_fit()),
        t_freedom=freedom.for_intervals,
        normals=information.normals,
    )
    time, output = measured.time[kept], np.searchsorted(chosen, measured.output[kept])
    return weighted, MeasurementLabels(
        time, output, measured.experiment[kept], np.unique(time), tuple(objective.labels)
    )


def _of_sensitivities(
    source: Sensitivities,
    sigma: Sigma | None,
    noise: NoiseModels | None,
    outputs: str | Sequence[str] | None,
) -> tuple[WeightedSensitivities, MeasurementLabels]:
    if np.ndim(source.times) != 1:
        raise InputError(
            "These sensitivities hold a batch. Map the analysis over it with jax.vmap."
        )
    warnings = ()
    if sigma is None and noise is None:
        sigma = 1.0
        warnings = ("No noise level was given, so sigma is 1. Errors grow in proportion to it.",)
    noises = read_noise(sigma, noise, source.outputs, len(source.times), outputs)
    xp = array_module(source, noises)
    columns = np.array([source.outputs.index(name) for name in noises])
    times, values = xp.asarray(source.times), xp.asarray(source.parameter_values)
    slopes = xp.asarray(source.values)[:, columns]
    means = xp.asarray(source.predictions)[:, columns]
    weights = xp.stack([own.weights(mean) for own, mean in zip(noises.values(), means.T)], axis=1)
    if xp is np:
        _require_finite(slopes, weights, means, times, list(noises))
    weights = xp.where(xp.asarray(source.status) == 0, weights, xp.nan)
    root, sizes = (
        weights[..., None] * slopes[:, :, None, :],
        xp.where(values == 0, 1.0, abs(values)),
    )
    weighted = WeightedSensitivities(
        root=root.reshape(means.size, -1, values.size),
        floors=error_floors(root, weights * means[..., None], sizes),
        resolution=MARGIN * xp.asarray(source.rtol),
        parameters=source.parameters,
        values=values,
        sizes=sizes,
        outputs=tuple(noises),
        noise=describe_noise(noises),
        warnings=warnings,
    )
    row, output = np.indices(means.shape).reshape(2, -1)
    return weighted, MeasurementLabels(times[row], output, np.zeros_like(row), times, ("",))


def _require_finite(
    slopes: np.ndarray, weights: np.ndarray, means: np.ndarray, times: np.ndarray, names: list[str]
) -> None:
    if not np.isfinite(slopes).all():
        raise InputError("These sensitivities come from a solve that failed: see their `status`.")
    if not np.isfinite(weights).all():
        row, column, _ = np.argwhere(~np.isfinite(weights))[0]
        raise InputError(
            f"{names[column]!r} is {means[row, column]:g} at time {times[row]:g}, where its noise "
            "model is not defined. Leave that time out, or choose other noise."
        )
