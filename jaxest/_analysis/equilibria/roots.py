"""Finds the distinct roots from many starts, and what kind of equilibrium each is."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..._batch import Apply, run_batch
from ..._model.base import Map
from ..._model.layout import Layout, layout_and_arrays
from .balance import Balance, Root
from .survey import linearise, starting_states

_FIRST_STARTS, _MOST_STARTS = 512, 16_384
_SHOWN_OF_A_CONTINUUM = 5


class Found(NamedTuple):
    state: np.ndarray
    hits: int
    eigenvalues: np.ndarray
    """Of the Jacobian of the rates."""
    margins: np.ndarray
    """How far each of those may be off."""
    flat: np.ndarray | None
    """A direction in which the rates do not change, if there is one."""
    isolated: bool = True


class _Shared(eqx.Module):
    layout: Layout = eqx.field(static=True)
    arrays: Any
    balance: Balance


def find_roots(
    model: Any, balance: Balance, starts: int | None, seed: int
) -> tuple[list[Found], int]:
    """Without a given number of starts, double them while some root has been reached only once."""
    states, used, count = np.zeros((0, len(balance.active))), 0, starts or _FIRST_STARTS
    while True:
        ends = _solve(
            model, balance, starting_states(balance.lower, balance.upper, count, seed + used)
        )
        states, used = np.concatenate([states, ends.state[ends.converged]]), used + count
        found = _with_isolation(
            model, balance, _examined(model, balance, _clusters(balance, states))
        )
        rare = any(root.hits == 1 and root.isolated for root in found)
        if starts or not rare or used >= _MOST_STARTS:
            return _thinned(balance, found), used
        count = used


def stability(root: Found, discrete: bool) -> tuple[np.ndarray, bool, str]:
    """The model's own eigenvalues, least stable first; whether the root is stable; and its kind."""
    eigenvalues = root.eigenvalues + discrete
    growth = np.abs(eigenvalues) - 1 if discrete else np.real(eigenvalues)
    order = np.lexsort((-np.imag(eigenvalues), -growth))
    rising, falling = growth > root.margins, growth < -root.margins
    if not np.isfinite(eigenvalues).all():
        kind = "not differentiable"
    elif rising.any() and falling.any():
        kind = "saddle"
    elif rising.any() or (falling.all() and falling.size):
        spiral = abs(np.imag(eigenvalues[order[0]])) > root.margins[order[0]]
        kind = f"{'unstable' if rising.any() else 'stable'} {'focus' if spiral else 'node'}"
    else:
        kind = "marginal"
    return eigenvalues[order], kind.startswith("stable"), kind


def _solve(model: Any, balance: Balance, starts: np.ndarray) -> Root:
    return run_batch(
        Apply(_newton, _Shared(*layout_and_arrays(model), balance)), starts, progress=False
    )


def _newton(shared: _Shared, start: Any) -> Root:
    return shared.balance.solve(shared.layout.build(shared.arrays), start)


def _clusters(balance: Balance, states: np.ndarray) -> list[np.ndarray]:
    """Ends that are one root. A multiple root is found only roughly, so the tolerance is wide."""
    clusters = []
    while len(states):
        reach = 1e-4 * np.minimum(np.abs(states[0]), balance.widths) + 1e-13 * balance.widths
        same = np.all(np.abs(states - states[0]) <= reach, axis=1)
        clusters.append(states[same])
        states = states[~same]
    return clusters


def _examined(model: Any, balance: Balance, clusters: list[np.ndarray]) -> list[Found]:
    """Eigenvalues are trusted as far as they stay put when the state moves within its own error."""
    if not clusters:
        return []
    states = np.array(
        [c[np.argmin(np.abs((c - np.median(c, 0)) / balance.widths).sum(1))] for c in clusters]
    )
    errors = (
        np.array([np.ptp(c, axis=0) for c in clusters])
        + 1e-7 * np.abs(states)
        + 1e-14 * balance.widths
    )
    inwards = np.where(states + errors > balance.upper, -1, 1) * np.linspace(1, 2, states.shape[1])
    both = np.concatenate([states, states + inwards * errors])
    blocks = np.resize(both, (-(-len(both) // 64), 64, both.shape[1]))  # One shape, compiled once.
    jacobians = np.concatenate(
        [linearise(*layout_and_arrays(model), balance, block)[1] for block in blocks]
    )
    # Within the directions that keep each conserved total.
    basis = balance.moving.T * balance.units[:, None]
    reduced = (balance.moving / balance.units) @ jacobians if len(balance.conserved) else jacobians
    reduced = reduced @ basis if len(balance.conserved) else reduced
    basis = basis if len(balance.conserved) else np.eye(states.shape[1])
    pairs = zip(reduced[: len(states)], reduced[len(states) : len(both)])
    return [
        Found(state, len(cluster), *_spectrum(*pair, basis, isinstance(model, Map)))
        for state, cluster, pair in zip(states, clusters, pairs)
    ]


def _spectrum(
    here: np.ndarray, nearby: np.ndarray, basis: np.ndarray, discrete: bool
) -> tuple[Any, ...]:
    if not np.isfinite(here).all():
        return np.full(len(here), np.nan, dtype=complex), np.zeros(len(here)), None
    eigenvalues, vectors = np.linalg.eig(here)
    moved = np.linalg.eigvals(nearby) if np.isfinite(nearby).all() else eigenvalues
    margins = np.abs(eigenvalues[:, None] - moved[None, :]).min(axis=1, initial=np.inf)
    margins += 1e-14 * np.abs(eigenvalues).max(initial=discrete)
    zero = np.flatnonzero(np.abs(eigenvalues) <= margins)
    flat = basis @ np.real(vectors[:, zero[0]]) if zero.size else None
    return eigenvalues.astype(complex), margins, flat


def _with_isolation(model: Any, balance: Balance, found: list[Found]) -> list[Found]:
    """From a step along a flat direction, Newton's method returns only to an isolated root."""
    flat = {index: root.flat for index, root in enumerate(found) if root.flat is not None}
    if not flat:
        return found
    states, steps = np.array([found[index].state for index in flat]), np.array(list(flat.values()))
    steps = 1e-3 * steps / np.abs(steps / balance.widths).max(axis=1, keepdims=True)
    starts = np.clip(np.concatenate([states + steps, states - steps]), balance.lower, balance.upper)
    ends = _solve(model, balance, starts)
    distances = np.abs((ends.state - np.tile(states, (2, 1))) / balance.widths).max(axis=1)
    stayed = (ends.converged & (np.abs(distances - 1e-3) < 5e-4)).reshape(2, -1).any(axis=0)
    continuum = {index for index, away in zip(flat, stayed) if away}
    return [root._replace(isolated=index not in continuum) for index, root in enumerate(found)]


def _thinned(balance: Balance, found: list[Found]) -> list[Found]:
    """All isolated roots, and of the others a few that lie far apart. Sorted by state."""
    kept, rest = [root for root in found if root.isolated], [r for r in found if not r.isolated]
    if rest:
        places = np.array([root.state for root in rest]) / balance.widths
        chosen = [int(np.argmin(np.abs(places).sum(axis=1)))]
        while len(chosen) < min(_SHOWN_OF_A_CONTINUUM, len(rest)):
            gaps = np.linalg.norm(places[:, None] - places[chosen][None], axis=2).min(axis=1)
            chosen.append(int(np.argmax(gaps)))
        kept += [rest[index] for index in chosen]
    return sorted(kept, key=lambda root: tuple(np.round(root.state / balance.widths, 12)))
