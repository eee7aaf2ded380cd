"""What the data say before any fitting: how to weight them, and a first guess of the states."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._problem.likelihood import Signals
from ..._problem.packed import PackedProblem
from .mesh import Leaf, Mesh
from .traits import ModelTraits

SIGNAL_TO_NOISE = 10.0
"""An output's spread over the noise that is assumed for it, until residuals tell better."""


class DataSummary(NamedTuple):
    weights: Float[Leaf, "experiments rows"]
    """For least squares in which all outputs count alike. Zero where there is no value."""
    precisions: Float[Leaf, "experiments rows"]
    """The noise model's own weights, at a noise level of 1."""
    has_level: Bool[Leaf, "experiments rows"]
    """Whether that weight falls with the square of the noise level."""
    floors: Float[Leaf, "experiments rows"]
    """Below these predictions a parabola continues the likelihood, which may not be defined."""
    levels: Float[Leaf, " levels"]
    predecessors: Int[Leaf, "experiments rows"]
    """The row with the previous value of the same output, or -1."""
    gaps: Leaf
    """The most gaps between data in one experiment."""
    guess: Float[Leaf, "experiments nodes states"]
    """NaN for a state that is not measured."""
    measured_starts: Float[Leaf, " unknowns"]
    """On the search scale, the start of an initial value that is measured; else NaN."""
    hidden: Bool[Leaf, " states"]
    positive: Bool[Leaf, " states"]
    spread: Leaf
    """A size for a state of which nothing is known."""

    def above_floors(self, signals: Signals) -> Signals:
        raised = jnp.maximum(signals[..., :1], self.floors[..., None])
        return jnp.concatenate([raised, signals[..., 1:]], axis=-1)

    def state_sizes(self, nodes: Array) -> Array:
        """How much each state varies. One that has not moved yet is judged by its value."""
        spread, size = jnp.std(nodes, axis=(0, 1)), jnp.sqrt(jnp.mean(nodes**2, axis=(0, 1)))
        sizes = jnp.where(spread > 1e-9 * size, jnp.maximum(spread, 0.02 * size), size)
        return jnp.where(sizes > 0, sizes, self.spread)

    def likelihood_scale(self, scales: Array) -> Array:
        """The mean ratio of the likelihood's weights, at these noise levels, to `weights`."""
        present = self.weights > 0
        precisions = self.precisions / jnp.where(self.has_level & present, scales, 1) ** 2
        return jnp.sum(precisions / jnp.where(present, self.weights, 1)) / jnp.sum(present)


def summarise_data(packed: PackedProblem, traits: ModelTraits, mesh: Mesh) -> DataSummary:
    likelihood, experiments = packed.likelihood, packed.experiments
    present, observed = np.asarray(likelihood.present), np.asarray(likelihood.observed)
    output = np.where(present, experiments.output[..., 0], -1)
    slopes, spreads, floors = (np.ones(present.shape) for _ in range(3))
    for index in np.unique(output[present]):
        for kind in np.unique(likelihood.kind[output == index]):
            own = (output == index) & (likelihood.kind == kind)
            noise = likelihood.distributions[kind]
            stabilised, slopes[own], floors[own] = noise.stabilised(observed[own])
            spreads[own] = _spread(stabilised, slopes[own] * observed[own])
    has_level = np.array([noise.is_location_scale for noise in likelihood.distributions])
    guess = _interpolated(packed, traits, output, mesh)
    seen = np.where(np.isnan(guess), 0, guess)
    # Noise makes some values of a positive state negative, but not by half of the largest.
    crosses = seen.min(axis=(0, 1)) < -0.5 * seen.max(axis=(0, 1))
    sizes = spreads[present] / slopes[present]
    return DataSummary(
        weights=np.where(present, (SIGNAL_TO_NOISE * slopes / spreads) ** 2, 0),
        precisions=np.where(present, slopes**2, 0),
        has_level=has_level[likelihood.kind],
        floors=np.where(present, floors, -np.inf),
        levels=likelihood.assumed_levels(spreads / SIGNAL_TO_NOISE, 1 / SIGNAL_TO_NOISE),
        predecessors=_predecessors(output, np.asarray(experiments.point)),
        gaps=np.asarray(1.0 + np.max(np.sum(np.diff(experiments.times, axis=1) > 0, axis=1))),
        guess=guess,
        measured_starts=_measured_starts(packed, traits, guess),
        hidden=np.asarray(np.isnan(guess).all(axis=(0, 1))),
        positive=traits.positive & ~crosses,
        spread=np.asarray(np.exp(np.mean(np.log(sizes)))),
    )


def _spread(stabilised: np.ndarray, sizes: np.ndarray) -> float:
    """The standard deviation; or, of an output that hardly moves, a share of its size."""
    deviation = np.std(stabilised, ddof=1) if stabilised.size > 1 else 0
    size = np.sqrt(np.mean(sizes**2))
    return float(deviation if deviation > 1e-6 * size else 0.1 * size or 1)


def _interpolated(
    packed: PackedProblem, traits: ModelTraits, output: np.ndarray, mesh: Mesh
) -> np.ndarray:
    """The measured states at the nodes, along straight lines between the means of replicates."""
    experiments, observed, node_times = (
        packed.experiments,
        packed.likelihood.observed,
        mesh.node_times,
    )
    times = experiments.times[np.arange(len(output))[:, None], experiments.point]
    times = times - experiments.t0[:, None]
    guess = np.full((*node_times.shape, traits.positive.size), np.nan)
    state = np.where(output >= 0, traits.shown_state[output], -1)
    for experiment, own in enumerate(state):
        for index in np.unique(own[own >= 0]):
            at, which = np.unique(times[experiment, own == index], return_inverse=True)
            means = np.bincount(which, observed[experiment, own == index]) / np.bincount(which)
            guess[experiment, :, index] = np.interp(node_times[experiment], at, means)
    return guess


def _measured_starts(packed: PackedProblem, traits: ModelTraits, guess: np.ndarray) -> np.ndarray:
    usable = (traits.initial_unknown >= 0) & ~np.isnan(guess[:, 0])
    index, count = traits.initial_unknown[usable], packed.box.is_log.size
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
