"""Constraints that hold exactly: their term, their derivatives, and the nearest point that meets them."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._linalg.products import Vector, norm
from .constraints import ParameterTerm
from .packed import Experiments, PackedProblem
from .priors import Term

Rows = Float[Array, " rows"]
"""An entry for each number that a constraint returns, in each experiment."""

MET = 1e-10
"""A constraint is met within this share of its size: what a large change of the unknowns does to it."""
DEPENDENT_CONSTRAINT = 1e-11
"""Constraints whose directions differ by a smaller angle than this say the same."""
_NUDGE = 1e-11
"""A relative move that is far beyond rounding, and yet reaches no other inequality."""
_MOST_NEWTON_STEPS = 100
"""Enough for a double root, whose distance only halves with each step."""
_SHORTEST_STEP = 1e-3
_BOUND_PASSES = 4


class ExactTerm(ParameterTerm):
    """The term of an augmented Lagrangian, Σ weights × (violations + shifts)² / 2.

    A search patches both arrays. As they stand they are zero, so that the term adds nothing.
    """

    weights: Float[np.ndarray, "experiments numbers"]
    shifts: Float[np.ndarray, "experiments numbers"]

    def of_experiment(self, experiment: Experiments, local: Array) -> Array:
        return self.at(self.packed.system(experiment, local).model)

    def scaled(self, residuals: Array, index: Array) -> Array:
        weights, shifts = jnp.asarray(self.weights)[index], jnp.asarray(self.shifts)[index]
        return jnp.sqrt(weights) * (residuals + shifts)


def exact_terms(terms: Sequence[Term]) -> list[ExactTerm]:
    return [term for term in terms if isinstance(term, ExactTerm)]


def penalty_terms(terms: Sequence[Term]) -> list[Term]:
    """The others, which add to the objective."""
    return [term for term in terms if not isinstance(term, ExactTerm)]


def violations(terms: Sequence[ExactTerm], values: Vector) -> Rows:
    return jnp.concatenate([term.residuals(values).ravel() for term in terms])


class Normals(NamedTuple):
    """The constraints to first order, about a point that meets them."""

    jacobian: Float[Array, "rows unknowns"]
    """By the natural values. An inequality that is not active has a row of zeros."""
    two_sided: Bool[Array, " rows"]
    """Whether it changes sign there, as `a - b` does and `maximum(a - b, 0)` does not."""


@eqx.filter_jit
def constraint_normals(terms: Sequence[ExactTerm], values: Vector, sizes: Vector) -> Normals:
    """On its boundary an inequality may have any slope, so both sides of the point are tried."""

    def linearised(point: Vector) -> tuple[Array, Rows]:
        return jax.jacfwd(lambda v: (violations(terms, v),) * 2, has_aux=True)(point)

    # An irregular direction, so that it does not run along a constraint.
    nudge = _NUDGE * sizes * np.sin(np.arange(1, values.size + 1) ** 2)
    slopes, found = lax.map(linearised, jnp.stack([values, values + nudge, values - nudge]))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    lengths = jnp.linalg.norm(slopes * sizes[None, None, :], axis=-1)
    aside = jnp.where((lengths[1] > lengths[2])[:, None], slopes[1], slopes[2])
    is_smooth = lengths[0] > 0.9 * jnp.max(lengths, axis=0)
    return Normals(jnp.where(is_smooth[:, None], slopes[0], aside), found[1] * found[2] < 0)


class Projection(NamedTuple):
    """How far a point is from meeting the constraints, and a point nearby that does."""

    violations: Rows
    sizes: Rows
    """What a large change of the unknowns does to each violation."""
    x: Vector
    found: Bool[Array, ""]
    """Whether `x` meets them."""
    two_sided: Bool[Array, " rows"]


class _NewtonState(NamedTuple):
    x: Vector
    violations: Rows
    sizes: Rows
    step: Vector
    share: Array
    """How much of the step to try."""
    count: Array


def project(packed: PackedProblem, x: Vector, least_sizes: Vector) -> Projection:
    """Newton's method with the shortest steps, within the bounds. Points are on the search scale."""
    terms, box = exact_terms(packed.terms), packed.box

    def scale_at(x: Vector) -> Vector:
        return jnp.where(box.is_log, 1, jnp.maximum(jnp.abs(x), least_sizes))

    def examined(x: Vector, count: Array) -> _NewtonState:
        def twice(x: Vector) -> tuple[Rows, ...]:
            return (violations(terms, box.to_natural(x)),) * 2

        jacobian, found = jax.jacfwd(twice, has_aux=True)(x)
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0) * scale_at(x)[None, :]
        sizes = jnp.linalg.norm(jacobian, axis=1)
        units = jnp.where(sizes > 0, sizes, 1)
        step = _shortest_step(
            jacobian / units[:, None], found / units, x <= box.lower, x >= box.upper
        )
        return _NewtonState(x, found, sizes, step * scale_at(x), jnp.ones(()), count)

    def improve(state: _NewtonState) -> _NewtonState:
        moved = jnp.clip(state.x + state.share * state.step, box.lower, box.upper)
        trial = examined(moved, state.count + 1)
        units = jnp.maximum(jnp.maximum(state.sizes, trial.sizes), 1e-100)
        before, after = (jnp.sum((own.violations / units) ** 2) for own in (state, trial))
        shortened = state._replace(share=0.5 * state.share, count=trial.count)
        return jax.tree.map(lambda a, b: jnp.where(after < before, a, b), trial, shortened)

    def goes_on(state: _NewtonState) -> Array:
        unmet = jnp.any(state.violations != 0)
        return unmet & (state.share > _SHORTEST_STEP) & (state.count < _MOST_NEWTON_STEPS)

    first = examined(x, jnp.zeros((), int))
    last = lax.while_loop(goes_on, improve, first)
    values = box.to_natural(last.x)
    normals = constraint_normals(terms, values, scale_at(last.x) * box.slope(values))
    found = jnp.all(jnp.abs(last.violations) <= MET * last.sizes)
    return Projection(first.violations, first.sizes, last.x, found, normals.two_sided)


