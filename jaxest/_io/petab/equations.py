"""The meaning of an SBML model: its states, their initial values and their rates of change."""

import warnings
from collections.abc import Callable, Mapping, Sequence

from ..._errors import InputError, unknown_name
from .expressions import ONE, TIME, ZERO, Expr, Rewriter, apply, leaf, substitution, symbol, where
from .network import Network


def state(index: int) -> Expr:
    return leaf("state", index)


def at_states(values: Sequence[Expr]) -> Rewriter:
    """Evaluates formulas at other values of the states."""
    return substitution({state(index): value for index, value in enumerate(values)})


class Equations:
    """Turns formulas with symbols into formulas of the time, the states and the slots.

    `inputs` gives the initial value of each symbol that PEtab's tables set. In it, a "declared"
    leaf stands for the value that the model itself gives to a symbol.

    A state holds what its symbol means, but for one case: where a compartment changes size, its
    species are held as amounts, so that dilution needs no term of its own.
    """

    def __init__(self, network: Network, inputs: Mapping[str, Expr], initial_time: Expr = ZERO):
        self.network, self.inputs, self.initial_time = network, inputs, initial_time
        moving = network.moving
        self.names = [name for name in network.values if name in moving]
        self.states = [state(index) for index in range(len(self.names))]
        self._index = {name: index for index, name in enumerate(self.names)}
        self.at_start = _scope(self._initial_meaning)
        self.running = _scope(self._running_meaning)
        self._flows: dict[str, list[Expr]] = {name: [] for name in network.species}
        for label, reaction in network.reactions.items():
            for name, change in reaction.changes:
                self._flows[name].append(change * symbol(label))

    def initial_state(self) -> list[Expr]:
        return [self.at_start(symbol(name) * self._unit(name)) for name in self.names]

    def slopes(self) -> list[Expr]:
        return [self.running(self._slope(name)) for name in self.names]

    def assign(self, y: Sequence[Expr], changes: Mapping[str, tuple[Expr, Expr]]) -> list[Expr]:
        """The states `y` after some symbols change. Each change is a condition and a value."""
        y = list(y)
        # Amounts come last, since they need the compartments' new sizes.
        for name in sorted(changes, key=lambda name: self._unit(name) is not ONE):
            happens, value = changes[name]
            unit = at_states(y)(self.running(self._unit(name)))
            y[self._index[name]] = where(happens, value * unit, y[self._index[name]])
        return y

    def changed(self, changes: Mapping[str, tuple[Expr, Expr]]) -> list[Expr]:
        """The states after a period's changes, which keep concentrations where an event would not."""
        resized = at_states(self.assign(self.states, changes))
        kept = {}
        for name in self.names:
            unit = self.running(self._unit(name))
            if resized(unit) is not unit:
                happens, value = changes.get(name, (ZERO, ZERO))
                kept[name] = ONE, where(happens, value, self.running(symbol(name)))
        return self.assign(self.states, {**changes, **kept})

    def diluted(self, before: Sequence[Expr], after: Sequence[Expr], kept: set[str]) -> list[Expr]:
        """`after`, with concentrations rescaled so that a jump in size leaves amounts unchanged."""
        y = list(after)
        for name, species in self.network.species.items():
            if name in self.network.rate_rules and not species.is_amount and name not in kept:
                size = self.running(symbol(species.compartment))
                old, new = at_states(before)(size), at_states(after)(size)
                y[self._index[name]] *= ONE if old is new else old / new
        return y

    def _unit(self, name: str) -> Expr:
        """What a symbol is multiplied by to give its state: a compartment's size, or one."""
        network, species = self.network, self.network.species.get(name)
        if species is None or species.is_amount or name in network.rate_rules:
            return ONE
        compartment = species.compartment
        resized = compartment in self._index or (
            compartment in network.assignment_rules and self.running(symbol(compartment)).varies
        )
        return symbol(compartment) if resized else ONE

    def _slope(self, name: str) -> Expr:
        if name in self.network.rate_rules:
            return self.network.rate_rules[name]
        species = self.network.species.get(name)
        if species is None or not species.reacts:
            return ZERO
        flow = apply("add", *self._flows[name]) * species.conversion
        is_amount = species.is_amount or self._unit(name) is not ONE
        return flow if is_amount else flow / symbol(species.compartment)

    def _rate_of(self, name: str) -> Expr:
        network = self.network
        if name not in network:
            raise unknown_name("symbol", name, network.values)
        if name in network.assignment_rules or name in network.reactions:
            raise InputError(f"rateOf({name}) is not supported: {name!r} is given by a formula.")
        if name not in self._index:
            return ZERO
        unit = self._unit(name)
        dilution = ZERO if unit is ONE else symbol(name) * leaf("rate", unit.name)
        return (self._slope(name) - dilution) / unit

    def _formula(self, name: str) -> Expr | None:
        """The definition of a symbol that holds at all times."""
        if name in self.network.reactions:
            return self.network.reactions[name].rate
        return self.network.assignment_rules.get(name)

    def _running_meaning(self, node: Expr) -> Expr:
        name = node.name
        if node.kind == "rate":
            return self._rate_of(name)
        if node.kind != "symbol":
            return node
        if name in self._index:
            return state(self._index[name]) / self._unit(name)
        return self._formula(name) or self.at_start(node)

    def _initial_meaning(self, node: Expr) -> Expr:
        name = node.name
        if node.kind == "rate":
            return self._rate_of(name)
        if node.kind == "symbol":
            return self.inputs.get(name) or leaf("declared", name)
        if node.kind == "declared":
            return self._declared(name)
        return self.initial_time if node is TIME else node

    def _declared(self, name: str) -> Expr:
        network = self.network
        if name not in network:
            raise unknown_name("symbol", name, {**network.values, **self.inputs})
        value = self._formula(name) or network.initial_assignments.get(name) or network.values[name]
        if value is not None:
            return value
        if name not in network.species and name not in network.compartments:
            raise InputError(f"{name!r} has no value in the model, and none is given for it.")
        default = ZERO if name in network.species else ONE
        message = f"The model gives {name!r} no value; {default.value:g} is used."
        warnings.warn(message, stacklevel=2)
        return default


def _scope(meaning: Callable[[Expr], Expr]) -> Rewriter:
    """Replaces each leaf by its meaning, again and again until only inputs are left."""
    unfinished: list[Expr] = []

    def resolve(node: Expr) -> Expr:
        if node.args or node.kind in ("number", "slot", "state"):
            return node
        if node in unfinished:
            names = dict.fromkeys(step.name for step in unfinished[unfinished.index(node) :])
            circle = " -> ".join([*names, node.name])
            raise InputError(f"The definitions go in a circle: {circle}.")
        unfinished.append(node)
        formula = meaning(node)
        resolved = node if formula is node else rewriter(formula)
        unfinished.pop()
        return resolved

    rewriter = Rewriter(resolve)
    return rewriter
