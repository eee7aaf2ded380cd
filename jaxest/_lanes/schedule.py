"""The flat loop: chooses which block the lanes run next, and gives a free lane the next item.

A block costs as much for one lane as for all. So the lanes stay in an inner loop while others wait
for the code around it, until that waiting has cost as much as running that code would. The lanes
that are still inside then keep their place, and go on when the loop comes round again.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._compiler import LANES_SCOPE
from . import jaxprs
from .blocks import Block, Loop, Program
from .evaluate import Evaluator
from .kernel import trial
from .registers import Register
from .reuse import stored
from .rules import Value, where

if TYPE_CHECKING:  # Pallas is slow to import.
    from .kernel.launch import CycleKernel

Registers = dict[Register, Array]

STEPPING_SCOPE = "jaxest_stepping"
"""Names the innermost loops in the compiled program, for whoever reads or profiles it."""
FREE = -1
"""The counter of a lane without an item."""
_MOST_UNROLLED_LANES = 8
PASSES = 4
"""On an accelerator, a cycle is passed this many times between two waits for the host."""
KERNEL_PASSES = 32
"""The same, within one launch of a kernel."""
KERNEL_WORK = 1 / 8
"""What a step in a kernel is taken to cost, beside one of XLA's. It is a cautious estimate."""


@dataclasses.dataclass(frozen=True)
class Plan:
    lanes: int
    on_cpu: bool
    kernels: Mapping[Loop, "CycleKernel"] = dataclasses.field(default_factory=dict)
    """For the cycles that do not run as XLA's own code."""


class Tally(NamedTuple):
    work: Array
    """The cost of the blocks that were run, in units of the dearest step."""
    steps: Array
    """The steps that lanes took."""
    slots: Array
    """The steps that they would have taken, had all been at each step block that was run."""
    verdicts: Array | None = None
    """For each of the plan's kernels, a `trial.Verdict`."""


class Round(NamedTuple):
    registers: Registers
    results: list[Array]
    """A row for each position, and a spare one. Only the rows of finished items are set."""
    taken: Array
    """How many items have been begun."""
    tally: Tally


_Sweep = tuple[list[Array], list[Array], Array, Tally]


def register_shapes(program: Program, lanes: int) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((*each.shape, lanes), each.dtype) for each in program.own]


