"""All isolated roots of square polynomial systems of one shape, by homotopy continuation.

A random system with the same monomials is solved once, from the total-degree system
`x_i^d_i = 1`, and kept. It has at least as many isolated roots as any system of that shape, and
each of those lies at the end of a path from one of its roots (Morgan and Sommese, 1989).
"""

import enum
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import rows_of
from .._batch import Batch
from .._linalg.stacks import solve_minimum_norm
from .elimination import eliminate
from .lanes import join
from .polynomials import Polynomial, balance
from .tracker import INFINITE, UNROLLED, PathPoint, PathTracker

_ATTEMPTS = ((0.7, 0.03), (-1.9, 0.004), (1.3, 0.0005))
"""The angle of gamma and the tracker's contraction, for the first try and each retry."""
_NEAR_END = 1e-7
"""A path that stops below this t has not failed: it diverges, or nears a singular root."""
_REGULAR_NOISE = 1e-8
"""A root that rounding can move by more, which is half its digits, counts as singular."""
_FEW_TARGETS = 3
"""For more targets than this, one of them is solved first and the others start from it."""
_MOST_START_SYSTEMS = 256
"""The solved start systems are forgotten beyond this many, which bounds the memory."""
_TABLE_BYTES = 600_000
"""The size of the table of targets. It is fixed, so that their number compiles nothing anew."""


class PathStatus(enum.IntEnum):
    REGULAR = 0
    SINGULAR = 1
    """At a multiple root, on a curve of roots, or at one too ill-conditioned to tell."""
    DIVERGED = 2
    FAILED = 3
    """Stopped short of its end, or jumped to another path."""


class PathEnds(NamedTuple):
    """Where each path ended."""

    lane: np.ndarray
    x: np.ndarray
    status: np.ndarray
    unit: np.ndarray
    """A typical size of each unknown, judging by the coefficients."""

    @property
    def at_root(self) -> np.ndarray:
        return self.status <= PathStatus.SINGULAR


class TooManyPaths(Exception):
    """The total degree of a system, `count`, is above the limit."""

    def __init__(self, count: int):
        self.count = count


class _StartSystem(NamedTuple):
    coefficients: np.ndarray
    roots: np.ndarray
    complete: bool
    """Whether all its isolated roots were found."""


_start_systems: dict[tuple[bytes, bytes, tuple[int, ...]], _StartSystem] = {}


def find_roots(system: Sequence[Polynomial], most_paths: int, batch: Batch) -> PathEnds:
    """Solve `n` equations in `n` unknowns, for every lane."""
    finite = np.all([np.isfinite(p.coefficients).all(axis=0) for p in system], axis=0)
    system = [Polynomial(p.exponents, np.where(finite[None], p.coefficients, 1)) for p in system]
    system, units = balance(system)
    reduced, substitutions = eliminate(system)
    free = [i for i in range(len(system)) if i not in {s.index for s in substitutions}]
    reduced = [Polynomial(p.exponents[:, free], p.coefficients) for p in reduced]
    paths = _solve_reduced(reduced, len(units), most_paths, batch)
    x, unit = np.zeros((len(paths.lane), len(system)), complex), units[paths.lane]
    x[:, free] = paths.x
    for substitution in reversed(substitutions):
        x[:, substitution.index] = substitution.value(x, paths.lane)
    escaped = ~np.isfinite(x).all(axis=1) & (paths.status != PathStatus.FAILED)
    status = np.where(escaped, PathStatus.DIVERGED, paths.status)
    status = np.where(finite[paths.lane], status, PathStatus.FAILED)
    return PathEnds(paths.lane, x * unit, status, unit)


def _solve_reduced(system: list[Polynomial], lanes: int, most_paths: int, batch: Batch) -> PathEnds:
    if not system:
        nothing = np.zeros((lanes, 0))
        return PathEnds(np.arange(lanes), nothing, np.full(lanes, PathStatus.REGULAR), nothing)
    degrees = tuple(max(p.degree, 1) for p in system)
    if math.prod(degrees) > most_paths:
        raise TooManyPaths(math.prod(degrees))
    system, units = balance(system)
    exponents, targets = _tabulate(system, degrees)
    if max(degrees) == 1:
        (x, status), doubtful = _solve_linear(exponents, targets), np.zeros(0, int)
    else:
        x, status, sure = _solve_nonlinear(exponents, targets, degrees, batch)
        # Where an equation vanishes no root is isolated, so the paths do not show them all.
        doubtful = np.flatnonzero((abs(targets).max(axis=1).min(axis=1) == 0) | (not sure))
    lane = np.r_[np.repeat(np.arange(lanes), status.shape[1]), doubtful]
    x = np.r_[x.reshape(-1, len(system)), np.full((len(doubtful), len(system)), np.nan)]
    status = np.r_[status.ravel(), np.full(len(doubtful), PathStatus.FAILED)]
    return PathEnds(lane, x * units[lane], status, units[lane])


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
    x, unique, consistent = solve_minimum_norm(targets.swapaxes(1, 2) @ exponents, -targets[:, 0])
    degenerate = np.where(consistent, PathStatus.SINGULAR, PathStatus.DIVERGED)
    return x[:, None] + 0j, np.where(unique, PathStatus.REGULAR, degenerate)[:, None]


