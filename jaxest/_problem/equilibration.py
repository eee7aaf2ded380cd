"""Pre-equilibrations, each solved once for all the experiments that share it."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._derivatives import CONTROLLED
from .._derivatives.directions import differentiate_along
from .._dynamics import calls
from .._dynamics.outputs import dynamic_slots
from .._dynamics.system import Directions, ModelSystem
from .._integrate.settings import Settings
from .._integrate.status import Outcome, Status
from .._model.equilibrating import Equilibrating
from .._model.layout import Arrays, Layout, layout_and_arrays
from .._simulate.outputs import solve_along
from .experiment import Experiment
from .unknowns import Link, NamedConstant


class Rest(NamedTuple):
    """Where a pre-equilibration ended."""

    columns: Float[Array, "*equilibrations columns states"]
    """The state, and then its derivative along each local unknown that reaches the states."""
    outcome: Outcome

    def continued(
        self, system: ModelSystem, directions: Directions | None, count: int
    ) -> tuple[ModelSystem, Directions | None]:
        """The system that goes on from here, with its `count` directions."""
        model = _model(system.layout, system.arrays).second_phase(self.columns[0])
        if directions is not None:
            tangents = self.columns[1:]
            directions = (*directions, jnp.pad(tangents, ((0, count - len(tangents)), (0, 0))))
        return ModelSystem(*layout_and_arrays(model), system.t0), directions

    def followed_by(self, later: Outcome) -> Outcome:
        """The outcome of both phases. A limit on the steps holds for each, so the longer counts."""
        failed = self.outcome.status != Status.SUCCESS
        return Outcome(
            jnp.where(failed, self.outcome.status, later.status),
            jnp.where(failed, -jnp.inf, later.reached),
            jnp.maximum(self.outcome.steps, later.steps),
        )


class Share(eqx.Module):
    """What an experiment takes from the distinct pre-equilibrations."""

    index: Int[Array, "*experiments"]
    columns: Int[Array, "*experiments integrated"]
    """The derivative that belongs to each of its local unknowns, or -1 for one without effect."""

    def of(self, rests: Rest) -> Rest:
        # A slice, since reverse mode would turn a gather into a scatter.
        columns, outcome = jax.tree.map(
            lambda leaf: lax.dynamic_index_in_dim(leaf, self.index, keepdims=False), rests
        )
        if len(columns) > 1:
            tangents = jnp.where(self.columns[:, None] >= 0, columns[1:][self.columns], 0)
            columns = jnp.concatenate([columns[:1], tangents])
        return Rest(columns, outcome)


class Equilibrations(eqx.Module):
    """The distinct pre-equilibrations. Each is solved as that of the first experiment to have it."""

    experiments: Int[Array, " equilibrations"]
    shares: Share

    @classmethod
    def of(
        cls, layout: Layout, experiments: Sequence[Experiment], unknowns: np.ndarray
    ) -> "Equilibrations | None":
        """`unknowns` are each experiment's local unknowns that reach the states."""
        if (slots := _equilibration_slots(layout)) is None:
            return None
        numbers: dict[Hashable, int] = {}
        keys = [tuple(_source(own.values.get(slot)) for slot in slots) for own in experiments]
        index = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
        first = np.unique(index, return_index=True)[1]
        columns = np.full(unknowns.shape, -1)
        for row, own, solved in zip(columns, unknowns.tolist(), unknowns[first[index]].tolist()):
            position = {unknown: at for at, unknown in enumerate(solved) if unknown >= 0}
            row[:] = [position.get(unknown, -1) for unknown in own]
        return cls(first, Share(index, columns))  # pyright: ignore[reportArgumentType]


def equilibrate(
    system: ModelSystem, settings: Settings, directions: Directions | None, integrated: int
) -> Rest:
    """Solve the first phase of an experiment's system."""

    def first_arrays(arrays: Arrays) -> Arrays:
        return layout_and_arrays(_model(system.layout, arrays).first_phase()[0])[1]

    model, duration = _model(system.layout, system.arrays).first_phase()
    if integrated:
        directions = differentiate_along(first_arrays, system.arrays, directions)[1]
    # Derivatives of the steps would stop with the state, long before they were at rest themselves.
    rule = CONTROLLED if settings.derivatives.through_steps else settings.derivatives
    columns, outcome = solve_along(
        ModelSystem(*layout_and_arrays(model), jnp.zeros(())),
        jnp.reshape(duration, 1),
        settings.replace(steady=True, derivatives=rule),
        directions,
        integrated,
    )
    return Rest(columns[0], outcome)


def slots_reaching_states(layout: Layout) -> frozenset[int]:
    """`dynamic_slots`, without tracing a whole solve for a model's pre-equilibration."""
    if (slots := _equilibration_slots(layout)) is None:
        return dynamic_slots(layout)
    model = _model(layout, layout.zeros())
    later = model.second_phase(jnp.zeros(len(calls.state_names(model))))
    return dynamic_slots(layout_and_arrays(later)[0]).union(slots)


def _equilibration_slots(layout: Layout) -> Sequence[int] | None:
    model = layout.build(layout.zeros())
    return model.equilibration_slots() if isinstance(model, Equilibrating) else None


def _model(layout: Layout, arrays: Arrays) -> Equilibrating:
    model = layout.build(arrays)
    assert isinstance(model, Equilibrating)
    return model


def _source(value: float | Link | None) -> Hashable:
    """A named constant can be changed later, so it equals no other, whatever its value."""
    return value.name if isinstance(value, NamedConstant) else value
