"""The kernel: each thread takes one lane through the blocks of a cycle, many times over.

The registers stay in the device's memory, with the lanes adjacent. A block loads what it needs, and
stores what it changed in the lanes that are at it.
"""

import contextlib
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import pallas
from jax.experimental.pallas import triton
from jaxtyping import Array

from ..blocks import Block, Loop
from ..registers import Register
from .scalarise import InMemory, MaskedStore, Scalariser, UnsuitableForKernel, Value
from .scalars import INDEX, OPERATIONS, Scalar, constant, needed_for

WARP = 32
"""The lanes of one instance of the kernel. They take each pass together."""
MOST_OPERATIONS = 10_000
"""A kernel of this size takes minutes to compile, and the time grows with the square of the size."""
_PIECE = 128
"""Triton's time to compile a load or a store grows with the square of the straight code that it is
linked with. Pieces of this many operations, each under its own condition, cut most of it."""

_Refs = Mapping[Register, jax.Ref]


class _ScalarBlock(NamedTuple):
    block: Block
    stores: list[tuple[Register, MaskedStore]]
    order: list[Scalar]
    """All that the stores need, with each scalar after those that it reads."""

    @property
    def operations(self) -> int:
        return len(self.order) + len(self.stores)


class Launch(NamedTuple):
    written: dict[Register, Array]
    steps: Array
    """The steps that lanes took."""
    longest: Array
    """How many steps the slowest warp ran, for which all the others waited."""


def kernels_for(loop: Loop, counter: Register, *, interpret: bool) -> dict[Loop, "CycleKernel"]:
    """A kernel for each suitable cycle within a loop."""
    kernels = {}
    if loop.is_cycle:
        with contextlib.suppress(UnsuitableForKernel):
            kernels[loop] = CycleKernel(loop, counter, interpret=interpret)
    for part in loop.parts:
        if isinstance(part, Loop):
            kernels |= kernels_for(part, counter, interpret=interpret)
    return kernels


