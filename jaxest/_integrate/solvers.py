"""Makes any diffrax solver ready for the stepping loop."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from .._errors import InputError
from .settings import Settings


def prepare(solver: Any, settings: Settings) -> Any:
    """Give `solver` an error estimate and root-finding tolerances, where it lacks them."""
    if not isinstance(solver.term_structure, type) or issubclass(
        solver.term_structure, diffrax.MultiTerm
    ):
        raise InputError(
            f"{type(solver).__name__} needs equations split into several terms, but a model has "
            "one vector field. Use a solver such as `diffrax.Dopri8()` or `diffrax.Kvaerno5()`."
        )
    solver = jax.tree.map(lambda node: _completed(node, settings), solver, is_leaf=_is_stepper)
    return (
        solver if isinstance(solver, diffrax.AbstractAdaptiveSolver) else diffrax.HalfSolver(solver)
    )


def _is_stepper(node: Any) -> bool:
    return isinstance(node, diffrax.AbstractSolver) and not hasattr(node, "solver")


def _completed(solver: Any, settings: Settings) -> Any:
    if getattr(solver, "scan_kind", "") is None and not settings.derivatives.reverses_steps:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "lax", is_leaf=lambda x: x is None)
    finder = getattr(solver, "root_finder", None)
    if finder is None or isinstance(finder.rtol, float | int):
        return solver
    atol = 1e-6 * settings.rtol if settings.atol is None else jnp.min(settings.atol)
    finder = dataclasses.replace(finder, rtol=settings.rtol, atol=atol, norm=_rms)
    return eqx.tree_at(lambda s: s.root_finder, solver, finder)


def _rms(tree: Any) -> Any:
    return jnp.sqrt(jnp.mean(jnp.concatenate([x.ravel() for x in jax.tree.leaves(tree)]) ** 2))
