"""Constraints as terms of the objective: half a weight times the sum of squared residuals."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arrays import Numbers, as_floats
from .._derivatives import CONTROLLED
from .._dynamics.user_code import call_user_code
from .._errors import InputError
from .._linalg.dense import gram
from .._model.base import Model
from .._simulate.outputs import solve_along
from .._stored import stored_as
from .packed import Experiments, PackedProblem
from .priors import Cost, Term


@stored_as(packed="form")
class ResidualTerm(Term):
    remedy: ClassVar[str] = "Raise the weight to hold it more firmly."

    weight: np.ndarray
    packed: PackedProblem
    """Without any terms. It says which model each experiment has."""
    function: Callable[..., Numbers] = eqx.field(static=True)

    @abc.abstractmethod
    def of_experiment(self, experiment: Experiments, local: Array) -> Array: ...

    def scaled(self, residuals: Array, index: Array) -> Array:
        """What is squared, given the residuals of the experiment at this position."""
        return residuals

    def residuals(self, values: Array) -> Array:
        """With a leading axis of experiments."""

        def one(experiment: Experiments) -> Array:
            return self.of_experiment(
                experiment, self.packed.local(experiment, jnp.asarray(values))
            )

        return lax.map(one, self.packed.experiments)

    def at(self, model: Model, *arguments: Array) -> Array:
        """The user's residuals, weighted."""
        label = f"(the constraint {getattr(self.function, '__name__', 'function')})"
        returned = call_user_code(model, label, self.function, model, *arguments)
        leaves = jax.tree.leaves(returned)
        pieces = [jnp.ravel(as_floats(leaf)) for leaf in leaves]
        is_truth = any(jnp.result_type(leaf).kind == "b" for leaf in leaves)
        if is_truth or not sum(piece.size for piece in pieces):
            raise InputError(
                "A constraint must return numbers that are zero when it holds, such as `a - b` for "
                "a = b, or `jnp.maximum(a - b, 0)` for a <= b; it returned "
                f"{'a truth value' if pieces else 'nothing'}."
            )
        return jnp.sqrt(self.weight) * jnp.concatenate(pieces)

    def value(self, values: Array, smoothing: Array | float = 0.0) -> Array:
        return 0.5 * jnp.sum(jax.vmap(self.scaled)(self.residuals(values), self._positions) ** 2)

    def largest_violation(self, values: Array) -> Array:
        """In the units of the user's function."""
        return jnp.max(jnp.abs(self.residuals(values))) / jnp.sqrt(self.weight)

    def curvature(self, values: Array, smoothing: Array | float) -> Array:
        return self.cost(values, smoothing).curvature

    def cost(self, values: Array, smoothing: Array | float) -> Cost:
        """Each experiment is differentiated along its own unknowns alone."""

        def one(experiment: Experiments, index: Array) -> tuple[Array, Array, Array]:
            def twice(local: Array) -> tuple[Array, ...]:
                return (self.scaled(self.of_experiment(experiment, local), index).ravel(),) * 2

            local = self.packed.local(experiment, values)
            jacobian, residuals = jax.jacfwd(twice, has_aux=True)(local)
            gradient = jnp.sum(residuals[:, None] * jacobian, axis=0)
            return 0.5 * jnp.sum(residuals**2), gradient, gram(jacobian)

        each = self.packed.experiments, self._positions
        value, gradients, curvatures = lax.map(lambda pair: one(*pair), each)
        return Cost(jnp.sum(value), *self.packed.assemble(gradients, curvatures))

    @property
    def _positions(self) -> Array:
        return jnp.arange(self.packed.experiments.t0.shape[0])


class ParameterTerm(ResidualTerm):
    """The mean over the experiments' models, so that what they share counts once."""

    remedy = "Leave out `weight` to make it hold exactly."

    def largest_violation(self, values: Array) -> Array:
        return super().largest_violation(values) * self.packed.experiments.t0.shape[0] ** 0.5

    def of_experiment(self, experiment: Experiments, local: Array) -> Array:
        count = self.packed.experiments.t0.shape[0]
        return self.at(self.packed.system(experiment, local).model) / count**0.5


class StateTerm(ResidualTerm):
    """The sum over the times of observation. Methods with nodes for the states use `at` instead."""

    def of_experiment(self, experiment: Experiments, local: Array) -> Array:
        system, times = self.packed.system(experiment, local), experiment.times
        settings = self.packed.settings.replace(derivatives=CONTROLLED)
        states = solve_along(system, times, settings, None, 0).states[:, 0]
        residuals = jax.vmap(lambda t, y: self.at(system.model, t, y))(times, states)
        return self.shares(times)[:, None] * residuals

    def shares(self, times: Array) -> Array:
        """1 for each distinct time, and 0 for its repeats and for padding."""
        return jnp.concatenate([jnp.ones(1), times[1:] > times[:-1]])
