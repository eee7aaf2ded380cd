"""The equations that hold at an equilibrium, and Newton's method on them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._dynamics import calls
from ..._dynamics.kinds import dynamics_of
from ..._model.base import Map

_MOST_ITERATIONS = 120
_DAMPINGS = np.array([1.0, 0.5, 0.2, 0.03, 1e-3])
_JITTER = 1e-12 * np.sqrt(np.arange(8))


class Root(NamedTuple):
    state: Any
    converged: Any


class Balance(eqx.Module):
    """A model's rates of change within a box, followed by its conserved totals less their values.

    It holds plain data only, and is given the model. States that nothing depends on are left out.
    """

    lower: Any
    upper: Any
    t: Any
    samples: Any
    """States whose rates of change span all directions that the model can move in."""
    units: Any
    """The typical size of each rate."""
    moving: Any
    """Rows that span those directions, in `units`."""
    conserved: Any
    """Rows that span the others."""
    active: tuple[int, ...] = eqx.field(static=True)
    total: int = eqx.field(static=True)

    @property
    def widths(self) -> Any:
        return self.upper - self.lower

    def rates(self, model: Any, y: Array) -> Array:
        """The vector field, or the change in one step of a map."""
        index = np.array(self.active)
        full = y if len(index) == self.total else jnp.zeros(self.total).at[index].set(y)
        if isinstance(model, Map):
            return (dynamics_of(model).rule(model, jnp.round(self.t).astype(int), full) - full)[
                index
            ]
        return dynamics_of(model).rule(model, jnp.asarray(self.t), full)[index]

    def laws(self, model: Any) -> Array:
        """The weights of the states in each conserved total. They may depend on the parameters."""
        if not len(self.conserved):
            return jnp.zeros((0, len(self.active)))
        rates = jax.vmap(lambda y: self.rates(model, y))(self.samples) / self.units[None, :]
        lengths = lax.stop_gradient(jnp.linalg.norm(rates, axis=1, keepdims=True))
        rates = rates / jnp.where(lengths > 0, lengths, 1)
        laws = jnp.asarray(self.conserved)
        if len(self.moving):
            basis, triangle = jnp.linalg.qr(rates @ self.moving.T)
            laws -= jnp.linalg.solve(triangle, basis.T @ rates @ laws.T).T @ self.moving
        return laws / self.units[None, :]

    def equations(self, model: Any) -> Any:
        """The function of the state that is zero at an equilibrium."""
        if not len(self.conserved):
            return lambda y: self.rates(model, y)
        laws, start = self.laws(model), calls.initial_state(model)[np.array(self.active)]
        return lambda y: jnp.concatenate([self.rates(model, y), laws @ (y - start)])

    def solve(self, model: Any, start: Array, *, confined: bool = True) -> Root:
        """Damped Newton steps of least length, so that a singular Jacobian does no harm."""
        equations = self.equations(model)

        def advance(carry: Any) -> Any:
            y, count, _, settled = carry
            residual, jacobian = _linearised(equations, y)
            step, weights = self._newton_step(residual, jacobian)
            trials = y[None, :] + _DAMPINGS[:, None] * step[None, :]
            trials = (
                jnp.clip(trials, self.lower[None, :], self.upper[None, :]) if confined else trials
            )
            merits = jnp.linalg.norm(jax.vmap(equations)(trials) * weights[None, :], axis=1)
            better = merits < jnp.linalg.norm(residual * weights)
            # Two steps beyond the tolerance bring a state that is truly zero down to rounding.
            settled += self._is_root(model, y, residual, jacobian)
            return (
                jnp.where(better.any(), trials[jnp.argmax(better)], y),
                count + 1,
                better.any(),
                settled,
            )

        def unfinished(carry: Any) -> Array:
            return carry[2] & (carry[1] < _MOST_ITERATIONS) & (carry[3] < 2)

        y = lax.while_loop(unfinished, advance, (start, 0, True, 0))[0]
        ends = jnp.stack([jnp.where(jnp.abs(y) < 1e-14 * self.widths, 0.0, y), y])
        good = jax.vmap(lambda y: self._is_root(model, y, *_linearised(equations, y)))(ends)
        return Root(jnp.where(good[0], ends[0], y), good.any() | self._is_rounding(equations, y))

    def follow(self, model: Any, start: Any) -> Array:
        """The root that `start` leads to, or NaN, with its derivatives by the parameters."""
        numbers, rest = eqx.partition(model, eqx.is_array)
        frozen = eqx.combine(lax.stop_gradient(numbers), rest)
        y, converged = self.solve(frozen, jnp.asarray(start), confined=False)
        residual, jacobian = self.equations(model)(y), _linearised(self.equations(frozen), y)[1]
        # A last step, of length zero, carries the implicit function's derivative.
        step = self._newton_step(residual - lax.stop_gradient(residual), jacobian)[0]
        return (y + step) * jnp.where(converged, 1.0, jnp.nan)

    def _newton_step(self, residual: Array, jacobian: Array) -> tuple[Array, Array]:
        scaled = jacobian * self.widths[None, :]
        lengths = jnp.linalg.norm(scaled, axis=1)
        weights = 1 / jnp.where(lengths > 0, lengths, 1)
        inverse = jnp.linalg.pinv(scaled * weights[:, None], rtol=1e-14)
        return -self.widths * (inverse @ (residual * weights)), weights

    def _is_root(self, model: Any, y: Array, residual: Array, jacobian: Array) -> Array:
        """Whether each equation is as small as a tiny change of the state could make it."""
        allowed = jnp.abs(jacobian) @ (1e-11 * jnp.abs(y) + 1e-15 * self.widths)
        if isinstance(model, Map):
            allowed += jnp.pad(4e-16 * jnp.abs(y), (0, residual.size - y.size))
        return jnp.all(jnp.abs(residual) <= allowed)

    def _is_rounding(self, equations: Any, y: Array) -> Array:
        """Whether the equations are lost in their own rounding, as they are at a multiple root."""
        values = jax.vmap(equations)(y[None, :] * (1 + _JITTER[:, None]))
        noise = jnp.minimum(4 * jnp.ptp(values, axis=0), 1e-13 * self._equation_units)
        return jnp.all(jnp.abs(values[0]) <= noise)

    @property
    def _equation_units(self) -> Array:
        return jnp.concatenate([self.units, jnp.ones(len(self.conserved))])


def _linearised(function: Any, y: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda y: (function(y),) * 2, has_aux=True)(y)
    return value, jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
