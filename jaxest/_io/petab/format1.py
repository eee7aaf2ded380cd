"""Reads the tables of PEtab's format 1."""

import math
import re
from collections.abc import Mapping

from ..._errors import InputError, listing, unknown_name
from .files import ProblemFiles, TsvRow, located, number_or_name
from .priors import USES, StartQuantile, UniformPrior, read_prior, unread_prior_columns
from .tables import (
    OVERRIDDEN,
    SCALES,
    Changes,
    Observable,
    Period,
    PetabParameter,
    PetabTables,
    by_id,
    read_measurements,
    read_observable,
    read_parameter,
    words_in,
)


def read_tables(files: ProblemFiles) -> PetabTables:
    parameters = by_id(files.parameters, "parameterId", _parameter)
    conditions = by_id(files.conditions, "conditionId", _condition)
    observables = by_id(files.observables, "observableId", _observable)
    experiments: dict[str, tuple[Period, ...]] = {}
    labels = []
    for row in files.measurements:
        with located(row.place):
            label, periods = _experiment(row, conditions)
            if experiments.setdefault(label, periods) != periods:
                raise InputError(f"Two experiments would be named {label!r}. Rename a condition.")
        labels.append(label)
    notes = []
    if unread := unread_prior_columns(files.parameters):
        notes.append(
            f"The parameter table's columns {listing(unread)} are not used. In format 1, a prior "
            "is given by objectivePriorType and objectivePriorParameters."
        )
    measurements = read_measurements(files.measurements, labels, experiments, observables)
    return PetabTables(1, parameters, conditions, experiments, observables, measurements, notes)


def _parameter(row: TsvRow) -> PetabParameter:
    parameter = read_parameter(row)
    if not parameter.estimated:
        return parameter
    scale, lower, upper = row.choice("parameterScale", SCALES), parameter.lower, parameter.upper
    if scale != "lin" and (lower < 0 or upper <= 0):
        raise InputError(
            f"A parameter on the {scale} scale needs positive bounds; got {lower:g} and {upper:g}. "
            "Bounds are given on the linear scale."
        )
    prior, starts = (read_prior(row, use, scale, lower, upper) for use in USES)
    if isinstance(prior, UniformPrior):
        lower, upper, prior = max(lower, prior.lower), min(upper, prior.upper), None
    quantile = None if starts is None else StartQuantile(starts, lower, upper)
    return PetabParameter(True, parameter.nominal, lower, upper, scale != "lin", prior, quantile)


def _condition(row: TsvRow) -> Changes:
    columns = [name for name in row.cells if name not in ("conditionId", "conditionName")]
    return {name: number_or_name(row.text(name)) for name in columns if row.text(name)}


def _observable(row: TsvRow) -> Observable:
    name, words = row.required("observableId"), words_in(row)
    return read_observable(
        row,
        row.choice("observableTransformation", SCALES, "lin"),
        row.choice("noiseDistribution", ("normal", "laplace"), "normal"),
        [_placeholders(kind, name, words) for kind in OVERRIDDEN],
    )


def _placeholders(kind: str, observable: str, words: list[str]) -> list[str]:
    pattern = re.compile(rf"{kind}Parameter\d+_{re.escape(observable)}")
    found = set(filter(pattern.fullmatch, words))
    expected = [f"{kind}Parameter{n}_{observable}" for n in range(1, len(found) + 1)]
    for name in expected:
        if name not in found:
            raise InputError(f"Placeholders count from 1 without gaps, but {name!r} is missing.")
    return expected


def _experiment(row: TsvRow, conditions: Mapping[str, Changes]) -> tuple[str, tuple[Period, ...]]:
    """A measurement's condition, after its pre-equilibration if it has one."""
    names = row.text("preequilibrationConditionId"), row.required("simulationConditionId")
    periods = []
    for time, name in zip((-math.inf, 0.0), names):
        if name and name not in conditions:
            raise unknown_name("conditionId", name, conditions)
        periods += [Period(time, conditions[name])] if name else []
    return ":".join(filter(None, names)), tuple(periods)
