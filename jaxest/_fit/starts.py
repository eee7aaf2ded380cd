"""Starting points, on the search scale."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from .._arrays import Numbers
from .._errors import InputError, listing, require_count
from .._problem.objective import Objective
from .._problem.overrides import unknown_vectors
from .._problem.unknowns import Box

if TYPE_CHECKING:
    import pandas as pd

_Point: TypeAlias = Mapping[str, Numbers]
Starts: TypeAlias = "int | Literal['auto'] | _Point | Sequence[_Point] | pd.DataFrame | None"
"""What `starts=` takes: a number of random starts, or the points themselves. `fit` takes "auto"."""

_SCATTER_DECADES = (1.0, 4.0)
_SHARE_FLIPPED, _SHARE_KEPT = 0.2, 0.25


def starting_points(objective: Objective, starts: Starts, seed: int) -> np.ndarray:
    """One row for each start that the `starts` argument of a verb asks for."""
    if is_auto(starts):
        raise InputError('Only `fit` takes starts="auto". Give a number of random starts here.')
    if starts is None:
        return _given(objective, [{}], "The model's value")
    if hasattr(starts, "columns") and (to_dict := getattr(starts, "to_dict", None)):
        starts = to_dict("records")
    if isinstance(starts, Mapping):
        starts = [starts]
    if isinstance(starts, Sequence) and starts:
        points = [point for point in starts if isinstance(point, Mapping)]
        if len(points) == len(starts):
            return _given(objective, points, "The start")
    if isinstance(starts, int | np.integer):
        return _drawn(objective, require_count("starts", starts), require_count("seed", seed, 0))
    raise InputError(
        'starts must be a number of random starts, or a list of dicts such as [{"k": 0.5}]; got '
        f"{starts!r}."
    )


def is_auto(starts: Starts) -> bool:
    return isinstance(starts, str) and starts == "auto"


def used_seed(starts: Starts, seed: int) -> int | None:
    """The seed, if it decides anything."""
    return int(seed) if isinstance(starts, int | np.integer) or is_auto(starts) else None


def latin_hypercube(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Points in the unit cube, with one in each of `count` equal slices along every axis."""
    rng = np.random.default_rng(seed)
    slices = rng.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return (slices + rng.random((count, dimensions))) / count


def scattered_points(box: Box, origin: np.ndarray, count: int) -> np.ndarray:
    """Points about a poor start, on the search scale, for which no bounds are needed.

    A poor start is mostly wrong in the order of magnitude of some parameters, and now and then in
    a sign. So each point multiplies most coordinates by random powers of ten, the later points by
    larger ones. Every other point is anywhere between the bounds, for coordinates that have them.
    """
    shape, rng = (count, origin.size), np.random.default_rng(0)
    shares = latin_hypercube(*shape, seed=0)
    decades = np.linspace(*_SCATTER_DECADES, count)[:, None] * (2 * shares - 1)
    flipped = rng.random(shape) < np.where(origin == 0, 0.5, _SHARE_FLIPPED)
    scaled = np.where(origin == 0, 1, origin) * 10**decades * np.where(flipped, -1, 1)
    points = np.where(box.is_log, origin + np.log(10) * decades, scaled)
    points = np.where(rng.random(shape) < _SHARE_KEPT, origin, points)
    bounded = np.isfinite(box.upper - box.lower)
    lower, upper = np.where(bounded, box.lower, 0), np.where(bounded, box.upper, 0)
    inside = (points >= box.lower) & (points <= box.upper)
    anywhere = bounded & (~inside | (np.arange(count) % 2 == 1)[:, None])
    return np.where(anywhere, lower + shares * (upper - lower), np.where(inside, points, origin))


def _drawn(objective: Objective, count: int, seed: int) -> np.ndarray:
    box, unknowns = objective.packed.box, objective.unknowns
    by_quantile = np.array([unknown.start_quantile is not None for unknown in unknowns])
    unbounded = ~np.isfinite(box.upper - box.lower) & ~by_quantile
    if unbounded.any():
        names = [name for name, lacking in zip(objective.parameters, unbounded) if lacking]
        raise InputError(
            f"Random starts are drawn between bounds, but {listing(names)} lacks finite ones. Give "
            f"them, as in estimate={{{names[0]!r}: (0.01, 10)}}, or pass starts as a list of dicts."
        )
    shares = latin_hypercube(count, len(unknowns), seed)
    values = np.ones_like(shares)
    for index, unknown in enumerate(unknowns):
        if unknown.start_quantile is not None:
            values[:, index] = unknown.start_quantile(shares[:, index])
    lower, upper = np.where(by_quantile, 0, box.lower), np.where(by_quantile, 0, box.upper)
    points = np.where(by_quantile, box.to_search(values), lower + shares * (upper - lower))
    return np.clip(points, box.lower, box.upper)


def _given(
    objective: Objective, starts: Sequence[Mapping[str, Numbers]], subject: str
) -> np.ndarray:
    values, box = unknown_vectors(objective, starts), objective.packed.box
    lower, upper = np.array(list(objective.bounds.values())).T
    if objective.published:  # Published problems may have nominal values outside their bounds.
        nominal = values == objective.nominal
        values = np.where(nominal, np.clip(values, lower, upper), values)
    usable = (values >= lower) & (values <= upper) & np.isfinite(box.to_search(values))
    if not usable.all():
        row, column = np.argwhere(~usable)[0]
        name = objective.parameters[column]
        subject = subject if starts[row] else "The model's value"
        raise InputError(
            f"{subject} {name} = {values[row, column]:g} lies outside its bounds, "
            f"({lower[column]:g}, {upper[column]:g}). Change it, widen the bounds, or draw random "
            "starts with `starts=32`."
        )
    return np.clip(box.to_search(values), box.lower, box.upper)
