"""Runs an optimiser from many starts, through the batch runner."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import rows_of
from .._batch import Batch, Task
from .._dynamics import calls
from .._dynamics.kinds import dynamics_of
from .._optimise.cost import CostFunction, Stop
from .._optimise.optimiser import CostT, Minimum, Optimiser
from .._problem.evaluate import with_settings
from .._problem.packed import PackedProblem
from .._problem.patches import Patch, patched
from .stiff_starts import run_explicit_first

_MOST_SCALARS = 32
"""Up to this many states and tangents, scalar code is as fast as vector code."""
_MOST_CONFIRMED = 32
"""So many stored starts are evaluated again, which costs less than one start's search."""
_SAME_VALUE = 1e-5
"""Above the error of a solve at the default tolerance, and far below a change worth noticing."""


class Start(NamedTuple):
    """The items of a batch of fits, with a row for each in every array."""

    x: np.ndarray
    """On the search scale."""
    patch: Patch | None = None


class End(NamedTuple):
    """Where the starts ended, with a row for each in every array. See `Minimum` for the fields."""

    x: np.ndarray
    objective: np.ndarray
    stop: np.ndarray
    iterations: np.ndarray
    details: PyTree = None
    """What else the method needs in order to conclude."""

    @classmethod
    def not_begun(cls, starts: Start) -> "End":
        """For starts that there was no time for."""
        count = len(starts.x)
        stop = np.full(count, int(Stop.OUT_OF_TIME))
        return cls(np.array(starts.x), np.full(count, np.nan), stop, np.zeros(count, int))


class _Descents(Task):
    """The state of an item is its patch, and the optimiser's state."""

    packed: PackedProblem
    optimiser: Optimiser[PyTree, PyTree, PyTree]
    cost: Callable[[PyTree], PyTree] = eqx.field(static=True)

    def start(self, item: Start) -> PyTree:
        return item.patch, self.optimiser.init(self._cost(item.patch), jnp.asarray(item.x))

    def advance(self, state: PyTree) -> PyTree:
        return state[0], self.optimiser.step(self._cost(state[0]), state[1])

    def finished(self, state: PyTree) -> Array:
        return state[1].stop != Stop.RUNNING

    def result(self, state: PyTree) -> PyTree:
        return self.optimiser.result(self._cost(state[0]), state[1])

    def _cost(self, patch: Patch | None) -> PyTree:
        return self.cost(patched(self.packed, patch))

    @property
    def vectorises(self) -> bool:
        model = self.packed.layout.build(self.packed.arrays)
        return len(calls.state_names(model)) * (1 + self.packed.integrated) > _MOST_SCALARS

    @property
    def repays_lanes(self) -> bool:
        """Only single shooting does. A mesh takes minutes to compile, and a curve no time to fit."""
        is_integrated = dynamics_of(self.packed.layout).is_integrated
        return is_integrated and isinstance(self._cost(None), CostFunction)

    @property
    def is_interruptible(self) -> bool:
        return True

    def mark_unfinished(self, items: Start, results: PyTree, lacking: np.ndarray) -> None:
        for leaf in jax.tree.leaves(results):
            if leaf.dtype.kind == "f":
                leaf[lacking] = np.nan
        results.x[lacking] = items.x[lacking]
        results.stop[lacking | (results.stop == Stop.RUNNING)] = Stop.OUT_OF_TIME

    def identity(self) -> dict[str, PyTree]:
        packed, cases, fitted = self.packed, self.packed.experiments, self.packed.likelihood
        values = (fitted.observed, fitted.present, fitted.censored, fitted.known_scale)
        conditions, settings = (cases.unknowns, cases.assignment, cases.overrides), packed.settings
        return {
            "model": packed.layout.build(packed.arrays),
            "data": (cases.t0, cases.times, cases.point, cases.output, *values),
            "conditions or estimated parameters": conditions,
            "noise model": fitted.noise_identity(),
            "bounds": (packed.box.lower, packed.box.upper, packed.box.is_log),
            "priors or penalties": packed.terms,
            "solver settings": (settings.rtol, settings.atol, settings.max_steps, settings.solver),
            "method": self.optimiser,
        }

    def translated_parts(self) -> tuple[str, ...]:
        return ("model",) if getattr(self.packed.layout.kind, "is_translated", False) else ()

    def confirms(self, items: Start, results: PyTree) -> bool:
        """Another model would not have the stored values at the points where the starts ended."""
        if not isinstance(results, Minimum) or not isinstance(self._cost(None), CostFunction):
            return False
        # A start that was cut short may have a value from a loose tolerance, or none.
        rows = np.flatnonzero(results.stop == Stop.CONVERGED)
        rows = rows if rows.size else np.flatnonzero(np.isfinite(results.objective))
        rows = rows[:: rows.size // _MOST_CONFIRMED + 1]
        found = [_value(self, rows_of(items.patch, row), results.x[row]) for row in rows]
        return bool(found) and np.allclose(found, results.objective[rows], _SAME_VALUE, _SAME_VALUE)


@eqx.filter_jit
def _value(task: _Descents, patch: Patch | None, x: Array) -> Array:
    return task.cost(patched(task.packed, patch)).value(x)[0]


def minimise(
    cost: Callable[[PyTree], CostT],
    packed: PackedProblem,
    optimiser: Optimiser[CostT, PyTree, PyTree],
    starts: Start,
    batch: Batch,
) -> PyTree:
    """Minimise `cost(packed)` from each start. The optimiser's results are stacked on the host."""
    task = _Descents(packed, optimiser, cost)
    if packed.settings.solver is not None:
        return batch.run(task, starts)
    explicit = _Descents(with_settings(packed, stiff_fallback=False), optimiser, cost)
    return run_explicit_first(explicit, task, starts, batch)


def put_rows(tree: PyTree, rows: np.ndarray, new: PyTree) -> None:
    """Overwrite these rows of every leaf, in place."""
    for leaf, values in zip(jax.tree.leaves(tree), jax.tree.leaves(new), strict=True):
        leaf[rows] = values


def update_ends(ends: End, rows: np.ndarray, found: End) -> None:
    """Put in where a further search ended. A start that it had no time for stays where it was."""
    is_lost = (found.stop == Stop.OUT_OF_TIME) & np.isnan(found.objective)
    put_rows(ends, rows[~is_lost], rows_of(found, ~is_lost))
    ends.stop[rows[is_lost]] = Stop.OUT_OF_TIME