def _solve_nonlinear(
    exponents: np.ndarray, targets: np.ndarray, degrees: tuple[int, ...], batch: Batch
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The ends and their status by lane and path, and whether the start system had all its roots."""
    support = abs(targets).max(axis=0) > 0
    support[0] = True  # With constant terms, the random system has only simple roots.
    shape = exponents.tobytes(), support.tobytes(), degrees
    minor = Batch.minor(batch.executor)  # Processes with different data have the same start system.
    start = _start_systems.get(shape) or _random_system(exponents, support, degrees, minor)
    if len(_start_systems) >= _MOST_START_SYSTEMS:
        _start_systems.clear()
    _start_systems[shape] = start
    nearer = start
    if len(targets) > _FEW_TARGETS:
        nearer = _solved_target(exponents, start, targets, batch)
    x, status = _follow(exponents, nearer, targets, batch, fallback=start)
    return x, status, start.complete


def _solved_target(
    exponents: np.ndarray, start: _StartSystem, targets: np.ndarray, batch: Batch
) -> _StartSystem:
    """A typical target, solved. If it has all its roots it is as good a start, and far nearer."""
    aligned = _aligned(targets, targets[0])
    typical = targets[abs(aligned - aligned.mean(axis=0)).sum(axis=(1, 2)).argmin()]
    x, status = _follow(exponents, start, typical[None], batch)
    has_all_roots = np.all(status == PathStatus.REGULAR)
    return _StartSystem(typical, x[0], start.complete) if has_all_roots else start


def _aligned(targets: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Each equation with the sign that is nearer to the start's."""
    return targets * np.where((targets * start).sum(axis=1, keepdims=True) < 0, -1, 1)


def _random_system(
    exponents: np.ndarray, support: np.ndarray, degrees: tuple[int, ...], batch: Batch
) -> _StartSystem:
    """A system with random coefficients where `support` is true, and its roots."""
    leading = np.all(exponents[:, None] == np.diag(degrees)[None], axis=2)
    simple = leading - (exponents.sum(axis=1, keepdims=True) == 0) * 1.0
    circles = [np.exp(2j * np.pi * np.arange(degree) / degree) for degree in degrees]
    total_degree = _StartSystem(simple, np.array(list(itertools.product(*circles))), True)
    tried = []
    for seed in range(3):
        random = np.random.default_rng(seed)
        sizes = random.uniform(0.3, 1, support.shape) * random.choice([-1, 1], support.shape)
        x, status = _follow(exponents, total_degree, (sizes * support)[None], batch, _ATTEMPTS[1:])
        complete = bool(np.isin(status, (PathStatus.REGULAR, PathStatus.DIVERGED)).all())
        tried.append(_StartSystem(sizes * support, x[status == PathStatus.REGULAR], complete))
        if complete:
            break
    return max(tried, key=lambda start: (len(start.roots), start.complete))


def _follow(
    exponents: np.ndarray,
    start: _StartSystem,
    targets: np.ndarray,
    batch: Batch,
    attempts: Sequence[tuple[float, float]] = _ATTEMPTS,
    fallback: _StartSystem | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Track every path to every target. A target with a failed path is tried again, more slowly."""
    x = np.zeros((len(targets), *start.roots.shape), complex)
    status = np.full(x.shape[:2], int(PathStatus.FAILED))
    for angle, contraction in attempts:
        again = np.flatnonzero((status == PathStatus.FAILED).any(axis=1))
        if not len(again):
            break
        ends = _track(exponents, start, targets[again], angle, contraction, batch)
        x[again], status[again] = _classify(ends)
        start = fallback or start
    return x, status


def _track(
    exponents: np.ndarray,
    start: _StartSystem,
    targets: np.ndarray,
    angle: float,
    contraction: float,
    batch: Batch,
) -> PathPoint[np.ndarray]:
    used, degree = len(exponents), int(exponents.max())
    padding = ((0, _padded_size(used, 72) - used), (0, 0))
    targets = np.pad(_aligned(targets, start.coefficients), ((0, 0), *padding))
    room, parts = max(1, _TABLE_BYTES // targets[0].nbytes), []
    for table in np.split(targets, range(room, len(targets), room)):
        tracker = PathTracker(
            np.pad(exponents, padding),
            np.pad(start.coefficients, padding),
            np.pad(table, ((0, room - len(table)), (0, 0), (0, 0))),
            passes=np.array(-(-used // UNROLLED), np.int32),
            degree=np.array(degree, np.int32),
            gamma=np.array(np.exp(1j * angle)),
            contraction=np.array(contraction),
            most_degree=_padded_size(degree + 1, 16) - 1,
        )
        lane, path = np.divmod(np.arange(len(table) * len(start.roots)), len(start.roots))
        parts.append(batch.run(tracker, (lane, start.roots[path])))
    paths = np.arange(len(targets) * len(start.roots)).reshape(len(targets), -1)
    return rows_of(join(parts), paths)


def _padded_size(size: int, least: int) -> int:
    """One of a few sizes, so that few programs are compiled."""
    return least if size <= least else _padded_size(size, 4 * least)


def _classify(ends: PathPoint[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Near its end a path goes as a power of t, which is negative if the path diverges."""
    x, drift = ends.x, ends.t[..., None] * ends.velocity
    growing = (drift / x).real < -0.02  # That power, for up to 50 paths that diverge together.
    near_end = ends.t <= _NEAR_END
    far = abs(x) > np.where(near_end, 1, 1e5)[..., None]
    diverged = np.any((growing & far) | (abs(x) > INFINITE / 2), axis=2) & (ends.t > 0)
    regular = (ends.t == 0) & (ends.noise <= _REGULAR_NOISE)
    repeated = _repeated(x, ends.noise, regular)
    jumped = repeated & (ends.noise < 1e-10)  # Any noisier, and the root may be double.
    status = np.select(
        [jumped, regular & ~repeated, diverged, near_end],
        [PathStatus.FAILED, PathStatus.REGULAR, PathStatus.DIVERGED, PathStatus.SINGULAR],
        PathStatus.FAILED,
    )
    for lane in np.flatnonzero((status == PathStatus.SINGULAR).sum(axis=1) > 1):
        paths = np.flatnonzero(status[lane] == PathStatus.SINGULAR)
        x[lane, paths] = _centres(x[lane, paths], drift[lane, paths])
    return x, status


def _repeated(x: np.ndarray, noise: np.ndarray, regular: np.ndarray) -> np.ndarray:
    """Which paths share a simple root with another. Sorting brings equal roots together."""
    # The sort is along an irregular direction, on which distinct roots hardly ever coincide.
    direction = np.exp(1j * (1 + np.arange(x.shape[2]))) / np.sqrt(2 + np.arange(x.shape[2]))
    order = np.argsort(np.where(regular, np.einsum("lpi,i->lp", x, direction).real, np.inf), axis=1)
    lanes = np.arange(len(x))[:, None]
    x = np.where(regular[..., None], x, np.nan)[lanes, order]
    radius = 1e-10 + 50 * noise[lanes, order]
    same = np.all(abs(np.diff(x, axis=1)) < radius[:, 1:, None] * (abs(x[:, 1:]) + 0.1), axis=2)
    repeated = np.zeros(regular.shape, bool)
    repeated[lanes, order[:, 1:]] = same
    repeated[lanes, order[:, :-1]] |= same
    return repeated


def _centres(x: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Paths to one multiple root stop on a ring around it, and their mean is far more exact."""
    # With m paths on the ring, its radius is m times the drift, and neighbours are 2π drifts apart.
    radius = 8 * abs(drift).max(axis=1) + 1e-9 * (abs(x).max(axis=1) + 0.1)
    centres, left = x.copy(), np.ones(len(x), bool)
    while left.any():
        ring = [int(left.argmax())]
        left[ring] = False
        for member in ring:
            near = left & (abs(x - x[member]).max(axis=1) <= np.minimum(radius, radius[member]))
            ring += np.flatnonzero(near).tolist()
            left &= ~near
        centres[ring] = x[ring].mean(axis=0)
    return centres
