"""Matches a table's columns to a model's outputs, giving one record for each measured value."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Numbers
from .._errors import InputError, closest, listing, unknown_name
from .data import Data
from .likelihood import Level, uses_level
from .noise import Distribution, Noise
from .noise.normal import Gaussian, Normal
from .unknowns import Link

NoiseModels = Noise | Mapping[str, Noise]
"""One noise model for all outputs, or one for each by name."""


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
        """Gives the values that a mask picks these levels and, unless `None`, this distribution."""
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
            scale_output=np.where(own, -1, self.scale_output),
            level=np.where(own | (self.level < 0), -1, np.searchsorted(kept, self.level)),
            levels=tuple(self.levels[index] for index in kept),
        )

    def typical(self, rows: Sequence[np.ndarray]) -> "Measurements":
        """For each array of indices, its last measurement with the median of their given levels."""
        last = self.select(np.array([own[-1] for own in rows]))
        for name in ("known_scale", "given_levels"):
            if (table := getattr(self, name)) is not None:
                medians = np.array([np.median(table[own], axis=0) for own in rows])
                last = dataclasses.replace(last, **{name: medians})
        return last


def match_name(name: str, known: Collection[str]) -> str | None:
    """The known name that `name` means: the same, or the only one that differs just in case."""
    if name in known:
        return name
    alike = [other for other in known if other.casefold() == name.strip().casefold()]
    return alike[0] if len(alike) == 1 else None


def match_columns(
    data: Data, outputs: Sequence[str], reserved: Collection[str]
) -> tuple[dict[str, str], list[str]]:
    """The column of each measured output, and the columns left unused."""
    columns = {output: output for output in outputs if output in data.values}
    for column in data.values:
        output = match_name(column, outputs)
        if output is not None and column not in reserved:
            columns.setdefault(output, column)
    unused = [name for name in data.values if name not in (*columns.values(), *reserved)]
    unmeasured = [output for output in outputs if output not in columns]
    for name in unused:
        # A column named like "x3" is no misspelling of "x2".
        guess = closest(name, unmeasured)
        misspelt = guess is not None and guess.rstrip("0123456789") != name.rstrip("0123456789")
        if misspelt or not columns or name not in data.optional:
            raise InputError(
                f"{unknown_name('model output for the data column', name, outputs)} Rename the "
                f"column, as in `read_data(..., columns={{{name!r}: {guess or outputs[0]!r}}})`; "
                "or list it in `conditions` if it sets a parameter; or leave it out of the data."
            )
    if not columns:
        raise InputError(f"No data column is an output of the model: {listing(outputs)}.")
    return {output: columns[output] for output in outputs if output in columns}, unused


def noise_by_output(noise: NoiseModels | None, outputs: Sequence[str]) -> dict[str, Noise]:
    """The noise model of each output that has one."""
    noise = Normal() if noise is None else noise
    given = noise if isinstance(noise, Mapping) else dict.fromkeys(outputs, noise)
    for output, model in given.items():
        if output not in outputs:
            raise unknown_name("output, named in noise,", output, outputs)
        if not isinstance(model, Noise):
            raise InputError(
                "noise must be a noise model such as `jx.Normal()` or `jx.Normal(sigma=0.1)`, or "
                f"a dict of them by output; got {model!r}."
            )
    return dict(given)


def scale_columns(noise: Mapping[str, Noise], data: Data, outputs: Sequence[str]) -> set[str]:
    """The data columns that hold noise levels."""
    names = {level for model in noise.values() for level in model.levels if isinstance(level, str)}
    for name in names:
        if name not in outputs and name not in data.values:
            raise unknown_name("data column or output for sigma", name, [*data.values, *outputs])
    return names.difference(outputs)


def measure(
    data: Data, columns: Mapping[str, str], outputs: Sequence[str], noise: Mapping[str, Noise]
) -> Measurements:
    """One record for each value that is not missing."""
    if lacking := [output for output in columns if output not in noise]:
        raise InputError(f"The data measure {listing(lacking)}, but `noise` has no entry for it.")
    present = np.stack([~np.isnan(data.values[column]) for column in columns.values()], axis=1)
    if not present.any():
        raise InputError("Every measured value is missing, so there is nothing to fit.")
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
    )
    for index, (output, column) in enumerate(columns.items()):
        model, own = noise[output], position == index
        _check_values(data, column, model.distribution)
        _check_errors(data, column, model)
        if output not in measured:
            continue
        found.value[own] = data.values[column][rows[own]]
        if column in data.censored:
            found.censored[own] = data.censored[column][rows[own]]
        found.kind[own] = distributions.index(model.distribution)
        if (scale_output := _scale_output(model, outputs)) >= 0:
            found.scale_output[own] = scale_output
        elif given := _given_levels(data, column, model, index, len(columns)):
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
        suffix = f"[{group[0]}]" if len(sharing) > 1 else ""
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
    data: Data, column: str, noise: Noise, position: int, width: int
) -> list[np.ndarray]:
    """Each level by row of the data, and NaN if it is estimated; or no list if a lone one is.

    The column is at this `position` among the `width` measured ones.
    """
    if column in data.errors:
        return [data.errors[column]]
    if len(noise.levels) <= 1 and noise.level is None:
        return []

    def by_row(level: np.ndarray | str) -> np.ndarray:
        level = data.values[level] if isinstance(level, str) else level
        if level.shape not in ((), (len(data),), (len(data), width)):
            raise InputError(
                f"A noise level must be one number, or one for each of the {len(data)} rows of the "
                f"data; got shape {level.shape}. Use a dict of noise models to vary it by output."
            )
        return level[:, position] if level.ndim == 2 else np.broadcast_to(level, len(data))

    levels = [np.full(len(data), np.nan) if v is None else by_row(v) for v in noise.levels]
    given = [by_rows for by_rows, level in zip(levels, noise.levels) if level is not None]
    # Of several levels some may be zero, as long as one is not.
    some_noise = len(given) < len(levels) or np.sum(given, axis=0) > 0
    for level in given:
        bad = ~((level >= 0) & some_noise) & ~np.isnan(data.values[column])
        if bad.any():
            row = int(np.argmax(bad))
            raise InputError(
                f"The noise level of {column!r} is {level[row]:g} in {data.row_name(row)}. It "
                "must be positive wherever there is a value."
            )
    return levels


def _check_values(data: Data, column: str, distribution: Distribution) -> None:
    values = data.values[column]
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
