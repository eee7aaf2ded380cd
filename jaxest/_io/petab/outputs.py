"""Observables and noise formulas as outputs of the model."""

import math

from ..._errors import InputError
from .equations import Equations
from .expressions import TIME, Expr, Rewriter, leaf, number, slots_of, substitution
from .files import located
from .tables import Observable, PetabMeasurement, PetabTables, Value, as_formula
from .varying import SlotValues, VaryingSymbol, fill_slots


def noise_output(observable: str) -> str:
    return f"{observable}.noise"


class Outputs:
    """A placeholder that every measurement fills alike is replaced; any other becomes a slot.

    Attributes:
        formulas: The formula of each output.
        slot_values: For each measurement, what the slots of its placeholders hold.
        known_noise: For each measurement, its noise level if that is a plain number.
    """

    def __init__(self, tables: PetabTables, equations: Equations):
        self._observables, self._equations = tables.observables, equations
        self._within: list[str] = []
        self._resolve = Rewriter(self._meaning)
        cells = _cells_by_placeholder(tables.measurements)
        varying = {
            name: VaryingSymbol(name, values, tables.parameters)
            for name, values in cells.items()
            if len(values) > 1
        }
        self._placeholders = {
            name: varying[name].value if name in varying else as_formula(*values)
            for name, values in cells.items()
        }
        self.formulas, noises = self._resolve_all({row.observable for row in tables.measurements})
        self.slot_values: list[SlotValues] = []
        self.known_noise: list[float | None] = []
        for row in tables.measurements:
            values = fill_slots([varying[k] for k in row.overrides if k in varying], row.overrides)
            level = _known_noise(noises[row.observable], values, row.place)
            if level is None:
                self.formulas[noise_output(row.observable)] = noises[row.observable]
            self.slot_values.append(values)
            self.known_noise.append(level)

    def _resolve_all(self, measured: set[str]) -> tuple[dict[str, Expr], dict[str, Expr]]:
        """The formula of each observable that has a value, and the noise of each measured one."""
        formulas, noises = {}, {}
        for name, observable in self._observables.items():
            with located(f"Observable {name!r}"):
                if name in measured or not observable.placeholders["observableParameters"]:
                    formulas[name] = self._resolve(observable.formula)
                if name in measured:
                    noises[name] = self._resolve(observable.noise)
                    self._refuse_foreign_placeholders(observable, [formulas[name], noises[name]])
        return formulas, noises

    def _refuse_foreign_placeholders(self, observable: Observable, formulas: list[Expr]) -> None:
        own = [name for names in observable.placeholders.values() for name in names]
        for name in slots_of(formulas):
            if name in self._placeholders and name not in own:
                raise InputError(f"Its measurements give no value for the placeholder {name!r}.")

    def _meaning(self, node: Expr) -> Expr:
        if node.kind != "symbol":
            return node
        name, equations = node.name, self._equations
        if name in self._placeholders:
            return equations.running(self._placeholders[name])
        if name not in equations.network and name not in equations.inputs:
            if name in self._observables:
                return self._observable(name)
            if name == "time":
                return TIME
        return equations.running(node)

    def _observable(self, name: str) -> Expr:
        if name in self._within:
            raise InputError(f"The observable {name!r} is defined in terms of itself.")
        self._within.append(name)
        formula = self._resolve(self._observables[name].formula)
        self._within.pop()
        return formula


def _cells_by_placeholder(rows: list[PetabMeasurement]) -> dict[str, dict[Value, None]]:
    """The different values that each placeholder is given, in order."""
    cells: dict[str, dict[Value, None]] = {}
    for row in rows:
        for name, value in row.overrides.items():
            cells.setdefault(name, {})[value] = None
    return cells


def _known_noise(noise: Expr, values: SlotValues, place: str) -> float | None:
    numbers = {leaf("slot", k): number(v) for k, v in values.items() if not isinstance(v, str)}
    level = substitution(numbers)(noise) if numbers and not noise.varies else noise
    if level.kind != "number":
        return None
    if not 0 < level.value < math.inf:
        raise InputError(f"{place}: The noise must be positive; got {level.value:g}.")
    return level.value
