"""Sensitivities weighted by the noise: the one input of `fisher`, `gsf` and `select_subsets`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._arrays import array_module
from ..._dynamics import calls
from ..._errors import InputError, listing
from ..._fit.result import Fit
from ..._inference.information import information_root, resolution
from ..._inference.spectrum import Spectrum, decompose
from ..._model.names import chosen_names
from ..._problem.distributions import Gaussian
from ..._problem.objective import Objective
from ..._problem.problem import Problem
from ..._simulate.results import Sensitivities
from .noise import OutputNoise, describe_noise, mean_factors, read_noise
from .source import Point, point_of

Source = Sensitivities | Problem | Fit
_FLOOR = 0.1
"""With a resolution of 10 rtol, a relative effect below rtol counts as none."""


@dataclasses.dataclass(frozen=True)
class Weighted:
    """A square root of the Fisher information, and what it takes to judge its rank."""

    root: Any
    """Parameters are the last axis. The outer products of its rows sum to the information."""
    floors: Any
    """For each column, the length under which the solver's error is judged against the outputs."""
    resolution: Any
    parameters: tuple[str, ...]
    values: Any
    sizes: Any
    """What a relative change of each parameter is relative to."""

    @property
    def matrix(self) -> Any:
        return self.root.reshape(-1, len(self.parameters))

    def spectrum(self) -> Spectrum:
        return decompose(self.matrix, self.resolution, self.floors)


@dataclasses.dataclass(frozen=True)
class Rows(Weighted):
    """The root is by measurement, factor and parameter, and each measurement is labelled."""

    times: Any
    output: np.ndarray
    """For each measurement, an index into `outputs`."""
    outputs: tuple[str, ...]
    experiment: np.ndarray
    experiments: tuple[str, ...]
    noise: str
    warnings: tuple[str, ...] = ()


def rows_of(source: Source, sigma: Any, noise: Any, outputs: Any = None) -> Rows:
    """Works under JAX transforms for sensitivities."""
    if isinstance(source, Sensitivities):
        return _of_sensitivities(source, sigma, noise, outputs)
    if not isinstance(source, Problem | Fit):
        raise InputError(
            "Expected the result of `jx.sensitivities(model, times)`, a jx.Problem or a fit; got "
            f"{type(source).__name__}."
        )
    rows = rows_at(point_of(source, sigma, noise))[0]
    if outputs is None:
        return rows
    chosen = sorted(chosen_names("output", outputs, rows.outputs))
    kept = np.isin(rows.output, chosen)
    return dataclasses.replace(
        rows,
        root=rows.root[kept],
        times=rows.times[kept],
        output=np.searchsorted(chosen, rows.output[kept]),
        outputs=tuple(rows.outputs[index] for index in chosen),
        experiment=rows.experiment[kept],
    )


def rows_at(point: Point) -> tuple[Rows, np.ndarray]:
    """Also the factor by which each measurement's noise level grows, when its variance is taken
    as RSS / (n - p) as in a fit's standard errors."""
    problem, found, count = point.problem, point.evaluation, point.values.size
    measured, cells = problem.measurements, problem.cells
    root, of_levels = np.split(
        information_root(problem.packed, found, point.values)[cells], [count], axis=-1
    )
    means = np.einsum("nfu,nu->nf", found.signal_factors[cells], found.signals[cells])
    sizes = unknown_sizes(problem, point.values)
    used, output = np.unique(measured.output, return_inverse=True)
    rows = Rows(
        root=_without(of_levels, root),
        floors=error_floors(root, means, sizes),
        resolution=np.asarray(resolution(problem.packed)),
        parameters=problem.parameters,
        values=point.values,
        sizes=sizes,
        times=measured.time,
        output=output,
        outputs=tuple(calls.output_names(problem.packed.layout)[index] for index in used),
        experiment=measured.experiment,
        experiments=tuple(experiment.label for experiment in problem.experiments),
        noise="",
        warnings=point.warnings,
    )
    inflation = _inflation(problem, rows)
    scales = np.asarray(found.scales)[cells] * inflation
    noises = {
        name: OutputNoise(measured.distributions[measured.kind[own][0]], scales[own])
        for name, own in zip(rows.outputs, output == np.arange(used.size)[:, None])
    }
    root = rows.root / inflation[:, None, None]
    return dataclasses.replace(rows, root=root, noise=describe_noise(noises)), inflation


def error_floors(root: Any, means: Any, sizes: Any) -> Any:
    """`Rows.floors`, from the weighted predictions that each parameter touches."""
    xp = array_module(root, means, sizes)
    touched = xp.where(root != 0, means[..., None] ** 2, 0.0)
    return _FLOOR * xp.sqrt(touched.reshape(-1, root.shape[-1]).sum(axis=0)) / sizes


def unknown_sizes(problem: Objective, values: np.ndarray) -> np.ndarray:
    """An estimate on the linear scale may be near zero by chance; its start then gives a size."""
    starts = np.abs(list(problem.values.values()))
    least = np.where(problem.packed.box.is_log, 0, 1e-6 * np.where(starts > 0, starts, 1))
    return _sizes(np.where(values == 0, starts, np.maximum(np.abs(values), least)))


