"""Observables and noise formulas as outputs of the model."""

import math
from collections.abc import Mapping

from ..._errors import InputError
from .columns import Column
from .equations import Equations
from .expressions import TIME, Expr, Rewriter, labels, leaf, number, substitution
from .files import located
from .tables import Measurement, Observable, Tables, Value


def noise_output(observable: str) -> str:
    return f"{observable}.noise"


class Outputs:
    """A placeholder that every measurement fills alike is replaced; any other becomes a slot."""

    def __init__(self, tables: Tables, equations: Equations):
        self._observables, self._equations = tables.observables, equations
        measurements = tables.measurements
        cells: dict[str, dict[Value, None]] = {}
        for measurement in measurements:
            for name, value in measurement.overrides.items():
                cells.setdefault(name, {})[value] = None
        self._columns = {k: Column(k, v, tables.parameters) for k, v in cells.items() if len(v) > 1}
        self._placeholders = {
            name: self._columns[name].value if name in self._columns else _constant(*values)
            for name, values in cells.items()
        }
        self.fillings = [self._filling(measurement) for measurement in measurements]
        """For each measurement, what the slots of its placeholders hold."""
        self._within: list[str] = []
        self._resolve = Rewriter(self._meaning)
        self.formulas: dict[str, Expr] = {}
        noises: dict[str, Expr] = {}
        measured = {measurement.observable for measurement in measurements}
        for name, observable in tables.observables.items():
            with located(f"Observable {name!r}"):
                if name in measured or not observable.placeholders["observableParameters"]:
                    self.formulas[name] = self._resolve(observable.formula)
                if name in measured:
                    noises[name] = self._resolve(observable.noise)
                    self._refuse_foreign_placeholders(
                        observable, [self.formulas[name], noises[name]]
                    )
        self.known_noise = [
            _known_noise(noises[m.observable], filling, m.place)
            for m, filling in zip(measurements, self.fillings)
        ]
        """For each measurement, its noise level if that is a plain number."""
        for measurement, level in zip(measurements, self.known_noise):
            if level is None:
                self.formulas[noise_output(measurement.observable)] = noises[measurement.observable]

    def _filling(self, measurement: Measurement) -> dict[str, Value]:
        varying = [(k, v) for k, v in measurement.overrides.items() if k in self._columns]
        return {slot: x for k, v in varying for slot, x in self._columns[k].fill(v).items()}

    def _refuse_foreign_placeholders(self, observable: Observable, formulas: list[Expr]) -> None:
        own = [name for names in observable.placeholders.values() for name in names]
        for name in labels(formulas, "slot"):
            if name in self._placeholders and name not in own:
                raise InputError(f"Its measurements give no value for the placeholder {name!r}.")

    def _meaning(self, node: Expr) -> Expr:
        if node.kind != "symbol":
            return node
        name, equations = node.label, self._equations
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
        try:
            return self._resolve(self._observables[name].formula)
        finally:
            self._within.pop()


def _constant(value: Value) -> Expr:
    return leaf("symbol", value) if isinstance(value, str) else number(value)


def _known_noise(noise: Expr, filling: Mapping[str, Value], place: str) -> float | None:
    numbers = {leaf("slot", k): number(v) for k, v in filling.items() if not isinstance(v, str)}
    level = substitution(numbers)(noise) if numbers and not noise.varies else noise
    if level.kind != "number":
        return None
    if not 0 < level.label < math.inf:
        raise InputError(f"{place}: The noise must be positive; got {level.label:g}.")
    return level.label
