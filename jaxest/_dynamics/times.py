"""Times as floats: which ones differ by rounding alone, and what stands for infinity."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

INFINITE_TIME = 1e30
"""Stands for infinite time wherever a model is called."""
_NUDGE = 4e-16
RELATIVE_TOLERANCE = 8 * _NUDGE
"""`time_tolerance`, as a share of the time."""


def nudge(t: Array) -> Array:
    """Just enough time to be plainly on one side of `t`."""
    return jax.lax.stop_gradient(jnp.maximum(_NUDGE * jnp.abs(t), 1e-290))


def time_tolerance(t: Array) -> Array:
    """Times this close to `t` differ by rounding alone, as 0.1 + 0.2 and 0.3 do."""
    return 8 * nudge(t)
