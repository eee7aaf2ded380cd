"""What each column of the data is for: a model output, a noise level or weights."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from .._errors import InputError, closest, listing, unknown_name
from .._model.names import by_part
from .data import Data
from .noise import Noise
from .noise.normal import Normal

NoiseModels = Noise | Mapping[str, Noise]
"""One noise model for all outputs, or one for each by name."""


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
    given = by_part(noise, outputs) if isinstance(noise, Mapping) else dict.fromkeys(outputs, noise)
    for output, model in given.items():
        if output not in outputs:
            raise unknown_name("output, named in noise,", output, outputs)
        if not isinstance(model, Noise):
            raise InputError(
                "noise must be a noise model such as `jx.Normal()` or `jx.Normal(sigma=0.1)`, or "
                f"a dict of them by output; got {model!r}."
            )
    return dict(given)


def noise_columns(noise: Mapping[str, Noise], data: Data, outputs: Sequence[str]) -> set[str]:
    """The data columns that hold noise levels or weights."""
    names = {level for model in noise.values() for level in model.levels if isinstance(level, str)}
    for name in names:
        if name not in outputs and name not in data.values:
            raise unknown_name("data column or output for sigma", name, [*data.values, *outputs])
    columns = names.difference(outputs)
    for name in (model.weights for model in noise.values() if isinstance(model.weights, str)):
        if (column := match_name(name, data.values)) is None:
            hint = " A model output can be the noise level: `jx.Normal(sigma=name)`."
            error = unknown_name("data column for the weights", name, data.values)
            raise InputError(f"{error}{hint * (name in outputs)}")
        columns.add(column)
    return columns


def by_row(given: np.ndarray | str, data: Data, position: int, width: int, what: str) -> np.ndarray:
    """A noise level or a weight for each row, of the measured column at `position` among `width`."""
    if isinstance(given, str):
        return data.values[match_name(given, data.values) or given]
    if given.shape not in ((), (len(data),), (len(data), width)):
        raise InputError(
            f"{what} must be one number, or one for each of the {len(data)} rows of the data; got "
            f"shape {given.shape}. Name a data column to have it follow the rows, and use a dict "
            "of noise models to vary it by output."
        )
    return given[:, position] if given.ndim == 2 else np.broadcast_to(given, len(data))


def row_weights(
    data: Data, columns: Mapping[str, str], noise: Mapping[str, Noise]
) -> dict[str, np.ndarray]:
    """The relative weight of each row, for each measured output whose noise model has weights."""
    found = {}
    for position, (output, column) in enumerate(columns.items()):
        if output not in noise or (given := noise[output].weights) is None:
            continue
        weights = found[output] = by_row(given, data, position, len(columns), "A weight")
        if (bad := ~(weights >= 0) & ~np.isnan(data.values[column])).any():
            row = int(np.argmax(bad))
            raise InputError(
                f"The weight of {column!r} is {weights[row]:g} in {data.row_name(row)}. It must be "
                "positive wherever there is a value, or 0 to leave that value out."
            )
    return found
