"""Complex data. The real and the imaginary part of a value are two real measurements."""

from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from .._model.names import part_names
from .columns import match_name
from .data import Data, with_columns


def real_and_imaginary(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two parts. A NaN among complex numbers turns into NaN + 0j, which lacks both."""
    real, imaginary = np.real(values), np.imag(values)
    return real, np.where(np.isnan(real) & (imaginary == 0), np.nan, imaginary)


def real_columns(data: Data) -> Data:
    """The data with each complex column `y` as the two columns `y.real` and `y.imag`."""
    if not any(map(np.iscomplexobj, data.values.values())):
        return data
    values, errors, optional = {}, {}, []
    for name, column in data.values.items():
        names = part_names(name) if np.iscomplexobj(column) else (name,)
        values.update(zip(names, real_and_imaginary(column)))
        if (error := data.errors.get(name)) is not None:
            errors.update(
                zip(names, (np.real(error), np.imag(error) if np.iscomplexobj(error) else error))
            )
        optional += names if name in data.optional else ()
    return with_columns(data, values, errors, optional)


def real_columns_for(data: Data, outputs: Sequence[str]) -> Data:
    """As `real_columns`, after a check that the data are complex just where the outputs are."""
    values = dict(data.values)
    for name, column in data.values.items():
        real_output = match_name(name, outputs) is not None
        complex_output = not real_output and match_name(part_names(name)[1], outputs) is not None
        if complex_output and not np.iscomplexobj(column):
            raise InputError(
                f"The model's output {name!r} is complex, but its data are real. Have `observe` "
                "return what was measured, such as `z.real` or `jnp.abs(z)`; or, if the imaginary "
                "parts were measured as zero, pass `values.astype(complex)`."
            )
        if real_output and np.iscomplexobj(column):
            if np.any(np.nan_to_num(np.imag(column))):
                raise InputError(
                    f"The data for {name!r} are complex, but the model's output is real. Have "
                    "`observe` return a complex number, or pass `values.real` or `np.abs(values)`."
                )
            values[name] = np.where(np.isnan(column), np.nan, np.real(column))
    if any(values[name] is not column for name, column in data.values.items()):
        data = with_columns(data, values, data.errors, data.optional)
    return real_columns(data)
