"""Finds what a user's dict of values by name changes in a problem."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numbers, array_module
from .._errors import InputError, closest, unknown_name
from .._model.layout import layout_and_arrays, spread
from .._model.names import split_label
from .assembly import named_constants
from .experiment import unknowns_in
from .objective import Objective
from .packed import PackedProblem
from .unknowns import Link


class Overridden(NamedTuple):
    packed: PackedProblem
    values: Array
    """Of the unknowns, on their natural scale."""
    levels: Array
    """Of the noise; NaN for one that is left to take its best value."""


class _Entry(NamedTuple):
    """One scalar behind a name: the unknowns that it stands for, and its slot where it is a constant."""

    unknowns: list[int]
    slot: int | None


def override(
    objective: Objective, packed: PackedProblem, given: Mapping[str, Numbers] | None
) -> Overridden:
    """Works under JAX transforms."""
    if not isinstance(given, Mapping | None):
        raise InputError(
            f'The values must be a dict by name, such as {{"k": 0.5}}; got {type(given).__name__}.'
        )
    names = _Names(objective)
    values: list[Array | float] = [unknown.value for unknown in objective.unknowns]
    levels: dict[str, Array | float] = {level.name: np.nan for level in packed.likelihood.levels}
    slots: dict[int, Array] = {}
    for name, value in sorted((given or {}).items(), key=lambda item: _narrowness(item[0])):
        if name in levels and name not in names.layout.names:
            levels[name] = spread(name, value, 1)[0]
        elif name in objective.constants:
            packed = _with_named_constant(objective, packed, name, spread(name, value, 1)[0])
        else:
            entries = names.entries(name)
            for entry, number in zip(entries, spread(name, value, len(entries))):
                for unknown in entry.unknowns:
                    values[unknown] = number
                if entry.slot is not None:
                    slots[entry.slot] = number
    return Overridden(
        _with_slots(objective, packed, slots), _stack(values), _stack(list(levels.values()))
    )


def unknown_vectors(objective: Objective, points: Sequence[Mapping[str, Numbers]]) -> np.ndarray:
    """A row of the unknowns for each point, with the model's values for those that it leaves out."""
    names = _Names(objective)
    vectors = np.tile(objective.nominal, (len(points), 1))
    for name in sorted(dict.fromkeys(name for point in points for name in point), key=_narrowness):
        entries = [] if name in objective.constants else names.entries(name)
        if not any(entry.unknowns for entry in entries):
            raise InputError(f"{name!r} is not estimated, so it has no start. Set it in the model.")
        rows = [row for row, point in enumerate(points) if name in point]
        given = [points[row][name] for row in rows]
        if all(isinstance(value, float) for value in given):  # Checking each would take far longer.
            numbers = np.tile(np.array(given)[:, None], len(entries))
        else:
            numbers = np.array([spread(name, value, len(entries)) for value in given])
        for entry, column in zip(entries, numbers.T):
            vectors[np.ix_(rows, entry.unknowns)] = column[:, None]
    return vectors


class _Names:
    def __init__(self, objective: Objective):
        self.objective, self.layout = objective, layout_and_arrays(objective.model)[0]
        self.unknowns = {unknown.name: index for index, unknown in enumerate(objective.unknowns)}

    def entries(self, name: str) -> list[_Entry]:
        if name in self.unknowns:
            return [_Entry([self.unknowns[name]], None)]
        field, label = split_label(name)
        experiments = [e for e in self.objective.experiments if label in (None, e.label)]
        if not experiments:
            raise unknown_name("experiment", label, self.objective.labels)
        entries = []
        for slot in self._slots(field):
            linked = unknowns_in(slot, experiments)
            apart = linked and _has_label(self.objective.unknowns[linked[0]].name)
            if label is not None and not apart:
                raise InputError(
                    f"{field!r} is not estimated for each experiment; drop '@{label}'."
                )
            constant = not linked or any(slot not in each.values for each in experiments)
            entries.append(_Entry(linked, slot if constant else None))
        return entries

    def _slots(self, name: str) -> list[int]:
        try:
            return self.layout.slots(name)
        except InputError:
            own = [
                n for n in (*self.unknowns, *self.objective.constants) if n not in self.layout.names
            ]
            if own and (closest(name, own) or not any(map(_has_label, own))):
                raise unknown_name("parameter", name, own) from None
            raise


def _narrowness(name: str) -> tuple[bool, bool]:
    """The value for one experiment, or one entry, overrides that for all."""
    return _has_label(name), "[" in str(name)


def _has_label(name: str) -> bool:
    return split_label(name)[1] is not None


def _stack(entries: Sequence[Array | float]) -> Array:
    return array_module(entries).array(entries, dtype=float)


def _with_slots(
    objective: Objective, packed: PackedProblem, slots: Mapping[int, Array]
) -> PackedProblem:
    """Set slots where they are not estimated. One that is estimated anywhere keeps its conditions."""
    if not slots:
        return packed
    arrays = packed.layout.replace(packed.arrays, list(slots), _stack(list(slots.values())))
    table = packed.experiments.assignment.constants
    for column, slot in enumerate(packed.experiments.assignment.slots):
        if slot in slots:
            held = [experiment.values.get(slot) for experiment in objective.experiments]
            estimated = any(isinstance(value, Link) for value in held)
            rows = np.flatnonzero([value is None or not estimated for value in held])
            table = jnp.asarray(table).at[rows, column].set(slots[slot])
    by_row = packed.experiments.overrides.constants
    for column, slot in enumerate(packed.experiments.overrides.slots):
        is_predictor = any(slot in own for own in objective.measurements.predictors.values())
        if slot in slots and is_predictor and not unknowns_in(slot, objective.experiments):
            by_row = jnp.asarray(by_row).at[..., column].set(slots[slot])
    return eqx.tree_at(lambda p: (p.arrays, *_constant_tables(p)), packed, (arrays, table, by_row))


def _constant_tables(packed: PackedProblem) -> tuple[Array, Array]:
    return packed.experiments.assignment.constants, packed.experiments.overrides.constants


def _with_named_constant(
    objective: Objective, packed: PackedProblem, name: str, value: Array
) -> PackedProblem:
    pairs = zip(named_constants(objective, packed, name), _constant_tables(packed))
    changed = tuple(jnp.where(place, value, table) for place, table in pairs)
    return eqx.tree_at(_constant_tables, packed, changed)
