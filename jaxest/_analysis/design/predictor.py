"""What a new measurement of each output would tell, at any time and for each parameter draw."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._batch import Batch
from ..._dynamics import calls
from ..._errors import SolveError
from ..._fit.evaluations import predict_many
from ..._integrate.status import failure_message
from ..._problem.evaluate import tightened
from ..._problem.likelihood import Likelihood
from ..._problem.objective import Objective
from ..._problem.overrides import override
from ..._problem.packed import PackedProblem
from ..._problem.patches import patch
from .setup import DesignSetup, Draw
from .space import DesignSpace

# The number of times is rounded up to a multiple of this, so that designs share compiled code.
_ROUND_SHAPE = 128


class CandidatePredictions(NamedTuple):
    """Predictions in which an increment is cumulative.

    They hold one more time than was asked for, at position -1, where the first increment starts.
    """

    signals: Float[np.ndarray, "draws times outputs signals"]
    jacobian: Float[np.ndarray, "draws times outputs signals parameters"]


class CandidatePredictor:
    """The design's experiment, measured at times that can be changed without compiling again."""

    def __init__(self, setup: DesignSetup, space: DesignSpace, draws: Sequence[Draw], batch: Batch):
        # It is asked for the whole grid, or for a design with two neighbours of each time.
        most = max(space.grid.size, 3 * space.count) + 1
        self._capacity = _ROUND_SHAPE * math.ceil(most / _ROUND_SHAPE)
        self._draws, self._batch, self._t0 = draws, batch, setup.source.experiment.t0
        objective = _at_whole_steps(setup, self._capacity)
        self._packed = tightened(objective.packed)
        self._values, self._patches = _values_and_patches(objective, draws)
        experiments = jax.device_get(self._packed.experiments)
        self._steps = np.round(experiments.times - self._t0).astype(int)
        self._selection = (experiments.unknowns[0][:, None] == setup.columns).astype(float)
        # A signal that a measurement lacks has output -1, which picks the blank name.
        counts = np.isin([*objective.output_names, ""], calls.increment_names(objective.model))
        self._cumulative = counts[experiments.output[0, : len(setup.templates)]]
        self.increments = np.asarray(self._cumulative.any(axis=1))
        """Which outputs count from the time before."""
        self._origin = (
            space.existing.max(initial=self._t0) if self.increments.any() else space.grid[0]
        )

    def predict(self, times: np.ndarray) -> CandidatePredictions:
        """The times may come in any order."""
        distinct, position = np.unique(np.append(times, self._origin), return_inverse=True)
        padded = np.pad(distinct, (0, self._capacity - distinct.size), mode="edge")
        solved_times = np.append(self._t0, padded)[self._steps]
        packed = eqx.tree_at(lambda packed: packed.experiments.times, self._packed, solved_times)
        found = predict_many(
            packed, self._values, self._batch, patches=self._patches, jacobian=True
        )
        for draw, status, reached in zip(self._draws, found.outcome.status, found.outcome.reached):
            if status[0]:
                where = "".join(f"With {name} = {value}: " for name, value in draw.items())
                raise SolveError(where + failure_message(int(status[0]), float(reached[0])))

        def accumulated(rows: np.ndarray) -> np.ndarray:
            rows = rows.reshape(len(rows), self._capacity, *self._cumulative.shape, -1)
            rows = rows[:, : distinct.size]
            return np.where(self._cumulative[..., None], rows.cumsum(axis=1), rows)[:, position]

        signals, jacobian = (accumulated(np.asarray(rows)) for rows in found[:2])
        return CandidatePredictions(signals[..., 0], jacobian @ self._selection)

    def weighted(
        self, predictions: CandidatePredictions, now: np.ndarray, before: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the information's root, and the predictions weighted alike.

        Both are by draw, time, output and factor. They are for measurements at the positions `now`,
        whose increments count from the positions `before`.
        """
        signals, jacobian = predictions
        signals = signals[:, now] - self._cumulative * signals[:, before]
        jacobian = jacobian[:, now] - self._cumulative[..., None] * jacobian[:, before]
        padded = np.pad(signals, [(0, 0), (0, self._capacity - now.size), (0, 0), (0, 0)], "edge")
        factors = np.asarray(_fisher_factors(self._packed.likelihood, padded))[:, : now.size]
        return factors @ jacobian, (factors @ signals[..., None])[..., 0]


def _at_whole_steps(setup: DesignSetup, count: int) -> Objective:
    """The experiment alone, measured at `count` whole steps after t0 that stand in for the times."""
    templates, own = setup.templates, setup.source.experiment
    rows = np.tile(np.arange(len(templates)), count)
    measurements = dataclasses.replace(
        templates.select(rows),
        experiment=np.zeros(rows.size, dtype=int),
        time=own.t0 + np.repeat(np.arange(1.0, count + 1), len(templates)),
        value=np.ones(rows.size),
        censored=np.zeros(rows.size),
    )
    alone = [dataclasses.replace(own, schedule=())]
    return dataclasses.replace(
        setup.objective, experiments=alone, measurements=measurements, terms=()
    )


def _values_and_patches(
    objective: Objective, draws: Sequence[Draw]
) -> tuple[np.ndarray, dict[int, np.ndarray] | None]:
    """Each draw's unknowns, and the constants that it changes."""

    def constants(packed: PackedProblem) -> tuple[Sequence[Array], Array, Array]:
        experiments = packed.experiments
        return packed.arrays, experiments.assignment.constants, experiments.overrides.constants

    found = [override(objective, objective.packed, draw) for draw in draws]
    values = np.array([each.values for each in found])
    if all(each.packed is objective.packed for each in found):
        return values, None
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(constants(f.packed) for f in found))
    return values, patch(objective.packed, constants, stacked)


@eqx.filter_jit
def _fisher_factors(
    likelihood: Likelihood, signals: Float[np.ndarray, "draws times outputs signals"]
) -> Float[Array, "draws times outputs factors signals"]:
    """A prediction that its noise model cannot have tells nothing, so its factors are zero."""

    def of_draw(signals: Array) -> Array:
        cells, no_levels = signals.reshape(1, -1, signals.shape[-1]), jnp.zeros(0)
        factors = likelihood.fisher_factors(cells, no_levels)[0]
        possible = ~jnp.isnan(likelihood.pointwise(cells, no_levels))
        possible &= jnp.isfinite(factors).all(axis=(-2, -1))
        factors = jnp.where(possible[..., None, None], factors, 0.0)
        return factors.reshape(*signals.shape[:2], *factors.shape[2:])

    return jax.vmap(of_draw)(jnp.asarray(signals))
