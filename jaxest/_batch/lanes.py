"""The accelerator program: many items side by side under `vmap`, sharded over the devices."""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .tracing import Arrays, FlatFunction, TracedTask, stacked, zeros

Device: TypeAlias = jax.Device  # pyright: ignore[reportInvalidTypeForm]  (jaxlib has no stubs)

IDLE, FRESH, RUNNING = range(3)


class Lanes:
    """One round of work: start the fresh lanes, iterate, and give the finished lanes' results.

    A round ends when its budget of iterations is spent, or when enough lanes have finished to be
    worth refilling. Each device runs its own loop, with no communication.
    """

    def __init__(self, traced: TracedTask, devices: Sequence[Device], width: int) -> None:
        self.count = width * len(devices)
        mesh = Mesh(np.array(devices), ("lanes",))
        whole, split = PartitionSpec(), PartitionSpec("lanes")
        self.whole, self.split = NamedSharding(mesh, whole), NamedSharding(mesh, split)
        sharded = jax.shard_map(
            functools.partial(_round, traced),
            mesh=mesh,
            in_specs=(whole, split, split, split, whole),
            out_specs=split,
            check_vma=False,
        )
        shardings = (self.whole, self.split, self.split, self.split, self.whole)
        self.function = jax.jit(sharded, in_shardings=shardings, out_shardings=self.split)
        self.arguments = (
            traced.shared,
            stacked(traced.item, self.count),
            stacked(traced.state, self.count),
            jax.ShapeDtypeStruct((self.count,), np.int32),
            jax.ShapeDtypeStruct((2,), np.int32),
        )


def _round(
    traced: TracedTask,
    shared: Arrays,
    items: Arrays,
    states: Arrays,
    status: jax.Array,
    control: jax.Array,
) -> tuple[jax.Array, Arrays, Arrays, jax.Array]:
    budget, refill_at = control
    finished = jax.vmap(functools.partial(traced.finished, shared))

    def update(
        method: FlatFunction, chosen: jax.Array, arguments: Arrays, others: Arrays
    ) -> Arrays:
        # The lanes that are not chosen repeat a chosen lane's work. Under vmap every lane waits for
        # the slowest, and what they hold themselves could take any time, or for ever.
        first = jnp.argmax(chosen)
        arguments = [_select(chosen, leaf, leaf[first]) for leaf in arguments]
        values = jax.vmap(functools.partial(method, shared), axis_size=len(chosen))(arguments)
        return [_select(chosen, *pair) for pair in zip(values, others)]

    def update_if_any(method, chosen, arguments, others):
        return lax.cond(
            chosen.any(), lambda: update(method, chosen, arguments, others), lambda: others
        )

    def unfinished(carry):
        _, running, steps = carry
        return running.any() & (steps < budget) & (jnp.sum(occupied & ~running) < refill_at)

    def advance(carry):
        states, running, steps = carry
        states = update(traced.advance, running, states, states)
        return states, running & ~finished(states), steps + 1

    occupied = status != IDLE
    states = update_if_any(traced.start, status == FRESH, items, states)
    first = (states, occupied & ~finished(states), np.int32(0))
    states, running, steps = lax.while_loop(unfinished, advance, first)
    done = occupied & ~running
    blank = zeros(stacked(traced.results, len(status)))
    return done, update_if_any(traced.result, done, states, blank), states, jnp.reshape(steps, 1)


def _select(chosen, these, those):
    """`jnp.where` along the first axis, for any type of array, random keys included."""
    mask = jnp.broadcast_to(chosen.reshape(-1, *[1] * (these.ndim - 1)), these.shape)
    return lax.select(mask, these, jnp.broadcast_to(those, these.shape))
