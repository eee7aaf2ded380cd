"""The CPU program for one lane: items one after another, in one native kernel."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._compiler import compiler_options
from .background import compile_interruptibly
from .runner import Runner, Turn
from .tracing import Arrays, TracedTask, placeholders, size_in_bytes, stacked, zeros

# Each call fills and copies whole buffers, so these are kept small.
_MOST_ROWS = 2048
_BUFFER_BYTES = 2**18


class OneLane(Runner):
    """Its budget counts iterations. It is far quicker to compile than `Lanes`."""

    def __init__(self, traced: TracedTask) -> None:
        row_bytes = size_in_bytes(traced.item + traced.results)
        rows = max(1, min(_MOST_ROWS, _BUFFER_BYTES // max(row_bytes, 1)))
        super().__init__(jax.local_devices(backend="cpu")[0], rows, 1)
        self.no_state = jax.device_put(placeholders(traced.state), self.sharding)
        program = functools.partial(run_items, traced, self.rows)
        lowered = jax.jit(program, in_shardings=self.sharding).lower(
            traced.shared,
            stacked(traced.item, self.rows),
            traced.state,
            jax.ShapeDtypeStruct((3,), np.int32),
        )
        self.compiled = compile_interruptibly(
            lowered, compiler_options(vectorises=traced.vectorises)
        )

    def __call__(
        self, shared: Arrays, items: list[np.ndarray], state: Arrays | None, budget: int, last: bool
    ) -> Turn:
        control = np.array([len(items[0]), state is not None, budget], np.int32)
        report, results, state = self.compiled(
            shared, self.padded(items), self.no_state if state is None else state, control
        )
        done, begun, steps = np.asarray(report.block_until_ready()).tolist()
        rows, indices = [np.asarray(leaf)[:done] for leaf in results], np.arange(done + begun)
        return Turn(indices[:done], rows, indices[done:], state if begun else None, steps)


def run_items(
    traced: TracedTask, rows: int, shared: Arrays, items: Arrays, state: Arrays, control: jax.Array
) -> tuple[jax.Array, Arrays, Arrays]:
    """The compiled program. Its three counts travel in one array, as each array costs a transfer."""
    count, begun, budget = control

    def unfinished(carry):
        _, finished, steps = carry
        return ~finished & (steps < budget)

    def advance(carry):
        state = traced.advance(shared, carry[0])
        return state, traced.finished(shared, state), carry[2] + 1

    def items_left(carry):
        done, _, steps, _, _ = carry
        return (done < count) & (steps < budget)

    def run_item(carry):
        done, begun, steps, state, results = carry
        item = [lax.dynamic_index_in_dim(leaf, done, keepdims=False) for leaf in items]
        state = lax.cond(begun, lambda: state, lambda: traced.start(shared, item))
        first = (state, traced.finished(shared, state), steps + ~begun)
        state, finished, steps = lax.while_loop(unfinished, advance, first)
        row = lax.cond(
            finished, lambda: traced.result(shared, state), lambda: zeros(traced.results)
        )
        results = [lax.dynamic_update_index_in_dim(*pair, done, 0) for pair in zip(results, row)]
        return done + finished, ~finished, steps, state, results

    first = (np.int32(0), begun > 0, np.int32(0), state, zeros(stacked(traced.results, rows)))
    done, begun, steps, state, results = lax.while_loop(items_left, run_item, first)
    return jnp.stack([done, begun.astype(np.int32), steps]), results, state