def row_at(array: Array | np.ndarray, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def run(
    program: Program,
    plan: Plan,
    arguments: Sequence[Array],
    registers: Registers | None,
    rows: int,
    count: Array | int,
    *,
    budget: Array | float = np.inf,
    drains: Array | bool = True,
    verdicts: Array | None = None,
) -> Round:
    """Run the items at the positions below `count`, which is at most `rows`.

    The first of them are those that any `registers` already hold, in the order of the lanes. It stops
    early when the `budget` of work is spent or, unless it `drains` the lanes, when a free lane
    finds no item.
    """
    scheduler = _Scheduler(program, plan, program.prepare(arguments), budget)
    counter, position, finished = program.counter, program.position, program.body.last + 1

    def goes_on(carry: _Sweep) -> Array:
        arrays, _, taken, tally = carry
        free = arrays[program.own.index(counter)] == FREE
        has_work = (taken < count) | (~free.all() & (drains | ~free.any()))
        return has_work & (tally.work < budget)

    def sweep(carry: _Sweep) -> _Sweep:
        arrays, results, taken, tally = carry
        values = dict(zip(program.own, arrays))
        free = values[counter] == FREE
        turn = taken + _ranks(free, plan.on_cpu)
        fresh = free & (turn < count)
        values[position] = jnp.where(fresh, turn, values[position])
        values[counter] = jnp.where(fresh, 0, values[counter])
        values, tally = scheduler.parts(program.body, values, tally)
        done = values[counter] == finished
        places = jnp.where(done, values[position], rows)
        found = [values[result] for result in program.results]
        put = functools.partial(_put_rows, places, found, on_cpu=plan.on_cpu, by_lane=False)
        results = lax.cond(done.any(), put, lambda same: same, results)
        values[counter] = jnp.where(done, FREE, values[counter])
        return [values[register] for register in program.own], results, taken + _count(fresh), tally

    if registers is None:
        registers = {r: jnp.zeros((*r.shape, plan.lanes), r.dtype) for r in program.own}
        registers[counter] += FREE
    held = registers[counter] != FREE
    registers = registers | {position: _ranks(held, plan.on_cpu)}
    results = [jnp.zeros((rows + 1, *result.shape), result.dtype) for result in program.results]
    tally = Tally(*jnp.zeros(3))._replace(verdicts=verdicts)
    first = [registers[each] for each in program.own], results, _count(held), tally
    with jax.named_scope(LANES_SCOPE):
        arrays, results, taken, tally = lax.while_loop(goes_on, sweep, first)
    return Round(dict(zip(program.own, arrays)), results, taken, tally)


class _Scheduler:
    def __init__(self, program: Program, plan: Plan, shared: Registers, budget: Array | float):
        self.plan, self.shared, self.budget, self.counter = plan, shared, budget, program.counter
        blocks = list(program.body.blocks())
        # An accelerator's time goes into launching kernels, whatever their size.
        costs = {
            block: jaxprs.cost_of(block.jaxpr, plan.on_cpu)
            + sum(np.prod(each.shape) if plan.on_cpu else 1 for each in block.writes)
            for block in blocks
        }
        unit = max(costs[block] for block in [b for b in blocks if b.is_step] or blocks)
        self.costs = {block: float(cost / unit) for block, cost in costs.items()}

    def parts(self, loop: Loop, values: Registers, tally: Tally) -> tuple[Registers, Tally]:
        """One pass through a loop."""
        around = sum(self.costs[part] for part in loop.parts if isinstance(part, Block))
        for part in loop.parts:
            if isinstance(part, Loop):
                values, tally = self.repeat(part, values, tally, around)
            else:
                values, tally = self.visit(part, loop, values, tally)
        return values, tally

    def repeat(
        self, loop: Loop, values: Registers, tally: Tally, around: float
    ) -> tuple[Registers, Tally]:
        """Pass through a loop until the other lanes' waiting has cost as much as `around`."""
        changed, one_pass = _written(loop.blocks()), functools.partial(self.parts, loop)
        if loop in self.plan.kernels:
            one_pass, tally = functools.partial(self.launch, loop), self.tried(loop, values, tally)
        elif loop.is_cycle and not self.plan.on_cpu:
            one_pass = functools.partial(self.passes, loop, changed)
        elif loop.is_cycle and sum(block.is_step for block in loop.blocks()) == 1:
            one_pass = functools.partial(self.catch_up, loop)

        def turn(
            carry: tuple[Array, Array, list[Array], Tally],
        ) -> tuple[Array, Array, list[Array], Tally]:
            _, waste, arrays, before = carry
            new, tally = one_pass(values | dict(zip(changed, arrays)), before)
            inside = _is_inside(loop, new[self.counter])
            waiting = _count(~inside & (new[self.counter] != FREE)) / self.plan.lanes
            waste += waiting * (tally.work - before.work)
            goes_on = inside.any() & (waste <= around) & (tally.work < self.budget)
            return goes_on, waste, [new[register] for register in changed], tally

        entered = _is_inside(loop, values[self.counter]).any()
        first = entered, jnp.zeros(()), [values[register] for register in changed], tally
        has_step = any(isinstance(part, Block) and part.is_step for part in loop.parts)
        with jax.named_scope(STEPPING_SCOPE if has_step else "around"):
            _, _, arrays, tally = lax.while_loop(lambda carry: carry[0], turn, first)
        return values | dict(zip(changed, arrays)), tally

    def catch_up(self, cycle: Loop, values: Registers, tally: Tally) -> tuple[Registers, Tally]:
        """Bring most of a cycle's lanes to its step, and take that step. This is for a CPU."""
        step = next(block for block in cycle.blocks() if block.is_step)
        others = [block for block in cycle.blocks() if block is not step]
        others.sort(key=lambda block: block.number < step.number)
        changed, cost = _written(others), sum(map(self.costs.__getitem__, others))

        def late(values: Registers) -> Array:
            counter = values[self.counter]
            return _count(_is_inside(cycle, counter) & (counter != step.number))

        def turn(carry: tuple[Array, list[Array], Tally]) -> tuple[Array, list[Array], Tally]:
            new, tally = values | dict(zip(changed, carry[1])), carry[2]
            for block in others:
                new, tally = self.visit(block, cycle, new, tally)
            # One step may pass several times of output.
            is_worth_it = late(new) * self.costs[step] > cost * self.plan.lanes
            return is_worth_it, [new[register] for register in changed], tally

        if others:
            first = late(values) > 0, [values[register] for register in changed], tally
            _, arrays, tally = lax.while_loop(lambda carry: carry[0], turn, first)
            values = values | dict(zip(changed, arrays))
        return self.visit(step, cycle, values, tally)

    def passes(
        self, cycle: Loop, changed: list[Register], values: Registers, tally: Tally
    ) -> tuple[Registers, Tally]:
        """Several passes through a cycle, for an accelerator."""

        def one_pass(_: Array, carry: tuple[list[Array], Tally]) -> tuple[list[Array], Tally]:
            new, tally = self.parts(cycle, values | dict(zip(changed, carry[0])), carry[1])
            return [new[register] for register in changed], tally

        arrays, tally = lax.fori_loop(0, PASSES, one_pass, ([values[r] for r in changed], tally))
        return values | dict(zip(changed, arrays)), tally

    def launch(self, cycle: Loop, values: Registers, tally: Tally) -> tuple[Registers, Tally]:
        """Many passes through a cycle in its kernel, then one through the blocks that it lacks."""
        kernel = self.plan.kernels[cycle]
        written, steps, longest = kernel(self.shared | values, KERNEL_PASSES)
        values, tally = (
            values | written,
            tally._replace(
                work=tally.work + KERNEL_WORK * jnp.maximum(longest, 1),
                steps=tally.steps + steps,
                slots=tally.slots + longest * self.plan.lanes,
            ),
        )
        for block in kernel.others:
            values, tally = self.visit(block, cycle, values, tally)
        return values, tally

    def tried(self, cycle: Loop, values: Registers, tally: Tally) -> Tally:
        """Compare the cycle's kernel with XLA, if these are the first lanes to need it."""
        kernel, number = self.plan.kernels[cycle], list(self.plan.kernels).index(cycle)

        def xla_pass(values: Registers) -> Registers:
            for each in kernel.blocks:
                values, _ = self.visit(each.block, cycle, values, tally)
            return values

        assert tally.verdicts is not None
        verdict = trial.judge(kernel, xla_pass, self.shared | values, tally.verdicts[number])
        return tally._replace(verdicts=tally.verdicts.at[number].set(verdict))

    def visit(
        self, block: Block, loop: Loop, values: Registers, tally: Tally
    ) -> tuple[Registers, Tally]:
        """Run a block for the lanes that are at it, if there are any."""
        here, changed = values[self.counter] == block.number, [*block.writes, *block.tables]
        lanes, count = self.plan.lanes, _count(here)

        def update(old: list[Array]) -> list[Array]:
            known = self.shared | values | dict(zip(changed, old))
            inputs = [Value(known[register], not register.shared) for register in block.reads]
            outputs = Evaluator(here, self.plan.on_cpu)(block.jaxpr, inputs)
            found, split = [output.spread(lanes) for output in outputs], len(block.writes)
            written = [where(here, *pair) for pair in zip(found[:split], old)]
            if not block.tables:
                return written
            places = jnp.where(here, found[split], len(old[split]) - 1)
            rows = found[split + 1 :: 2]
            return written + _put_rows(
                places, rows, old[split:], on_cpu=self.plan.on_cpu, by_lane=True
            )

        old, runs = [values[register] for register in changed], count > 0
        # In a cycle, the test would cost more than it saves.
        if loop.is_cycle and all(map(jaxprs.is_harmless, block.jaxpr.eqns)):
            new, runs = update(old), True
        else:
            new = lax.cond(runs, update, lambda same: same, old)
        tally = tally._replace(work=tally.work + runs * self.costs[block])
        if block.is_step:
            tally = tally._replace(
                steps=tally.steps + runs * count, slots=tally.slots + runs * lanes
            )
        return values | dict(zip(changed, new)), tally


def _written(blocks: Iterable[Block]) -> list[Register]:
    return list(dict.fromkeys(each for block in blocks for each in (*block.writes, *block.tables)))


def _is_inside(loop: Loop, counter: Array) -> Array:
    return (counter >= loop.first) & (counter <= loop.last)


def _count(chosen: Array) -> Array:
    return jnp.sum(chosen, dtype=np.int32)


def _ranks(chosen: Array, on_cpu: bool) -> Array:
    """For each lane, how many chosen ones come before it."""
    if not on_cpu:
        return jnp.cumsum(chosen, dtype=np.int32) - chosen
    return lax.scan(lambda count, one: (count + one, count), jnp.int32(0), chosen)[1]


def _put_rows(
    places: Int[Array, " lanes"],
    rows: Sequence[Array],
    tables: Sequence[Array],
    *,
    on_cpu: bool,
    by_lane: bool,
) -> list[Array]:
    """Put each lane's rows at its place in the tables. These have a last axis of lanes if `by_lane`."""
    if not on_cpu:
        index = (places, ..., np.arange(len(places))) if by_lane else places
        return [t.at[index].set(jnp.moveaxis(row, -1, 0)) for t, row in zip(tables, rows)]

    def put(lane: Array | int, table: Array, row: Array) -> Array:
        if isinstance(lane, int):
            own, place = lax.index_in_dim(row, lane, -1, by_lane), places[lane]
        else:
            own = lax.dynamic_index_in_dim(row, lane, -1, by_lane, allow_negative_indices=False)
            place = row_at(places, lane)
        corner = [place, *[np.int32(0)] * (row.ndim - 1), *[jnp.int32(lane)] * by_lane]
        return lax.dynamic_update_slice(table, own[None], corner, allow_negative_indices=False)

    # A scatter would break up the native kernel.
    lanes, updated = len(places), []
    for table, row in zip(tables, rows):
        if lanes <= _MOST_UNROLLED_LANES and row.size > lanes:
            # In a loop, XLA would check the lane's index again for every entry of its row.
            row = stored(row)
            updated.append(functools.reduce(lambda t, lane: put(lane, t, row), range(lanes), table))
        else:
            updated.append(lax.fori_loop(0, lanes, functools.partial(put, row=row), table))
    return updated
