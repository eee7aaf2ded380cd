"""The equations that hold at an equilibrium, and Newton's method on them.

SciPy's root finders do not serve here. The search maps over thousands of starts in one compiled
program, `Equilibrium.follow` runs under JAX transforms, and the Jacobian may be singular.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._dynamics import calls
from ..._dynamics.kinds import dynamics_of
from ..._model.base import Model
from ..._model.layout import Layout, layout_and_arrays
from ..._stored import stored_as

Residuals = Callable[[Array], Array]
_Iteration = tuple[Array, int | Array, bool | Array, int | Array]

# At a multiple root Newton's method converges only linearly, and so needs many steps.
_MOST_ITERATIONS = 120
# The line search tries these shares of a step side by side, and takes the longest that helps.
_DAMPINGS = np.array([1.0, 0.5, 0.2, 0.03, 1e-3])
# Relative changes of a state that are large enough to change how its equations round.
_PERTURBATIONS = 1e-12 * np.sqrt(np.arange(8))
# States are linearised in blocks of one size, so that any number of them share a compiled program.
_BLOCK = 128


class NewtonResult(NamedTuple):
    state: Array
    converged: Array


@stored_as("Balance")
class EquilibriumEquations(eqx.Module):
    """A model's rates of change within a box, followed by its conserved totals less their values.

    It is saved with an equilibrium, so it holds plain data only, and each method takes the model.
    Its states are the `active` ones among the model's `total`. Nothing depends on the others.
    """

    lower: np.ndarray
    upper: np.ndarray
    t: np.ndarray
    samples: np.ndarray
    """States whose rates of change span all directions that the model can move in."""
    units: np.ndarray
    """The typical size of each rate."""
    moving: np.ndarray
    """Orthonormal rows that span those directions, in `units`."""
    conserved: np.ndarray
    """Orthonormal rows that span the others."""
    active: tuple[int, ...] = eqx.field(static=True)
    total: int = eqx.field(static=True)

    @property
    def widths(self) -> np.ndarray:
        return self.upper - self.lower

    def linearise(self, model: Model, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates of change at each state, and their Jacobians."""
        full, index = np.zeros((len(states), self.total)), np.array(self.active)
        full[:, index] = states
        rates, jacobians = linearise_model(model, float(self.t), full)
        return rates[:, index], jacobians[:, index[:, None], index]

    def solve(self, model: Model, start: Array, *, confined: bool = True) -> NewtonResult:
        """Take damped Newton steps from `start`. If `confined`, they stay within the box."""
        residuals = self._residuals(model)

        def advance(iteration: _Iteration) -> _Iteration:
            y, count, _, passes = iteration
            residual, jacobian = _linearised(residuals, y)
            step, weights = self._newton_step(residual, jacobian)
            trials = y[None, :] + _DAMPINGS[:, None] * step[None, :]
            if confined:
                trials = jnp.clip(trials, self.lower[None, :], self.upper[None, :])
            merits = jnp.linalg.norm(jax.vmap(residuals)(trials) * weights[None, :], axis=1)
            better = merits < jnp.linalg.norm(residual * weights)
            passes += self._is_root(model, y, residual, jacobian)
            y = jnp.where(better.any(), trials[jnp.argmax(better)], y)
            return y, count + 1, better.any(), passes

        def unfinished(iteration: _Iteration) -> bool | Array:
            _, count, improved, passes = iteration
            # Two steps beyond the tolerance bring a state that is truly zero down to rounding.
            return improved & (count < _MOST_ITERATIONS) & (passes < 2)

        y = lax.while_loop(unfinished, advance, (start, 0, True, 0))[0]
        # Prefer exact zeros to entries of mere rounding, if that is a root too.
        ends = jnp.stack([jnp.where(jnp.abs(y) < 1e-14 * self.widths, 0.0, y), y])
        good = jax.vmap(lambda y: self._is_root(model, y, *_linearised(residuals, y)))(ends)
        converged = good.any() | self._is_rounding(residuals, y)
        return NewtonResult(jnp.where(good[0], ends[0], y), converged)

    def follow(self, model: Model, state: Array | np.ndarray) -> Array:
        """The root that `state` leads to, or NaN, with its derivatives by the parameters.

        Both states are the model's whole one, with NaN for the entries that are not active.
        """
        numbers, rest = eqx.partition(model, eqx.is_array)
        frozen, index = eqx.combine(lax.stop_gradient(numbers), rest), np.array(self.active)
        y, converged = self.solve(frozen, jnp.asarray(state[index]), confined=False)
        residual, jacobian = self._residuals(model)(y), _linearised(self._residuals(frozen), y)[1]
        # A last step, of length zero, carries the derivative of the implicit function theorem.
        step = self._newton_step(residual - lax.stop_gradient(residual), jacobian)[0]
        root = (y + step) * jnp.where(converged, 1.0, jnp.nan)
        return jnp.full(self.total, jnp.nan).at[index].set(root)

    def _rates(self, model: Model, y: Array) -> Array:
        index = np.array(self.active)
        full = y if len(index) == self.total else jnp.zeros(self.total).at[index].set(y)
        return _change(model, jnp.asarray(self.t), full)[index]

    def _conservation_laws(self, model: Model) -> Array:
        """The weights of the states in each conserved total, which may depend on the parameters.

        `conserved` is corrected by least squares, to be orthogonal to this model's own rates.
        """
        rates = jax.vmap(lambda y: self._rates(model, y))(self.samples) / self.units[None, :]
        lengths = lax.stop_gradient(jnp.linalg.norm(rates, axis=1, keepdims=True))
        rates = rates / jnp.where(lengths > 0, lengths, 1)
        laws = jnp.asarray(self.conserved)
        if len(self.moving):
            basis, triangle = jnp.linalg.qr(rates @ self.moving.T)
            laws -= jnp.linalg.solve(triangle, basis.T @ rates @ laws.T).T @ self.moving
        return laws / self.units[None, :]

    def _residuals(self, model: Model) -> Residuals:
        """The function of the state that is zero at an equilibrium."""
        if not len(self.conserved):
            return lambda y: self._rates(model, y)
        laws = self._conservation_laws(model)
        start = calls.initial_state(model)[np.array(self.active)]
        return lambda y: jnp.concatenate([self._rates(model, y), laws @ (y - start)])

    def _newton_step(self, residual: Array, jacobian: Array) -> tuple[Array, Array]:
        """The step of least length, which a singular Jacobian has too, and each equation's weight."""
        # Columns are scaled by the box and rows to length one, so that units do not matter.
        scaled = jacobian * self.widths[None, :]
        lengths = jnp.linalg.norm(scaled, axis=1)
        weights = 1 / jnp.where(lengths > 0, lengths, 1)
        inverse = jnp.linalg.pinv(scaled * weights[:, None], rtol=1e-14)
        return -(inverse @ (residual * weights)) * self.widths, weights

    def _is_root(self, model: Model, y: Array, residual: Array, jacobian: Array) -> Array:
        """Whether each equation is as small as a tiny change of the state could make it."""
        allowed = jnp.abs(jacobian) @ (1e-11 * jnp.abs(y) + 1e-15 * self.widths)
        if dynamics_of(model).is_discrete:  # The difference f(y) - y has the rounding error of y.
            allowed += jnp.pad(4e-16 * jnp.abs(y), (0, residual.size - y.size))
        return jnp.all(jnp.abs(residual) <= allowed)

    def _is_rounding(self, residuals: Residuals, y: Array) -> Array:
        """Whether the equations are lost in their own rounding, as they are at a multiple root."""
        values = jax.vmap(residuals)(y[None, :] * (1 + _PERTURBATIONS[:, None]))
        units = jnp.concatenate([self.units, jnp.ones(len(self.conserved))])
        noise = jnp.minimum(4 * jnp.ptp(values, axis=0), 1e-13 * units)
        return jnp.all(jnp.abs(values[0]) <= noise)


