"""All isolated roots of square polynomial systems of one shape, by homotopy continuation.

A random system with the same monomials is solved once, from the total-degree system
`x_i^d_i = 1`, and kept. It has at least as many isolated roots as any system of that shape, and
each of those lies at the end of a path from one of its roots (Morgan and Sommese, 1989).
"""

import enum
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._batch import run_batch
from .elimination import eliminate
from .lanes import join, take
from .polynomials import Polynomial, balance
from .tracker import INFINITE, UNROLLED, Point, Tracker

_ATTEMPTS = ((0.7, 0.03), (-1.9, 0.004), (1.3, 0.0005))
"""The angle of gamma and the tracker's contraction, for the first try and each retry."""
_NEAR_END = 1e-7
_REGULAR_NOISE = 1e-8
_FEW_TARGETS = 3
_TABLE_BYTES = 600_000
"""The size of the table of targets. It is fixed, so that their number compiles nothing anew."""


class Ending(enum.IntEnum):
    REGULAR = 0
    SINGULAR = 1
    """At a multiple root, on a curve of roots, or at one too ill-conditioned to tell."""
    DIVERGED = 2
    FAILED = 3
    """Stopped short of its end, or jumped to another path."""


class Paths(NamedTuple):
    """Where each path ended."""

    lane: np.ndarray
    x: np.ndarray
    ending: np.ndarray
    unit: np.ndarray
    """A typical size of each unknown, judging by the coefficients."""


class TooManyPaths(Exception):
    def __init__(self, count: int):
        self.count = count


class _Start(NamedTuple):
    coefficients: np.ndarray
    roots: np.ndarray
    complete: bool


def find_roots(system: Sequence[Polynomial], most_paths: int, executor: Any = None) -> Paths:
    """Solve `n` equations in `n` unknowns, for every lane."""
    finite = np.all([np.isfinite(p.coefficients).all(axis=0) for p in system], axis=0)
    system = [Polynomial(p.exponents, np.where(finite[None], p.coefficients, 1)) for p in system]
    system, units = balance(system)
    reduced, substitutions = eliminate(system)
    free = [i for i in range(len(system)) if i not in {s.index for s in substitutions}]
    reduced = [Polynomial(p.exponents[:, free], p.coefficients) for p in reduced]
    paths = _solve_reduced(reduced, len(units), most_paths, executor)
    x, unit = np.zeros((len(paths.lane), len(system)), complex), units[paths.lane]
    x[:, free] = paths.x
    for substitution in reversed(substitutions):
        x[:, substitution.index] = substitution.value(x, paths.lane)
    escaped = ~np.isfinite(x).all(axis=1) & (paths.ending != Ending.FAILED)
    ending = np.where(escaped, Ending.DIVERGED, paths.ending)
    return Paths(paths.lane, x * unit, np.where(finite[paths.lane], ending, Ending.FAILED), unit)


def _solve_reduced(system: list[Polynomial], lanes: int, most_paths: int, executor: Any) -> Paths:
    if not system:
        return Paths(
            np.arange(lanes), np.zeros((lanes, 0)), np.zeros(lanes, int), np.ones((lanes, 0))
        )
    degrees = tuple(max(p.degree, 1) for p in system)
    if math.prod(degrees) > most_paths:
        raise TooManyPaths(math.prod(degrees))
    system, units = balance(system)
    exponents, targets = _tabulate(system, degrees)
    if max(degrees) == 1:
        (x, ending), doubtful = _solve_linear(exponents, targets), np.zeros(0, int)
    else:
        x, ending, sure = _solve_nonlinear(exponents, targets, degrees, executor)
        # Where an equation vanishes no root is isolated, so the paths do not show them all.
        doubtful = np.flatnonzero((abs(targets).max(axis=1).min(axis=1) == 0) | (not sure))
    lane = np.r_[np.repeat(np.arange(lanes), ending.shape[1]), doubtful]
    x = np.r_[x.reshape(-1, len(system)), np.full((len(doubtful), len(system)), np.nan)]
    ending = np.r_[ending.ravel(), np.full(len(doubtful), Ending.FAILED)]
    return Paths(lane, x * units[lane], ending, units[lane])


