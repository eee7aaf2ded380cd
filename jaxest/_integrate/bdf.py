"""The backward differentiation formulas of orders 1 to 5, with variable coefficients.

The recent solution is held as divided differences, so that any step may follow any other (Hairer,
Nørsett and Wanner, Solving Ordinary Differential Equations I, section III.5). The rules for when to
renew the Jacobian and its factors follow those of CVODE (Hindmarsh et al., ACM TOMS 31, 2005).
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._dynamics.system import State
from .._linalg.dense import combine, finite_part, larger, put, smaller, total
from .._linalg.square import DenseSquare, Factors, SquareMatrix
from .._linalg.tables import entry
from .control import step_factor
from .solvers import Attempt, DenseOutput, FifthOrderSolver, Step

_HIGHEST = 5
_ROWS = np.arange(_HIGHEST + 2)
"""One more difference than the formula needs estimates its error."""
_ITERATIONS = 4
_NEWTON_SHARE = 0.01
"""Newton's method stops when its own error is this share of what the step is allowed. The next
predictors magnify that error, so that CVODE's 0.1 took up to twice the steps on published models."""
_MISMATCH = 0.3
"""The factors are renewed once the leading coefficient has changed by this share."""
_OLDEST_JACOBIAN = 100
_WORTHWHILE = 1.3
"""The step grows by at least this factor or not at all, since a change costs a factorisation."""
_RELUCTANCE = 2
"""A change of order must promise a little more than staying does."""
_PRECARIOUS = 0.95
"""Below this factor the step shrinks, since the next one would probably fail."""


class ImplicitEquations(NamedTuple):
    slope: Callable[[Array, State], State]
    jacobian: Callable[[Array, State], SquareMatrix]
    """That of the first column, which serves for any others."""


class History(NamedTuple):
    times: Float[Array, " rows"]
    """The latest first."""
    differences: Float[Array, "rows states columns"]
    order: Array
    steady: Array
    """How many steps have been kept since the order or the step size changed."""
    failures: Array
    """How many steps in a row were too inaccurate."""


class Newton(NamedTuple):
    jacobian: SquareMatrix
    age: Array
    """In steps."""
    factors: Factors
    leading: Array
    """The factors are those of `leading` I - Jacobian."""
    rate: Array
    """The factor by which an iteration has lately shrunk the error."""


class _NewtonPolynomial(DenseOutput):
    times: Array
    order: Array

    def at(self, t: Array, share: Array) -> PyTree:
        weights = jnp.where(self.order >= _ROWS, _products(t - self.times), 0)[:-1]
        return jax.tree.map(lambda differences: combine(weights, differences), self.y0)


class BDF(FifthOrderSolver):
    """A diffrax solver for large stiff equations: the backward differentiation formulas.

    It takes several times as many steps as `Rodas5P`, but most of them need only one evaluation of
    the equations and no new Jacobian. jaxest changes to it by itself for a large stiff model.

    Args:
        rtol: How closely each step's equations are solved within `diffrax.diffeqsolve`. Give it the
            tolerances of the step size controller. jaxest's own verbs use theirs instead.
        atol: Likewise.

    Example:
        >>> import jaxest as jx
        >>> result = jx.simulate(jx.models.Logistic(), [10], solver=jx.BDF())
        >>> print(result["x"].round(2))
        [59.99]
    """

    interpolation_cls: ClassVar = _NewtonPolynomial
    rtol: float = 1e-8
    atol: float = 1e-12

    def init(self, terms: PyTree, t0: PyTree, t1: PyTree, y0: PyTree, args: PyTree) -> PyTree:
        """Begin at order 1, as diffrax asks for it."""
        equations, z, _ = _flattened(terms, t0, t1, y0, args)
        return begin(equations, jnp.asarray(t0, z.dtype), z)

    def step(
        self,
        terms: PyTree,
        t0: PyTree,
        t1: PyTree,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: PyTree,
    ) -> Step:
        """Take one step, as diffrax asks for it. Its controller decides whether to keep it."""
        equations, _, restore = _flattened(terms, t0, t1, y0, args)
        state = lax.cond(
            made_jump, lambda: self.init(terms, t0, t1, y0, args), lambda: solver_state
        )

        def weights(z: State) -> State:
            return 1 / ((self.atol + self.rtol * jnp.abs(z)) * np.sqrt(z.size))

        z, error, _, state, *_ = attempt(equations, state, t1, weights, most_error=np.inf)
        dense = dense_output(state)
        dense["y0"] = jax.vmap(restore)(dense["y0"])
        return restore(z), restore(error), dense, state, diffrax.RESULTS.successful


