"""Descents over unknowns and nodes, by the shared trust-region loop and batch runner."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._arrays import rows_of
from ..._batch.options import Batch
from ..._optimise import trust_region
from ..._optimise.cost import Stop, Vector
from ..._problem.packed import PackedProblem
from ..._problem.patches import patch, patched
from ..search import Optimiser, Start, search
from .blocks import each_experiment
from .mesh import Mesh
from .plan import SHARPNESS, make_plan
from .readings import MeshedForm
from .relaxed import Relaxed
from .schedule import Schedule, Stage, Standing, above_floors
from .survey import Survey

_LARGEST_JUMP = 1e-6
_FIRST_RADIUS = 2.0
_MOST_RADIUS = 8.0

Rule = Callable[[PackedProblem, np.ndarray], Mesh]
"""Lays a mesh over a form, given each experiment's jump times."""


class Path(NamedTuple):
    """Where a descent ended. It has the fields of `End`."""

    x: Vector
    objective: Array
    """With the price of the defects that are left."""
    stop: Array
    iterations: Array
    likelihood: Array
    """The objective of single shooting, if the model's predictions were those of this path."""
    nodes: Array
    signals: Array
    weight: Array
    defect: Array
    """The largest defect over a gap between data, as a share of its state's spread."""
    score: Array
    """Misfit and defects by least squares, as a share of the data's variance."""
    correlation: Array
    """Of each residual with the one before."""
    growth: Array
    """The most that a small change of the initial state is magnified."""


class _State(NamedTuple):
    loop: trust_region.State
    age: Array

    @property
    def stop(self) -> Array:
        return self.loop.stop


class Descent(Optimiser):
    name = "trust region"
    max_iterations: Any
    signature: Any
    """What tells this descent from others on the same problem, for a checkpoint."""

    def init(self, packed: Any, x: Vector) -> _State:
        objective = Relaxed(packed)
        loop = trust_region.init(objective, objective.point(x))
        return _State(loop._replace(radius=jnp.array(_FIRST_RADIUS)), jnp.zeros((), int))

    def step(self, packed: Any, state: _State) -> _State:
        def following(stage: Stage, now: Standing) -> Stage:
            return packed.schedule.following(
                packed.mesh, packed.plan, packed.likelihood, stage, now
            )

        loop = trust_region.step(Relaxed(packed), state.loop, self.max_iterations)
        due, now = loop.fresh & (loop.stop == Stop.RUNNING), loop.here.details
        stage = lax.cond(due, following, lambda stage, _: stage, loop.stage, now)
        age = jnp.where(due, 0, state.age + 1)
        stage = stage._replace(tolerance=packed.schedule.tolerance(stage, now, age))
        # A last stage that ends for its age has not converged.
        timed_out = (loop.stop == Stop.CONVERGED) & jnp.isinf(state.loop.stage.tolerance)
        stop = jnp.where(timed_out, Stop.ITERATION_LIMIT, loop.stop)
        radius = jnp.where(
            due, jnp.maximum(loop.radius, 0.3), jnp.minimum(loop.radius, _MOST_RADIUS)
        )
        return _State(loop._replace(stage=stage, stop=stop, radius=radius), age)

    def end(self, packed: Any, state: _State) -> Path:
        loop, objective = state.loop, Relaxed(packed)
        stage, now = loop.stage, loop.here.details
        x = objective.split(trust_region.final_point(objective, loop))[0]
        evaluated = jnp.isfinite(loop.here.value)
        variance = 0.5 * SHARPNESS**2 * jnp.sum(packed.likelihood.present)
        scaled = (
            now.defects**2 * packed.mesh.quadrature[..., None] / stage.sizes[None, None, :] ** 2
        )
        defect = jnp.sqrt(jnp.max(scaled))
        broken = packed.mesh.integrates & (loop.stop == Stop.CONVERGED) & (defect > _LARGEST_JUMP)
        likelihood = _likelihood(packed, x, now)
        left = jnp.where(stage.rounds > 1, 0, stage.weight * stage.gain * now.drift)
        value = likelihood + left if packed.schedule.estimates_levels else loop.here.value
        return Path(
            x=x,
            objective=jnp.where(evaluated, value, jnp.nan),
            stop=jnp.where(broken, Stop.STALLED, loop.stop),
            iterations=loop.iterations,
            likelihood=likelihood,
            nodes=now.nodes,
            signals=now.signals,
            weight=stage.weight,
            defect=defect,
            score=jnp.where(
                evaluated, (now.squares + stage.weight * now.drift) / variance, jnp.inf
            ),
            correlation=_correlation(packed, now),
            growth=_growth(packed, now, stage.sizes),
        )