class CycleKernel:
    """Raises `UnsuitableForKernel` unless it can take the cycle's steps."""

    def __init__(self, cycle: Loop, counter: Register, *, interpret: bool) -> None:
        self.cycle, self.counter, self.interpret = cycle, counter, interpret
        scalarised: dict[Block, _ScalarBlock] = {}
        self.operations = 0
        for block in sorted(cycle.blocks(), key=lambda block: not block.is_step):
            try:
                scalarised[block] = _scalarised(block, MOST_OPERATIONS - self.operations)
                self.operations += scalarised[block].operations
            except UnsuitableForKernel:
                if block.is_step:
                    raise
        if not any(block.is_step for block in scalarised):
            raise UnsuitableForKernel("it has no step")
        self.blocks = [scalarised[block] for block in cycle.blocks() if block in scalarised]
        self.others = [block for block in cycle.blocks() if block not in scalarised]
        """The blocks that are left to XLA, such as the search for the next switch."""
        written = dict.fromkeys(register for each in self.blocks for register, _ in each.stores)
        loaded = (x.parameters[0] for each in self.blocks for x in each.order if x.name == "load")
        self.written = list(written)
        self.read_only = [
            r for r in dict.fromkeys(loaded) if isinstance(r, Register) and r not in written
        ]
        self._call = jax.jit(self._pallas_call)  # So that it is traced and compiled only once.

    def __call__(self, values: Mapping[Register, Array], passes: Array | int) -> Launch:
        """Pass through the cycle at most this many times. A lane stops at a block of XLA's."""
        arrays = [values[register] for register in (*self.read_only, *self.written)]
        written, steps, longest = self._call(jnp.full(1, passes, INDEX), arrays)
        return Launch(dict(zip(self.written, written)), steps, longest)

    def can_advance(self, counter: Array) -> Array:
        return functools.reduce(operator.or_, (counter == x.block.number for x in self.blocks))

    def _pallas_call(self, passes: Array, arrays: list[Array]) -> tuple[list[Array], Array, Array]:
        registers, first = [*self.read_only, *self.written], len(self.read_only)
        lanes = arrays[registers.index(self.counter)].size
        warps = math.ceil(lanes / WARP)

        def flattened(register: Register, array: Array) -> Array:
            if register.shared:
                return array.ravel()
            rows, spare = array.reshape(-1, lanes), ((0, 0), (0, warps * WARP - lanes))
            outside = self.cycle.last + 1 if register is self.counter else 0
            return jnp.pad(rows, spare, constant_values=outside) if lanes % WARP else rows

        def part(array: Array | jax.ShapeDtypeStruct) -> pallas.BlockSpec:
            if array.ndim == 1:
                return pallas.BlockSpec(array.shape, lambda warp: (0,))
            return pallas.BlockSpec((array.shape[0], WARP), lambda warp: (0, warp))

        inputs = [passes, *map(flattened, registers, arrays)]
        outputs = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in inputs[1 + first :]]
        outputs.append(jax.ShapeDtypeStruct((2, warps * WARP), INDEX))
        *written, counts = pallas.pallas_call(
            self._run_warp,
            outputs,
            grid=(warps,),
            in_specs=list(map(part, inputs)),
            out_specs=list(map(part, outputs)),
            input_output_aliases={1 + first + k: k for k in range(len(self.written))},
            compiler_params=triton.CompilerParams(num_warps=1, num_stages=1),
            interpret=self.interpret,
        )(*inputs)
        written = [new[:, :lanes].reshape(old.shape) for new, old in zip(written, arrays[first:])]
        return written, jnp.sum(counts[0]), jnp.max(counts[1])

    def _run_warp(self, passes: jax.Ref, *others: jax.Ref) -> None:
        # What is written is also read through its output, which is the input's own memory.
        *outputs, counts = others[len(self.read_only) + len(self.written) :]
        refs = dict(zip(self.read_only, others)) | dict(zip(self.written, outputs))

        def goes_on(carry: tuple[Array, Array, Array]) -> Array:
            return (carry[0] < passes[0]) & (_any(self.can_advance(refs[self.counter][0])) > 0)

        def one_pass(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            done, steps, runs = carry
            for each in self.blocks:
                here = refs[self.counter][0] == each.block.number
                visited = _any(here)
                pallas.when(visited > 0)(_Visit(each, refs, here, visited).run)
                if each.block.is_step:
                    steps, runs = steps + here.astype(INDEX), runs + visited
            return done + 1, steps, runs

        first = jnp.int32(0), jnp.zeros(WARP, INDEX), jnp.int32(0)
        _, steps, runs = lax.while_loop(goes_on, one_pass, first)
        counts[0], counts[1] = steps, jnp.full(WARP, runs)


def _any(chosen: Array) -> Array:
    """1 or 0. Triton cannot reduce truth values."""
    return jnp.max(chosen.astype(INDEX))


def _scalarised(block: Block, most_operations: int) -> _ScalarBlock:
    scalariser = Scalariser(4 * most_operations)  # Many entries are constants, copies or unused.
    results = scalariser.run(block.jaxpr, [InMemory(register) for register in block.reads])
    split = len(block.writes)

    def placed(register: Register, new: np.ndarray, *first: Scalar) -> Value:
        corner = [*first, *[constant(0)] * (new.ndim - len(first))]
        return scalariser.update(InMemory(register), new, corner)

    changed = [
        value
        if isinstance(value, InMemory) and value.register is register
        else placed(register, scalariser.entries(value))
        for register, value in zip(block.writes, results)
    ]
    for table, index, row in zip(block.tables, results[split::2], results[split + 1 :: 2]):
        changed.append(
            placed(table, scalariser.entries(row)[None], scalariser.entries(index).item())
        )
    stores = [
        (array.register, store)
        for array in changed
        if isinstance(array, InMemory)
        for store in array.stores
    ]
    found = _ScalarBlock(block, stores, needed_for(x for _, store in stores for x in store))
    if found.operations > most_operations:
        raise UnsuitableForKernel("it is too large")
    return found


@dataclasses.dataclass
class _Visit:
    """Traces one block, for the lanes of a warp that are `here`."""

    scalars: _ScalarBlock
    refs: _Refs
    here: Array
    visited: Array

    def run(self) -> None:
        order = [each for each in self.scalars.order if each.name != "constant"]
        last_use = {source: place for place, each in enumerate(order) for source in each.inputs}
        last_use |= {each: math.inf for _, store in self.scalars.stores for each in store}
        known: dict[Scalar, Array] = {}
        for start in range(0, len(order), _PIECE):
            piece = order[start : start + _PIECE]
            kept = [each for each in piece if last_use[each] >= start + _PIECE]
            compute = functools.partial(self._compute, piece, dict(known), kept)
            # This always holds. Triton cannot tell, and LLVM then removes the branch.
            found = lax.cond(self.visited > -start, compute, functools.partial(_zeros, kept))
            known.update(zip(kept, found))
        read = functools.partial(_vector, known)
        for register, store in self.scalars.stores:
            mask = self.here if store.condition.value else self.here & read(store.condition)
            place = self.refs[register].at[_index(register, store.position, read)]
            triton.store(place, read(store.value), mask=mask)

    def _compute(
        self, piece: Sequence[Scalar], known: dict[Scalar, Array], kept: Sequence[Scalar]
    ) -> list[Array]:
        read = functools.partial(_vector, known)
        for each in piece:
            if each.name == "load":
                (register,), (position,) = each.parameters, each.inputs
                assert isinstance(register, Register)
                loaded = self.refs[register][_index(register, position, read)]
                known[each] = jnp.broadcast_to(loaded, (WARP,))
            else:
                known[each] = OPERATIONS[each.name](*map(read, each.inputs), *each.parameters)
        return [known[each] for each in kept]


def _vector(known: dict[Scalar, Array], scalar: Scalar) -> Array:
    if scalar not in known:
        known[scalar] = lax.full((WARP,), np.asarray(scalar.value), scalar.dtype)
    return known[scalar]


def _zeros(scalars: Sequence[Scalar]) -> list[Array]:
    zeros = {
        dtype: lax.full((WARP,), 0, dtype) for dtype in dict.fromkeys(x.dtype for x in scalars)
    }
    return [zeros[each.dtype] for each in scalars]


def _index(
    register: Register, position: Scalar, read: Callable[[Scalar], Array]
) -> np.ndarray | Array | tuple[Array, Array]:
    """Positions are clamped, so a lane that is elsewhere reads within the array too."""
    if position.value is not None:
        return np.asarray(position.value, int)  # Interpret mode takes no other type.
    return read(position) if register.shared else (read(position), lax.iota(INDEX, WARP))
