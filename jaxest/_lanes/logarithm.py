"""A logarithm that runs on vectors. Before version 0.11, JAX calls the C library for each number."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float64

_ROOT_OF_HALF = np.sqrt(0.5).view(np.int64)
_LOG_2_HEAD, _LOG_2_TAIL = 0.693359375, -2.1219444005469058e-4
"""The head is 355 / 512, so its product with an exponent is exact."""
_TERMS = 10
"""Below, s² < 0.03, so the next term is under 1e-17 of the result."""


def log(x: Float64[Array, "..."]) -> Float64[Array, "..."]:
    """Within one unit in the last place. As elsewhere in XLA, a subnormal number counts as zero."""
    # x = 2^exponent (1 + f), where 1 + f lies between √½ and √2.
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - _ROOT_OF_HALF) >> 52
    f = lax.bitcast_convert_type(bits - (exponent << 52), np.float64) - 1
    # log(1 + f) = 2 atanh(s) = 2s + s × series. Since 2s = f - sf, the exact f can lead the sum.
    s, series = f / (2 + f), 0.0
    for k in range(_TERMS, 0, -1):
        series = (series + 2 / (2 * k + 1)) * (s * s)
    twos, half_square = exponent.astype(np.int32).astype(np.float64), f * f / 2
    correction = half_square - (s * (half_square + series) + twos * _LOG_2_TAIL)
    found = twos * _LOG_2_HEAD + (f - correction)
    special = jnp.where(x == 0, -np.inf, jnp.where(x == np.inf, np.inf, np.nan))
    return jnp.where((x > 0) & (x < np.inf), found, special)
