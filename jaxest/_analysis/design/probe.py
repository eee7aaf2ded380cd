"""What a new measurement of each output would tell, at any time and for each parameter draw."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._batch import Apply
from ..._batch.options import Batch
from ..._dynamics import calls
from ..._errors import SolveError
from ..._fit.search import Start, run_explicit_first
from ..._integrate.status import failure_message
from ..._problem.evaluate import tightened
from ..._problem.likelihood import Likelihood
from ..._problem.measurements import Measurements
from ..._problem.objective import Objective
from ..._problem.overrides import override
from ..._problem.packed import PackedProblem
from ..._problem.patches import patch, patched

_ROUND_SHAPE = 128
"""The number of times is rounded up to a multiple of this, so that designs share compiled code."""


class Readings(NamedTuple):
    """The signals and their Jacobian by draw, time and output. Increments are cumulative."""

    signals: np.ndarray
    jacobian: np.ndarray

    def at(self, positions: np.ndarray) -> "Readings":
        return Readings(self.signals[:, positions], self.jacobian[:, positions])


class Probe:
    """One experiment of a problem with known noise levels, measured at times that can be changed.

    Args:
        templates: One measurement of each output, whose noise the new ones share.
        columns: The unknowns to differentiate by.
        points: The parameter draws, as changes to the problem's values.
        capacity: The most times that will be asked for at once.
    """

    def __init__(
        self,
        problem: Objective,
        experiment: int,
        templates: Measurements,
        columns: Sequence[int],
        points: Sequence[Mapping[str, Any]],
        capacity: int,
    ):
        self._capacity = -(-capacity // _ROUND_SHAPE) * _ROUND_SHAPE
        self._points, self._t0 = points, problem.experiments[experiment].t0
        probing = _probing(problem, experiment, templates, self._capacity)
        self.packed = tightened(probing.packed)
        self._slots = np.round(np.asarray(self.packed.experiments.times) - self._t0).astype(int)
        self._items = _as_items(probing, points)
        names = calls.output_names(self.packed.layout)
        self.outputs = tuple(names[index] for index in templates.output)
        increments = np.isin([*names, ""], calls.increment_names(problem.model))
        self._cumulative = increments[
            np.asarray(self.packed.experiments.output)[0, : len(templates)]
        ]
        self.increments = np.asarray(self._cumulative.any(axis=1))
        """Which outputs count from the time before."""
        local = np.asarray(self.packed.experiments.unknowns)[0]
        self._selection = (local[:, None] == np.array(columns)[None, :]).astype(float)

    def read(self, times: np.ndarray) -> Readings:
        """At times in any order."""
        distinct, position = np.unique(times, return_inverse=True)
        padded = np.pad(distinct, (0, self._capacity - distinct.size), mode="edge")
        packed = eqx.tree_at(
            lambda packed: packed.experiments.times,
            self.packed,
            np.append(self._t0, padded)[self._slots],
        )
        signals, jacobian, outcome = run_explicit_first(
            lambda packed: Apply(_linearise, packed),
            packed,
            self._items,
            Batch(progress=False, label="design"),
            lambda found: found.outcome.status,
        )
        for point, status, reached in zip(
            self._points, outcome.status[:, 0], outcome.reached[:, 0]
        ):
            if status:
                where = "".join(f"With {name} = {value}: " for name, value in point.items())
                raise SolveError(where + failure_message(int(status), float(reached)))
        shape = (len(signals), self._capacity, *self._cumulative.shape)
        signals, jacobian = (
            each.reshape(*shape, -1)[:, : distinct.size] for each in (signals, jacobian)
        )
        signals, jacobian = (
            np.where(self._cumulative[..., None], each.cumsum(axis=1), each)
            for each in (signals, jacobian)
        )
        return Readings(signals[..., 0], jacobian @ self._selection).at(position)

    def weigh(self, now: Readings, before: Readings) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the information's root by draw, time, output and factor; and the predictions,
        weighted alike. A value that its noise model cannot have tells nothing."""
        signals = now.signals - self._cumulative * before.signals
        jacobian = now.jacobian - self._cumulative[..., None] * before.jacobian
        draws, count, *rest = signals.shape
        padded = np.pad(signals, [(0, 0), (0, self._capacity - count), (0, 0), (0, 0)], mode="edge")
        factors = np.asarray(
            _factors(self.packed.likelihood, padded.reshape(draws, 1, -1, rest[1]))
        )
        factors = factors.reshape(draws, self._capacity, rest[0], 2, rest[1])[:, :count]
        return factors @ jacobian, (factors @ signals[..., None])[..., 0]


def _probing(problem: Objective, experiment: int, templates: Measurements, count: int) -> Objective:
    """The experiment alone, measured at whole steps after t0 that stand in for the times."""
    own = dataclasses.replace(problem.experiments[experiment], schedule=())
    rows = np.tile(np.arange(len(templates)), count)
    arrays = {k: v[rows] for k, v in vars(templates).items() if isinstance(v, np.ndarray)} | {
        "experiment": np.zeros(rows.size, dtype=int),
        "time": own.t0 + np.repeat(np.arange(1.0, count + 1), len(templates)),
        "value": np.ones(rows.size),
        "censored": np.zeros(rows.size),
    }
    overrides = templates.overrides and [templates.overrides[row] for row in rows]
    measurements = dataclasses.replace(templates, overrides=overrides, **arrays)
    parts = dataclasses.replace(problem, experiments=[own], measurements=measurements, terms=())
    return parts


def _as_items(problem: Objective, points: Sequence[Mapping[str, Any]]) -> Start:
    """Each draw's unknowns, and the constants that it changes."""

    def constants(packed: PackedProblem) -> Any:
        return (
            packed.arrays,
            packed.experiments.assignment.constants,
            packed.experiments.overrides.constants,
        )

    found = [override(problem, problem.packed, point) for point in points]
    values = np.array([each.values for each in found])
    if all(each.packed is problem.packed for each in found):
        return Start(values)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(constants(f.packed) for f in found))
    return Start(values, patch(problem.packed, constants, stacked))


def _linearise(packed: PackedProblem, item: Start) -> Any:
    return dataclasses.replace(patched(packed, item.patch), settings=packed.settings).linearise(
        item.x
    )


@eqx.filter_jit
def _factors(likelihood: Likelihood, signals: Any) -> Array:
    def of_draw(signals: Array) -> Array:
        factors = likelihood.fisher_factors(signals, jnp.zeros(0))[0]
        possible = ~jnp.isnan(likelihood.pointwise(signals, jnp.zeros(0)))
        possible &= jnp.isfinite(factors).all(axis=(-2, -1))
        return jnp.where(possible[..., None, None], factors, 0.0)

    return jax.vmap(of_draw)(signals)
