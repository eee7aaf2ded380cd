"""Cuts one lane's program into basic blocks, so that each lane can be at its own place in it.

Only the marked loops are cut, with the loops and conditions around them. The values that pass
from one block to another live in registers, and one of those, the counter, names the next block.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array

from . import jaxprs
from .registers import Draft, Instruction, Register, allocate


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    number: int
    jaxpr: ClosedJaxpr
    """For one lane: from `reads` to `writes`, followed by an index and a row for each table."""
    reads: tuple[Register, ...]
    writes: tuple[Register, ...]
    tables: tuple[Register, ...]
    """The stacked outputs of a scan. Each has a spare last row, for the lanes that are elsewhere."""
    is_step: bool
    """Whether it is the body of an innermost loop, such as a solver's step."""


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    parts: tuple["Block | Loop", ...]
    first: int
    last: int
    """The numbers of its first and last blocks."""
    is_cycle: bool
    """Whether it is a solver's way through its times. The parts of such a loop are all blocks."""

    @property
    def has_cycle(self) -> bool:
        return self.is_cycle or any(isinstance(p, Loop) and p.has_cycle for p in self.parts)

    def blocks(self) -> Iterator[Block]:
        for part in self.parts:
            yield from part.blocks() if isinstance(part, Loop) else [part]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A lane begins at block 0 with the `position` of its item, and ends after the last block."""

    body: Loop
    counter: Register
    position: Register
    results: tuple[Register, ...]
    own: tuple[Register, ...]
    """All the registers of which each lane has its own."""
    prepare: Callable[[Sequence[Array]], dict[Register, Array]]
    """From the program's arguments, computes the registers that all lanes share."""


def cut(traced: ClosedJaxpr) -> Program:
    """The last input of `traced` is a lane's position. The others are the same in all lanes."""
    return _Cutter(traced).program()


@dataclasses.dataclass
class _Nest:
    parts: list["Draft | _Nest"]
    is_cycle: bool = False


