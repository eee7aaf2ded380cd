"""Starting points, on the search scale."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import InputError, listing, require_count
from .._problem.objective import Objective
from .._problem.overrides import unknown_vectors


def starting_points(problem: Objective, starts: Any, seed: int) -> np.ndarray:
    """One row for each start that the `starts` argument of a verb asks for."""
    if starts is None:
        return _given(problem, [{}], "The model's value")
    if hasattr(starts, "to_dict") and hasattr(starts, "columns"):
        starts = starts.to_dict("records")
    if isinstance(starts, Mapping):
        starts = [starts]
    if isinstance(starts, Sequence) and starts and all(isinstance(s, Mapping) for s in starts):
        return _given(problem, starts, "The start")
    if isinstance(starts, int | np.integer):
        return _drawn(problem, require_count("starts", starts), require_count("seed", seed, 0))
    raise InputError(
        'starts must be a number of random starts, or a list of dicts such as [{"k": 0.5}]; got '
        f"{starts!r}."
    )


def latin_hypercube(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Points in the unit cube, with one in each of `count` equal slices along every axis."""
    rng = np.random.default_rng(seed)
    slices = rng.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return (slices + rng.random((count, dimensions))) / count


def _drawn(problem: Objective, count: int, seed: int) -> np.ndarray:
    box, unknowns = problem.packed.box, problem.unknowns
    ruled = np.array([unknown.start_quantile is not None for unknown in unknowns])
    unbounded = ~np.isfinite(box.upper - box.lower) & ~ruled
    if unbounded.any():
        names = [name for name, lacking in zip(problem.parameters, unbounded) if lacking]
        raise InputError(
            f"Random starts are drawn between bounds, but {listing(names)} lacks finite ones. Give "
            f"them, as in estimate={{{names[0]!r}: (0.01, 10)}}, or pass starts as a list of dicts."
        )
    shares = latin_hypercube(count, len(unknowns), seed)
    values = np.ones_like(shares)
    for index, unknown in enumerate(unknowns):
        if unknown.start_quantile is not None:
            values[:, index] = unknown.start_quantile(shares[:, index])
    lower, upper = np.where(ruled, 0, box.lower), np.where(ruled, 0, box.upper)
    points = np.where(ruled, box.to_search(values), lower + shares * (upper - lower))
    return np.clip(points, box.lower, box.upper)


def _given(problem: Objective, starts: Sequence[Mapping[str, Any]], subject: str) -> np.ndarray:
    values, box = unknown_vectors(problem, starts), problem.packed.box
    lower, upper = np.array(list(problem.bounds.values())).T
    if problem.published:
        nominal = values == np.array(list(problem.values.values()))
        values = np.where(nominal, np.clip(values, lower, upper), values)
    usable = (values >= lower) & (values <= upper) & np.isfinite(box.to_search(values))
    if not usable.all():
        row, column = np.argwhere(~usable)[0]
        name = problem.parameters[column]
        subject = subject if starts[row] else "The model's value"
        raise InputError(
            f"{subject} {name} = {values[row, column]:g} lies outside its bounds, "
            f"({lower[column]:g}, {upper[column]:g}). Change it, widen the bounds, or draw random "
            "starts with `starts=32`."
        )
    return np.clip(box.to_search(values), box.lower, box.upper)
