"""Sorts data sets into groups that one compiled program can fit, as patches of one form."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._errors import InputError
from .._problem.assembly import assemble
from .._problem.data import Data
from .._problem.objective import Objective
from .fit import prepare
from .methods import Method
from .refit import with_observed


class Group(NamedTuple):
    problem: Objective
    members: list[int]
    patches: Any


def groups(
    problem: Objective, method: Method, datasets: Sequence[Data], labels: Sequence[Any]
) -> list[Group]:
    def fitted(index: int) -> Objective:
        try:
            return prepare(problem.with_data(datasets[index]), method)[1]
        except InputError as error:
            raise InputError(f"Data set {labels[index]!r}: {error}") from error

    # Where the problem's own data can serve as the pattern, nothing need be read again.
    if not problem.published and _alike(problem.data, datasets[0]):
        own = prepare(problem, method)[1]
        if (values := _measured_values(own, [problem.data, *datasets])) is not None:
            return [Group(own, list(range(len(datasets))), with_observed(own, values[1:]))]
    first = fitted(0)
    if (values := _measured_values(first, datasets)) is not None:
        return [Group(first, list(range(len(datasets))), with_observed(first, values))]
    return _padded_groups([first, *map(fitted, range(1, len(datasets)))])


def _measured_values(first: Objective, datasets: Sequence[Data]) -> np.ndarray | None:
    """Each data set's measurements, if they differ in nothing else. This is the usual, quick case."""
    template, measured = datasets[0], first.measurements
    plain = first.wrapper is None and set(measured.output) <= set(first.columns)
    if not plain or not all(_alike(template, data) for data in datasets):
        return None
    names = list(template.values)
    columns = np.array([names.index(first.columns[index]) for index in measured.output])
    others = np.ones((len(names), len(template)), dtype=bool)
    others[columns, measured.row] = False
    tables = np.array([list(data.values.values()) for data in datasets])
    values, rest = tables[:, columns, measured.row], tables[:, others]
    usable = not np.isnan(values).any() and not any(
        distribution.impossible(values[:, measured.kind == kind])[0].any()
        for kind, distribution in enumerate(measured.distributions)
    )
    same = np.array_equal(rest, np.broadcast_to(rest[0], rest.shape), equal_nan=True)
    return values if usable and same else None


def _alike(first: Data, other: Data) -> bool:
    def same(a: dict[str, np.ndarray], b: dict[str, np.ndarray]) -> bool:
        return a.keys() == b.keys() and all(np.array_equal(a[k], b[k], equal_nan=True) for k in a)

    return (
        list(first.values) == list(other.values)
        and first.times.tobytes() == other.times.tobytes()
        and np.array_equal(np.asarray(first.experiment), np.asarray(other.experiment))
        and same(first.errors, other.errors)
        and same(first.censored, other.censored)
    )


def _padded_groups(problems: Sequence[Objective]) -> list[Group]:
    least = (
        max(problem.packed.experiments.times.shape[1] for problem in problems),
        max(problem.packed.likelihood.present.shape[1] for problem in problems),
    )
    by_shape: dict[Any, list[tuple[int, list[np.ndarray]]]] = {}
    for index, problem in enumerate(problems):
        leaves, structure = jax.tree.flatten(assemble(problem, least))
        key = structure, problem.parameters, tuple(np.shape(leaf) for leaf in leaves)
        by_shape.setdefault(key, []).append((index, leaves))
    found = []
    for members in by_shape.values():
        problem = problems[members[0][0]].with_packed(assemble(problem, least))
        stacks = [np.stack(column) for column in zip(*(leaves for _, leaves in members))]
        patches = {at: stack for at, stack in enumerate(stacks) if np.any(stack != stack[0])}
        observed = with_observed(problem, problem.measurements.value[None])
        found.append(
            Group(
                problem,
                [index for index, _ in members],
                {at: stacks[at] for at in observed} | patches,
            )
        )
    return found
