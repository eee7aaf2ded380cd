"""The periods of all experiments as one table, so that one model serves them all.

Each experiment has a row of cells for its pre-equilibration, and one for the time after it. The
first period sets initial values and constants. A later one has cells of its own, which an event
assigns at its time, so whatever it sets must be a state.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from .expressions import Expr, leaf, substitution, symbol, symbols_of
from .network import Network
from .tables import Cell, Changes, Period, PetabTables, as_formula, start_time

INITIAL_TIME = "time.initial"
"""The cell for the time at which the model's initial assignments hold."""
_JUST_BEFORE = 1e-13
"""A period starts this share of its time early, so that the model's own events come after it."""


class Phases(NamedTuple):
    """The cells of one experiment."""

    before: Changes | None
    """During its pre-equilibration, if it has one."""
    during: Changes


class Assignments(NamedTuple):
    """The columns for a period that changes states."""

    time: str
    targets: Mapping[str, str]
    """The column of each target. Where its cell is blank, the target keeps its value."""


class Schedule(NamedTuple):
    experiments: Mapping[str, Phases]
    restart: Assignments | None
    """For the period after a pre-equilibration. In format 1 that sets initial values anew."""
    later: Sequence[Assignments]

    @property
    def assigned(self) -> list[str]:
        """What changes after the start, and so must be a state."""
        periods = [*filter(None, [self.restart]), *self.later]
        return list(dict.fromkeys(name for period in periods for name in period.targets))


def schedule_of(network: Network, tables: PetabTables) -> Schedule:
    filled = _numbers_for_blanks(network, tables.conditions)
    if tables.version == 1:  # A condition replaces the one before it, and does not add to it.
        rows = {k: [filled | dict(p.changes) for p in own] for k, own in tables.experiments.items()}
        pairs = {k: Phases(own[0] if own[1:] else None, own[-1]) for k, own in rows.items()}
        return Schedule(pairs, None, [])
    experiments = tables.experiments.values()
    restarts = [periods[1] for periods in experiments if _equilibrates(periods)]
    count = max(len(_later(periods)) for periods in experiments)
    later = [
        _assignments(f"period{n + 2}", [p for own in experiments for p in _later(own)[n : n + 1]])
        for n in range(count)
    ]
    states = {*network.moving, *(name for period in later for name in period.targets)}
    constants = _plain_constants(network, tables.parameters, restarts, states)
    restart = _assignments("restart", restarts, constants)
    is_shifted = any(start_time(periods) for periods in experiments)

    def phases(periods: Sequence[Period]) -> Phases:
        t0, first = start_time(periods), filled | _initial(periods[0].changes)
        if not _equilibrates(periods):
            clock = dict.fromkeys([INITIAL_TIME, restart.time] if is_shifted else [], t0)
            return Phases(None, first | clock | _later_cells(later, _later(periods), t0))
        clock = dict.fromkeys([INITIAL_TIME, restart.time] if is_shifted else [], 0.0)
        changed = {restart.targets.get(name, name): v for name, v in periods[1].changes.items()}
        changed |= {restart.time: t0} if is_shifted else {}
        during = first | clock | changed | _later_cells(later, _later(periods), t0)
        return Phases(first | clock | _later_cells(later, [], 0.0), during)

    return Schedule({k: phases(own) for k, own in tables.experiments.items()}, restart, later)


def _numbers_for_blanks(network: Network, conditions: Mapping[str, Changes]) -> dict[str, Cell]:
    """A blank for a constant parameter stands for its number, which then acts as any other does."""
    varying = {*network.initial_assignments, *network.rate_rules, *network.event_targets}
    constants = network.parameters - varying
    # In the table's order, which becomes that of the slots. A set's would differ between processes.
    names = [name for condition in conditions.values() for name in condition]
    declared = {name: network.values[name] for name in names if name in constants}
    return {name: v.value for name, v in declared.items() if v and v.kind == "number"}


def _equilibrates(periods: Sequence[Period]) -> bool:
    return periods[0].time == -math.inf


def _later(periods: Sequence[Period]) -> list[Period]:
    """Those that change something once the measured solve is under way."""
    return [period for period in periods[1 + _equilibrates(periods) :] if period.changes]


def _assignments(
    label: str, periods: Sequence[Period], excluded: Collection[str] = ()
) -> Assignments:
    names = [name for period in periods for name in period.changes if name not in excluded]
    return Assignments(f"time.{label}", {name: f"{name}.{label}" for name in names})


def _later_cells(
    columns: Sequence[Assignments], periods: Sequence[Period], t0: float
) -> dict[str, Cell]:
    # The event of a period that this experiment lacks is past at the start, so it never fires.
    cells: dict[str, Cell] = {own.time: t0 - max(1.0, abs(t0)) for own in columns}
    for own, (time, changes) in zip(columns, periods):
        cells[own.time] = time - _JUST_BEFORE * (abs(t0) + time - t0)
        cells |= {own.targets[name]: cell for name, cell in changes.items()}
    return cells


def _initial(changes: Changes) -> dict[str, Cell]:
    """Changes are simultaneous, so one that reads the target of another sees the model's value."""
    declared = substitution({symbol(name): leaf("declared", name) for name in changes})
    formulas = {name: as_formula(cell) for name, cell in changes.items()}
    return dict(changes) | {k: declared(v) for k, v in formulas.items() if declared(v) is not v}


def _plain_constants(
    network: Network, parameters: Collection[str], restarts: Sequence[Period], states: set[str]
) -> set[str]:
    """The targets after pre-equilibration that can be constants of each phase, and not states.

    Such a one is set from the parameter table alone, and nothing needs its earlier value.
    """
    cells = [(name, as_formula(cell)) for own in restarts for name, cell in own.changes.items()]
    computed = {name for name, cell in cells if set(symbols_of([cell])) - set(parameters)}
    earlier = [cell for _, cell in cells]
    earlier += [f for name, f in network.initial_assignments.items() if name not in states]
    earlier += [f for name, f in network.assignment_rules.items() if name in network.compartments]
    return {name for name, _ in cells} - states - computed - _read_by(network, earlier)


def _read_by(network: Network, formulas: Iterable[Expr]) -> set[str]:
    """The symbols that some formulas may depend on, through any of the model's definitions."""
    rates = {name: reaction.rate for name, reaction in network.reactions.items()}
    definitions = {
        **network.values,
        **network.initial_assignments,
        **network.assignment_rules,
        **rates,
    }
    found: set[str] = set()
    while new := set(symbols_of(formulas)) - found:
        found |= new
        formulas = [formula for name in new if (formula := definitions.get(name))]
    return found
