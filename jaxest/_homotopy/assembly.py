"""Solves the blocks in turn, joins their roots, and checks those against the unused data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import rows_of
from .._errors import InputError
from .._linalg.stacks import multiply_each
from .._result import from_fields
from .blocks import BlockRoots, BlockSolver, HomotopyOptions
from .boxes import UNSEARCHED
from .continuation import PathStatus
from .equations import Equation, build_equations
from .evaluation import ExpressionSystem
from .expressions import ExpressionGraph
from .groups import ProblemGroup
from .intervals import EPS, Interval
from .lanes import in_groups, join, rows_by_lane
from .result import EXACT, MOST_REJECTED, BlockSummary, Solutions
from .square import Subsystem, split, square_system

_MISFIT_RATIO = 100
"""A root that misses the unused data by this many times more than another is rejected."""
_MOST_SOLUTIONS = 100_000
"""The roots of independent blocks multiply, and could fill the memory."""


class _Candidates(NamedTuple):
    """Parameter sets, filled in block by block. Every lane always has one."""

    lane: np.ndarray
    x: np.ndarray
    error: np.ndarray
    verified: np.ndarray
    is_root: np.ndarray
    """Whether it has been a root of every block. If not, it is only good as a start."""
    fitting: np.ndarray
    """Whether it is a root that the unused data have not ruled out."""
    squares: np.ndarray
    """The sum of its squared misses of the unused data."""


def solve_together(group: ProblemGroup, options: HomotopyOptions) -> list[Solutions]:
    """The result for each lane of the group."""
    equations = build_equations(group)
    square = square_system(group, equations)
    used = set(map(id, square))
    unused = [e for e in equations if e.residual.unknowns and id(e) not in used]
    count, checks = len(group.values), len(unused)
    yes, x = np.ones(count, bool), group.values.clip(group.lower, group.upper)
    candidates = _Candidates(np.arange(count), x, np.zeros_like(x), yes, yes, yes, np.zeros(count))
    solved, blocks = set(), []
    for subsystem in split(square, in_stages=options.tolerance is not None):
        candidates, summaries = _extend(candidates, subsystem, group, options)
        blocks.append(summaries)
        solved.update(subsystem.unknowns)
        if due := [e for e in unused if e.residual.unknowns <= solved]:
            unused = [e for e in unused if not e.residual.unknowns <= solved]
            candidates = _check(candidates, due, options.max_misfit if options.polish else None)
        candidates = _trimmed(candidates)
    contradicted = _contradicted(equations, count)
    return _results(group, candidates, checks, list(zip(*blocks)), contradicted, options.polish)


def _extend(
    candidates: _Candidates, subsystem: Subsystem, group: ProblemGroup, options: HomotopyOptions
) -> tuple[_Candidates, list[BlockSummary]]:
    """Solve a block once for each case: a lane, with a set of values from earlier blocks."""
    own, count = subsystem.unknowns, len(group.values)
    needed = frozenset().union(*(e.residual.unknowns for e in subsystem.equations))
    given = sorted(needed - set(own))
    solvable = np.flatnonzero(candidates.is_root | (not given))
    keys = np.c_[candidates.lane[solvable], candidates.x[solvable][:, given]]
    keys, case_of = np.unique(keys, axis=0, return_inverse=True)
    lanes = keys[:, 0].astype(int)
    found = _solve_cases(subsystem, group, options, lanes, dict(zip(given, keys[:, 1:].T)))

    # Each candidate is copied once for each root of its case, or kept as it is if there is none.
    case = np.full(len(candidates.lane), len(keys))
    case[solvable] = case_of.ravel()
    counts = np.bincount(found.roots.lane, minlength=len(keys) + 1)
    copies = counts[case].clip(min=1)
    parent = np.repeat(np.arange(len(case)), copies)
    extended, is_root = rows_of(candidates, parent), counts[case[parent]] > 0
    turn = np.arange(len(parent)) - (np.cumsum(copies) - copies)[parent]
    place = ((np.cumsum(counts) - counts)[case[parent]] + turn)[is_root]
    root = np.argsort(found.roots.lane, kind="stable")[place]
    cells = np.flatnonzero(is_root)[:, None], own
    extended.x[cells] = found.roots.x[root]
    extended.error[cells] = found.roots.error[root]
    extended.verified[is_root] &= found.verified[root]
    extended.is_root[~is_root] = False
    extended.fitting[~is_root] = False
    return extended, _summaries(subsystem, group.shape.names, found, lanes, count)


def _solve_cases(
    subsystem: Subsystem,
    group: ProblemGroup,
    options: HomotopyOptions,
    lanes: np.ndarray,
    given: dict[int, np.ndarray],
) -> BlockRoots:
    own, residuals = subsystem.unknowns, [e.residual for e in subsystem.equations]
    names = [group.shape.names[index] for index in own]
    scales = np.stack([e.scale for e in subsystem.equations], axis=1)
    bounds = Interval(group.lower[:, own], group.upper[:, own])

    def solve(cases: np.ndarray) -> BlockRoots:
        graph, rows = ExpressionGraph(), lanes[cases]
        unknowns = {index: graph.unknown(place) for place, index in enumerate(own)}
        unknowns |= {index: graph.constant(values[cases]) for index, values in given.items()}
        system = ExpressionSystem(graph.copy(residuals, rows, unknowns), len(own))
        return BlockSolver(names, system, scales[rows], bounds[rows], options).solve()

    parts = [BlockRoots.empty(len(own))]
    if len(lanes):
        parts += [found.renumbered(cases) for cases, found in in_groups(solve, len(lanes))]
    return join(parts)


def _summaries(
    subsystem: Subsystem, names: Sequence[str], found: BlockRoots, lanes: np.ndarray, count: int
) -> list[BlockSummary]:
    """What was done for each of `count` problems. `lanes` gives the problem of each case."""
    roots, _, on_curve, paths, boxes = found.renumbered(lanes)

    def counts(lanes: np.ndarray) -> list[int]:
        return np.bincount(lanes, minlength=count).tolist()

    def by_lane(lanes: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        return [x[rows] for rows in rows_by_lane(lanes, count)]

    degree = np.zeros(count, int)
    np.maximum.at(degree, boxes.lane, boxes.degree)
    parameters = tuple(names[index] for index in subsystem.unknowns)
    labels = tuple(equation.label for equation in subsystem.equations)
    fields = zip(  # In the order of those of BlockSummary.
        by_lane(paths.lane[paths.at_root], paths.x[paths.at_root]),
        by_lane(roots.lane, roots.x),
        degree.tolist(),
        counts(boxes.lane),
        *(counts(paths.lane[paths.status == status]) for status in PathStatus),
        counts(boxes.lane[boxes.degree == UNSEARCHED]),
        [curves == 0 for curves in counts(roots.lane[on_curve])],
        [cases > 0 for cases in counts(lanes)],
    )
    return [BlockSummary(parameters, labels, *row) for row in fields]


def _check(candidates: _Candidates, due: Sequence[Equation], limit: float | None) -> _Candidates:
    """Add the misses of the equations `due`, less what the error of a root can explain."""
    lane, x = candidates.lane, candidates.x
    system = ExpressionSystem([equation.residual for equation in due], x.shape[1])
    residuals, jacobian = system.linearise(x, lane)
    explained = multiply_each(abs(jacobian), candidates.error + 64 * EPS * abs(x))
    explained += system.rounding(x, lane)
    misses = (abs(residuals) - np.nan_to_num(explained, posinf=0)).clip(min=0)
    misses /= np.stack([equation.scale for equation in due], axis=1)[lane]
    squares = np.where(np.isnan(misses), np.inf, misses**2).sum(axis=1)
    fitting = candidates.fitting
    if limit is not None:
        misfit, best = np.sqrt(squares / len(due)), np.full(lane.max() + 1, np.inf)
        np.minimum.at(best, lane[fitting], misfit[fitting])
        allowed = np.minimum(limit, np.maximum(_MISFIT_RATIO * best[lane], EXACT))
        fitting = fitting & (misfit <= allowed)
    return candidates._replace(fitting=fitting, squares=candidates.squares + squares)


def _trimmed(candidates: _Candidates) -> _Candidates:
    """Best first, and with only so many of those that do not fit."""
    misses = np.where(candidates.squares < EXACT**2, 0, candidates.squares)
    quality = [misses, ~candidates.is_root, ~candidates.fitting]  # The last key counts most.
    candidates = rows_of(candidates, np.lexsort([*candidates.x.T[::-1], *quality, candidates.lane]))
    lane = candidates.lane
    fitting = np.bincount(lane, candidates.fitting)
    if fitting.max() > _MOST_SOLUTIONS:
        raise InputError(
            f"The roots of the blocks combine into more than {_MOST_SOLUTIONS:,} parameter sets. "
            "Narrow the bounds, for example to one sign of a parameter that is squared."
        )
    rank = np.arange(len(lane)) - np.searchsorted(lane, lane)
    return rows_of(candidates, rank < fitting[lane] + MOST_REJECTED)


def _contradicted(equations: Sequence[Equation], count: int) -> list[tuple[str, ...]]:
    """For each lane, the equations that hold no unknown and are false."""
    labels: list[tuple[str, ...]] = [()] * count
    for equation in equations:
        if equation.residual.is_constant:
            for lane in np.flatnonzero(~(abs(equation.residual.datum) <= EXACT * equation.scale)):
                labels[lane] += (equation.label,)
    return labels


def _results(
    group: ProblemGroup,
    candidates: _Candidates,
    checks: int,
    blocks: list[tuple[BlockSummary, ...]],
    contradicted: list[tuple[str, ...]],
    polished: bool,
) -> list[Solutions]:
    names = group.shape.names
    points = [dict(zip(names, x)) for x in candidates.x.tolist()]
    misfits = np.sqrt(candidates.squares / (checks or np.nan)).tolist()
    verified, fitting = candidates.verified.tolist(), candidates.fitting.tolist()
    rejected = (candidates.is_root & ~candidates.fitting).tolist()
    results = []
    for lane, rows in enumerate(rows_by_lane(candidates.lane, len(blocks))):
        rows = rows.tolist()
        kept = [row for row in rows if fitting[row]]
        bounds = zip(group.lower[lane].tolist(), group.upper[lane].tolist())
        fields = dict(
            solutions=[points[row] for row in kept],
            verified=tuple(verified[row] for row in kept),
            misfits=tuple(misfits[row] for row in kept),
            rejected=[points[row] for row in rows if rejected[row]],
            starts=[dict(points[row]) for row in rows],
            bounds=dict(zip(names, bounds)),
            blocks=blocks[lane],
            polished=polished,
            contradicted=contradicted[lane],
        )
        results.append(from_fields(Solutions, fields))
    return results
