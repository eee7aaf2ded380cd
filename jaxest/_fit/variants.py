"""Sorts data sets into groups that one compiled program can fit, as patches of one problem."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._errors import InputError
from .._problem.assembly import assemble
from .._problem.complex_values import real_columns
from .._problem.data import Data, clock_of
from .._problem.objective import Objective
from .._problem.patches import Patch
from .._problem.synthetic import with_observed
from .fit import prepare
from .methods import Method


class Group(NamedTuple):
    objective: Objective
    members: list[int]
    """The positions of its data sets."""
    patches: Patch


def groups(
    objective: Objective, method: Method, datasets: Sequence[Data], labels: Sequence[Hashable]
) -> list[Group]:
    def fitted(index: int) -> Objective:
        try:
            return prepare(objective.with_data(datasets[index]), method)[1]
        except InputError as error:
            raise InputError(f"Data set {labels[index]!r}: {error}") from error

    # Where the problem's own data can serve as the pattern, nothing need be read again.
    if not objective.published and _alike(objective.data, datasets[0]):
        own = prepare(objective, method)[1]
        if (values := _measured_values(own, [objective.data, *datasets])) is not None:
            return [Group(own, list(range(len(datasets))), with_observed(own, values[1:]))]
    first = fitted(0)
    if (values := _measured_values(first, datasets)) is not None:
        return [Group(first, list(range(len(datasets))), with_observed(first, values))]
    return _padded_groups([first, *map(fitted, range(1, len(datasets)))])


def _measured_values(first: Objective, datasets: Sequence[Data]) -> np.ndarray | None:
    """Each data set's measurements, if they differ in nothing else. This is the usual, quick case."""
    datasets = [real_columns(data) for data in datasets]
    template, measured = datasets[0], first.measurements
    plain = first.wrapper is None and set(measured.output) <= set(first.columns)
    if not plain or not all(_alike(template, data) for data in datasets):
        return None
    names = list(template.values)
    if not set(first.columns.values()) <= set(names):  # Real values in a column of complex type.
        return None
    columns = np.array([names.index(first.columns[index]) for index in measured.output])
    others = np.ones((len(names), len(template)), dtype=bool)
    others[columns, measured.row] = False
    tables = np.array([list(data.values.values()) for data in datasets])
    values, rest = tables[:, columns, measured.row], tables[:, others]
    usable = not np.isnan(values).any() and measured.first_impossible(values) is None
    same = np.array_equal(rest, np.broadcast_to(rest[0], rest.shape), equal_nan=True)
    return values if usable and same else None


def _alike(first: Data, other: Data) -> bool:
    def same(a: dict[str, np.ndarray], b: dict[str, np.ndarray]) -> bool:
        return not (a or b) or (
            a.keys() == b.keys() and all(np.array_equal(a[k], b[k], equal_nan=True) for k in a)
        )

    return (
        list(first.values) == list(other.values)
        and clock_of(first) == clock_of(other)
        and first.times.tobytes() == other.times.tobytes()
        and (
            first.experiment is other.experiment  # Such as `None`, which NumPy is slow to compare.
            or np.array_equal(np.asarray(first.experiment), np.asarray(other.experiment))
        )
        and same(first.errors, other.errors)
        and same(first.censored, other.censored)
    )


def _padded_groups(objectives: Sequence[Objective]) -> list[Group]:
    least = (
        max(objective.packed.experiments.times.shape[1] for objective in objectives),
        max(objective.packed.likelihood.present.shape[1] for objective in objectives),
    )
    by_shape: dict[Hashable, list[tuple[int, list[np.ndarray]]]] = {}
    for index, objective in enumerate(objectives):
        leaves, structure = jax.tree.flatten(assemble(objective, least))
        key = structure, objective.parameters, tuple(np.shape(leaf) for leaf in leaves)
        by_shape.setdefault(key, []).append((index, leaves))
    found = []
    for members in by_shape.values():
        indices, leaves = map(list, zip(*members))
        first = objectives[indices[0]]
        first = first.with_packed(assemble(first, least))
        stacks = [np.stack(column) for column in zip(*leaves)]
        # The values are always patched, so that even a group of equal data sets has its rows.
        observed = with_observed(first, first.measurements.value[None])
        patches = {at: stacks[at] for at in observed}
        patches |= {at: stack for at, stack in enumerate(stacks) if np.any(stack != stack[0])}
        found.append(Group(first, indices, patches))
    return found
