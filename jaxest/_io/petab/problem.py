"""A PEtab problem in the internal form that every problem takes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import listing
from ..._integrate.settings import Settings
from ..._problem.assembly import Experiment
from ..._problem.data import Data
from ..._problem.distributions import DoubleExponential, Gaussian
from ..._problem.measurements import Measurements
from ..._problem.objective import Objective
from ..._problem.problem import Problem
from ..._problem.unknowns import Fixed, Link, Unknown
from .files import Row
from .model import Limits, SbmlModel
from .outputs import noise_output
from .priors import Flat, StartQuantile, unread_prior_columns
from .tables import Measurement, Parameter
from .translate import Filling, Translation

_DISTRIBUTIONS = {"normal": Gaussian, "laplace": DoubleExponential}


class PetabProblem(Problem):
    """A problem that keeps the parameter table that it was read from."""

    def __init__(self, translation: Translation, rows: Sequence[Row], settings: Settings):
        self._parameter_rows = rows
        self._adopt(_parts(translation, rows, settings))


def _parts(translation: Translation, rows: Sequence[Row], settings: Settings) -> Objective:
    table, formulas = translation.tables.parameters, translation.formulas
    unknowns = [_unknown(name, p) for name, p in table.items() if p.estimated]
    constants = {name: Fixed(name, p.nominal) for name, p in table.items() if not p.estimated}
    nominal = constants | {unknown.name: unknown.value for unknown in unknowns}
    sources = constants | {unknown.name: Link(index) for index, unknown in enumerate(unknowns)}
    slot = {name: index for index, name in enumerate(n for field in formulas.slots for n in field)}

    def linked(filling: Filling) -> dict[int, Any]:
        return {slot[k]: sources[v] if isinstance(v, str) else v for k, v in filling.items()}

    # The model itself stands for the first experiment, as far as that fills its slots.
    first = {
        k: v for filling in reversed(translation.experiments.values()) for k, v in filling.items()
    }
    values = {k: nominal[v] if isinstance(v, str) else v for k, v in first.items()}
    dynamic, observed, equilibration = (
        np.array([values[name] for name in field], dtype=float) for field in formulas.slots
    )
    equilibrates = any(before for before, _ in translation.experiments)
    experiments = [
        Experiment(_label(*pair), 0.0, linked(filling))
        for pair, filling in translation.experiments.items()
    ]
    overrides = [linked(filling) for filling in translation.overrides]
    return Objective(
        SbmlModel(formulas, dynamic, observed, equilibration, equilibrates, _limits(settings)),
        _data(translation.tables.measurements),
        unknowns,
        experiments,
        _measurements(translation, overrides if any(overrides) else None),
        settings,
        notes=_notes(table, rows),
        constants=constants,
        published=True,
    )


def _limits(settings: Settings) -> Limits:
    atol = None if settings.atol is None else settings.atol.tolist()
    return Limits(
        float(settings.rtol),
        tuple(atol) if isinstance(atol, list) else atol,
        int(settings.max_steps),
    )


def _unknown(name: str, parameter: Parameter) -> Unknown:
    prior = parameter.objective_prior
    lower, upper = parameter.lower, parameter.upper
    if isinstance(prior, Flat):
        lower, upper, prior = max(lower, prior.lower), min(upper, prior.upper), None
    is_log, value = parameter.scale != "lin", parameter.nominal
    if math.isnan(value):
        middle = math.sqrt(lower * upper) if is_log else (lower + upper) / 2
        usable = math.isfinite(middle) and (middle > 0 or not is_log)
        value = middle if usable else min(max(1.0, lower), upper)
    starts = parameter.initialization_prior
    quantile = None if starts is None else StartQuantile(starts, lower, upper)
    return Unknown(name, value, lower, upper, is_log, prior, quantile)


def _notes(table: Mapping[str, Parameter], rows: Sequence[Row]) -> list[str]:
    notes = []
    if blank := [name for name, parameter in table.items() if math.isnan(parameter.nominal)]:
        notes.append(f"Without a nominalValue, the middle of the bounds serves: {listing(blank)}.")
    estimated = {name: parameter for name, parameter in table.items() if parameter.estimated}
    if outside := [n for n, p in estimated.items() if p.nominal < p.lower or p.nominal > p.upper]:
        notes.append(
            f"A nominalValue outside its bounds starts at the nearer one: {listing(outside)}."
        )
    if unread := unread_prior_columns(rows):
        notes.append(
            f"The parameter table's columns {listing(unread)} are not used. In format 1, a prior "
            "is given by objectivePriorType and objectivePriorParameters."
        )
    return notes


def _label(equilibration: str, condition: str) -> str:
    return f"{equilibration}:{condition}" if equilibration else condition


def _measurements(translation: Translation, overrides: Any) -> Measurements:
    rows, known = translation.tables.measurements, translation.known_noise
    output = {name: index for index, name in enumerate(translation.formulas.outputs)}
    experiment = {pair: index for index, pair in enumerate(translation.experiments)}
    noise = {
        name: _DISTRIBUTIONS[o.distribution](o.transformation.replace("lin", "identity"))
        for name, o in translation.tables.observables.items()
    }
    distributions = tuple(dict.fromkeys(noise[row.observable] for row in rows))
    scale_outputs = [
        output[noise_output(row.observable)] if level is None else -1
        for row, level in zip(rows, known)
    ]
    return Measurements(
        experiment=np.array([experiment[row.equilibration, row.condition] for row in rows]),
        time=np.array([row.time for row in rows]),
        output=np.array([output[row.observable] for row in rows]),
        value=np.array([row.value for row in rows]),
        censored=np.zeros(len(rows)),
        kind=np.array([distributions.index(noise[row.observable]) for row in rows]),
        known_scale=np.array([level or 1.0 for level in known]),
        scale_output=np.array(scale_outputs),
        level=np.full(len(rows), -1),
        row=np.arange(len(rows)),
        distributions=distributions,
        overrides=overrides,
    )


def _data(rows: Sequence[Measurement]) -> Data:
    """One row for each row of the measurement table."""
    observed = np.array([row.observable for row in rows])
    values = np.array([row.value for row in rows])
    return Data(
        [row.time for row in rows],
        {
            name: np.where(observed == name, values, np.nan)
            for name in dict.fromkeys(observed.tolist())
        },
        experiment=[_label(row.equilibration, row.condition) for row in rows],
    )
