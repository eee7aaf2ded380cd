"""Matches a table's columns to a model's outputs, giving one record for each measured value."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import InputError, closest, listing, unknown_name
from .data import Data
from .distributions import Counts, Distribution
from .likelihood import Level
from .noise import Noise, Normal
from .unknowns import Link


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
    """An index into `levels`, or -1."""
    row: np.ndarray
    """The row of the data."""
    distributions: tuple[Distribution, ...]
    levels: tuple[Level, ...] = ()
    overrides: Sequence[Mapping[int, float | Link]] | None = None
    """For each value, what some slots hold while it is observed. Only `observe` may read them."""

    def __len__(self) -> int:
        return self.time.size

    def select(self, chosen: np.ndarray) -> "Measurements":
        """The values that a mask picks."""
        arrays = {k: v[chosen] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        kept = self.overrides and list(itertools.compress(self.overrides, chosen))
        return dataclasses.replace(self, overrides=kept, **arrays)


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


def noise_by_output(noise: Any, outputs: Sequence[str]) -> dict[str, Noise]:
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
    names = {model.level for model in noise.values() if isinstance(model.level, str)}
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
    measured = [output for output, column in zip(columns, present.T) if column.any()]
    distributions = tuple(dict.fromkeys(noise[output].distribution for output in measured))
    groups = _level_groups([o for o in measured if columns[o] not in data.errors], noise)
    level_of = {output: index for index, group in enumerate(groups) for output in group}

    def record(position: int, output: str) -> dict[str, Any]:
        model, column = noise[output], columns[output]
        _check_values(data, column, model.distribution)
        _check_errors(data, column, model)
        named = isinstance(model.level, str) and model.level in outputs
        return {
            "output": outputs.index(output),
            "value": data.values[column],
            "censored": data.censored.get(column, 0.0),
            "kind": distributions.index(model.distribution) if output in measured else 0,
            "known_scale": 1.0
            if named
            else _known_scale(data, column, model, position, len(columns)),
            "scale_output": outputs.index(model.level) if named else -1,
            "level": level_of.get(output, -1),
        }

    records = [record(position, output) for position, output in enumerate(columns)]
    fields: dict[str, Any] = {
        key: np.stack([np.broadcast_to(r[key], len(data)) for r in records], axis=1)[present]
        for key in records[0]
    }
    rows = np.nonzero(present)[0]
    return Measurements(
        experiment=experiment_indices(data)[rows],
        time=data.times[rows],
        row=rows,
        distributions=distributions,
        levels=tuple(_level(group, noise, alone=len(groups) == 1) for group in groups),
        **fields,
    )


def experiment_indices(data: Data) -> np.ndarray:
    """The position, among the experiments, of each row's experiment."""
    if data.experiment is None:
        return np.zeros(len(data), dtype=int)
    position = {label: index for index, label in enumerate(data.experiments)}
    return np.array([position[label] for label in data.experiment.tolist()])


def _level_groups(outputs: Sequence[str], noise: Mapping[str, Noise]) -> list[list[str]]:
    """The outputs that share each estimated noise level."""
    groups: dict[Noise, list[str]] = {}
    for output in outputs:
        if noise[output].level is None and noise[output].distribution.level_name:
            groups.setdefault(noise[output], []).append(output)
    return list(groups.values())


def _level(group: Sequence[str], noise: Mapping[str, Noise], alone: bool) -> Level:
    distribution = noise[group[0]].distribution
    return Level(f"{distribution.level_name}{'' if alone else f'[{group[0]}]'}", distribution)


def _check_errors(data: Data, column: str, noise: Noise) -> None:
    if column not in data.errors:
        return
    if noise.level is not None or isinstance(noise.distribution, Counts):
        raise InputError(
            f"The data give errors for {column!r}, and so does its noise model, {noise!r}. "
            "Keep one of the two."
        )
    if noise.distribution != Normal().distribution:
        raise InputError(
            f"The errors of {column!r} are standard deviations in its own units, which the level "
            f"of {noise!r} is not. Use `jx.Normal()`, or convert them and pass them to the noise "
            "model in place of `errors=`, as in `jx.LogNormal(errors / values)`."
        )


def _known_scale(data: Data, column: str, noise: Noise, position: int, width: int) -> Any:
    if column in data.errors:
        return data.errors[column]
    if noise.level is None:
        return 1.0
    scale = data.values[noise.level] if isinstance(noise.level, str) else noise.level
    if scale.shape not in ((), (len(data),), (len(data), width)):
        raise InputError(
            f"A noise level must be one number, or one for each of the {len(data)} rows of the "
            f"data; got shape {scale.shape}. Use a dict of noise models to vary it by output."
        )
    scale = scale[:, position] if scale.ndim == 2 else np.broadcast_to(scale, len(data))
    if (bad := np.flatnonzero(~(scale > 0) & ~np.isnan(data.values[column]))).size:
        raise InputError(
            f"The noise level of {column!r} is {scale[bad[0]]:g} in {data.row_name(bad[0])}. It "
            "must be positive wherever there is a value."
        )
    return scale


def _check_values(data: Data, column: str, distribution: Distribution) -> None:
    values = data.values[column]
    impossible, advice = distribution.impossible(values)
    if isinstance(distribution, Counts) and np.any(data.censored.get(column, 0)):
        impossible = data.censored[column] != 0
        advice = "Censored counts are not supported; normal, lognormal and Laplace noise allow it."
    if impossible.any():
        row = int(np.argmax(impossible))
        raise InputError(
            f"{column!r} is {values[row]:g} in {data.row_name(row)}, which {distribution.name} "
            f"noise cannot give. {advice}"
        )
