"""Reads the tables of PEtab's format 2."""

import math
from collections.abc import Mapping, Sequence

from ..._errors import InputError, listing, unknown_name
from .distributions import with_prior
from .expressions import Expr, number, substitution, symbol
from .files import ProblemFiles, TsvRow, located
from .formulas import parse_formula
from .tables import (
    OVERRIDDEN,
    Cell,
    Changes,
    Observable,
    Period,
    PetabParameter,
    PetabTables,
    by_id,
    read_measurements,
    read_observable,
    read_parameter,
)

_UNNAMED = "(default)"
"""The label of the measurements without an experimentId, where others have one."""
_NOISE = {
    f"{prefix}{shape}": (scale, shape)
    for prefix, scale in (("", "lin"), ("log-", "log"), ("log10-", "log10"))
    for shape in ("normal", "laplace")
}
_OF_FORMAT_1 = {
    "observableTransformation": "noiseDistribution",
    "objectivePriorType": "priorDistribution",
    "simulationConditionId": "experimentId",
    "preequilibrationConditionId": "experimentId",
}
"""Columns that would change the objective in format 1, and what has taken their place."""


def read_tables(files: ProblemFiles) -> PetabTables:
    conditions = _conditions(files.conditions)
    experiments = _experiments(files.experiments, conditions)
    observables = by_id(files.observables, "observableId", _observable)
    labels = [row.text("experimentId") for row in files.measurements]
    for row, label in zip(files.measurements, labels):
        with located(row.place):
            if label and label not in experiments:
                raise unknown_name("experimentId", label, experiments)
            if row.text("modelId") not in ("", files.model_id):
                raise unknown_name("modelId", row.text("modelId"), [files.model_id])
    unnamed = _UNNAMED if any(labels) else ""
    labels = [label or unnamed for label in labels]
    experiments[unnamed] = (Period(0.0, {}),)
    measured = {label: experiments[label] for label in labels}
    return PetabTables(
        2,
        _parameters(files.parameters),
        conditions,
        measured,
        observables,
        read_measurements(files.measurements, labels, measured, observables),
        _notes([*files.parameters, *files.observables, *files.measurements]),
    )


def read_aliases(rows: Sequence[TsvRow]) -> dict[str, str]:
    """The PEtab id of each model id that the mapping table renames. Other rows only annotate."""
    aliases: dict[str, str] = {}
    for alias, row in by_id(rows, "petabEntityId", lambda row: row).items():
        name = row.text("modelEntityId")
        if name and name != alias and aliases.setdefault(name, alias) != alias:
            raise InputError(f"{row.place}: {name!r} is already mapped to {aliases[name]!r}.")
    return aliases


def _parameters(rows: Sequence[TsvRow]) -> dict[str, PetabParameter]:
    plain = by_id(rows, "parameterId", read_parameter)
    estimated = [row for row in rows if plain[row.required("parameterId")].estimated]
    # Once any parameter has a prior, the others count as uniform between their bounds.
    has_priors = any(row.text("priorDistribution") for row in estimated)

    def completed(row: TsvRow) -> PetabParameter:
        parameter = with_prior(plain[row.required("parameterId")], row, has_priors)
        # The format has no scales, so the search uses the one that `Param` would choose.
        return parameter._replace(is_log=parameter.lower > 0)

    return plain | by_id(estimated, "parameterId", completed)


def _conditions(rows: Sequence[TsvRow]) -> dict[str, dict[str, Cell]]:
    conditions: dict[str, dict[str, Cell]] = {}
    for row in rows:
        with located(row.place):
            name, target = row.required("conditionId"), row.required("targetId")
            formula = parse_formula(row.required("targetValue"))
            cell = {"number": formula.label, "symbol": formula.label}.get(formula.kind, formula)
            if conditions.setdefault(name, {}).setdefault(target, cell) != cell:
                raise InputError(f"The condition {name!r} gives {target!r} two different values.")
    return conditions


def _experiments(
    rows: Sequence[TsvRow], conditions: Mapping[str, Changes]
) -> dict[str, tuple[Period, ...]]:
    experiments: dict[str, dict[float, dict[str, Cell]]] = {}
    seen = set()
    for row in rows:
        with located(row.place):
            label, time = row.required("experimentId"), row.number("time")
            name = row.text("conditionId")
            if time == math.inf:
                raise InputError("A period starts at a finite time, or at -inf; got inf.")
            if name and name not in conditions:
                raise unknown_name("conditionId", name, conditions)
            changes = experiments.setdefault(label, {}).setdefault(time, {})
            if name and (label, time, name) not in seen:
                if twice := [target for target in conditions[name] if target in changes]:
                    raise InputError(f"Two conditions set {listing(twice)} at time {time:g}.")
                changes |= {key: _at(time, cell) for key, cell in conditions[name].items()}
            seen.add((label, time, name))
    for periods in experiments.values():
        if list(periods) == [-math.inf]:  # After a pre-equilibration, time starts at 0 by default.
            periods[0.0] = {}
    return {
        label: tuple(Period(time, periods[time]) for time in sorted(periods))
        for label, periods in experiments.items()
    }


def _at(time: float, cell: Cell) -> Cell:
    """In a condition, `time` is the start of the period. A pre-equilibration's clock starts at 0."""
    now = time if math.isfinite(time) else 0.0
    if not isinstance(cell, Expr):
        return now if cell == "time" else cell
    return substitution({symbol("time"): number(now)})(cell)


def _observable(row: TsvRow) -> Observable:
    cells = [row.text(f"{kind}Placeholders") for kind in OVERRIDDEN]
    placeholders = [[name.strip() for name in cell.split(";")] if cell else [] for cell in cells]
    names = [name for own in placeholders for name in own]
    if len(set(names)) < len(names) or not all(name.isidentifier() for name in names):
        raise InputError(
            f"Placeholders are different ids, separated by semicolons; got {listing(names)}."
        )
    noise = _NOISE[row.choice("noiseDistribution", list(_NOISE), "normal")]
    return read_observable(row, *noise, placeholders)


def _notes(rows: Sequence[TsvRow]) -> list[str]:
    return [
        f"The column {old!r} belongs to format 1, and is not used. Format 2 has {new!r} for that."
        for old, new in _OF_FORMAT_1.items()
        if any(row.text(old) not in ("", "lin") for row in rows)
    ]
