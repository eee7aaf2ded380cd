"""Measurements that have not been made: planned ones, and simulated ones as patches of a problem."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Numbers
from .._dynamics import calls
from .._model.base import Model
from .._model.layout import layout_and_arrays
from .columns import NoiseModels
from .data import Data
from .evaluate import Evaluation
from .known_noise import Sigma, read_noise
from .objective import Objective
from .patches import Patch, patch
from .problem import Problem
from .unknowns import Estimate


def planned_problem(
    model: Model,
    times: Numbers,
    *,
    estimate: Estimate | None,
    sigma: Sigma | None,
    noise: NoiseModels | None,
    outputs: str | Sequence[str] | None,
    t0: float | None,
    by_time: bool = True,
) -> Problem:
    """Its noise levels are known, and may differ `by_time`. Its values are placeholders."""
    names, count = calls.output_names(layout_and_arrays(model)[0]), np.asarray(times).size
    values, models = {}, {}
    for name, known in read_noise(sigma, noise, names, count if by_time else 1, outputs).items():
        values[name], models[name] = known.planned(count)
    return Problem(model, Data(times, values), estimate=estimate, noise=models, t0=t0)


def simulate_values(
    objective: Objective, evaluation: Evaluation, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Rows of simulated measurements, from the predictions and noise levels of an evaluation.

    No value is censored here; see `with_detection_limits`.
    """
    scales = np.tile(objective.scales(evaluation), (count, 1))
    return objective.measurements.sample(rng, objective.means(evaluation), scales)


def with_observed(objective: Objective, values: np.ndarray) -> Patch:
    """Patches that put each row of `values`, in the order of the measurements, in place of the data."""
    grids = objective.to_grid(values, 1.0)
    return patch(objective.packed, lambda packed: packed.likelihood.observed, grids)


def with_detection_limits(objective: Objective, values: np.ndarray) -> Patch:
    """As `with_observed`, but censored as the data were.

    A censored value keeps its own limit. Any other takes the loosest limit seen for its output.
    """
    measured = objective.measurements
    if not measured.censored.any():
        return with_observed(objective, values)
    censored = np.zeros_like(values)
    for side in (-1, 1):
        limits = np.where(measured.censored == side, side * measured.value, -np.inf)
        loosest = np.full(measured.output.max() + 1, -np.inf)
        np.maximum.at(loosest, measured.output, limits)
        limits = np.where(measured.censored == side, limits, loosest[measured.output])
        beyond = np.isfinite(limits) & (side * values > limits)
        values, censored = np.where(beyond, side * limits, values), np.where(beyond, side, censored)
    grids = objective.to_grid(censored, 0.0)
    flags = patch(objective.packed, lambda packed: packed.likelihood.censored, grids)
    return with_observed(objective, values) | flags
