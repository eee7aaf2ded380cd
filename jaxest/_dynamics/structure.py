"""What the trace of an ODE tells about it, whatever its numbers are."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._model.layout import Arrays, Layout
from . import calls, jumps
from .kinds import dynamics_of


class Structure(NamedTuple):
    """The make-up of a model's equations, apart from the numbers."""

    jump_times: int = 0
    lasting: tuple[bool, ...] = ()
    """For each dose, whether it may be an infusion."""
    infused: tuple[int, ...] = ()
    """The states that infusions feed. Each has its rate as a hidden state, after the model's."""
    breaks: int = 0
    """The jump times, and the starts and ends of doses."""
    events: int = 0
    by_rows: bool = False
    """Whether the vector field is written state by state, and not with whole arrays."""


@functools.lru_cache(maxsize=256)
def structure_of(layout: Layout) -> Structure:
    found = []

    def inspect(arrays: Arrays) -> None:
        model = layout.build(arrays)
        declared, doses = jumps.jump_times(model).size, jumps.doses(model)
        lasting = tuple(dose.may_last for dose in doses)
        infused = tuple(sorted({dose.state for dose in doses if dose.may_last}))
        breaks = declared + sum(dose.time.size * (1 + dose.may_last) for dose in doses)
        t, y = jnp.zeros(()), jnp.zeros(len(calls.state_names(model)))
        field = jax.make_jaxpr(functools.partial(dynamics_of(model).rule, model))(t, y)
        by_rows = len(field.eqns) >= 2 * y.size  # Taking one state out of y is two operations.
        found.append(
            Structure(declared, lasting, infused, breaks, len(jumps.events(model)), by_rows)
        )

    if not dynamics_of(layout).is_integrated:
        return Structure()
    jax.eval_shape(inspect, layout.zeros())
    return found[0]
