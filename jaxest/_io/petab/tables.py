"""What the tables of a PEtab problem say in either format, and the cells that both read alike."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..._errors import InputError, unknown_name
from ..._problem.priors import Density, Prior
from .expressions import Expr, number, symbol
from .files import TsvRow, located, number_or_name
from .formulas import parse_formula

Entry = TypeVar("Entry")
Value = float | str
"""A number, or the id of a parameter."""
Cell = Value | Expr
"""What a condition sets something to."""
Changes = Mapping[str, Cell]

SCALES = ("lin", "log", "log10")
OVERRIDDEN = ("observable", "noise")
"""The two kinds of placeholder."""
_QUALITATIVE = ("ordinal", "semiquantitative", "nonlinear_monotone", "censored")
"""The endings of those of pyPESTO's measurement types that change the likelihood."""


class PetabParameter(NamedTuple):
    estimated: bool
    nominal: float
    lower: float = -math.inf
    upper: float = math.inf
    is_log: bool = False
    prior: Prior | Density | None = None
    start_quantile: Callable[[np.ndarray], np.ndarray] | None = None


class Period(NamedTuple):
    time: float
    """When it starts; -inf for a pre-equilibration."""
    changes: Changes


class Observable(NamedTuple):
    formula: Expr
    noise: Expr
    transformation: str
    distribution: str
    placeholders: Mapping[str, list[str]]
    """The names that each of the two override columns of a measurement fills, in order."""
    words: list[str]
    """Every name in its formulas, also one that is multiplied by zero."""


class PetabMeasurement(NamedTuple):
    place: str
    observable: str
    experiment: str
    time: float
    value: float
    overrides: Mapping[str, Value]


class PetabTables(NamedTuple):
    version: int
    parameters: Mapping[str, PetabParameter]
    conditions: Mapping[str, Changes]
    """What each condition sets. Blank cells are left out."""
    experiments: Mapping[str, Sequence[Period]]
    """Those that were measured. The periods are sorted, and at least one has a finite time."""
    observables: Mapping[str, Observable]
    measurements: list[PetabMeasurement]
    notes: list[str]


def as_formula(cell: Cell) -> Expr:
    if isinstance(cell, Expr):
        return cell
    return symbol(cell) if isinstance(cell, str) else number(cell)


def start_time(periods: Sequence[Period]) -> float:
    return next(period.time for period in periods if period.time > -math.inf)


def by_id(rows: Sequence[TsvRow], column: str, read: Callable[[TsvRow], Entry]) -> dict[str, Entry]:
    """Tables of one kind may repeat a row, but not contradict one another."""
    entries: dict[str, Entry] = {}
    seen: dict[str, TsvRow] = {}
    for row in rows:
        with located(row.place):
            name = row.required(column)
            first = seen.setdefault(name, row)
            if any(first.text(key) != row.text(key) for key in {*first.cells, *row.cells}):
                raise InputError(f"{column} {name!r} is defined differently in {first.place}.")
            entries[name] = read(row)
    return entries


def read_parameter(row: TsvRow) -> PetabParameter:
    """Without its scale and its prior."""
    flag = row.required("estimate")
    estimated = {"true": 1, "false": 0}.get(flag.lower(), number_or_name(flag))
    if estimated not in (0, 1):
        raise InputError(f"estimate must be true or false, or 0 or 1; got {flag!r}.")
    nominal = row.number("nominalValue", math.nan if estimated else None)
    if not estimated:
        return PetabParameter(False, nominal)
    lower, upper = row.number("lowerBound"), row.number("upperBound")
    if lower > upper:
        raise InputError(f"lowerBound ({lower:g}) lies above upperBound ({upper:g}).")
    if lower == upper:
        return PetabParameter(False, lower)
    return PetabParameter(True, nominal, lower, upper)


def words_in(row: TsvRow) -> list[str]:
    """Those in the formulas of an observable."""
    return re.findall(r"\w+", f"{row.text('observableFormula')} {row.text('noiseFormula')}")


def read_observable(
    row: TsvRow, transformation: str, distribution: str, placeholders: Sequence[list[str]]
) -> Observable:
    formula, noise = (parse_formula(row.required(f"{kind}Formula")) for kind in OVERRIDDEN)
    by_column = {f"{kind}Parameters": names for kind, names in zip(OVERRIDDEN, placeholders)}
    return Observable(formula, noise, transformation, distribution, by_column, words_in(row))


def read_measurements(
    rows: Sequence[TsvRow],
    labels: Sequence[str],
    experiments: Mapping[str, Sequence[Period]],
    observables: Mapping[str, Observable],
) -> list[PetabMeasurement]:
    """`labels` names the experiment of each row."""
    if not rows:
        raise InputError("The measurement table has no rows.")
    measurements = []
    for row, label in zip(rows, labels):
        with located(row.place):
            start = start_time(experiments[label])
            measurements.append(_measurement(row, label, start, observables))
    return measurements


def _measurement(
    row: TsvRow, experiment: str, start: float, observables: Mapping[str, Observable]
) -> PetabMeasurement:
    name = row.required("observableId")
    if name not in observables:
        raise unknown_name("observableId", name, observables)
    if row.text("measurementType").lower().endswith(_QUALITATIVE):
        raise InputError(f"The measurementType {row.text('measurementType')!r} is not supported.")
    time, value = row.number("time"), row.number("measurement")
    if time < start:
        raise InputError(f"This experiment's solves start at time {start:g}; got time {time:g}.")
    transformation = observables[name].transformation
    if math.isinf(value) or (transformation != "lin" and value <= 0):
        raise InputError(
            f"The measurement {value:g} has no finite value on the {transformation} scale."
        )
    overrides = {}
    for column, placeholders in observables[name].placeholders.items():
        overrides |= _overrides(row, column, placeholders)
    return PetabMeasurement(row.place, name, experiment, time, value, overrides)


def _overrides(row: TsvRow, column: str, placeholders: list[str]) -> dict[str, Value]:
    values = [number_or_name(cell) for cell in row.text(column).split(";") if row.text(column)]
    if len(values) != len(placeholders) or any(value != value for value in values):
        raise InputError(
            f"{column} must hold one value for each of the observable's {len(placeholders)} "
            f"placeholders, separated by semicolons; got {row.text(column)!r}."
        )
    return dict(zip(placeholders, values))
