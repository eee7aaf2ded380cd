"""The `ODE` that an SBML model and PEtab's observables become."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._model.base import ODE, Event
from ..._simulate.steady_state import steady_state
from .tape import NO_STATES, Tape, Vector
from .vector_field import MatrixForm

EQUILIBRATES = "preequilibration.used"


class SlotNames(NamedTuple):
    """The names of the entries of each of the model's fields."""

    dynamic: tuple[str, ...]
    observed: tuple[str, ...]
    equilibration: tuple[str, ...]


class SolverLimits(NamedTuple):
    """The problem's options for the solver, which pre-equilibration keeps to as well."""

    rtol: float
    atol: float | tuple[float, ...] | None
    max_steps: int


class Change(NamedTuple):
    """An `Event`, as formulas."""

    condition: Tape
    action: Tape


@dataclasses.dataclass(frozen=True, repr=False)
class Formulas:
    """Everything about the model but its numbers."""

    states: tuple[str, ...]
    outputs: tuple[str, ...]
    slots: SlotNames
    initial_state: Tape
    restart: Tape
    """The initial state, from the state that a pre-equilibration ended in."""
    vector_field: Tape | MatrixForm
    jump_times: Tape
    changes: tuple[Change, ...]
    observe: Tape

    def __repr__(self) -> str:
        return f"Formulas({len(self.states)} states, {len(self.outputs)} outputs)"


class SbmlModel(ODE):
    """A model read from PEtab. Its parameters are named by their ids."""

    formulas: Formulas = eqx.field(static=True)
    dynamic: Vector
    """What the states depend on. The entries that conditions set come last."""
    observed: Vector
    """What only the outputs depend on."""
    equilibration: Vector
    """Those last entries of `dynamic` during pre-equilibration. If only some experiments have one,
    a flag follows."""
    equilibrates: bool = eqx.field(static=True)
    limits: SolverLimits = eqx.field(static=True)

    @property
    def states(self) -> Sequence[str]:
        return self.formulas.states

    def entry_labels(self) -> Mapping[str, Sequence[str]]:
        return self.formulas.slots._asdict()

    def initial_state(self) -> Array:
        def declared() -> Array:
            return self.formulas.initial_state(0.0, NO_STATES, self.dynamic)

        if not self.equilibrates:
            return declared()
        if EQUILIBRATES in self.formulas.slots.equilibration:
            return lax.cond(self.equilibration[-1] != 0, lambda: self._equilibrated(), declared)
        return self._equilibrated()

    def vector_field(self, t: Array, y: Array, /) -> Array:
        return self.formulas.vector_field(t, y, self.dynamic)

    def jump_times(self) -> list[Array]:
        return self.formulas.jump_times.scalars(0.0, NO_STATES, self.dynamic)

    def events(self) -> list[Event]:
        def bound(tape: Tape) -> Callable[[Array, Array], Array]:
            return lambda t, y: tape(t, y, self.dynamic).squeeze()

        return [
            Event(bound(condition), bound(action)) for condition, action in self.formulas.changes
        ]

    def observe(self, t: Array, y: Array, /) -> dict[str, Array]:
        slots = jnp.concatenate([self.dynamic, self.observed])
        return dict(zip(self.formulas.outputs, self.formulas.observe.scalars(t, y, slots)))

    def _equilibrated(self) -> Array:
        count = len(set(self.formulas.slots.equilibration) - {EQUILIBRATES})
        shared = self.dynamic[: self.dynamic.size - count]
        values = jnp.concatenate([shared, self.equilibration[:count]])
        # The fields that the states do not depend on are blanked, so that they get no derivatives.
        unused = np.zeros(self.observed.shape), np.zeros(self.equilibration.shape)
        before = SbmlModel(self.formulas, values, *unused, equilibrates=False, limits=self.limits)
        rest = steady_state(before, start=before.initial_state(), t=np.inf, **self.limits._asdict())
        return self.formulas.restart(0.0, rest, self.dynamic)
