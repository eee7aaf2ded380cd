"""The `ODE` that an SBML model and PEtab's observables become."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._dynamics.jumps import QueuedEvent
from ..._dynamics.powers import with_regular_powers
from ..._model.base import ODE
from ..._simulate.steady_state import steady_state
from ..._stored import Record
from .tape import Tape, Vector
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


class EventTapes(NamedTuple):
    """An SBML event, ready to be run."""

    trigger: Tape
    priority: Tape | None
    targets: tuple[int, ...]
    values: Tape
    """For the `targets` among the states; from the states, followed by those at the trigger."""
    persistent: bool
    may_fire_at_start: bool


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
    events: tuple[EventTapes, ...]
    observe: Tape

    def __repr__(self) -> str:
        return f"Formulas({len(self.states)} states, {len(self.outputs)} outputs)"

    def __identity__(self) -> Record:
        """The released form, to which a model without switches or events is still equal."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        events = fields.pop("events")
        return Record("Formulas", **fields, changes=events, jump_times=Tape((), ()))


class SbmlModel(ODE):
    """A model read from PEtab. Its parameters are named by their ids."""

    is_translated: ClassVar[bool] = True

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
            return self._run(self.formulas.initial_state, jnp.zeros(()), jnp.zeros(0))

        if not self.equilibrates:
            return declared()
        if EQUILIBRATES in self.formulas.slots.equilibration:
            return lax.cond(self.equilibration[-1] != 0, lambda: self._equilibrated(), declared)
        return self._equilibrated()

    def vector_field(self, t: Array, y: Array, /) -> Array:
        return self.formulas.vector_field(t, y, self.dynamic)

    def events(self) -> list[QueuedEvent]:
        return [self._event(tapes) for tapes in self.formulas.events]

    def observe(self, t: Array, y: Array, /) -> dict[str, Array]:
        slots = jnp.concatenate([self.dynamic, self.observed])
        return dict(zip(self.formulas.outputs, self.formulas.observe.scalars(t, y, slots)))

    def _event(self, tapes: EventTapes) -> QueuedEvent:
        def scalar(tape: Tape) -> Callable[[Array, Array], Array]:
            return lambda t, y: jnp.asarray(tape.scalars(t, y, self.dynamic)[0])

        def assignment(t: Array, y: Array, triggered: Array) -> Array:
            values = self._run(tapes.values, t, jnp.concatenate([y, triggered]))
            for target, value in zip(tapes.targets, values):
                y = jnp.where(np.arange(y.size) == target, value, y)
            return y

        return QueuedEvent(
            scalar(tapes.trigger),
            lambda t, y: assignment(t, y, y),
            tapes.priority and scalar(tapes.priority),
            tapes.persistent,
            tapes.may_fire_at_start,
            assignment,
            tuple(i - len(self.states) for i in tapes.values.states if i >= len(self.states)),
        )

    def _run(self, tape: Tape, t: Array, y: Array) -> Array:
        """Doses and states start at zero, where a power needs care."""
        has_powers = any(step[0] == "power" for step in tape.steps)
        return (with_regular_powers(tape) if has_powers else tape)(t, y, jnp.asarray(self.dynamic))

    def _equilibrated(self) -> Array:
        count = len(set(self.formulas.slots.equilibration) - {EQUILIBRATES})
        shared = self.dynamic[: self.dynamic.size - count]
        values = jnp.concatenate([shared, self.equilibration[:count]])
        # The fields that the states do not depend on are blanked, so that they get no derivatives.
        unused = np.zeros(self.observed.shape), np.zeros(self.equilibration.shape)
        before = SbmlModel(self.formulas, values, *unused, equilibrates=False, limits=self.limits)
        rest = steady_state(before, start=before.initial_state(), t=np.inf, **self.limits._asdict())
        return self._run(self.formulas.restart, jnp.zeros(()), rest)
