"""The mean of the data, as the simplest model that a fit should do as well as."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import rows_of
from .._compiler import UNOPTIMISED
from .._dynamics import calls
from .._problem.likelihood import Likelihood, Signals
from .._problem.packed import PackedProblem
from .._problem.patches import Patch, patched

_LEAST_VALUES = 3
"""For each output, on average. The means of fewer values are nearly the data themselves."""
_CONSTANT = 1e-12
"""Data that vary by less than this share are fitted perfectly by their mean."""
_LEVEL = 0.95
"""How often a right model stays within `chance_margin`, at least."""
_CELLS_IN_A_BLOCK, _LARGEST_BLOCK = 20_000, 64


def nll_of_means(packed: PackedProblem, signals: Signals) -> float:
    """The negative log-likelihood if each output were its mean; NaN if that is no fair rival.

    A noise level that is an output of the model is taken from `signals`.
    """
    return float(_compiled(packed.likelihood, _by_output(packed), signals))


def nll_of_means_by_patch(packed: PackedProblem, patches: Patch, count: int) -> np.ndarray:
    """The same for many variants, of a problem in which no noise level is an output.

    This is so little work that the batch runner would take longer to hand it out.
    """
    block = int(np.clip(_CELLS_IN_A_BLOCK // packed.likelihood.present.size, 1, _LARGEST_BLOCK))
    found = []
    for first in range(0, count, block):
        # The last block is filled up with repeats, so that one compiled program serves all.
        own = patched(packed, rows_of(patches, np.arange(first, first + block) % count))
        stacked = jax.tree.map(
            lambda leaf, like: np.broadcast_to(leaf, (block, *like.shape)),
            (own.likelihood, _by_output(own)),
            (packed.likelihood, _by_output(packed)),
        )
        found.append(_compiled_for_many(*stacked, None))
    return np.concatenate(jax.device_get(found))[:count]


def _nll_of_means(likelihood: Likelihood, own: Array, signals: Signals | None) -> Array:
    weights = jnp.where(own, 1 / likelihood.known_scale[None] ** 2, 0)
    observed = jnp.where(likelihood.present, likelihood.observed, 1)
    totals = jnp.sum(weights, axis=(1, 2))
    means = jnp.sum(weights * observed[None], axis=(1, 2)) / jnp.where(totals > 0, totals, 1)
    predicted = jnp.sum(jnp.where(own, means[:, None, None], 0), axis=0)
    predicted = jnp.where(likelihood.present, predicted, 1)
    signals = predicted[..., None] if signals is None else signals
    signals = jnp.concatenate([predicted[..., None], signals[..., 1:]], axis=-1)

    fair = jnp.sum(likelihood.present) >= _LEAST_VALUES * jnp.sum(totals > 0)
    varies = jnp.abs(observed - predicted) > _CONSTANT * jnp.abs(predicted)
    fair &= jnp.any(varies)
    for index in range(len(likelihood.levels)):  # A level of zero would beat any model.
        fair &= jnp.any(varies & likelihood.uses_level(index))
    return jnp.where(fair, likelihood.nll(signals, likelihood.best_levels(signals)), jnp.nan)


_compiled = jax.jit(_nll_of_means, compiler_options=UNOPTIMISED)
_compiled_for_many = jax.jit(jax.vmap(_nll_of_means))


def chance_margin(packed: PackedProblem) -> float:
    """How far the means' likelihood may exceed that of a right model by chance.

    If the data are all noise, the means gain up to half a χ² with a degree of freedom for each. That
    shrinks with the share of the data's variance that is noise, which shows in the differences
    between neighbours in time (von Neumann's ratio).
    """
    from scipy.special import chdtri

    observed, points = np.asarray(packed.likelihood.observed), np.asarray(packed.experiments.point)
    shares = []
    for own in _by_output(packed):
        experiments, rows = np.nonzero(own)
        series = observed[own][np.lexsort((points[experiments, rows], experiments))]
        if series.size > 1 and series.var() > 0:
            shares.append(min(0.5 * np.mean(np.diff(series) ** 2) / series.var(), 1))
    return float(0.5 * chdtri(len(shares), 1 - _LEVEL) * np.mean(shares)) if shares else 0.0


def _by_output(packed: PackedProblem) -> np.ndarray:
    """By output, experiment and row, which cells measure that output. Leading axes are kept."""
    outputs = np.arange(len(calls.output_names(packed.layout)))[:, None, None]
    measured = np.asarray(packed.experiments.output)[..., None, :, :, 0] == outputs
    return np.asarray(packed.likelihood.present)[..., None, :, :] & measured
