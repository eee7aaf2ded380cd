"""The `ODE` that an SBML model becomes, alone or with PEtab's tables."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._arrays import Numbers, array_module
from ..._dynamics.jumps import QueuedEvent
from ..._dynamics.powers import with_regular_powers
from ..._dynamics.times import INFINITE_TIME
from ..._errors import unknown_name
from ..._model.equilibrating import Equilibrating
from ..._model.layout import spread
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
    carries_over: bool = False
    """Whether its trigger begins with the value that it had at the end of a pre-equilibration."""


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


class SbmlModel(Equilibrating):
    """A model read from SBML. Its parameters are named by their ids, and are also attributes."""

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
    limits: SolverLimits | None = eqx.field(static=True)
    """For a pre-equilibration outside the problem, as in `simulate`."""
    rest_state: Array | None
    """Where the pre-equilibration ended, if that has been solved already."""

    def __init__(
        self,
        formulas: Formulas,
        dynamic: Vector,
        observed: Vector,
        equilibration: Vector,
        equilibrates: bool = False,
        limits: SolverLimits | None = None,
        rest_state: Array | None = None,
        **values: Numbers,
    ):
        """`values` are by id, so that `dataclasses.replace(model, k=2)` works as for any model."""
        known = [name for names in formulas.slots for name in names]
        for name in values.keys() - set(known):
            raise unknown_name("parameter", name, known)
        self.dynamic, self.observed, self.equilibration = (
            _with_values(array, names, values)
            for array, names in zip((dynamic, observed, equilibration), formulas.slots)
        )
        self.formulas, self.limits = formulas, limits
        self.equilibrates, self.rest_state = equilibrates, rest_state

    def __getattr__(self, name: str) -> Array:
        fields = vars(self)  # It is empty while the model is being built or unpickled.
        for field, names in (self.entry_labels() if "formulas" in fields else {}).items():
            if name in names:
                return fields[field][names.index(name)]
        raise AttributeError(f"The SBML model has no attribute or parameter {name!r}.")

    @property
    def states(self) -> Sequence[str]:
        return self.formulas.states

    @property
    def values(self) -> dict[str, Array]:
        """The value of each parameter, by its id."""
        labels = self.entry_labels().items()
        return {k: v for field, names in labels for k, v in zip(names, getattr(self, field))}

    def entry_labels(self) -> Mapping[str, Sequence[str]]:
        return self.formulas.slots._asdict()

    def initial_state(self) -> Array:
        def declared() -> Array:
            return self._run(self.formulas.initial_state, jnp.zeros(()), jnp.zeros(0))

        return self._after_rest(
            lambda rest: self._run(self.formulas.restart, jnp.zeros(()), rest), declared
        )

    def vector_field(self, t: Array, y: Array, /) -> Array:
        return self.formulas.vector_field(t, y, self.dynamic)

    def events(self) -> list[QueuedEvent]:
        return [self._event(tapes) for tapes in self.formulas.events]

    def observe(self, t: Array, y: Array, /) -> dict[str, Array]:
        slots = jnp.concatenate([self.dynamic, self.observed])
        return dict(zip(self.formulas.outputs, self.formulas.observe.scalars(t, y, slots)))

    def equilibration_slots(self) -> list[int] | None:
        if not self.equilibrates:
            return None
        sizes = [len(names) for names in self.formulas.slots]
        return [*range(sizes[0] - self._conditional), *range(sum(sizes[:2]), sum(sizes))]

    def first_phase(self) -> tuple["SbmlModel", Array]:
        count = self._conditional
        shared = self.dynamic[: self.dynamic.size - count]
        values = jnp.concatenate([shared, self.equilibration[:count]])
        # The fields that the states do not depend on are blanked, so that they get no derivatives.
        unused = np.zeros(self.observed.shape), np.zeros(self.equilibration.shape)
        is_used = self.equilibration[-1] != 0 if self._has_flag else True
        return SbmlModel(self.formulas, values, *unused), jnp.where(is_used, jnp.inf, 0.0)

    def second_phase(self, rest: Array) -> "SbmlModel":
        earlier = lax.stop_gradient(self.equilibration)  # Its effect is all in `rest`.
        return dataclasses.replace(self, equilibration=earlier, rest_state=rest)

    @property
    def _has_flag(self) -> bool:
        return EQUILIBRATES in self.formulas.slots.equilibration

    @property
    def _conditional(self) -> int:
        """How many entries of `dynamic` the conditions set."""
        return len(self.formulas.slots.equilibration) - self._has_flag

    def _after_rest(self, then: Callable[[Array], Array], otherwise: Callable[[], Array]) -> Array:
        """`then` of the state that the pre-equilibration ends in, if this experiment has one."""

        def equilibrated() -> Array:
            if self.rest_state is not None:
                return then(self.rest_state)
            before, limits = self.first_phase()[0], self.limits._asdict() if self.limits else {}
            return then(steady_state(before, start=before.initial_state(), t=np.inf, **limits))

        if not self.equilibrates:
            return otherwise()
        if self._has_flag:
            return lax.cond(self.equilibration[-1] != 0, equilibrated, otherwise)
        return equilibrated()

    def _event(self, tapes: EventTapes) -> QueuedEvent:
        def scalar(tape: Tape) -> Callable[[Array, Array], Array]:
            return lambda t, y: jnp.asarray(tape.scalars(t, y, self.dynamic)[0])

        def assignment(t: Array, y: Array, triggered: Array) -> Array:
            values = self._run(tapes.values, t, jnp.concatenate([y, triggered]))
            for target, value in zip(tapes.targets, values):
                y = jnp.where(np.arange(y.size) == target, value, y)
            return y

        def was_false(rest: Array) -> Array:
            return tapes.trigger(INFINITE_TIME, rest, self.first_phase()[0].dynamic)[0] == 0

        def may_fire_at_start() -> Array:
            return self._after_rest(was_false, lambda: jnp.asarray(tapes.may_fire_at_start))

        return QueuedEvent(
            scalar(tapes.trigger),
            lambda t, y: assignment(t, y, y),
            tapes.priority and scalar(tapes.priority),
            tapes.persistent,
            may_fire_at_start if tapes.carries_over else tapes.may_fire_at_start,
            assignment,
            tuple(i - len(self.states) for i in tapes.values.states if i >= len(self.states)),
        )

    def _run(self, tape: Tape, t: Array, y: Array) -> Array:
        """Doses and states start at zero, where a power needs care."""
        has_powers = any(step[0] == "power" for step in tape.steps)
        return (with_regular_powers(tape) if has_powers else tape)(t, y, jnp.asarray(self.dynamic))


def _with_values(array: Vector, names: Sequence[str], values: Mapping[str, Numbers]) -> Vector:
    for name in values.keys() & set(names):
        value = spread(name, values[name], 1)
        array = array_module((array, value)).where(np.array(names) == name, value, array)
    return array
