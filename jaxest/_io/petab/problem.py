"""A PEtab problem in the internal form that every problem takes."""

import math
from collections import ChainMap, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from ..._errors import listing
from ..._integrate.settings import Settings
from ..._problem.assembly import Experiment
from ..._problem.data import Data
from ..._problem.measurements import Measurements
from ..._problem.noise.laplace import DoubleExponential
from ..._problem.noise.normal import Gaussian
from ..._problem.objective import Objective
from ..._problem.problem import AssembledProblem
from ..._problem.unknowns import Link, NamedConstant, Unknown
from .files import TsvRow
from .model import SbmlModel, SolverLimits
from .outputs import noise_output
from .tables import PetabMeasurement, PetabParameter, start_time
from .translate import Translation
from .varying import SlotValues

_DISTRIBUTIONS = {"normal": Gaussian, "laplace": DoubleExponential}


class PetabProblem(AssembledProblem):
    """A problem that keeps the parameter table that it was read from."""

    def __init__(self, translation: Translation, rows: Sequence[TsvRow], settings: Settings):
        super().__init__(_objective(translation, settings))
        self._parameter_rows = rows


def _objective(translation: Translation, settings: Settings) -> Objective:
    table, formulas = translation.tables.parameters, translation.formulas
    unknowns = [_unknown(name, p) for name, p in table.items() if p.estimated]
    constants = {
        name: NamedConstant(name, p.nominal) for name, p in table.items() if not p.estimated
    }
    nominal = constants | {unknown.name: unknown.value for unknown in unknowns}
    sources = constants | {unknown.name: Link(index) for index, unknown in enumerate(unknowns)}
    slot = {name: index for index, name in enumerate(n for field in formulas.slots for n in field)}

    def linked(slot_values: SlotValues) -> dict[int, float | NamedConstant | Link]:
        return {slot[k]: sources[v] if isinstance(v, str) else v for k, v in slot_values.items()}

    # The model itself stands for the first experiment, as far as that fills its slots.
    first = ChainMap(*translation.experiments.values())
    values = {k: nominal[v] if isinstance(v, str) else v for k, v in first.items()}
    dynamic, observed, equilibration = (
        np.array([values[name] for name in field], dtype=float) for field in formulas.slots
    )
    equilibrates, periods = translation.equilibrates, translation.tables.experiments
    experiments = [
        Experiment(label, start_time(periods[label]), linked(slot_values))
        for label, slot_values in translation.experiments.items()
    ]
    overrides = [linked(slot_values) for slot_values in translation.overrides]
    return Objective(
        SbmlModel(formulas, dynamic, observed, equilibration, equilibrates, _limits(settings)),
        _data(translation.tables.measurements),
        unknowns,
        experiments,
        _measurements(translation, overrides if any(overrides) else None),
        settings,
        notes=[*_notes(table), *translation.tables.notes],
        constants=constants,
        published=True,
    )


def _limits(settings: Settings) -> SolverLimits:
    atol = None if settings.atol is None else settings.atol.tolist()
    atol = tuple(atol) if isinstance(atol, list) else atol
    return SolverLimits(float(settings.rtol), atol, int(settings.max_steps))


def _unknown(name: str, parameter: PetabParameter) -> Unknown:
    lower, upper, is_log = parameter.lower, parameter.upper, parameter.is_log
    value = parameter.nominal
    if math.isnan(value):
        middle = math.sqrt(lower * upper) if is_log else (lower + upper) / 2
        usable = math.isfinite(middle) and (middle > 0 or not is_log)
        value = middle if usable else min(max(1.0, lower), upper)
    return Unknown(name, value, lower, upper, is_log, parameter.prior, parameter.start_quantile)


def _notes(table: Mapping[str, PetabParameter]) -> list[str]:
    notes = []
    if blank := [name for name, parameter in table.items() if math.isnan(parameter.nominal)]:
        notes.append(f"Without a nominalValue, the middle of the bounds serves: {listing(blank)}.")
    estimated = {name: parameter for name, parameter in table.items() if parameter.estimated}
    if outside := [n for n, p in estimated.items() if p.nominal < p.lower or p.nominal > p.upper]:
        notes.append(
            f"A nominalValue outside its bounds starts at the nearer one: {listing(outside)}."
        )
    return notes


def _measurements(
    translation: Translation, overrides: Sequence[Mapping[int, float | NamedConstant | Link]] | None
) -> Measurements:
    rows, known = translation.tables.measurements, translation.known_noise
    output = {name: index for index, name in enumerate(translation.formulas.outputs)}
    experiment = {label: index for index, label in enumerate(translation.experiments)}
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
        experiment=np.array([experiment[row.experiment] for row in rows]),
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


def _data(rows: Sequence[PetabMeasurement]) -> Data:
    """One row for each row of the measurement table."""
    columns = defaultdict(lambda: np.full(len(rows), np.nan))
    for index, row in enumerate(rows):
        columns[row.observable][index] = row.value
    labels = [row.experiment for row in rows] if rows[0].experiment else None
    return Data([row.time for row in rows], dict(columns), experiment=labels)