class _Cutter:
    def __init__(self, traced: ClosedJaxpr) -> None:
        self.constants: dict[Register, Instruction] = {}
        """Each block computes these afresh, so that the compiler sees their values."""
        self.setup: list[Instruction] = []
        self.drafts: list[Draft] = []
        self.nest = _Nest([])
        self.steps: list[Draft] = []
        self.arguments = [Register(a.shape, a.dtype, shared=True) for a in traced.in_avals[:-1]]  # pyright: ignore[reportAttributeAccessIssue]
        self.position, self.counter = _whole_number(), _whole_number()
        self.begin(Draft())
        outputs = self.inline(traced, [*self.arguments, self.position])
        self.results = self.copies(outputs)

    def program(self) -> Program:
        names, live = allocate(self.drafts, self.results)
        blocks = {draft: self.block(draft, names, live[draft]) for draft in self.drafts}

        def loop(nest: _Nest) -> Loop:
            parts = tuple(loop(p) if isinstance(p, _Nest) else blocks[p] for p in nest.parts)
            numbers = [block.number for block in Loop(parts, 0, 0, False).blocks()]
            return Loop(parts, numbers[0], numbers[-1], nest.is_cycle)

        used = [r for b in blocks.values() for r in (*b.reads, *b.writes, *b.tables)]

        def prepare(arguments: Sequence[Array]) -> dict[Register, Array]:
            values = dict(zip(self.arguments, arguments, strict=True))
            self.run(self.setup, values)
            return {register: values[register] for register in used if register.shared}

        own = dict.fromkeys([self.counter, self.position, *(r for r in used if not r.shared)])
        results = tuple(names.get(result, result) for result in self.results)
        return Program(loop(self.nest), self.counter, self.position, results, tuple(own), prepare)

    def block(self, draft: Draft, names: dict[Register, Register], live: set[Register]) -> Block:
        def name(register: Register) -> Register:
            return names.get(register, register)

        inputs = [register for register in draft.inputs() if register not in self.constants]
        sources = {
            name(target): source
            for target, source in draft.assignments(live).items()
            if source not in inputs or name(source) is not name(target)
        }
        reads = tuple(dict.fromkeys(map(name, inputs)))
        numbers = [self.drafts.index(each) for each in draft.successors] or [len(self.drafts)]

        def compute(*arrays: Array) -> list[Array]:
            given = dict(zip(reads, arrays))
            values = {register: given[name(register)] for register in inputs}
            read = self.run(draft.operations, values)
            choices = [np.int32(number) for number in numbers]
            counter = (
                choices[0] if draft.choice is None else lax.select_n(read(draft.choice), *choices)
            )
            rows = [read(each) for pair in draft.stores.values() for each in pair]
            return [counter, *map(read, sources.values()), *rows]  # pyright: ignore[reportReturnType]

        jaxpr = jax.make_jaxpr(compute)(*(jax.ShapeDtypeStruct(r.shape, r.dtype) for r in reads))
        number, writes = self.drafts.index(draft), (self.counter, *sources)
        return Block(number, jaxpr, reads, writes, tuple(draft.stores), draft in self.steps)

    def run(
        self, operations: Sequence[Instruction], values: dict[Register, Array]
    ) -> Callable[[Register], Array]:
        """Add the results of the operations to `values`, and return a way to read them."""

        def perform(operation: Instruction) -> None:
            values.update(zip(operation.outputs, operation.compute(*map(read, operation.inputs))))

        def read(register: Register) -> Array:
            if register not in values:
                perform(self.constants[register])
            return values[register]

        for operation in operations:
            perform(operation)
        return read

    def inline(self, traced: jaxprs.Traced, inputs: Sequence[Register]) -> list[Register]:
        return jaxprs.interpret(traced, inputs, self.constant, self.operation)

    def constant(self, value: Array | np.ndarray | np.generic) -> Register:
        kind = jax.typeof(value)
        return self.add(lambda: [value], [], [jax.ShapeDtypeStruct(kind.shape, kind.dtype)])[0]

    def call(self, function: Callable[..., Array], *inputs: Register) -> Register:
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in inputs]
        return self.inline(jax.make_jaxpr(function)(*shapes), inputs)[0]

    def add(
        self,
        compute: Callable[..., Sequence[Array | np.ndarray | np.generic]],
        inputs: Sequence[Register],
        shapes: Sequence[jax.ShapeDtypeStruct],
        *,
        harmless: bool = True,
        has_effect: bool = False,
    ) -> list[Register]:
        shared = harmless and all(each.shared for each in inputs)
        outputs = [Register(shape.shape, shape.dtype, shared) for shape in shapes]
        operation = Instruction(compute, inputs, outputs, has_effect)
        if shared and all(each in self.constants for each in inputs):
            self.constants.update(dict.fromkeys(outputs, operation))
        else:
            (self.setup if shared else self.draft.operations).append(operation)
        return outputs

    def operation(self, equation: JaxprEqn, inputs: list[Register]) -> list[Register]:
        name, shapes = equation.primitive.name, [jaxprs.shape_of(v) for v in equation.outvars]
        is_cast = name == "convert_element_type" and inputs[0].dtype == shapes[0].dtype
        if is_cast or name in ("stop_gradient", "copy"):
            return inputs
        cutters = {"while": self.cut_while, "scan": self.cut_scan, "cond": self.cut_cond}
        has_mark = name in cutters and any(map(jaxprs.mark_of, jaxprs.equations_from(equation)))
        if has_mark and equation.params.get("length") != 0:
            return cutters[name](equation, inputs)
        compute, harmless = functools.partial(jaxprs.bind, equation), jaxprs.is_harmless(equation)
        return self.add(
            compute, inputs, shapes, harmless=harmless, has_effect=bool(equation.effects)
        )

    def begin(self, draft: Draft) -> None:
        self.draft = draft
        self.drafts.append(draft)
        self.nest.parts.append(draft)

    def copies(self, sources: Sequence[Register]) -> list[Register]:
        """New registers, which get these values at the end of the current block."""
        targets = [Register(source.shape, source.dtype) for source in sources]
        self.draft.moves.update(zip(targets, sources))
        return targets

    def cut_loop(
        self,
        equation: JaxprEqn,
        first: Sequence[Register],
        goes_on: Callable[[Sequence[Register]], Register],
        advance: Callable[[list[Register]], list[Register]],
    ) -> list[Register]:
        outer, body, after, carry = self.nest, Draft(), Draft(), self.copies(first)
        self.draft.choice, self.draft.successors = goes_on(first), [after, body]
        if not outer.is_cycle:
            self.nest = _Nest([], jaxprs.mark_of(equation) == jaxprs.STEPS)
            outer.parts.append(self.nest)
        self.begin(body)
        following = advance(carry)
        self.draft.choice, self.draft.successors = goes_on(following), [after, body]
        self.draft.moves.update(zip(carry, following, strict=True))
        if self.draft is body:
            self.steps.append(body)
        self.nest = outer
        self.begin(after)
        return carry

    def cut_while(self, equation: JaxprEqn, inputs: list[Register]) -> list[Register]:
        given = equation.params
        middle, end = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
        return self.cut_loop(
            equation,
            inputs[end:],
            lambda carry: self.inline(given["cond_jaxpr"], [*inputs[:middle], *carry])[0],
            lambda carry: self.inline(given["body_jaxpr"], [*inputs[middle:end], *carry]),
        )

    def cut_scan(self, equation: JaxprEqn, inputs: list[Register]) -> list[Register]:
        parts, length = jaxprs.scan_parts(equation), equation.params["length"]
        stacked = map(jaxprs.shape_of, equation.outvars[parts.carried :])
        tables = [Register((length + 1, *each.shape[1:]), each.dtype) for each in stacked]
        row_of = functools.partial(
            lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
        )

        def advance(carry: list[Register]) -> list[Register]:
            turn = carry[0]
            index = (
                self.call(lambda n: length - 1 - n, turn) if equation.params["reverse"] else turn
            )
            rows = [self.call(row_of, each, index) for each in inputs[parts.rows]]
            operands = [*inputs[parts.constants], *carry[1:], *rows]
            found = self.inline(equation.params["jaxpr"], operands)
            self.draft.stores.update(zip(tables, ((index, row) for row in found[parts.carried :])))
            return [self.call(lambda n: n + 1, turn), *found[: parts.carried]]

        first = [self.constant(np.int32(0)), *inputs[parts.carry]]
        carry = self.cut_loop(
            equation, first, lambda carry: self.call(lambda n: n < length, carry[0]), advance
        )
        return [*carry[1:], *(self.call(lambda table: table[:-1], table) for table in tables)]

    def cut_cond(self, equation: JaxprEqn, inputs: list[Register]) -> list[Register]:
        branches, after = equation.params["branches"], Draft()
        starts = [Draft() for _ in branches]
        self.draft.choice, self.draft.successors = inputs[0], starts
        shapes = map(jaxprs.shape_of, equation.outvars)
        results = [Register(shape.shape, shape.dtype) for shape in shapes]
        for branch, start in zip(branches, starts):
            self.begin(start)
            found = self.inline(branch, inputs[1:])
            self.draft.moves.update(zip(results, found))
            self.draft.successors = [after]
        self.begin(after)
        return results


def _whole_number() -> Register:
    return Register((), jnp.dtype(np.int32))