def _shortest_step(jacobian: Array, violations: Rows, at_lower: Array, at_upper: Array) -> Vector:
    """What is at a bound stays there, unless the rest cannot do the work and it may move inwards."""

    def solve(index: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        _, held = carry
        free = jnp.where(held[None, :], 0, jacobian)
        step = jnp.where(held, 0, -jnp.linalg.pinv(free, rtol=DEPENDENT_CONSTRAINT) @ violations)
        suffices = norm(violations + jacobian @ step) <= 0.5 * norm(violations)
        outwards = (at_lower & (step < 0)) | (at_upper & (step > 0))
        return step, jnp.where((index == 0) & ~suffices, at_lower & at_upper, held | outwards)

    return lax.fori_loop(0, _BOUND_PASSES, solve, (jnp.zeros(at_lower.size), at_lower | at_upper))[
        0
    ]


def least_sizes(nominal: np.ndarray) -> np.ndarray:
    """What stands in for the size of an unknown that comes near zero, from the model's values."""
    return 1e-3 * np.where(nominal != 0, np.abs(nominal), 1)


def natural_sizes(
    packed: PackedProblem, values: Vector | np.ndarray, nominal: np.ndarray
) -> Vector:
    """The sizes of `project`, on the natural scale."""
    return jnp.where(packed.box.is_log, values, jnp.maximum(abs(values), least_sizes(nominal)))


def meets_constraints(packed: PackedProblem, values: Vector, nominal: np.ndarray) -> Array | bool:
    if not (terms := exact_terms(packed.terms)):
        return True
    values = lax.stop_gradient(values)
    sizes = natural_sizes(packed, values, nominal)
    slopes = constraint_normals(terms, values, sizes).jacobian * sizes[None, :]
    return jnp.all(jnp.abs(violations(terms, values)) <= MET * jnp.linalg.norm(slopes, axis=1))