def meshed(
    packed: PackedProblem, patches: Any, rule: Rule, found: Survey, schedule: Schedule
) -> tuple[MeshedForm, dict[int, Any]]:
    """The form with a mesh and a plan, and the patches with whatever of those differs by item."""
    fields = {field.name: getattr(packed, field.name) for field in dataclasses.fields(packed)}
    mesh = rule(packed, found.breaks)
    plan = make_plan(packed, found, np.asarray(mesh.node_times))
    if not patches:
        return MeshedForm(**fields, mesh=mesh, plan=plan, schedule=schedule), {}
    timing = patch(packed, lambda f: (f.experiments.t0, f.experiments.times), (0, 0))
    distinct, which = distinct_rows(patches)
    forms = [patched(packed, rows_of(patches, row)) for row in distinct]
    meshes = [rule(own, found.breaks) if timing.keys() & patches.keys() else mesh for own in forms]
    mesh, *meshes = mesh.alike([mesh, *meshes])
    whole = MeshedForm(**fields, mesh=mesh, plan=plan, schedule=schedule)
    each = [
        jax.tree.leaves((laid, make_plan(own, found, np.asarray(laid.node_times))))
        for own, laid in zip(forms, meshes)
    ]
    shared = patch(whole, lambda f: (f.mesh, f.plan), (whole.mesh, whole.plan))
    stacks = {at: np.stack(column) for at, column in zip(shared, zip(*each))}
    differing = {
        at: stack[which]
        for at, stack in stacks.items()
        if not np.array_equal(stack, np.broadcast_to(shared[at], stack.shape), equal_nan=True)
    }
    return whole, patches | differing


def descend(packed: MeshedForm, starts: Start, batch: Batch, max_iterations: int) -> Path:
    signature = packed.schedule, packed.mesh.node_times, packed.mesh.defect_nodes
    return search(packed, Descent(np.asarray(max_iterations), signature), starts, batch)


def distinct_rows(tree: Any) -> tuple[np.ndarray, np.ndarray]:
    """One of each kind of row along the leading axis, and each row's position among those."""
    leaves, seen = jax.tree.leaves(tree), {}
    keys = (b"".join(leaf[row].tobytes() for leaf in leaves) for row in range(len(leaves[0])))
    which = np.array([seen.setdefault(key, len(seen)) for key in keys])
    return np.unique(which, return_index=True)[1], which


def _likelihood(packed: MeshedForm, x: Vector, now: Standing) -> Array:
    likelihood = packed.likelihood
    signals = above_floors(packed.plan, jnp.where(likelihood.present[..., None], now.signals, 1))
    terms = sum(term.value(packed.box.to_natural(x)) for term in packed.parameter_terms)
    return likelihood.nll(signals, likelihood.best_levels(signals)) + terms + now.constraints


def _correlation(packed: MeshedForm, now: Standing) -> Array:
    plan, residuals = packed.plan, now.signals[..., 0] - packed.likelihood.observed
    residuals = jnp.where(plan.weights > 0, jnp.sqrt(plan.weights) * residuals, 0)
    before = jnp.take_along_axis(residuals, jnp.maximum(plan.predecessors, 0), axis=1)
    products = jnp.where(plan.predecessors >= 0, residuals * before, 0)
    return jnp.sum(products) / (jnp.sum(residuals**2) + 1e-100)


def _growth(packed: MeshedForm, now: Standing, sizes: Array) -> Array:
    """A positive state is changed in proportion, so that growth from a small seed does not count."""

    def one(mesh: Mesh, flows: Array, initial: Array) -> Array:
        def carry(change: Array, propagator: Array) -> tuple[Array, Array]:
            change = jnp.clip(jnp.sum(propagator[:, :, None] * change[None], axis=1), -1e99, 1e99)
            return change, jnp.max(jnp.abs(change) / sizes[:, None])

        first = jnp.where(packed.plan.positive, jnp.minimum(jnp.abs(initial), sizes), sizes)
        first = jnp.where(initial == 0, 1e-3 * sizes, first)
        return jnp.max(lax.scan(carry, jnp.diag(first), mesh.propagators(flows))[1])

    return jnp.max(each_experiment(one, packed.mesh, now.flows, now.nodes[:, 0]))
