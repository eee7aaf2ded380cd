"""What jaxest's own solvers share, and how any other diffrax solver is made ready for the loop."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._errors import InputError
from .settings import Settings, Solver

Step = tuple[PyTree, PyTree, dict[str, PyTree], PyTree, diffrax.RESULTS]
"""The new state, its error, the dense output, the solver's state, and whether the step worked."""


class Attempt(NamedTuple):
    """A step, with the verdict on it."""

    z: Array
    error: Array
    dense: PyTree
    state: PyTree
    """To go on from, whether or not the step is kept."""
    is_kept: Array
    factor: Array
    """For the size of the next step."""


class DenseOutput(diffrax.AbstractLocalInterpolation):
    """A polynomial over one step."""

    t0: Array
    t1: Array
    y0: PyTree

    @abc.abstractmethod
    def at(self, t: Array, share: Array) -> PyTree:
        """The value at time `t`, which lies this share of the way through the step."""

    def evaluate(self, t0: Array, t1: Array | None = None, left: bool = True) -> PyTree:  # pyright: ignore[reportIncompatibleMethodOverride]
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        width = self.t1 - self.t0
        return self.at(t0, (t0 - self.t0) / jnp.where(width == 0, 1, width))


class FifthOrderSolver(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar = diffrax.ODETerm

    def order(self, terms: PyTree) -> int:
        """The order of the method, as diffrax asks for it."""
        return 5

    def func(self, terms: PyTree, t0: PyTree, y0: PyTree, args: PyTree) -> PyTree:
        """The vector field, as diffrax asks for it."""
        return terms.vf(t0, y0, args)


def prepare(solver: Solver, settings: Settings) -> Solver:
    """Give `solver` an error estimate and root-finding tolerances, where it lacks them."""
    terms = solver.term_structure
    if not isinstance(terms, type) or issubclass(terms, diffrax.MultiTerm):
        raise InputError(
            f"{type(solver).__name__} needs equations split into several terms, but a model has "
            "one vector field. Use a solver such as `diffrax.Dopri8()` or `diffrax.Kvaerno5()`."
        )
    solver = jax.tree.map(lambda node: _completed(node, settings), solver, is_leaf=_is_innermost)
    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        return solver
    return diffrax.HalfSolver(solver)


def _is_innermost(node: object) -> bool:
    return isinstance(node, Solver) and not hasattr(node, "solver")


def _completed(solver: Solver, settings: Settings) -> Solver:
    # By default diffrax loops over its stages in a way that only reverse mode can differentiate.
    if getattr(solver, "scan_kind", "") is None and not settings.derivatives.reverses_steps:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda x: x is None)
    finder = getattr(solver, "root_finder", None)
    if finder is None or isinstance(finder.rtol, float | int):
        return solver
    atol = 1e-6 * settings.rtol if settings.atol is None else jnp.min(settings.atol)
    finder = dataclasses.replace(finder, rtol=settings.rtol, atol=atol, norm=_rms)
    return eqx.tree_at(lambda s: s.root_finder, solver, finder)


def _rms(tree: PyTree) -> Array:
    return jnp.sqrt(jnp.mean(jnp.concatenate([x.ravel() for x in jax.tree.leaves(tree)]) ** 2))
