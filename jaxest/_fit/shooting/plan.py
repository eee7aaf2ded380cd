"""What the data say before any fitting: how to weight them, and a first guess of the states."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._problem.distributions import Distribution, LocationScale
from ..._problem.likelihood import Grid
from ..._problem.packed import PackedProblem
from .survey import Survey

SHARPNESS = 10.0
"""An output's spread over the noise that is assumed for it, until residuals tell better."""


class Plan(NamedTuple):
    weights: Grid
    """For least squares in which all outputs count alike. Zero where there is no value."""
    precisions: Grid
    """The noise model's own weights, at a noise level of 1."""
    has_level: Bool[Array, "experiments rows"]
    """Whether that weight falls with the square of the noise level."""
    floors: Grid
    """Below these predictions a parabola continues the likelihood, which may not be defined."""
    levels: Float[Array, " levels"]
    predecessors: Int[Array, "experiments rows"]
    """The row with the previous value of the same output, or -1."""
    gaps: Any
    """The most gaps between data in one experiment."""
    guess: Float[Array, "experiments nodes states"]
    """NaN for a state that is not measured."""
    pinned: Float[Array, " unknowns"]
    """On the search scale, the start of an initial value that is measured; else NaN."""
    hidden: Bool[Array, " states"]
    positive: Bool[Array, " states"]
    spread: Any
    """A size for a state of which nothing is known."""


def make_plan(packed: Any, found: Survey, node_times: np.ndarray) -> Plan:
    likelihood, experiments = packed.likelihood, packed.experiments
    present, observed = likelihood.present, likelihood.observed
    output = np.where(present, experiments.output[..., 0], -1)
    times = np.take_along_axis(experiments.times, experiments.point, 1) - experiments.t0[:, None]
    slopes, spreads, floors = (np.ones(present.shape) for _ in range(3))
    for index in np.unique(output[present]):
        for kind in np.unique(likelihood.kind[output == index]):
            own = (output == index) & (likelihood.kind == kind)
            steady, slopes[own], floors[own] = _steadied(
                likelihood.distributions[kind], observed[own]
            )
            spreads[own] = _spread(steady, slopes[own] * observed[own])
    has_level = np.array([isinstance(d, LocationScale) for d in likelihood.distributions])
    guess = _interpolated(
        found.shown_state, output, times, observed, node_times, found.positive.size
    )
    seen = np.where(np.isnan(guess), 0, guess)
    crosses = seen.min(axis=(0, 1)) < -0.5 * seen.max(axis=(0, 1))
    sizes = spreads[present] / slopes[present]
    arrays: list[Any] = [
        np.where(present, (SHARPNESS * slopes / spreads) ** 2, 0),
        np.where(present, slopes**2, 0),
        has_level[likelihood.kind],
        np.where(present, floors, -np.inf),
        _levels(likelihood, spreads),
        _predecessors(output, experiments.point),
        np.asarray(1.0 + np.max(np.sum(np.diff(experiments.times, axis=1) > 0, axis=1))),
        guess,
        _pinned(packed, found, guess),
        np.isnan(guess).all(axis=(0, 1)),
        found.positive & ~crosses,
        np.exp(np.mean(np.log(sizes))),
    ]
    return Plan(*map(np.asarray, arrays))  # pyright: ignore[reportArgumentType]


def _steadied(distribution: Distribution, y: np.ndarray) -> tuple[np.ndarray, Any, Any]:
    """The values on a scale where their noise is even, that scale's slope, and the floors."""
    floors = np.where(y > 0, 1e-3 * y, 1e-4)
    if not isinstance(distribution, LocationScale):
        return 2 * np.sqrt(y + 1), 1 / np.sqrt(y + 1), floors
    if distribution.transform == "sqrt":
        least = 1e-3 * np.max(y) or 1.0
        return np.sqrt(y), 0.5 / np.sqrt(np.maximum(y, least)), floors
    if distribution.transform == "identity" and not distribution.proportional:
        return y, 1.0, -np.inf
    size = np.where(y != 0, np.abs(y), np.min(np.abs(y[y != 0]), initial=1))
    base = np.log(10) if distribution.transform == "log10" else 1
    return np.log(size) / base, 1 / (base * size), floors if np.all(y > 0) else -np.inf


def _spread(steady: np.ndarray, sizes: np.ndarray) -> float:
    """The standard deviation; or, of an output that hardly moves, a share of its size."""
    deviation = np.std(steady, ddof=1) if steady.size > 1 else 0
    size = np.sqrt(np.mean(sizes**2))
    return float(deviation if deviation > 1e-6 * size else 0.1 * size or 1)


def _levels(likelihood: Any, spreads: np.ndarray) -> np.ndarray:
    levels = np.full(len(likelihood.levels), 1 / SHARPNESS)
    for index, level in enumerate(likelihood.levels):
        own = likelihood.present & (likelihood.level == index)
        if isinstance(level.distribution, LocationScale) and own.any():
            levels[index] *= np.sqrt(np.mean((spreads / likelihood.known_scale)[own] ** 2))
    return levels


def _interpolated(
    shown: np.ndarray, output: Any, times: Any, observed: Any, node_times: Any, states: int
) -> np.ndarray:
    guess = np.full((*node_times.shape, states), np.nan)
    state = np.where(output >= 0, shown[output], -1)
    for experiment, own in enumerate(state):
        for index in np.unique(own[own >= 0]):
            at, which = np.unique(times[experiment, own == index], return_inverse=True)
            means = np.bincount(which, observed[experiment, own == index]) / np.bincount(which)
            guess[experiment, :, index] = np.interp(node_times[experiment], at, means)
    return guess


def _pinned(packed: PackedProblem, found: Survey, guess: Any) -> np.ndarray:
    usable = (found.initial_unknown >= 0) & ~np.isnan(guess[:, 0])
    index, count = found.initial_unknown[usable], packed.box.is_log.size
    with np.errstate(invalid="ignore"):
        means = np.bincount(index, guess[:, 0][usable], count) / np.bincount(index, None, count)
    x = packed.box.to_search(means)
    return np.where(np.isfinite(x), np.clip(x, packed.box.lower, packed.box.upper), np.nan)


def _predecessors(output: np.ndarray, point: np.ndarray) -> np.ndarray:
    order = np.lexsort((point, output), axis=1)
    ordered = np.take_along_axis(output, order, 1)
    follows = (ordered == np.roll(ordered, 1, axis=1)) & (np.arange(order.shape[1]) > 0)
    rows = np.empty_like(order)
    np.put_along_axis(rows, order, np.where(follows, np.roll(order, 1, axis=1), -1), 1)
    return rows
