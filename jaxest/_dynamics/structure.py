"""What the trace of an ODE tells about it, whatever its numbers are."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError
from .._model.layout import Layout
from . import calls, jumps
from .dependence import Sources, fields_used, follow
from .kinds import dynamics_of
from .products import is_small_product

_COMPARISONS = ("lt", "le", "gt", "ge")


class Structure(NamedTuple):
    """The make-up of a model's equations, apart from the numbers."""

    switches: int = 0
    lasting: tuple[bool, ...] = ()
    """For each dose, whether it may be an infusion."""
    infused: tuple[int, ...] = ()
    """The states that infusions feed. Each has its rate as a hidden state, after the model's."""
    breaks: int = 0
    events: int = 0
    by_rows: bool = False
    """Whether the vector field is written state by state, and not with whole arrays."""
    has_small_products: bool = False


@functools.lru_cache(maxsize=256)
def structure_of(layout: Layout) -> Structure:
    found = []

    def inspect(arrays: tuple[Array, ...]) -> None:
        model = layout.build(arrays)
        switches, doses = jumps.switch_times(model).size, jumps.doses(model)
        lasting = tuple(dose.may_last for dose in doses)
        infused = tuple(sorted({dose.state for dose in doses if dose.may_last}))
        breaks = switches + sum(dose.time.size * (1 + dose.may_last) for dose in doses)
        t, y = jnp.zeros(()), jnp.zeros(len(calls.state_names(model)))
        field = jax.make_jaxpr(functools.partial(dynamics_of(model).rule, model))(t, y)
        by_rows, events = len(field.eqns) >= 2 * y.size, len(jumps.events(model))
        products = any(map(is_small_product, field.eqns))
        found.append(Structure(switches, lasting, infused, breaks, events, by_rows, products))

    jax.eval_shape(inspect, tuple(np.zeros(field.shape) for field in layout.fields))
    return found[0]


@functools.lru_cache(maxsize=256)
def timing_fields(layout: Layout) -> tuple[bool, ...]:
    """For each field, whether it may move a break."""

    def times(arrays: tuple[Array, ...]) -> Any:
        model = layout.build(arrays)
        return jumps.switch_times(model), [(d.time, d.duration) for d in jumps.doses(model)]

    return fields_used(layout, times)


def require_declared_switches(layout: Layout, moving: Sequence[bool]) -> None:
    """Refuse to differentiate by a time of switching that the solver cannot know of."""
    for field, hidden, moves in zip(layout.fields, _hidden_switches(layout), moving):
        if hidden and moves:
            raise InputError(
                f"{layout.kind.__name__}.vector_field compares the time with {field.name!r}, so "
                "the derivative with respect to it would come out as zero. Declare the switch: "
                f"`def jump_times(self): return [self.{field.name}]`, or whatever time it falls at."
            )


@functools.lru_cache(maxsize=256)
def _hidden_switches(layout: Layout) -> tuple[bool, ...]:
    """For each field, whether it acts only by being compared with the time, undeclared.

    A field that also enters smoothly is let through, since its switch may be a mere kink.
    """

    def rule(t: Array, arrays: tuple[Array, ...]) -> Array:
        model = layout.build(arrays)
        return dynamics_of(model).rule(model, t, jnp.zeros(len(calls.state_names(model))))

    def transfer(name: str, sources: Sources) -> Sources:
        if name in _COMPARISONS and "time" in sources:
            return frozenset(
                ("compared", s) if isinstance(s, int) else s for s in sources - {"time"}
            )
        return sources

    indices = range(len(layout.fields))
    if structure_of(layout).events:  # An event may stand in for a jump time.
        return (False,) * len(indices)
    traced = jax.make_jaxpr(rule)(np.zeros(()), tuple(np.zeros(f.shape) for f in layout.fields))
    (sources,) = follow(traced.jaxpr, [frozenset([s]) for s in ("time", *indices)], transfer)
    hidden = [("compared", index) in sources and index not in sources for index in indices]
    declared = timing_fields(layout) if any(hidden) else hidden
    return tuple(a and not b for a, b in zip(hidden, declared))
