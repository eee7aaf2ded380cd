"""Finds the distinct roots from many starts, and what kind of equilibrium each is."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..._batch import Apply, Batch
from ..._dynamics.kinds import Dynamics, dynamics_of
from ..._model.base import Model
from ..._model.layout import Layout, layout_and_arrays
from .equations import EquilibriumEquations, NewtonResult
from .setup import starting_states

_FIRST_STARTS, _MOST_STARTS = 512, 16_384
"""The starts double from the first number to the second, while some root is reached only once."""
_SHOWN_OF_A_CONTINUUM = 5
# The share of the box by which a root is displaced, to see whether Newton's method returns to it.
_DISPLACEMENT = 1e-3


class Root(NamedTuple):
    state: np.ndarray
    hits: int
    """How many starts led to it."""
    eigenvalues: np.ndarray
    """Of the Jacobian of the rates of change."""
    margins: np.ndarray
    """How far each of those may be off."""
    null_direction: np.ndarray | None
    """A direction in which the rates do not change, if there is one."""
    isolated: bool = True

    @property
    def is_rare(self) -> bool:
        """A root that one start alone has reached suggests others that none has."""
        return self.hits == 1 and self.isolated

    def stability(self, dynamics: Dynamics) -> tuple[np.ndarray, str]:
        """The eigenvalues of the model's own rule, the least stable first, and the root's kind."""
        # A map's rate of change is f(y) - y, whose eigenvalues are those of f less one.
        eigenvalues = self.eigenvalues + dynamics.is_discrete
        growth = dynamics.growth_rates(eigenvalues)
        order = np.lexsort((-np.imag(eigenvalues), -growth))
        rising, falling = growth > self.margins, growth < -self.margins
        if not np.isfinite(eigenvalues).all():
            kind = "not differentiable"
        elif rising.any() and falling.any():
            kind = "saddle"
        elif rising.any() or (falling.all() and falling.size):
            spiral = abs(np.imag(eigenvalues[order[0]])) > self.margins[order[0]]
            kind = f"{'unstable' if rising.any() else 'stable'} {'focus' if spiral else 'node'}"
        else:
            kind = "marginal"
        return eigenvalues[order], kind


class _NewtonInputs(eqx.Module):
    layout: Layout = eqx.field(static=True)
    arrays: Sequence[Array]
    equations: EquilibriumEquations


def find_roots(
    model: Model, equations: EquilibriumEquations, starts: int | None, seed: int, batch: Batch
) -> tuple[list[Root], int]:
    """The roots, and the number of starts. Unless that is given, it doubles while a root is rare."""
    states, used = np.zeros((0, len(equations.active))), 0
    while True:
        count = starts or used or _FIRST_STARTS
        points = starting_states(equations.lower, equations.upper, count, seed + used)
        ends = _solve(model, equations, points, batch)
        states, used = np.concatenate([states, ends.state[ends.converged]]), used + count
        roots = _examined(model, equations, _clusters(states, equations.widths))
        roots = _with_isolation(model, equations, roots, batch)
        if starts or used >= _MOST_STARTS or not any(root.is_rare for root in roots):
            return _thinned(roots, equations.widths), used


def _solve(
    model: Model, equations: EquilibriumEquations, starts: np.ndarray, batch: Batch
) -> NewtonResult:
    inputs = _NewtonInputs(*layout_and_arrays(model), equations)
    return batch.run(Apply(_newton, inputs), starts)


def _newton(inputs: _NewtonInputs, start: Array) -> NewtonResult:
    return inputs.equations.solve(inputs.layout.build(inputs.arrays), start)


def _clusters(states: np.ndarray, widths: np.ndarray) -> list[np.ndarray]:
    """Ends that are one root. A multiple root is found only roughly, so the tolerance is wide."""
    clusters = []
    while len(states):
        tolerance = 1e-4 * np.minimum(np.abs(states[0]), widths) + 1e-13 * widths
        same = np.all(np.abs(states - states[0]) <= tolerance, axis=1)
        clusters.append(states[same])
        states = states[~same]
    return clusters


def _examined(
    model: Model, equations: EquilibriumEquations, clusters: list[np.ndarray]
) -> list[Root]:
    """Eigenvalues are trusted as far as they stay put when the state moves within its own error."""
    if not clusters:
        return []
    pairs = np.array([_centre_and_neighbour(cluster, equations) for cluster in clusters])
    size = pairs.shape[-1]
    jacobians, basis = equations.linearise(model, pairs.reshape(-1, size))[1], np.eye(size)
    if len(equations.conserved):  # Restrict them to the directions that keep each total.
        basis = equations.moving.T * equations.units[:, None]
        jacobians = (equations.moving / equations.units) @ jacobians @ basis
    # A map's Jacobian had the identity taken from it, and so has the rounding error of that.
    least_size = float(dynamics_of(model).is_discrete)
    return [
        Root(state, len(cluster), *_eigenvalues(here, nearby, basis, least_size))
        for cluster, state, here, nearby in zip(
            clusters, pairs[:, 0], jacobians[::2], jacobians[1::2]
        )
    ]


def _centre_and_neighbour(cluster: np.ndarray, equations: EquilibriumEquations) -> np.ndarray:
    """The end nearest the cluster's median, and a state in the box that is its error away."""
    distances = np.abs((cluster - np.median(cluster, axis=0)) / equations.widths).sum(axis=1)
    centre = cluster[np.argmin(distances)]
    error = np.ptp(cluster, axis=0) + 1e-7 * np.abs(centre) + 1e-14 * equations.widths
    # The entries move by unequal factors, so that a symmetry of the model cannot hide the change.
    factors = np.where(centre + error > equations.upper, -1, 1) * np.linspace(1, 2, centre.size)
    return np.stack([centre, centre + factors * error])