def _tabulate(system: list[Polynomial], degrees: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """All monomials, 1 first, and the coefficients as lanes by monomials by equations."""
    extra = [np.zeros((1, len(system)), int), np.diag(degrees)]
    stacked = np.concatenate([p.exponents for p in system] + extra)
    exponents, position = np.unique(stacked, axis=0, return_inverse=True)
    table = np.zeros((system[0].coefficients.shape[1], len(exponents), len(system)))
    edges = np.cumsum([len(p.exponents) for p in system])
    for column, (p, rows) in enumerate(zip(system, np.split(position.ravel(), edges))):
        table[:, rows, column] = p.coefficients.T
    return exponents.astype(np.int32), table


def _solve_linear(exponents: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One path, whose end is known without following it."""
    matrix, right = targets.swapaxes(1, 2) @ exponents, -targets[:, 0]
    left, values, directions = np.linalg.svd(matrix)
    solid = values > 1e-14 * values[:, :1]
    parts = np.einsum("lji,lj->li", left, right)
    x = np.einsum("lji,lj->li", directions, np.where(solid, parts / values, 0))
    consistent = np.all(solid | (abs(parts) < 1e-12), axis=1)
    degenerate = np.where(consistent, Ending.SINGULAR, Ending.DIVERGED)
    return x[:, None] + 0j, np.where(solid.all(axis=1), Ending.REGULAR, degenerate)[:, None]


def _solve_nonlinear(
    exponents: np.ndarray, targets: np.ndarray, degrees: tuple[int, ...], executor: Any
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The ends and endings by lane and path, and whether the start system had all its roots."""
    support = abs(targets).max(axis=0) > 0
    support[0] = True  # With constant terms, the random system has only simple roots.
    start = _random_system(exponents.tobytes(), support.tobytes(), degrees)
    nearer = _solved_target(exponents, start, targets) if len(targets) > _FEW_TARGETS else start
    x, ending = _follow(exponents, nearer, targets, executor, fallback=start)
    return x, ending, start.complete


def _solved_target(exponents: np.ndarray, start: _Start, targets: np.ndarray) -> _Start:
    """A typical target, solved. If it has all its roots it is as good a start, and far nearer."""
    aligned = _aligned(targets, targets[0])
    typical = targets[abs(aligned - aligned.mean(axis=0)).sum(axis=(1, 2)).argmin()]
    x, ending = _follow(exponents, start, typical[None], None)
    return _Start(typical, x[0], start.complete) if np.all(ending == Ending.REGULAR) else start


def _aligned(targets: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Each equation with the sign that is nearer to the start's."""
    return targets * np.where((targets * start).sum(axis=1, keepdims=True) < 0, -1, 1)


@functools.lru_cache(maxsize=256)
def _random_system(exponent_bytes: bytes, support_bytes: bytes, degrees: tuple[int, ...]) -> _Start:
    exponents = np.frombuffer(exponent_bytes, np.int32).reshape(-1, len(degrees))
    support = np.frombuffer(support_bytes, bool).reshape(exponents.shape)
    leading = np.all(exponents[:, None] == np.diag(degrees)[None], axis=2)
    simple = leading - (exponents.sum(axis=1, keepdims=True) == 0) * 1.0
    circles = [np.exp(2j * np.pi * np.arange(degree) / degree) for degree in degrees]
    total_degree = _Start(simple, np.array(list(itertools.product(*circles))), True)
    tried = []
    for seed in range(3):
        random = np.random.default_rng(seed)
        sizes = random.uniform(0.3, 1, support.shape) * random.choice([-1, 1], support.shape)
        x, ending = _follow(exponents, total_degree, (sizes * support)[None], None, _ATTEMPTS[1:])
        complete = bool(np.isin(ending, (Ending.REGULAR, Ending.DIVERGED)).all())
        tried.append(_Start(sizes * support, x[ending == Ending.REGULAR], complete))
        if complete:
            break
    return max(tried, key=lambda start: (len(start.roots), start.complete))


def _follow(
    exponents: np.ndarray,
    start: _Start,
    targets: np.ndarray,
    executor: Any,
    attempts: Sequence[tuple[float, float]] = _ATTEMPTS,
    fallback: _Start | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Track every path to every target. A target with a failed path is tried again, more slowly."""
    x = np.zeros((len(targets), *start.roots.shape), complex)
    ending = np.full(x.shape[:2], int(Ending.FAILED))
    for angle, contraction in attempts:
        again = np.flatnonzero((ending == Ending.FAILED).any(axis=1))
        if not len(again):
            break
        ends = _track(exponents, start, targets[again], angle, contraction, executor)
        x[again], ending[again] = _classify(ends)
        start = fallback or start
    return x, ending


def _track(
    exponents: np.ndarray,
    start: _Start,
    targets: np.ndarray,
    angle: float,
    contraction: float,
    executor: Any,
) -> Point:
    used, degree = len(exponents), int(exponents.max())
    padding = ((0, _bucket(used, 72) - used), (0, 0))
    targets = np.pad(_aligned(targets, start.coefficients), ((0, 0), *padding))
    room, parts = max(1, _TABLE_BYTES // targets[0].nbytes), []
    for table in np.split(targets, range(room, len(targets), room)):
        tracker = Tracker(
            np.pad(exponents, padding),
            np.pad(start.coefficients, padding),
            np.pad(table, ((0, room - len(table)), (0, 0), (0, 0))),
            passes=np.array(-(-used // UNROLLED), np.int32),
            degree=np.array(degree, np.int32),
            gamma=np.array(np.exp(1j * angle)),
            contraction=np.array(contraction),
            most_degree=_bucket(degree + 1, 16) - 1,
        )
        lane, path = np.divmod(np.arange(len(table) * len(start.roots)), len(start.roots))
        parts.append(
            run_batch(tracker, (lane, start.roots[path]), executor=executor, progress=False)
        )
    paths = np.arange(len(targets) * len(start.roots)).reshape(len(targets), -1)
    return take(join(parts), paths)


def _bucket(size: int, least: int) -> int:
    """One of a few sizes, so that few programs are compiled."""
    return least if size <= least else _bucket(size, 4 * least)


def _classify(ends: Point) -> tuple[np.ndarray, np.ndarray]:
    """Near its end a path goes as a power of t, which is negative if the path diverges."""
    x, drift = ends.x, ends.t[..., None] * ends.velocity
    growing = (drift / x).real < -0.02
    near_end = ends.t <= _NEAR_END
    far = abs(x) > np.where(near_end, 1, 1e5)[..., None]
    diverged = np.any((growing & far) | (abs(x) > INFINITE / 2), axis=2) & (ends.t > 0)
    regular = (ends.t == 0) & (ends.noise <= _REGULAR_NOISE)
    repeated = _repeated(x, ends.noise, regular)
    jumped = repeated & (ends.noise < 1e-10)  # Any noisier, and the root may be double.
    ending = np.select(
        [jumped, regular & ~repeated, diverged, near_end],
        [Ending.FAILED, Ending.REGULAR, Ending.DIVERGED, Ending.SINGULAR],
        Ending.FAILED,
    )
    for lane in np.flatnonzero((ending == Ending.SINGULAR).sum(axis=1) > 1):
        paths = np.flatnonzero(ending[lane] == Ending.SINGULAR)
        x[lane, paths] = _centres(x[lane, paths], drift[lane, paths])
    return x, ending


def _repeated(x: np.ndarray, noise: np.ndarray, regular: np.ndarray) -> np.ndarray:
    """Which paths share a simple root with another. Sorting brings equal roots together."""
    direction = np.exp(1j * (1 + np.arange(x.shape[2]))) / np.sqrt(2 + np.arange(x.shape[2]))
    order = np.argsort(np.where(regular, np.einsum("lpi,i->lp", x, direction).real, np.inf), axis=1)
    lanes = np.arange(len(x))[:, None]
    x, reach = (
        np.where(regular[..., None], x, np.nan)[lanes, order],
        1e-10 + 50 * noise[lanes, order],
    )
    same = np.all(abs(np.diff(x, axis=1)) < reach[:, 1:, None] * (abs(x[:, 1:]) + 0.1), axis=2)
    repeated = np.zeros(regular.shape, bool)
    repeated[lanes, order[:, 1:]] = same
    repeated[lanes, order[:, :-1]] |= same
    return repeated


def _centres(x: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Paths to one multiple root stop on a ring around it, and their mean is far more exact."""
    reach = 8 * abs(drift).max(axis=1) + 1e-9 * (abs(x).max(axis=1) + 0.1)
    centres, left = x.copy(), np.ones(len(x), bool)
    while left.any():
        ring = [int(left.argmax())]
        left[ring] = False
        for member in ring:
            near = left & (abs(x - x[member]).max(axis=1) <= np.minimum(reach, reach[member]))
            ring += np.flatnonzero(near).tolist()
            left &= ~near
        centres[ring] = x[ring].mean(axis=0)
    return centres