@eqx.filter_jit
def follow_root(
    layout: Layout,
    arrays: Sequence[Array],
    equations: EquilibriumEquations,
    state: Array | np.ndarray,
) -> Array:
    """`equations.follow`, traced once for all models of this layout."""
    return equations.follow(layout.build(arrays), state)


def linearise_model(model: Model, t: float, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates of change at each of a model's whole states, and their Jacobians."""
    (layout, arrays), (count, size) = layout_and_arrays(model), states.shape
    blocks = np.resize(states, (count // _BLOCK + 1, _BLOCK, size))
    jacobians, rates = zip(*(_linearise_block(layout, arrays, float(t), each) for each in blocks))
    return np.concatenate(rates)[:count], np.concatenate(jacobians)[:count]


@functools.partial(jax.jit, static_argnums=0)
def _linearise_block(
    layout: Layout, arrays: Sequence[Array], t: Array, states: Float[Array, "block states"]
) -> tuple[Array, Array]:
    def twice(y: Array) -> tuple[Array, Array]:
        rates = _change(layout.build(arrays), t, y)
        return rates, rates

    return jax.vmap(jax.jacfwd(twice, has_aux=True))(states)


def _change(model: Model, t: Array, y: Array) -> Array:
    dynamics = dynamics_of(model)
    return dynamics.change(model, jnp.round(t).astype(int) if dynamics.is_discrete else t, y)


def _linearised(residuals: Residuals, y: Array) -> tuple[Array, Array]:
    """The value and the Jacobian. An infinite slope, as of a root at zero, counts as none."""
    jacobian, value = jax.jacfwd(lambda y: (residuals(y),) * 2, has_aux=True)(y)
    return value, jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
