"""Runs an optimiser from many starts, through the batch runner."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import rows_of
from .._batch import Task
from .._batch.options import Batch
from .._dynamics import calls
from .._integrate.settings import Settings
from .._integrate.stiff_retry import with_stiff_retry
from .._optimise import trust_region
from .._optimise.cost import CostFunction, Stop, Vector
from .._problem.evaluate import with_settings
from .._problem.packed import PackedProblem
from .._problem.patches import patched
from .single_shooting import SingleShootingCost

_MOST_SCALARS = 32
"""Up to this many states and tangents, scalar code is as fast as vector code."""


class Start(NamedTuple):
    """One item of a batch of fits."""

    x: Any
    """On the search scale."""
    patch: Any = None
    """The leaves of the form that differ for this item, such as its data or bounds: see `patch`."""


class End(NamedTuple):
    """Where a start ended. A batch has a leading axis on each."""

    x: Any
    objective: Any
    """NaN if not even the start could be evaluated."""
    stop: Any
    """A code as in `Stop`."""
    iterations: Any


class Optimiser(eqx.Module):
    """A way to go downhill on a form, one iteration at a time. Its state has a field `stop`."""

    name: ClassVar[str]

    @abc.abstractmethod
    def init(self, packed: PackedProblem, x: Vector) -> Any: ...

    @abc.abstractmethod
    def step(self, packed: PackedProblem, state: Any) -> Any: ...

    @abc.abstractmethod
    def end(self, packed: PackedProblem, state: Any) -> Any:
        """An `End`, or any pytree with its fields."""


class TrustRegion(Optimiser):
    """Gauss-Newton steps within a trust region. Other methods override `objective`."""

    name = "trust region"
    max_iterations: Any

    def objective(self, packed: PackedProblem) -> CostFunction:
        return SingleShootingCost(packed)

    def init(self, packed: PackedProblem, x: Vector) -> trust_region.State:
        return trust_region.init(self.objective(packed), x)

    def step(self, packed: PackedProblem, state: trust_region.State) -> trust_region.State:
        return trust_region.step(self.objective(packed), state, self.max_iterations)

    def end(self, packed: PackedProblem, state: trust_region.State) -> End:
        value = jnp.where(jnp.isfinite(state.here.value), state.here.value, jnp.nan)
        x = trust_region.final_point(self.objective(packed), state)
        return End(x, value, state.stop, state.iterations)


class _Descents(Task):
    packed: PackedProblem
    optimiser: Optimiser

    def start(self, item: Start) -> Any:
        return item.patch, self.optimiser.init(patched(self.packed, item.patch), item.x)

    def advance(self, state: Any) -> Any:
        return state[0], self.optimiser.step(patched(self.packed, state[0]), state[1])

    def finished(self, state: Any) -> Array:
        return state[1].stop != Stop.RUNNING

    def result(self, state: Any) -> Any:
        return self.optimiser.end(patched(self.packed, state[0]), state[1])

    @property
    def vectorises(self) -> bool:
        model = self.packed.layout.build(self.packed.arrays)
        return len(calls.state_names(model)) * (1 + self.packed.integrated) > _MOST_SCALARS

    def identity(self) -> dict[str, Any]:
        packed, cases, fitted = self.packed, self.packed.experiments, self.packed.likelihood
        values = (fitted.observed, fitted.present, fitted.censored, fitted.known_scale)
        settings = packed.settings
        return {
            "model": packed.layout.build(packed.arrays),
            "data": (cases.t0, cases.times, cases.point, cases.output, *values),
            "conditions or estimated parameters": (
                cases.unknowns,
                cases.assignment,
                cases.overrides,
            ),
            "noise model": (fitted.distributions, fitted.kind, fitted.level),
            "bounds": (packed.box.lower, packed.box.upper, packed.box.is_log),
            "priors or penalties": packed.terms,
            "solver settings": (settings.rtol, settings.atol, settings.max_steps, settings.solver),
            "method": self.optimiser,
        }


def search(packed: PackedProblem, optimiser: Optimiser, starts: Start, batch: Batch) -> Any:
    """Descend from each start."""
    return run_explicit_first(
        lambda packed: _Descents(packed, optimiser), packed, starts, batch, lambda ends: ends.stop
    )


def run_explicit_first(
    task: Callable[[PackedProblem], Task],
    packed: PackedProblem,
    items: Any,
    batch: Batch,
    status: Callable[[Any], Any],
) -> Any:
    """Run a batch, compiling the stiff solver only for items whose `status` says they need it."""

    def run(settings: Settings) -> Any:
        return batch.run(task(with_settings(packed, **vars(settings))), items)

    def rerun(results: Any, stiff: np.ndarray) -> Any:
        rows = np.unique(np.nonzero(stiff)[0])
        retried = batch.stage("stiff").run(task(packed), rows_of(items, rows))
        for leaf, new in zip(jax.tree.leaves(results), jax.tree.leaves(retried)):
            leaf[rows] = new
        return results

    return with_stiff_retry(packed.settings, run, status, rerun)
