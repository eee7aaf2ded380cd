"""Which outputs are increments, and which of a model's numbers reach its states and outputs."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.layout import Arrays, Layout
from . import calls
from .dependence import fields_used
from .system import ModelSystem


@functools.lru_cache(maxsize=256)
def dynamic_slots(layout: Layout) -> frozenset[int]:
    """The slots that the states may depend on. The others need no integration."""

    def dynamics(arrays: Arrays) -> object:
        return ModelSystem(layout, arrays, jnp.zeros(())).probe()

    return _slots_used(layout, dynamics)


@functools.lru_cache(maxsize=256)
def observed_slots(layout: Layout) -> frozenset[int]:
    """The slots that `observe` may read."""

    def observe(arrays: tuple[Array, ...]) -> Array:
        model = layout.build(arrays)
        return calls.observe(model, jnp.zeros(()), jnp.zeros(len(calls.state_names(model))))

    return _slots_used(layout, observe)


def _slots_used(layout: Layout, function: Callable[[Arrays], object]) -> frozenset[int]:
    fields = zip(layout.fields, fields_used(layout, function))
    return frozenset(slot for field, used in fields if used for slot in field.slots)


def increment_mask(layout: Layout) -> np.ndarray:
    """Which outputs are increments."""
    model = layout.build(layout.zeros())
    return np.isin(calls.output_names(layout), calls.increment_names(model))


def as_increments(layout: Layout, cumulative: Array, previous: Array) -> Array:
    """Subtract from each increment its value at the `previous` row. Outputs are the last axis."""
    mask = increment_mask(layout)
    if not mask.any():
        return cumulative
    mask = mask.reshape((1,) * (cumulative.ndim - 1) + mask.shape)
    return jnp.where(mask, cumulative - cumulative[previous], cumulative)


@functools.lru_cache(maxsize=256)
def plain_states(layout: Layout) -> tuple[int, ...]:
    """For each output, the state that it equals whatever the parameters are, or -1."""
    rng = np.random.default_rng(0)
    arrays = [rng.uniform(0.1, 0.9, field.shape) for field in layout.fields]
    y = rng.uniform(0.1, 0.9, len(calls.state_names(layout.build(arrays)))).tolist()
    observe = jax.jit(lambda arrays, y: calls.observe(layout.build(arrays), jnp.ones(()), y))
    # At random values, only an output that is the state itself agrees with it to the last bit.
    outputs = zip(observe(arrays, np.array(y)).tolist(), increment_mask(layout))
    return tuple(y.index(value) if value in y and not counts else -1 for value, counts in outputs)
