"""The program that works on many items side by side, in one flat loop."""

import copy
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._lanes import schedule
from .._lanes.blocks import Program, cut
from .._lanes.jaxprs import ITERATIONS, marked
from .._lanes.schedule import FREE, Plan, Tally
from .background import compile_interruptibly
from .runner import Device, Runner, Turn
from .tracing import Arrays, TracedTask, placeholders, size_in_bytes, stacked

_MOST_ROWS = 2**14
_BUFFER_BYTES_PER_LANE = 2**15


class Lanes:
    """One call: go on with the items that the lanes hold, and give a new one to each that ends.

    The new items come in a buffer on the device, and the results leave in another.
    """

    def __init__(self, traced: TracedTask, plan: Plan) -> None:
        row_bytes = max(size_in_bytes(traced.item + traced.results), 1)
        depth = min(_BUFFER_BYTES_PER_LANE // row_bytes, _MOST_ROWS // plan.lanes)
        self.rows = max(depth, 2) * plan.lanes
        items = stacked(traced.item, self.rows)
        lane = functools.partial(_one_item, traced)
        self.program = cut(jax.make_jaxpr(lane)(traced.shared, items, np.int32(0)))
        self.registers = schedule.register_shapes(self.program, plan.lanes)
        self._inputs = traced.shared, items, self.registers
        self._follow(plan)

    def with_plan(self, plan: Plan) -> "Lanes":
        """The same blocks and as many lanes, so that either can go on from the other's state."""
        other = copy.copy(self)
        other._follow(plan)
        return other

    def _follow(self, plan: Plan) -> None:
        self.plan, self.function = plan, functools.partial(_call, self.program, plan, self.rows)
        self.arguments = *self._inputs, jax.ShapeDtypeStruct((4 + len(plan.kernels),), np.int32)


class CompiledLanes(Runner):
    def __init__(self, lanes: Lanes, device: Device) -> None:
        super().__init__(device, lanes.rows, lanes.plan.lanes)
        self.no_state = jax.device_put(placeholders(lanes.registers), self.sharding)
        self.verdicts = np.zeros(len(lanes.plan.kernels), np.int32)
        """What the program has found out about each of its kernels."""
        lowered = jax.jit(lanes.function, in_shardings=self.sharding).lower(*lanes.arguments)
        self.compiled = compile_interruptibly(lowered)

    def __call__(
        self, shared: Arrays, items: list[np.ndarray], state: Arrays | None, budget: int, last: bool
    ) -> Turn:
        control = np.array(
            [len(items[0]), state is not None, budget, last, *self.verdicts], np.int32
        )
        report, _, results, state = self.compiled(
            shared, self.padded(items), self.no_state if state is None else state, control
        )
        report = np.asarray(report.block_until_ready())
        counts, held, verdicts = np.split(report, [2, 2 + self.lanes])
        (reached, work), self.verdicts = counts.tolist(), np.maximum(self.verdicts, verdicts)
        begun = held[held >= 0]
        done = np.delete(np.arange(reached), begun)
        rows = [np.asarray(leaf)[done] for leaf in results] if len(done) else []
        return Turn(done, rows, begun, state if len(begun) else None, work)


def _one_item(traced: TracedTask, shared: Arrays, items: Arrays, position: jax.Array) -> Arrays:
    state = traced.start(shared, [schedule.row_at(leaf, position) for leaf in items])
    with marked(ITERATIONS):
        state = lax.while_loop(
            lambda state: ~traced.finished(shared, state),
            functools.partial(traced.advance, shared),
            state,
        )
    return traced.result(shared, state)


def _call(
    program: Program,
    plan: Plan,
    rows: int,
    shared: Sequence[jax.Array],
    items: Sequence[jax.Array],
    state: Sequence[jax.Array],
    control: jax.Array,
) -> tuple[jax.Array, Tally, list[jax.Array], list[jax.Array]]:
    """The report has the items reached, the work done, each lane's item, and the verdicts."""
    count, resumes, budget, last = control[:4]
    registers = dict(zip(program.own, state))
    registers[program.counter] = jnp.where(resumes, registers[program.counter], FREE)
    registers, results, reached, tally = schedule.run(
        program,
        plan,
        [*shared, *items],
        registers,
        rows,
        count,
        budget=budget,
        drains=last > 0,
        verdicts=control[4:] if plan.kernels else None,
    )
    held = jnp.where(registers[program.counter] == FREE, -1, registers[program.position])
    work = jnp.minimum(jnp.ceil(tally.work), 2**30).astype(np.int32)
    report = jnp.concatenate(
        [jnp.stack([reached, work]), held, *([] if tally.verdicts is None else [tally.verdicts])]
    )
    return report, tally, results, [registers[register] for register in program.own]
