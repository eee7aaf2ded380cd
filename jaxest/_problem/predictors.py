"""Further predictors of a `Curve`: conditions that change from row to row.

Each measurement overrides the predictor's slots with the value in its row. The experiment itself
holds the median, so that a fitted model has one value, and one that occurs in the data.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from .._errors import InputError, listing
from .data import Data
from .experiment import Experiment
from .measurements import Measurements

_TAKEN = {"experiment", "time", "output", "observed", "censored", "predicted", "fold"}
_TAKEN |= {"residual", "standardised", "relative_weight", "standard_error"}
_TAKEN |= {"lower", "upper", "prediction_lower", "prediction_upper"}
"""The other columns of the tables that show predictors."""


def with_predictors(
    measured: Measurements,
    data: Data,
    columns: Mapping[str, str],
    slots: Mapping[str, Sequence[int]],
) -> Measurements:
    """Give each measurement its row's predictors. `columns` and `slots` are by their names."""
    if not slots:
        return measured
    overrides: list[dict[int, float]] = [{} for _ in measured.row]
    for name, own in slots.items():
        values = data.values[columns[name]][measured.row]
        blank = np.isnan(values)
        # A condition that is blank throughout an experiment is estimated there.
        if (lacking := blank & np.isin(measured.experiment, measured.experiment[~blank])).any():
            raise InputError(
                f"The predictor {name!r} has no value in "
                f"{data.row_name(measured.row[np.argmax(lacking)])}. Fill it in, or leave the row "
                f"out with `data.select(~np.isnan(data.values[{columns[name]!r}]))`."
            )
        for index, value in zip(np.flatnonzero(~blank).tolist(), values[~blank].tolist()):
            overrides[index] |= dict.fromkeys(own, float(value))
    return dataclasses.replace(measured, overrides=overrides, predictors=slots)


def predictor_headers(measured: Measurements) -> tuple[str, ...]:
    """What tables call the predictors. A name that is taken there gets a space after it."""
    return tuple(f"{name} " if name in _TAKEN else name for name in measured.predictors)


def predictor_columns(
    measured: Measurements, experiments: Sequence[Experiment]
) -> dict[str, np.ndarray]:
    """Each measurement's value of each predictor, by header. NaN where it is estimated."""
    columns = {}
    for header, (slot, *_) in zip(predictor_headers(measured), measured.predictors.values()):
        rows = zip(measured.overrides or (), measured.experiment.tolist())
        held = (own.get(slot, experiments[index].values.get(slot)) for own, index in rows)
        columns[header] = np.array([v if isinstance(v, float) else np.nan for v in held])
    return columns


def at_medians(measured: Measurements) -> Measurements:
    """With each predictor at its experiment's own value, which is the median of the rows."""
    if not measured.predictors:
        return measured
    return dataclasses.replace(measured, overrides=None, predictors={})


def held_at_medians(names: Sequence[str], advice: str) -> str:
    """The warning for a result that had to choose values for these predictors."""
    return f"{listing(names)} changes from row to row in the data, and is held at its median here. {advice}"
