"""One record for each measured value, with its place, its output and its noise."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Numbers
from .._errors import InputError, listing
from .._model.names import part_names
from .columns import by_row
from .data import Data
from .likelihood import Level, uses_level
from .noise import Distribution, Noise
from .noise.normal import Gaussian
from .unknowns import Link


class Impossible(NamedTuple):
    """A value that its noise model cannot give."""

    measurement: int
    distribution: Distribution
    advice: str


@dataclasses.dataclass(frozen=True)
class Measurements:
    """Arrays with one entry for each value, in the order of the user's rows."""

    experiment: np.ndarray
    """An index into the problem's experiments."""
    time: np.ndarray
    output: np.ndarray
    """An index into the model's outputs."""
    value: np.ndarray
    censored: np.ndarray
    kind: np.ndarray
    """An index into `distributions`."""
    known_scale: np.ndarray
    """The given noise level, or 1."""
    scale_output: np.ndarray
    """The output that gives the noise level, or -1."""
    level: np.ndarray
    """An index into `levels`, or -1. Any further levels of the measurement follow that one."""
    row: np.ndarray
    """The row of the data."""
    distributions: tuple[Distribution, ...]
    levels: tuple[Level, ...] = ()
    overrides: Sequence[Mapping[int, float | Link]] | None = None
    """For each value, what some slots hold while it is observed. Only `observe` may read them."""
    given_levels: np.ndarray | None = None
    """Where any distribution has several levels, a column for each: its value, or NaN if it is
    estimated. Entries that stand for no level are 1."""
    weight: np.ndarray | None = None
    """The relative weight, by which the variance is divided; `None` if no output has weights."""
    predictors: Mapping[str, Sequence[int]] = dataclasses.field(default_factory=dict)
    """The slots of each condition that changes from row to row. Its values are in `overrides`."""

    def __len__(self) -> int:
        return self.time.size

    def select(self, chosen: np.ndarray) -> "Measurements":
        """The values that a mask or an array of indices picks."""
        rows = np.arange(len(self))[chosen]
        arrays = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        overrides = self.overrides and [self.overrides[row] for row in rows]
        return dataclasses.replace(self, overrides=overrides, **arrays)

    def by_distribution(self) -> Iterator[tuple[Distribution, np.ndarray]]:
        """Each distribution that is in use, with a mask of its measurements."""
        for kind in np.unique(self.kind):
            yield self.distributions[kind], self.kind == kind

    @property
    def weighted_scale(self) -> np.ndarray:
        """The known factor of each value's noise scale: its given level, allowing for its weight."""
        return self.known_scale if self.weight is None else self.known_scale / np.sqrt(self.weight)

    def uses_level(self, index: int) -> np.ndarray:
        """Which measurements depend on one of `levels`."""
        return np.asarray(uses_level(index, self.level, self.given_levels))

    def first_impossible(self, values: np.ndarray) -> Impossible | None:
        """Looks through values by measurement, or rows of them, for one that cannot occur."""
        for distribution, own in self.by_distribution():
            impossible, advice = distribution.impossible(np.atleast_2d(values)[:, own])
            if impossible.any():
                measurement = np.flatnonzero(own)[impossible.any(axis=0)][0]
                return Impossible(int(measurement), distribution, advice)
        return None

    def sample(self, rng: np.random.Generator, means: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Simulated values, none of them censored: a row for each row of `scales`."""
        means, values = np.broadcast_to(means, scales.shape), np.empty(scales.shape)
        for distribution, own in self.by_distribution():
            values[:, own] = distribution.sample(rng, means[:, own], scales[:, own])
        return values

    def with_distributions(self, change: Callable[[Distribution], Distribution]) -> "Measurements":
        """The same levels, for distributions that are changed by a function."""
        distributions = tuple(map(change, self.distributions))
        levels = tuple(Level(name, change(distribution)) for name, distribution in self.levels)
        return dataclasses.replace(self, distributions=distributions, levels=levels)

    def with_known_levels(self, levels: np.ndarray, factors: Numbers = 1.0) -> "Measurements":
        """Fixes the estimated levels at these values, and multiplies each scale by its factor."""
        scales = self.known_scale * np.asarray(factors)
        given = None if self.given_levels is None else self.given_levels.copy()
        for index, level in enumerate(self.levels):
            if given is not None and len(level.distribution.level_names) > 1:
                given[self.uses_level(index), level.position] = levels[index]
            else:
                scales[self.uses_level(index)] *= levels[index]
        return dataclasses.replace(
            self, known_scale=scales, given_levels=given, level=np.full(len(self), -1), levels=()
        )

    def with_given_noise(
        self, own: np.ndarray, distribution: Distribution | None, levels: Sequence[Numbers]
    ) -> "Measurements":
        """Gives the values that a mask picks these levels and, unless `None`, this distribution.

        Weights belong to the noise model, so they stay only if the distribution does.
        """
        reweighted = self.weight is not None and distribution is not None
        each = [self.distributions[kind] for kind in self.kind]
        each = [distribution or old if chosen else old for old, chosen in zip(each, own)]
        distributions = tuple(dict.fromkeys(each))
        scales, given = self.known_scale.astype(float), _level_table(len(self), distributions)
        if given is not None and self.given_levels is not None:
            old = self.given_levels[~own, : given.shape[1]]
            given[~own, : old.shape[1]] = old
        _fill_levels(scales, given, own, levels)
        kept = [i for i in range(len(self.levels)) if self.uses_level(i)[~own].any()]
        return dataclasses.replace(
            self,
            distributions=distributions,
            kind=np.array([distributions.index(one) for one in each]),
            known_scale=scales,
            given_levels=given,
            weight=np.where(own, 1.0, np.asarray(self.weight)) if reweighted else self.weight,
            scale_output=np.where(own, -1, self.scale_output),
            level=np.where(own | (self.level < 0), -1, np.searchsorted(kept, self.level)),
            levels=tuple(self.levels[index] for index in kept),
        )

    def typical(self, rows: Sequence[np.ndarray]) -> "Measurements":
        """For each array of indices, its last measurement with the median of their levels and weights."""
        last = self.select(np.array([own[-1] for own in rows]))
        for name in ("known_scale", "given_levels", "weight"):
            if (table := getattr(self, name)) is not None:
                medians = np.array([np.median(table[own], axis=0) for own in rows])
                last = dataclasses.replace(last, **{name: medians})
        return last


def measure(
    data: Data,
    columns: Mapping[str, str],
    outputs: Sequence[str],
    noise: Mapping[str, Noise],
    weights: Mapping[str, np.ndarray],
) -> Measurements:
    """One record for each value that is not missing. As in R, a weight of 0 makes it so."""
    if lacking := [output for output in columns if output not in noise]:
        raise InputError(f"The data measure {listing(lacking)}, but `noise` has no entry for it.")
    weighting = np.stack([weights.get(output, np.ones(len(data))) for output in columns], axis=1)
    present = np.stack([~np.isnan(data.values[column]) for column in columns.values()], axis=1)
    present &= weighting > 0
    if not present.any():
        reason = "is missing or has weight 0" if weights else "is missing"
        raise InputError(f"Every measured value {reason}, so there is nothing to fit.")
    rows, position = np.nonzero(present)
    measured = [output for output, column in zip(columns, present.T) if column.any()]
    distributions = tuple(dict.fromkeys(noise[output].distribution for output in measured))
    levels, first_level = _estimated([o for o in measured if columns[o] not in data.errors], noise)
    count = rows.size
    found = Measurements(
        experiment=experiment_indices(data)[rows],
        time=data.times[rows],
        output=np.array([outputs.index(output) for output in columns])[position],
        value=np.zeros(count),
        censored=np.zeros(count),
        kind=np.zeros(count, dtype=int),
        known_scale=np.ones(count),
        scale_output=np.full(count, -1),
        level=np.array([first_level.get(output, -1) for output in columns])[position],
        row=rows,
        distributions=distributions,
        levels=levels,
        given_levels=_level_table(count, distributions),
        weight=weighting[rows, position] if weights else None,
    )
    for index, (output, column) in enumerate(columns.items()):
        model, own = noise[output], position == index
        _check_values(data, column, model.distribution, present[:, index])
        _check_errors(data, column, model)
        if output not in measured:
            continue
        found.value[own] = data.values[column][rows[own]]
        if column in data.censored:
            found.censored[own] = data.censored[column][rows[own]]
        found.kind[own] = distributions.index(model.distribution)
        if (scale_output := _scale_output(model, outputs)) >= 0:
            found.scale_output[own] = scale_output
        elif given := _given_levels(data, column, model, index, present):
            given = [level[rows[own]] for level in given]
            _fill_levels(found.known_scale, found.given_levels, own, given)
    return found


def experiment_indices(data: Data) -> np.ndarray:
    """The position, among the experiments, of each row's experiment."""
    if data.experiment is None:
        return np.zeros(len(data), dtype=int)
    position = {label: index for index, label in enumerate(data.experiments)}
    return np.array([position[label] for label in data.experiment.tolist()])


def _estimated(
    outputs: Sequence[str], noise: Mapping[str, Noise]
) -> tuple[tuple[Level, ...], dict[str, int]]:
    """The levels to estimate, and the index of each output's first. One `Noise` has one set."""
    sharing: dict[Noise, list[str]] = {}
    for output in outputs:
        if any(level is None for level in noise[output].levels):
            sharing.setdefault(noise[output], []).append(output)
    levels, first = [], {}
    for model, group in sharing.items():
        first |= dict.fromkeys(group, len(levels))
        whole = group[0].rpartition(".")[0]
        first_output = whole if tuple(group[:2]) == part_names(whole) else group[0]
        suffix = f"[{first_output}]" if len(sharing) > 1 else ""
        for name, level in zip(model.distribution.level_names, model.levels):
            if level is None:
                levels.append(Level(name + suffix, model.distribution))
    return tuple(levels), first


def _level_table(count: int, distributions: Sequence[Distribution]) -> np.ndarray | None:
    """A blank `Measurements.given_levels`."""
    width = max(len(distribution.level_names) for distribution in distributions)
    return np.ones((count, width)) if width > 1 else None


def _fill_levels(
    scales: np.ndarray, table: np.ndarray | None, own: np.ndarray, levels: Sequence[Numbers]
) -> None:
    """A single level is the known scale. Several go into the table."""
    if table is None or len(levels) == 1:
        scales[own] = levels[0]
        return
    scales[own] = 1.0
    for position, level in enumerate(levels):
        table[own, position] = level


def _scale_output(noise: Noise, outputs: Sequence[str]) -> int:
    """The index of the output that the noise model names as its level, or -1."""
    named = [level for level in noise.levels if isinstance(level, str) and level in outputs]
    if named and len(noise.levels) > 1:
        raise InputError(
            f"{noise!r} has several levels, so none can be the model output {named[0]!r}. Compute "
            'the whole standard deviation as an output, and name that: `jx.Normal("sd")`.'
        )
    return outputs.index(named[0]) if named else -1


def _check_errors(data: Data, column: str, noise: Noise) -> None:
    if column not in data.errors:
        return
    if any(level is not None for level in noise.levels) or noise.distribution.is_discrete:
        raise InputError(
            f"The data give errors for {column!r}, and so does its noise model, {noise!r}. "
            "Keep one of the two."
        )
    if noise.distribution != Gaussian():
        raise InputError(
            f"The errors of {column!r} are standard deviations in its own units, which the level "
            f"of {noise!r} is not. Use `jx.Normal()`, or convert them and pass them to the noise "
            "model in place of `errors=`, as in `jx.LogNormal(errors / values)`."
        )


def _given_levels(
    data: Data, column: str, noise: Noise, position: int, present: np.ndarray
) -> list[np.ndarray]:
    """Each level by row of the data, and NaN if it is estimated; or no list if a lone one is.

    `present` marks the values that count, by row and column. This column is at `position` there.
    """
    if column in data.errors:
        return [data.errors[column]]
    if len(noise.levels) <= 1 and noise.level is None:
        return []

    blank, width = np.full(len(data), np.nan), present.shape[1]
    levels = [
        blank if level is None else by_row(level, data, position, width, "A noise level")
        for level in noise.levels
    ]
    given = [by_rows for by_rows, level in zip(levels, noise.levels) if level is not None]
    # Of several levels some may be zero, as long as one is not.
    some_noise = len(given) < len(levels) or np.sum(given, axis=0) > 0
    for level in given:
        bad = ~((level >= 0) & some_noise) & present[:, position]
        if bad.any():
            row = int(np.argmax(bad))
            raise InputError(
                f"The noise level of {column!r} is {level[row]:g} in {data.row_name(row)}. It "
                "must be positive wherever there is a value."
            )
    return levels


def _check_values(data: Data, column: str, distribution: Distribution, present: np.ndarray) -> None:
    values = np.where(present, data.values[column], np.nan)
    impossible, advice = distribution.impossible(values)
    if not distribution.allows_censoring and np.any(data.censored.get(column, 0)):
        impossible = data.censored[column] != 0
        what = "counts" if distribution.is_discrete else "values"
        advice = f"Censored {what} are not supported; normal, lognormal and Laplace noise allow it."
    if impossible.any():
        row = int(np.argmax(impossible))
        raise InputError(
            f"{column!r} is {values[row]:g} in {data.row_name(row)}, which {distribution.name} "
            f"noise cannot give. {advice}"
        )


def members(experiment: np.ndarray, count: int) -> list[np.ndarray]:
    """The positions at which each experiment's index stands."""
    order = np.argsort(experiment, kind="stable")
    return np.split(order, np.cumsum(np.bincount(experiment, minlength=count))[:-1])