def measured_noise(
    known: Sequence[str], times: int, sigma: Any, noise: Any, outputs: Any
) -> dict[str, OutputNoise]:
    """The noise of each measured output: those in `outputs`, or else in a dict, or else all."""
    names = known if outputs is None else [known[i] for i in chosen_names("output", outputs, known)]
    by_name = isinstance(sigma if noise is None else noise, Mapping)
    noises = read_noise(sigma, noise, known if by_name else names, times)
    if outputs is not None and (lacking := [name for name in names if name not in noises]):
        raise InputError(f"{listing(lacking)} is among the outputs, but has no noise level.")
    return {name: noises[name] for name in names if name in noises}


def _sizes(values: Any) -> Any:
    xp = array_module(values)
    return xp.where(values == 0, 1.0, xp.abs(values))


def _without(nuisance: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Take out the information that goes into estimating the noise levels."""
    if not nuisance.size:
        return root
    columns, matrix = nuisance.reshape(-1, nuisance.shape[-1]), root.reshape(-1, root.shape[-1])
    # No two levels share a measurement, so their columns are orthogonal.
    lengths = np.sum(columns**2, axis=0)
    return root - nuisance @ (columns.T @ matrix / np.where(lengths > 0, lengths, 1)[:, None])


def _inflation(problem: Objective, rows: Rows) -> np.ndarray:
    measured = problem.measurements
    if not measured.levels:
        return np.ones(len(measured))
    freedom = len(measured) - int(rows.spectrum().rank)
    if freedom <= 0:
        raise InputError(
            "With no more values than parameters, the noise level is unknown. Pass `sigma=`."
        )
    normal = [i for i, v in enumerate(measured.levels) if isinstance(v.distribution, Gaussian)]
    return np.where(np.isin(measured.level, normal), np.sqrt(len(measured) / freedom), 1.0)


def _of_sensitivities(sens: Sensitivities, sigma: Any, noise: Any, outputs: Any) -> Rows:
    if np.ndim(sens.times) != 1:
        raise InputError(
            "These sensitivities hold a batch. Map the analysis over it with jax.vmap."
        )
    assumed = sigma is None and noise is None
    sigma = 1.0 if assumed else sigma
    noises = measured_noise(sens.outputs, len(sens.times), sigma, noise, outputs)
    xp, columns = array_module(sens, noises), np.array([sens.outputs.index(n) for n in noises])
    values, means = xp.asarray(sens.values)[:, columns], xp.asarray(sens.predictions)[:, columns]
    weights = [_weights(xp, means[:, i], each) for i, each in enumerate(noises.values())]
    weights = xp.stack(weights, axis=1)
    if xp is np and not (np.isfinite(weights).all() and np.isfinite(values).all()):
        raise _undefined(sens, weights, means, list(noises))
    weights = xp.where(xp.asarray(sens.status) == 0, weights, xp.nan)
    root = (weights[..., None] * values[:, :, None, :]).reshape(means.size, -1, values.shape[-1])
    parameter_values = xp.asarray(sens.parameter_values)
    sizes = _sizes(parameter_values)
    note = "No noise level was given, so sigma is 1. Errors grow in proportion to it."
    return Rows(
        root=root,
        floors=error_floors(root, (weights * means[..., None]).reshape(root.shape[:2]), sizes),
        resolution=10 * xp.asarray(sens.rtol),
        parameters=sens.parameters,
        values=parameter_values,
        sizes=sizes,
        times=xp.repeat(xp.asarray(sens.times), len(noises)),
        output=np.tile(np.arange(len(noises)), len(sens.times)),
        outputs=tuple(noises),
        experiment=np.zeros(means.size, dtype=int),
        experiments=("",),
        noise=describe_noise(noises),
        warnings=(note,) if assumed else (),
    )


def _weights(xp: Any, means: Any, noise: OutputNoise) -> Any:
    level = xp.broadcast_to(noise.level, means.shape)
    measured = xp.isfinite(level)
    level = xp.where(measured, xp.where(level > 0, level, xp.nan), 1.0)
    if noise.distribution is None:
        weights = 1 / level[:, None]
    else:
        weights = xp.asarray(mean_factors(noise.distribution, means, level))
    # One sigma of NaN is a fault, where one in an array is a gap.
    return xp.where(measured[:, None], weights, 0.0 if np.ndim(noise.level) else xp.nan)


def _undefined(sens: Sensitivities, weights: Any, means: Any, names: list[str]) -> InputError:
    if not np.isfinite(sens.values).all():
        return InputError("These sensitivities come from a solve that failed: see their `status`.")
    row, column = np.argwhere(~np.isfinite(weights).all(axis=-1))[0]
    return InputError(
        f"{names[column]!r} is {means[row, column]:g} at time {np.asarray(sens.times)[row]:g}, "
        "where its noise model is not defined. Leave that time out, or choose other noise."
    )
