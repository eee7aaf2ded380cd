"""Finds which values must outlast their block, and lets as many as possible share a register.

These are the liveness analysis and the copy coalescing of any compiler. XLA cannot do them for
us, since it sees each assignment as a selection between the lanes' new and old values.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Register:
    shape: tuple[int, ...]
    dtype: np.dtype
    shared: bool = False
    """Whether all lanes have the same value. Otherwise its array has a last axis of lanes."""


class Instruction(NamedTuple):
    compute: Callable[..., Sequence]
    inputs: Sequence[Register]
    outputs: Sequence[Register]
    has_effect: bool


@dataclasses.dataclass(eq=False)
class Draft:
    """A basic block while it is being put together."""

    operations: list[Instruction] = dataclasses.field(default_factory=list)
    moves: dict[Register, Register] = dataclasses.field(default_factory=dict)
    """From targets to sources. They all happen at once, at the end."""
    stores: dict[Register, tuple[Register, Register]] = dataclasses.field(default_factory=dict)
    """For each table, an index and the row to put there."""
    successors: list["Draft"] = dataclasses.field(default_factory=list)
    choice: Register | None = None
    """The index of the successor, if there are several."""

    def needing(self, live: set[Register]) -> "Draft":
        """The same without the work that gives none of these registers."""
        moves = {target: source for target, source in self.moves.items() if target in live}
        stores = {table: pair for table, pair in self.stores.items() if table in live}
        pruned = Draft([], moves, stores, self.successors, self.choice)
        needed = {*live, *pruned.inputs()}
        for operation in reversed(self.operations):
            if operation.has_effect or not needed.isdisjoint(operation.outputs):
                pruned.operations.append(operation)
                needed.update(operation.inputs)
        pruned.operations.reverse()
        return pruned

    def inputs(self) -> list[Register]:
        """What it reads from before its start."""
        made = {output for operation in self.operations for output in operation.outputs}
        read = [each for operation in self.operations for each in operation.inputs]
        read += [*self.moves.values(), *(each for pair in self.stores.values() for each in pair)]
        return [r for r in dict.fromkeys([*read, self.choice]) if r is not None and r not in made]

    def assignments(self, live: set[Register]) -> dict[Register, Register]:
        """For each of these registers that it changes, the value that it gets."""
        made = (output for operation in self.operations for output in operation.outputs)
        return {**{output: output for output in made if output in live}, **self.moves}


def allocate(
    drafts: Sequence[Draft], results: Sequence[Register]
) -> tuple[dict[Register, Register], dict[Draft, set[Register]]]:
    """Remove dead work from the drafts.

    Returns the register that stands for each one that needs none of its own, and the registers
    that are live at the end of each draft.
    """
    live = _liveness(drafts, results)
    for draft in drafts:
        vars(draft).update(vars(draft.needing(live[draft])))
    assigned = {draft: draft.assignments(live[draft]) for draft in drafts}
    inputs = {draft: set(draft.inputs()) for draft in drafts}

    def can_share(group: set[Register]) -> bool:
        """Whether no member ever gets a new value while another still needs the old one."""
        for draft in drafts:
            sources = [assigned[draft][each] for each in group if each in assigned[draft]]
            changes = any(source not in group or source not in inputs[draft] for source in sources)
            if changes and len(group & live[draft]) > 1:
                return False
        return True

    # Only what some block assigns can give up its register. That leaves out tables and inputs.
    groups = {target: [target] for targets in assigned.values() for target in targets}
    # The copies in the innermost loops matter most.
    for draft in sorted(drafts, key=lambda draft: -_depth(draft, drafts)):
        for target, source in draft.moves.items():
            if source in groups and groups[source] is not groups[target]:
                joined = groups[target] + groups[source]
                if can_share(set(joined)):
                    groups.update(dict.fromkeys(joined, joined))
    return {register: group[0] for register, group in groups.items()}, live


def _liveness(drafts: Sequence[Draft], results: Sequence[Register]) -> dict[Draft, set[Register]]:
    at_start: dict[Draft, set[Register]] = {draft: set() for draft in drafts}
    at_end: dict[Draft, set[Register]] = {}
    changed = True
    while changed:
        changed = False
        for draft in reversed(drafts):
            live = set().union(*map(at_start.__getitem__, draft.successors))
            live = live if draft.successors else set(results)
            if at_end.get(draft) != live:
                pruned, at_end[draft], changed = draft.needing(live), live, True
                at_start[draft] = live.difference(pruned.assignments(live)).union(pruned.inputs())
    return at_end


def _depth(draft: Draft, drafts: Sequence[Draft]) -> int:
    """How many loops lie around a block, or begin at its end."""
    place = drafts.index(draft)
    return sum(
        drafts.index(head) - 1 <= place
        for end, last in enumerate(drafts[place:], place)
        for head in last.successors
        if drafts.index(head) <= end
    )
