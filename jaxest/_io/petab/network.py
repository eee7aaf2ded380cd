"""What an SBML model says, as plain data. Its formulas still hold symbols."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..._errors import InputError, unknown_name
from .expressions import Expr


class Species(NamedTuple):
    compartment: str
    is_amount: bool
    """Whether its symbol stands for an amount. Otherwise it is a concentration."""
    reacts: bool
    """False for a boundary or constant species."""
    conversion: Expr


class Reaction(NamedTuple):
    rate: Expr
    changes: tuple[tuple[str, Expr], ...]
    """Each species with its stoichiometry, which is negative for a reactant."""


class TriggeredEvent(NamedTuple):
    name: str
    trigger: Expr
    assignments: Mapping[str, Expr]
    priority: Expr | None
    may_fire_at_start: bool
    persistent: bool
    """Whether it still happens if a simultaneous event makes its trigger false again."""
    uses_trigger_values: bool
    """Whether its assignments read the state from before any simultaneous event."""


@dataclasses.dataclass(frozen=True)
class Network:
    values: Mapping[str, Expr | None]
    """Each compartment, parameter, species and named stoichiometry, with its declared value."""
    parameters: frozenset[str]
    compartments: frozenset[str]
    species: Mapping[str, Species]
    reactions: Mapping[str, Reaction]
    initial_assignments: Mapping[str, Expr]
    assignment_rules: Mapping[str, Expr]
    rate_rules: Mapping[str, Expr]
    events: tuple[TriggeredEvent, ...]
    assigned: tuple[str, ...] = ()
    """What the later periods of an experiment set."""

    def __contains__(self, name: str) -> bool:
        return name in self.values or name in self.reactions

    @property
    def event_targets(self) -> list[str]:
        return [name for event in self.events for name in event.assignments]

    @property
    def moving(self) -> set[str]:
        """The symbols that are states."""
        names = {*self.species, *self.rate_rules, *self.event_targets, *self.assigned}
        return names - set(self.assignment_rules)

    def with_states(self, names: Sequence[str]) -> "Network":
        """With these as states too. One that only the observables have becomes a parameter."""
        added = dict.fromkeys(name for name in names if name not in self.values)
        return dataclasses.replace(self, values={**self.values, **added}, assigned=tuple(names))

    def check(self) -> None:
        """Refuse what SBML forbids, where one of two definitions would otherwise be dropped."""
        others = [*self.initial_assignments, *self.rate_rules, *self.event_targets]
        for name in (*self.assignment_rules, *others):
            if name not in self.values:
                raise unknown_name("target for a rule or an assignment named", name, self.values)
        for name in others:
            if name in self.assignment_rules:
                raise InputError(f"{name!r} has an assignment rule, so nothing else may set it.")
        for label, reaction in self.reactions.items():
            for name, _ in reaction.changes:
                if name not in self.species:
                    raise unknown_name(f"species, in reaction {label!r},", name, self.species)
                ruled = name in self.assignment_rules or name in self.rate_rules
                if ruled and self.species[name].reacts:
                    raise InputError(
                        f"Species {name!r} is set by a rule and changed by reaction {label!r}. "
                        "If the rule is meant, mark it as a boundary condition."
                    )
