"""A form with nodes for its states, and what the data and the equations make of those nodes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._dynamics import calls
from ..._dynamics.outputs import increment_mask, observed_slots
from ..._problem.constraints import StateTerm
from ..._problem.packed import Assignment, Experiments, PackedProblem
from ..._problem.priors import Term
from .blocks import each_experiment, product
from .mesh import Linear, Mesh, linearised
from .plan import Plan
from .schedule import Schedule


class MeshedForm(PackedProblem):
    """Its first leaves are those of the plain form, so that a patch of that applies to it too."""

    mesh: Mesh
    plan: Plan
    schedule: Schedule

    @property
    def parameter_terms(self) -> list[Term]:
        return [term for term in self.terms if not isinstance(term, StateTerm)]

    @property
    def signals_use_unknowns(self) -> bool:
        """Whether the signals may depend on the unknowns other than through the nodes."""
        experiments = self.experiments
        linked = {*experiments.assignment.linked_slots, *experiments.overrides.linked_slots}
        return self.mesh.integrates or not linked.isdisjoint(observed_slots(self.layout))

    def initial_states(self, values: Array) -> Float[Array, "experiments states"]:
        def initial(experiment: Experiments) -> Array:
            return calls.initial_state(
                self.system(experiment, self.local(experiment, values)).model
            )

        return each_experiment(initial, self.experiments)


class Readings(NamedTuple):
    """Each array has a leading axis of experiments. Jacobians are by natural values."""

    nodes: Array
    """With the initial state first."""
    initial_slope: Float[Array, "experiments states locals"]
    signals: Linear
    defects: Linear
    constraints: list[Linear]
    """The weighted residuals of each constraint on the states."""
    flows: Array
    status: Array


def read(packed: MeshedForm, values: Array, later: Array, sizes: Array, spreads: Array) -> Readings:
    """`later` holds all nodes but the first. `sizes` and `spreads` serve error control."""

    def one(experiment: Experiments, mesh: Mesh, later: Array) -> Readings:
        def initial(local: Array) -> tuple[Array, ...]:
            return (calls.initial_state(packed.system(experiment, local).model),) * 2

        local = packed.local(experiment, values)
        slope, first = jax.jacfwd(initial, has_aux=True)(local)
        nodes = jnp.concatenate([first[None], later])
        units = jnp.concatenate([packed.local(experiment, sizes), spreads])
        states, earlier, defects, flows, status = mesh.sample(
            packed, experiment, local, units, nodes
        )
        constraints = [
            _constrained(packed, term, experiment, local, states)
            for term in packed.terms
            if isinstance(term, StateTerm)
        ]
        signals = _signals(packed, experiment, local, states, earlier)
        return Readings(nodes, slope, signals, defects, constraints, flows, status)

    return each_experiment(one, packed.experiments, packed.mesh, later)


def _signals(
    packed: PackedProblem,
    experiment: Experiments,
    local: Array,
    states: Linear,
    earlier: Linear | None,
) -> Linear:
    def observe(y: Array, local: Array, overrides: Assignment, t: Array) -> Array:
        return packed.outputs_at(packed.system(experiment, local).arrays, local, overrides, t, y)

    extras = experiment.overrides, experiment.times
    outputs = _composed(observe, states, local, extras)
    if earlier is not None:
        extras = jax.tree.map(lambda leaf: leaf[experiment.previous], extras)
        before, counted = _composed(observe, earlier, local, extras), increment_mask(packed.layout)
        outputs = outputs._replace(
            value=outputs.value - jnp.where(counted[None, :], before.value, 0),
            jacobian=outputs.jacobian - jnp.where(counted[None, :, None], before.jacobian, 0),
        )
    cell, named = (experiment.point[:, None], experiment.output), experiment.output >= 0
    return Linear(
        outputs.first[experiment.point],
        jnp.where(named, outputs.value[cell], 1),
        jnp.where(named[..., None], outputs.jacobian[cell], 0),
    )


def _constrained(
    packed: PackedProblem, term: StateTerm, experiment: Experiments, local: Array, states: Linear
) -> Linear:
    def residuals(y: Array, local: Array, t: Array, share: Array) -> Array:
        return share * term.at(packed.system(experiment, local).model, t, y)

    return _composed(residuals, states, local, (experiment.times, term.shares(experiment.times)))


def _composed(function: Any, states: Linear, local: Array, extras: tuple[Any, ...]) -> Linear:
    """`function(y, local, *extras)` at each point, with its Jacobian by the states' window."""

    def at(y: Array, jacobian: Array, extras: tuple[Any, ...]) -> tuple[Array, Array]:
        value, by_state, by_local = linearised(lambda *own: function(*own, *extras), y, local)
        direct = jnp.pad(by_local, ((0, 0), (jacobian.shape[1] - local.size, 0)))
        return value, product(by_state.T, jacobian) + direct

    return Linear(states.first, *lax.map(lambda own: at(*own), (*states[1:], extras)))