def begin(equations: ImplicitEquations, t: Array, z: State) -> tuple[History, Newton]:
    """All past times coincide, so that the first divided difference is the slope."""
    # A tangent's slope can be singular at the very start alone, as for x ** 0.5 from x = 0.
    known = jnp.stack([z, finite_part(equations.slope(t, z))])
    differences = jnp.pad(known, ((0, _HIGHEST), (0, 0), (0, 0)))
    history = History(jnp.full(_ROWS.size, t), differences, *map(jnp.array, (1, 0, 0)))

    def shapes() -> tuple[SquareMatrix, Factors]:
        jacobian = equations.jacobian(t, z)
        return jacobian, jacobian.factorise(1.0, 1.0)

    jacobian, factors = jax.tree.map(jnp.zeros_like, jax.eval_shape(shapes))
    return history, Newton(jacobian, jnp.array(_OLDEST_JACOBIAN), factors, *jnp.ones(2, z.dtype))


def dense_output(state: tuple[History, Newton]) -> dict[str, Array]:
    """That of the last step. A loop that carried it beside the state would copy it at every step."""
    history, _ = state
    return {"y0": history.differences, "times": history.times, "order": history.order}


def attempt(
    equations: ImplicitEquations,
    state: tuple[History, Newton],
    t: Array,
    weights_at: Callable[[State], State],
    most_error: float = 1.0,
) -> Attempt:
    """Try a step to the time `t`. The weights make a tolerable error a vector of length 1."""
    history, newton = state
    gaps, order = t - history.times, history.order
    products = _products(gaps)
    reciprocals = jnp.sum(jnp.where(_ROWS[None] < _ROWS[:, None], 1 / gaps[None], 0), axis=1)
    # The predictor extends the polynomial through the last order + 1 points.
    used = jnp.where(order >= _ROWS, products, 0)[:-1]
    predicted = combine(used, history.differences)
    slope = combine(used * reciprocals[:-1], history.differences)
    leading, share, weights = (
        entry(reciprocals, order),
        gaps[0] / entry(gaps, order),
        weights_at(predicted),
    )

    newton = _renewed(equations, newton, t, predicted, leading)
    change, newton, converged = _correct(
        lambda change: equations.slope(t, predicted + change) - slope - leading * change,
        newton,
        leading,
        lambda step: share**2 * _square_norm(step, weights),
        predicted,
    )
    error = jnp.where(converged | ~jnp.isfinite(change), share * change, 1e100)
    square_error = _square_norm(error, weights)
    is_kept = converged & (square_error <= most_error)
    extended = _extended(history, t, predicted + change, is_kept)

    def error_at(order: Array) -> Array:
        size = gaps[0] * entry(products, order)
        return size**2 * _square_norm(entry(extended.differences, order + 1), weights)

    history, factor = _next_step(extended, is_kept, square_error, error_at)

    # If Newton's method failed with an old Jacobian, the same step is tried with a new one.
    factor = jnp.where(converged, factor, jnp.where(newton.age > 0, 1, 0.25))
    newton = newton._replace(age=jnp.where(converged, newton.age + 1, _OLDEST_JACOBIAN))
    return Attempt(predicted + change, error, None, (history, newton), is_kept, factor)


def _renewed(
    equations: ImplicitEquations, newton: Newton, t: Array, z: State, leading: Array
) -> Newton:
    is_old = newton.age >= _OLDEST_JACOBIAN

    def renew() -> Newton:
        jacobian = lax.cond(is_old, lambda: equations.jacobian(t, z), lambda: newton.jacobian)
        factors = jacobian.factorise(leading, 1.0)
        age = jnp.where(is_old, 0, newton.age)
        return Newton(jacobian, age, factors, leading, jnp.ones_like(leading))

    is_off = jnp.abs(newton.leading / leading - 1) > _MISMATCH
    return lax.cond(is_old | is_off, renew, lambda: newton)