def _eigenvalues(
    here: np.ndarray, nearby: np.ndarray, basis: np.ndarray, least_size: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """A root's eigenvalues, margins and null direction, from its Jacobian and a neighbour's."""
    if not np.isfinite(here).all():
        return np.full(len(here), np.nan, dtype=complex), np.zeros(len(here)), None
    eigenvalues, vectors = np.linalg.eig(here)
    moved = np.linalg.eigvals(nearby) if np.isfinite(nearby).all() else eigenvalues
    margins = np.abs(eigenvalues[:, None] - moved[None, :]).min(axis=1, initial=np.inf)
    margins += 1e-14 * np.abs(eigenvalues).max(initial=least_size)
    zero = np.flatnonzero(np.abs(eigenvalues) <= margins)
    null_direction = basis @ np.real(vectors[:, zero[0]]) if zero.size else None
    return eigenvalues.astype(complex), margins, null_direction


def _with_isolation(
    model: Model, equations: EquilibriumEquations, roots: list[Root], batch: Batch
) -> list[Root]:
    """From a step along a null direction, Newton's method returns only to an isolated root."""
    singular = [index for index, root in enumerate(roots) if root.null_direction is not None]
    if not singular:
        return roots
    states = np.array([roots[index].state for index in singular])
    steps = np.array([roots[index].null_direction for index in singular])
    steps = _DISPLACEMENT * steps / np.abs(steps / equations.widths).max(axis=1, keepdims=True)
    starts = np.concatenate([states + steps, states - steps])
    ends = _solve(model, equations, np.clip(starts, equations.lower, equations.upper), batch)
    distances = np.abs((ends.state - np.tile(states, (2, 1))) / equations.widths).max(axis=1)
    stayed = ends.converged & (np.abs(distances - _DISPLACEMENT) < _DISPLACEMENT / 2)
    continuum = set(np.tile(singular, 2)[stayed])
    return [root._replace(isolated=index not in continuum) for index, root in enumerate(roots)]


def _thinned(roots: list[Root], widths: np.ndarray) -> list[Root]:
    """All isolated roots, and a few of the others by farthest-point sampling. Sorted by state."""
    kept = [root for root in roots if root.isolated]
    if rest := [root for root in roots if not root.isolated]:
        places = np.array([root.state for root in rest]) / widths
        chosen = [int(np.argmin(np.abs(places).sum(axis=1)))]
        while len(chosen) < min(_SHOWN_OF_A_CONTINUUM, len(rest)):
            gaps = np.linalg.norm(places[:, None] - places[chosen][None], axis=2).min(axis=1)
            chosen.append(int(np.argmax(gaps)))
        kept += [rest[index] for index in chosen]
    # Entries that differ only by rounding must tie, so that the next one decides.
    return sorted(kept, key=lambda root: tuple(np.round(root.state / widths, 12)))
