"""Runs an optimiser from many starts, through the batch runner."""

import abc
import dataclasses
import os
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model import calls
from .._problem.evaluate import with_settings
from .._problem.form import Form
from .._run import Task, run_batch
from .._solve.status import Status
from . import trust_region
from .objective import Objective, Stop, Vector
from .posterior import Posterior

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


@dataclasses.dataclass(frozen=True)
class Batch:
    """Where and how a verb runs its batches."""

    executor: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None
    label: str = "fit"

    def stage(self, name: str) -> "Batch":
        """The same, for a further batch within one call."""
        return dataclasses.replace(self, label=f"{self.label}: {name}")

    def run(self, task: Task, items: Any) -> Any:
        return run_batch(task, items, **vars(self))


class Optimiser(eqx.Module):
    """A way to go downhill on a form, one iteration at a time. Its state has a field `stop`."""

    name: ClassVar[str]

    @abc.abstractmethod
    def init(self, form: Form, x: Vector) -> Any: ...

    @abc.abstractmethod
    def step(self, form: Form, state: Any) -> Any: ...

    @abc.abstractmethod
    def end(self, form: Form, state: Any) -> Any:
        """An `End`, or any pytree with its fields."""


class TrustRegion(Optimiser):
    """Gauss-Newton steps within a trust region. Other methods override `objective`."""

    name = "trust region"
    max_iterations: Any

    def objective(self, form: Form) -> Objective:
        return Posterior(form)

    def init(self, form: Form, x: Vector) -> trust_region.State:
        return trust_region.init(self.objective(form), x)

    def step(self, form: Form, state: trust_region.State) -> trust_region.State:
        return trust_region.step(self.objective(form), state, self.max_iterations)

    def end(self, form: Form, state: trust_region.State) -> End:
        value = jnp.where(jnp.isfinite(state.here.value), state.here.value, jnp.nan)
        x = trust_region.final_point(self.objective(form), state)
        return End(x, value, state.stop, state.iterations)


class _Descents(Task):
    form: Form
    optimiser: Optimiser

    def start(self, item: Start) -> Any:
        return item.patch, self.optimiser.init(patched(self.form, item.patch), item.x)

    def advance(self, state: Any) -> Any:
        return state[0], self.optimiser.step(patched(self.form, state[0]), state[1])

    def finished(self, state: Any) -> Array:
        return state[1].stop != Stop.RUNNING

    def result(self, state: Any) -> Any:
        return self.optimiser.end(patched(self.form, state[0]), state[1])

    @property
    def vectorises(self) -> bool:
        model = self.form.layout.build(self.form.arrays)
        return len(calls.state_names(model)) * (1 + self.form.integrated) > _MOST_SCALARS

    def identity(self) -> dict[str, Any]:
        form, cases, fitted = self.form, self.form.experiments, self.form.likelihood
        values = (fitted.observed, fitted.present, fitted.censored, fitted.known_scale)
        settings = form.settings
        return {
            "model": form.layout.build(form.arrays),
            "data": (cases.t0, cases.times, cases.point, cases.output, *values),
            "conditions or estimated parameters": (
                cases.unknowns,
                cases.assignment,
                cases.overrides,
            ),
            "noise model": (fitted.distributions, fitted.kind, fitted.level),
            "bounds": (form.box.lower, form.box.upper, form.box.is_log),
            "priors or penalties": form.terms,
            "solver settings": (settings.rtol, settings.atol, settings.max_steps, settings.solver),
            "method": self.optimiser,
        }


def search(form: Form, optimiser: Optimiser, starts: Start, batch: Batch) -> Any:
    """Descend from each start."""
    return run_explicit_first(
        lambda form: _Descents(form, optimiser), form, starts, batch, lambda ends: ends.stop
    )


def run_explicit_first(
    task: Callable[[Form], Task], form: Form, items: Any, batch: Batch, status: Callable[[Any], Any]
) -> Any:
    """Run a batch, compiling the stiff solver only for items whose `status` says they need it."""
    if form.settings.solver is not None:
        return batch.run(task(form), items)
    results = batch.run(task(with_settings(form, stiff_fallback=False)), items)
    stiff = np.unique(np.nonzero(status(results) == Status.STIFF)[0])
    if stiff.size:
        retried = batch.stage("stiff").run(task(form), rows_of(items, stiff))
        for leaf, new in zip(jax.tree.leaves(results), jax.tree.leaves(retried)):
            leaf[stiff] = new
    return results


def will_be_retried(form: Form, status: Array) -> Array:
    """Whether a start that stops with this status runs again, with the stiff solver."""
    hasty = form.settings.solver is None and not form.settings.stiff_fallback
    return hasty & (status == Status.STIFF)


def rows_of(tree: Any, rows: Any) -> Any:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def patch(form: Form, where: Any, replacement: Any) -> dict[int, Any]:
    """Leaves to replace in `form`, chosen as by `eqx.tree_at`. A batch has a leading axis on each."""
    leaves, structure = jax.tree.flatten(form)
    positions = where(jax.tree.unflatten(structure, range(len(leaves))))
    return dict(zip(jax.tree.leaves(positions), jax.tree.leaves(replacement), strict=True))


def patched(form: Form, changes: dict[int, Any] | None) -> Form:
    leaves, structure = jax.tree.flatten(form)
    return jax.tree.unflatten(structure, [(changes or {}).get(*item) for item in enumerate(leaves)])
