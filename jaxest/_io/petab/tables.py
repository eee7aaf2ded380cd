"""The four tables of a PEtab problem, checked and typed."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, TypeVar

from ..._errors import InputError, unknown_name
from ..._problem.priors import Prior
from .expressions import Expr
from .files import ProblemFiles, TsvRow, located, number_or_name
from .formulas import parse_formula
from .priors import USES, UniformPrior, read_prior

Entry = TypeVar("Entry")
Value = float | str
"""A number, or the id of a parameter."""

SCALES = ("lin", "log", "log10")


class PetabParameter(NamedTuple):
    estimated: bool
    nominal: float
    scale: str = "lin"
    lower: float = -math.inf
    upper: float = math.inf
    objective_prior: Prior | UniformPrior | None = None
    initialization_prior: Prior | UniformPrior | None = None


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
    experiment: tuple[str, str]
    """The ids of its pre-equilibration condition, which may be empty, and of its condition."""
    time: float
    value: float
    overrides: Mapping[str, Value]


class PetabTables(NamedTuple):
    parameters: Mapping[str, PetabParameter]
    conditions: Mapping[str, Mapping[str, Value]]
    """What each condition sets. Blank cells are left out."""
    observables: Mapping[str, Observable]
    measurements: list[PetabMeasurement]


def read_tables(files: ProblemFiles) -> PetabTables:
    parameters = _by_id(files.parameters, "parameterId", _parameter)
    conditions = _by_id(files.conditions, "conditionId", _condition)
    observables = _by_id(files.observables, "observableId", _observable)
    if not files.measurements:
        raise InputError("The measurement table has no rows.")
    measurements = []
    for row in files.measurements:
        with located(row.place):
            measurements.append(_measurement(row, observables, conditions))
    return PetabTables(parameters, conditions, observables, measurements)


def _by_id(rows: list[TsvRow], column: str, read: Callable[[TsvRow], Entry]) -> dict[str, Entry]:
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


def _parameter(row: TsvRow) -> PetabParameter:
    flag = row.required("estimate")
    estimated = {"true": 1, "false": 0}.get(flag.lower(), number_or_name(flag))
    if estimated not in (0, 1):
        raise InputError(f"estimate must be 0 or 1; got {flag!r}.")
    if row.text("parameterType") not in ("", "sigma", "scaling", "offset"):
        raise InputError(f"The parameterType {row.text('parameterType')!r} is not supported.")
    nominal = row.number("nominalValue", math.nan if estimated else None)
    if not estimated:
        return PetabParameter(False, nominal)
    scale = row.choice("parameterScale", SCALES)
    lower, upper = row.number("lowerBound"), row.number("upperBound")
    if lower > upper:
        raise InputError(f"lowerBound ({lower:g}) lies above upperBound ({upper:g}).")
    if lower == upper:
        return PetabParameter(False, lower)
    if scale != "lin" and (lower < 0 or upper <= 0):
        raise InputError(
            f"A parameter on the {scale} scale needs positive bounds; got {lower:g} and {upper:g}. "
            "Bounds are given on the linear scale."
        )
    priors = (read_prior(row, use, scale, lower, upper) for use in USES)
    return PetabParameter(True, nominal, scale, lower, upper, *priors)


def _condition(row: TsvRow) -> dict[str, Value]:
    columns = [name for name in row.cells if name not in ("conditionId", "conditionName")]
    return {name: number_or_name(row.text(name)) for name in columns if row.text(name)}


def _observable(row: TsvRow) -> Observable:
    name = row.required("observableId")
    formula, noise = (parse_formula(row.required(f"{k}Formula")) for k in ("observable", "noise"))
    words = re.findall(r"\w+", f"{row.text('observableFormula')} {row.text('noiseFormula')}")
    return Observable(
        formula,
        noise,
        row.choice("observableTransformation", SCALES, "lin"),
        row.choice("noiseDistribution", ("normal", "laplace"), "normal"),
        {f"{k}Parameters": _placeholders(k, name, words) for k in ("observable", "noise")},
        words,
    )


def _placeholders(kind: str, observable: str, words: list[str]) -> list[str]:
    pattern = re.compile(rf"{kind}Parameter\d+_{re.escape(observable)}")
    found = set(filter(pattern.fullmatch, words))
    expected = [f"{kind}Parameter{n}_{observable}" for n in range(1, len(found) + 1)]
    for name in expected:
        if name not in found:
            raise InputError(f"Placeholders count from 1 without gaps, but {name!r} is missing.")
    return expected


def _measurement(
    row: TsvRow, observables: Mapping[str, Observable], conditions: Collection[str]
) -> PetabMeasurement:
    name, condition = row.required("observableId"), row.required("simulationConditionId")
    equilibration = row.text("preequilibrationConditionId")
    if name not in observables:
        raise unknown_name("observableId", name, observables)
    for label in filter(None, (condition, equilibration)):
        if label not in conditions:
            raise unknown_name("conditionId", label, conditions)
    if row.text("measurementType"):  # pyPESTO's extension, which changes the likelihood.
        raise InputError(f"The measurementType {row.text('measurementType')!r} is not supported.")
    time, value = row.number("time"), row.number("measurement")
    if time < 0:
        raise InputError(f"Simulations start at time 0; got time {time:g}.")
    transformation = observables[name].transformation
    if math.isinf(value) or (transformation != "lin" and value <= 0):
        raise InputError(
            f"The measurement {value:g} has no finite value on the {transformation} scale."
        )
    overrides = {}
    for column, placeholders in observables[name].placeholders.items():
        overrides |= _overrides(row, column, placeholders)
    return PetabMeasurement(row.place, name, (equilibration, condition), time, value, overrides)


def _overrides(row: TsvRow, column: str, placeholders: list[str]) -> dict[str, Value]:
    values = [number_or_name(cell) for cell in row.text(column).split(";") if row.text(column)]
    if len(values) != len(placeholders) or any(value != value for value in values):
        raise InputError(
            f"{column} must hold one value for each of the observable's {len(placeholders)} "
            f"placeholders, separated by semicolons; got {row.text(column)!r}."
        )
    return dict(zip(placeholders, values))
