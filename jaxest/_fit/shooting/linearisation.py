"""The signals, defects and constraints that a mesh's nodes give, with their Jacobians."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._arrays import rows_of
from ..._dynamics import calls
from ..._dynamics.outputs import increment_mask
from ..._linalg.products import crossprod, map_rows
from ..._problem.constraints import StateTerm
from ..._problem.packed import Assignment, Experiments
from .mesh import LocalProblem, Mesh, Windowed, value_and_jacobians
from .meshed import MeshedProblem


class MeshLinearisation(NamedTuple):
    """Each array has a leading axis of experiments. Jacobians are by natural values."""

    nodes: Array
    """With the initial state first."""
    initial_jacobian: Float[Array, "experiments states locals"]
    signals: Windowed
    defects: Windowed
    constraints: list[Windowed]
    """The weighted residuals of each constraint on the states."""
    state_jacobians: Array
    status: Array

    @property
    def constraint_cost(self) -> Array:
        return sum((0.5 * jnp.sum(own.value**2) for own in self.constraints), jnp.zeros(()))


def linearise_mesh(
    packed: MeshedProblem,
    values: Array,
    later: Array,
    sizes: Array,
    state_sizes: Array,
    *,
    compact: bool,
) -> MeshLinearisation:
    """`later` holds all nodes but the first. The sizes serve the solver's error control.

    With `compact`, Jacobians leave out columns that are known to be zero.
    """

    def one(experiment: Experiments, mesh: Mesh, later: Array) -> MeshLinearisation:
        def initial(values: Array) -> tuple[Array, ...]:
            return (calls.initial_state(local.system(values).model),) * 2

        local = LocalProblem(packed, experiment, packed.local(experiment, values), compact)
        jacobian, first = jax.jacfwd(initial, has_aux=True)(local.values)
        nodes = jnp.concatenate([first[None], later])
        all_sizes = jnp.concatenate([packed.local(experiment, sizes), state_sizes])
        states, earlier, defects, by_state, status = mesh.evaluate(local, all_sizes, nodes)
        terms = [term for term in packed.terms if isinstance(term, StateTerm)]
        constraints = [_constraint(local, term, states) for term in terms]
        signals = _signals(local, states, earlier, compact and not packed.signals_use_unknowns)
        return MeshLinearisation(nodes, jacobian, signals, defects, constraints, by_state, status)

    return map_rows(one, packed.experiments, packed.mesh, later)


def _signals(
    local: LocalProblem, states: Windowed, earlier: Windowed | None, nodes_only: bool
) -> Windowed:
    def observe(y: Array, values: Array, overrides: Assignment, t: Array) -> Array:
        return packed.outputs_at(local.system(values).arrays, values, overrides, t, y)

    def outputs_at(states: Windowed, extras: PyTree) -> Windowed:
        if not nodes_only:
            return _chain_rule(observe, states, values, extras)
        states = states._replace(jacobian=states.jacobian[..., : -values.size])
        return _chain_rule(lambda y, _, *own: observe(y, values, *own), states, values[:0], extras)

    packed, experiment, values, _ = local
    extras = experiment.overrides, experiment.times
    outputs = outputs_at(states, extras)
    if earlier is not None:
        before = outputs_at(earlier, rows_of(extras, experiment.previous))
        counted = increment_mask(packed.layout)
        outputs = outputs._replace(
            value=outputs.value - jnp.where(counted[None, :], before.value, 0),
            jacobian=outputs.jacobian - jnp.where(counted[None, :, None], before.jacobian, 0),
        )
    cell, named = (experiment.point[:, None], experiment.output), experiment.output >= 0
    return Windowed(
        outputs.first[experiment.point],
        jnp.where(named, outputs.value[cell], 1),
        jnp.where(named[..., None], outputs.jacobian[cell], 0),
        jnp.zeros((named.shape[1], 0), int) if nodes_only else None,
    )


def _constraint(local: LocalProblem, term: StateTerm, states: Windowed) -> Windowed:
    def residuals(y: Array, values: Array, t: Array, share: Array) -> Array:
        return share * term.at(local.system(values).model, t, y)

    times = local.experiment.times
    return _chain_rule(residuals, states, local.values, (times, term.shares(times)))


def _chain_rule(
    function: Callable[..., Array], states: Windowed, values: Array, extras: PyTree
) -> Windowed:
    """`function(y, values, *extras)` at each point, with its Jacobian by the states' window."""

    def at(y: Array, jacobian: Array, extras: PyTree) -> tuple[Array, Array]:
        value, by_state, by_local = value_and_jacobians(
            lambda *own: function(*own, *extras), y, values
        )
        direct = jnp.pad(by_local, ((0, 0), (jacobian.shape[1] - values.size, 0)))
        return value, crossprod(by_state.T, jacobian) + direct

    each = states.value, states.jacobian, extras
    return Windowed(states.first, *lax.map(lambda own: at(*own), each))
