"""An SBML model without PEtab's tables: each number that it declares becomes a parameter."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from ..._errors import InputError, unknown_name
from ..._model.layout import spread
from .equations import Equations
from .expressions import TIME, Expr, leaf, number, substitution, symbol
from .files import located
from .formulas import parse_formula
from .freezing import StateFormulas
from .model import SbmlModel, SlotNames
from .network import Network

Outputs = str | Iterable[str] | Mapping[str, str]


def standalone_model(
    network: Network, given: Mapping[str, float], outputs: Outputs | None
) -> SbmlModel:
    with located("The model"):
        values = _values(network, given)
        equations = Equations(network, {name: leaf("slot", name) for name in values})
        states = StateFormulas.of(equations)
    formulas = {}
    for name, formula in _outputs(equations, outputs).items():
        with located(f"Output {name!r}"):
            formulas[name] = equations.running(formula)
    used = states.slots()
    names = SlotNames(
        tuple(name for name in values if name in used),
        tuple(name for name in values if name not in used),
        (),
    )
    arrays = (np.array([values[name] for name in field], dtype=float) for field in names)
    return SbmlModel(states.frozen(formulas, names), *arrays)  # pyright: ignore[reportArgumentType]


def _values(network: Network, given: Mapping[str, float]) -> dict[str, float]:
    """The parameters: whatever no formula defines, in the units that it has in formulas."""
    numbers = {}
    for name, value in given.items():
        if name not in network.values:
            raise unknown_name("parameter, species or compartment", name, network.values)
        if name in network.assignment_rules:
            raise InputError(f"{name!r} has an assignment rule, so it cannot be given a value.")
        numbers[name] = number(float(spread(name, value, 1)[0]))
        if math.isnan(numbers[name].value):
            raise InputError(f"The value of {name!r} is NaN.")
    at_start, values = Equations(network, numbers).at_start, {}
    for name, declared in network.values.items():
        assigned = network.assignment_rules.get(name) or network.initial_assignments.get(name)
        is_computed = name in network.assignment_rules or (assigned and assigned.kind != "number")
        # A parameter without a value is an error only if something reads it.
        is_blank = name in network.parameters and not (declared or assigned)
        if name in numbers or not (is_computed or is_blank):
            values[name] = at_start(symbol(name)).value
    return values


def _outputs(equations: Equations, outputs: Outputs | None) -> dict[str, Expr]:
    network = equations.network
    if outputs is None:
        outputs = [*network.species, *equations.names] or list(network.values)
    if isinstance(outputs, str):
        outputs = [outputs]
    if isinstance(outputs, Iterable) and not isinstance(outputs, Mapping):
        outputs = {name: name for name in outputs}
    if not (
        isinstance(outputs, Mapping)
        and outputs
        and all(isinstance(text, str) for pair in outputs.items() for text in pair)
    ):
        raise InputError(
            'outputs must list ids of the model, or be a dict of formulas such as {"total": '
            f'"A + B"}}; got {outputs!r}.'
        )
    with_time = substitution({} if "time" in network else {symbol("time"): TIME})
    return {
        name: symbol(text) if text in network else with_time(parse_formula(text))
        for name, text in outputs.items()
    }
