"""What counts as a large change in an unknown, and as a negligible one in the cost."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._derivatives.directions import parameter_sizes
from ..._linalg.products import Vector
from ..._problem.packed import PackedProblem

_LEAST_EFFECT = 1e-2
"""Keeps the steps of a coordinate without any effect within ten times the usual ones."""

ROUNDING = 1e-15
"""The relative error of a value that a few operations have rounded."""


def typical_sizes(packed: PackedProblem, x: Vector) -> Vector:
    """A size for each coordinate that does not vanish when it passes through zero."""
    width = packed.box.upper - packed.box.lower
    bounded = jnp.isfinite(width) & (width > 0)
    return jnp.where(bounded, jnp.maximum(jnp.abs(x), 0.1 * width), parameter_sizes(x))


def tangent_sizes(packed: PackedProblem, x: Vector, values: Vector, typical: Vector) -> Vector:
    """The changes of the natural values by which the solver controls the derivatives' error."""
    sizes = jnp.where(packed.box.is_log, values, jnp.maximum(jnp.abs(x), 1e-3 * typical))
    return parameter_sizes(sizes)


def rounding_error(packed: PackedProblem, value: Array) -> Array:
    """That of a sum over all measurements."""
    return ROUNDING * (jnp.abs(value) + packed.likelihood.present.size)


def step_scales(packed: PackedProblem, x: Vector, typical: Vector, diagonal: Vector) -> Vector:
    """A large change in each coordinate.

    On the linear scale that is its own size; or, near zero, the change that would move the
    residuals by as much as they are. On the log scale it is about a factor of e, and more for a
    coordinate that has less effect than the others, so that it keeps up with them.
    """
    is_log = packed.box.is_log
    effective = jnp.sqrt(packed.likelihood.present.size / diagonal)
    linear = jnp.maximum(jnp.abs(x), jnp.minimum(typical, effective))
    average = jnp.sum(jnp.where(is_log, diagonal, 0)) / jnp.maximum(jnp.sum(is_log), 1)
    return jnp.where(is_log, lax.rsqrt(diagonal / (average + 1e-100) + _LEAST_EFFECT), linear)