def _correct(
    residual: Callable[[State], State],
    newton: Newton,
    leading: Array,
    square_norm: Callable[[State], Array],
    like: State,
) -> tuple[State, Newton, Array]:
    """The change to the predictor, by Newton's method; and whether that converged."""
    # Stale factors are right for stiff components, and off by a ratio for the others. This halves that.
    damping = 2 * newton.leading / (newton.leading + leading)

    def has_converged(size: Array, rate: Array) -> Array:
        return size * smaller(larger(rate, jnp.abs(damping - 1)), 1) <= _NEWTON_SHARE

    def is_hopeful(carry: tuple[State, Array, Array, Array]) -> Array:
        _, size, rate, count = carry
        return (count == 0) | ((count < _ITERATIONS) & ~has_converged(size, rate) & (rate < 2))

    def iterate(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
        change, last, rate, count = carry
        step = damping * newton.factors.solve(residual(change))
        size = jnp.sqrt(square_norm(step))
        rate = jnp.where(count == 0, rate, larger(0.3 * rate, size / last))
        return change + step, size, rate, count + 1

    first = jnp.zeros_like(like), jnp.zeros_like(leading), smaller(newton.rate, 1), jnp.array(0)
    change, size, rate, _ = lax.while_loop(is_hopeful, iterate, first)
    return change, newton._replace(rate=rate), has_converged(size, rate)


def _extended(history: History, t: Array, z: State, is_kept: Array) -> History:
    """With the new point, if it is kept."""

    # Each old row is read a turn ahead, so that XLA can overwrite the differences in place.
    def add(row: Array, carry: tuple[Array, State, State]) -> tuple[Array, State, State]:
        differences, new, old = carry
        differences = put(differences, row, new)
        following = (new - old) * (1 / (t - entry(history.times, row)))
        return differences, following, entry(differences, row + 1)

    rows = jnp.where(is_kept, jnp.minimum(history.order + 3, _ROWS.size), 0)
    differences = lax.fori_loop(0, rows, add, (history.differences, z, history.differences[0]))[0]
    times = jnp.where(is_kept, jnp.append(t, history.times[:-1]), history.times)
    return history._replace(times=times, differences=differences)


def _next_step(
    history: History, is_kept: Array, square_error: Array, error_at: Callable[[Array], Array]
) -> tuple[History, Array]:
    """The order to go on with, and the factor for the step. `error_at` is the square error by order."""
    order = history.order

    def best_order() -> tuple[Array, Array]:
        orders = jnp.clip(order + np.array([0, -1, 1]), 1, _HIGHEST)
        errors = jnp.stack([square_error, *(_RELUCTANCE * error_at(other) for other in orders[1:])])
        factors = step_factor(errors, orders + 1.0)
        best = jnp.argmax(factors)
        changes = (factors[best] >= _WORTHWHILE) | (factors[0] < _PRECARIOUS)
        return jnp.where(changes, orders[best], order), jnp.where(changes, factors[best], 1)

    def otherwise() -> tuple[Array, Array]:
        factor = step_factor(square_error, order + 1.0)
        # The very first step may be too long by many orders of magnitude.
        first = smaller(larger(0.5 * lax.rsqrt(jnp.sqrt(square_error)), 1e-4), 0.5)
        factor = jnp.where(history.times[0] == history.times[1], first, factor)
        lower = jnp.maximum(order - (~is_kept & (history.failures > 0)), 1)
        return lower, jnp.where(is_kept, 1, factor)

    # The formulas are stable, and the estimates sound, if changes are order + 1 steps apart.
    order, factor = lax.cond(is_kept & (history.steady >= order), best_order, otherwise)
    steady = jnp.where(factor == 1, history.steady + 1, 0)
    failures = jnp.where(is_kept, 0, history.failures + 1)
    return history._replace(order=order, steady=steady, failures=failures), factor


def _products(gaps: Array) -> Array:
    """The Newton basis: for each row, the product of the gaps before it."""
    return jnp.prod(jnp.where(_ROWS[None] < _ROWS[:, None], gaps[None], 1), axis=1)


def _square_norm(z: State, weights: State) -> Array:
    return total((z * weights) ** 2)


def _flattened(
    terms: PyTree, t0: Array, t1: Array, y0: PyTree, args: PyTree
) -> tuple[ImplicitEquations, State, Callable[[State], PyTree]]:
    """Any diffrax term, on a state of one column; and the way back to the shape of `y0`."""
    y, restore = ravel_pytree(y0)
    unit = jnp.sign(terms.contr(t0, t0 + 1))  # Negative in a solve that runs backwards.

    def slope(t: Array, y: Array) -> Array:
        return ravel_pytree(terms.vf_prod(t, restore(y), args, unit))[0]

    equations = ImplicitEquations(
        lambda t, z: slope(t, z[:, 0])[:, None],
        lambda t, z: DenseSquare(finite_part(jax.jacfwd(slope, 1)(t, z[:, 0]))),
    )
    return equations, y[:, None], lambda z: restore(z[:, 0])
