"""Solves the blocks in turn, joins their roots, and checks those against the unused data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .blocks import BlockSolver, Found, Method, Tally
from .equations import Equation, build_equations
from .evaluation import Program
from .expressions import Graph
from .homotopy import Ending
from .intervals import EPS, Interval
from .lanes import in_groups, join, rows_by_lane, take
from .result import EXACT, MOST_SPARE, Block, Solutions
from .setup import Setup
from .square import Subsystem, split, square_system

_RIVAL = 100
"""A root that misses the unused data by this many times more than another is rejected."""
_MOST_SOLUTIONS = 100_000


class _Candidates(NamedTuple):
    """Parameter sets, filled in block by block. Every lane always has one."""

    lane: np.ndarray
    x: np.ndarray
    error: np.ndarray
    verified: np.ndarray
    rooted: np.ndarray
    """Whether it has been a root of every block. If not, it is only good as a start."""
    fitting: np.ndarray
    squares: np.ndarray
    """The sum of its squared misses of the unused data."""


def solve_together(setup: Setup, method: Method, max_misfit: float) -> list[Solutions]:
    equations = build_equations(setup)
    square = square_system(setup, equations)
    used = set(map(id, square))
    unused = [e for e in equations if e.residual.unknowns and id(e) not in used]
    count, checks = len(setup.values), len(unused)
    yes, x = np.ones(count, bool), setup.values.clip(setup.lower, setup.upper)
    candidates = _Candidates(np.arange(count), x, np.zeros_like(x), yes, yes, yes, np.zeros(count))
    solved, blocks = set(), []
    for subsystem in split(square, in_stages=method.tolerance is not None):
        candidates, summaries = _extend(candidates, subsystem, setup, method)
        blocks.append(summaries)
        solved.update(subsystem.unknowns)
        if due := [e for e in unused if e.residual.unknowns <= solved]:
            unused = [e for e in unused if not e.residual.unknowns <= solved]
            candidates = _check(candidates, due, max_misfit if method.polish else None)
        candidates = _trimmed(candidates)
    contradicted = _contradicted(equations, count)
    return _results(setup, candidates, checks, list(zip(*blocks)), contradicted, method.polish)


def _extend(
    candidates: _Candidates, subsystem: Subsystem, setup: Setup, method: Method
) -> tuple[_Candidates, list[Block]]:
    """Solve a block once for each set of values that earlier blocks give it."""
    own, count = subsystem.unknowns, len(setup.values)
    needed = frozenset().union(*(e.residual.unknowns for e in subsystem.equations))
    given = sorted(needed - set(own))
    able = np.flatnonzero(candidates.rooted | (not given))
    keys = np.c_[candidates.lane[able], candidates.x[able][:, given]]
    keys, case_of = np.unique(keys, axis=0, return_inverse=True)
    lanes = keys[:, 0].astype(int)
    found = _solve_cases(subsystem, setup, method, lanes, dict(zip(given, keys[:, 1:].T)))

    case = np.full(len(candidates.lane), len(keys))
    case[able] = case_of.ravel()
    counts = np.bincount(found.roots.lane, minlength=len(keys) + 1)
    copies = counts[case].clip(min=1)
    parent = np.repeat(np.arange(len(case)), copies)
    extended, rooted = take(candidates, parent), counts[case[parent]] > 0
    turn = np.arange(len(parent)) - (np.cumsum(copies) - copies)[parent]
    place = ((np.cumsum(counts) - counts)[case[parent]] + turn)[rooted]
    root = np.argsort(found.roots.lane, kind="stable")[place]
    cells = np.flatnonzero(rooted)[:, None], own
    extended.x[cells] = found.roots.x[root]
    extended.error[cells] = found.roots.error[root]
    extended.verified[rooted] &= found.verified[root]
    extended = extended._replace(rooted=extended.rooted & rooted, fitting=extended.fitting & rooted)
    return extended, _summaries(subsystem, setup.shape.names, found, lanes, count)


def _solve_cases(
    subsystem: Subsystem,
    setup: Setup,
    method: Method,
    lanes: np.ndarray,
    given: dict[int, np.ndarray],
) -> Found:
    own, residuals = subsystem.unknowns, [e.residual for e in subsystem.equations]
    names = [setup.shape.names[index] for index in own]
    scales = np.stack([e.scale for e in subsystem.equations], axis=1)
    bounds = Interval(setup.lower[:, own], setup.upper[:, own])

    def solve(cases: np.ndarray) -> Found:
        graph, rows = Graph(), lanes[cases]
        unknowns = {index: graph.unknown(place) for place, index in enumerate(own)}
        unknowns |= {index: graph.constant(values[cases]) for index, values in given.items()}
        program = Program(graph.copy(residuals, rows, unknowns), len(own))
        return BlockSolver(names, program, scales[rows], bounds[rows], method).solve()

    groups = in_groups(solve, len(lanes)) if len(lanes) else [(lanes, Found.nothing(len(own)))]
    return Found(
        join([found.roots._replace(lane=cases[found.roots.lane]) for cases, found in groups]),
        np.concatenate([found.verified for _, found in groups]),
        join([found.paths._replace(lane=cases[found.paths.lane]) for cases, found in groups]),
        take(
            join([found.tally for _, found in groups]),
            np.argsort(np.concatenate([cases for cases, _ in groups])),
        ),
    )


def _summaries(
    subsystem: Subsystem, names: Sequence[str], found: Found, lanes: np.ndarray, count: int
) -> list[Block]:
    totals = Tally(*(np.zeros((count, *column.shape[1:]), int) for column in found.tally))
    for total, column in zip(totals, found.tally):
        (np.maximum if total is totals.degree else np.add).at(total, lanes, column)
    finite = take(found.paths, found.paths.ending <= Ending.SINGULAR)
    parameters = tuple(names[index] for index in subsystem.unknowns)
    labels = tuple(equation.label for equation in subsystem.equations)
    per_lane = zip(
        rows_by_lane(lanes[finite.lane], count),
        rows_by_lane(lanes[found.roots.lane], count),
        (np.bincount(lanes, minlength=count) > 0).tolist(),
        *(column.tolist() for column in totals),
    )
    return [
        Block(
            parameters,
            labels,
            finite.x[ends],
            found.roots.x[real],
            degree,
            boxes,
            *endings,
            left_boxes=left,
            isolated=not curves,
            searched=searched,
        )
        for ends, real, searched, endings, boxes, degree, left, curves in per_lane
    ]


def _check(candidates: _Candidates, due: Sequence[Equation], limit: float | None) -> _Candidates:
    """Add the misses of the equations `due`, less what the error of a root can explain."""
    lane, x = candidates.lane, candidates.x
    program = Program([equation.residual for equation in due], x.shape[1])
    residuals, jacobian = program.linearise(x, lane)
    explained = np.einsum("rij,rj->ri", abs(jacobian), candidates.error + 64 * EPS * abs(x))
    explained += program.rounding(x, lane)
    misses = (abs(residuals) - np.nan_to_num(explained, posinf=0)).clip(min=0)
    misses /= np.stack([equation.scale for equation in due], axis=1)[lane]
    squares = np.where(np.isnan(misses), np.inf, misses**2).sum(axis=1)
    fitting = candidates.fitting
    if limit is not None:
        misfit, best = np.sqrt(squares / len(due)), np.full(lane.max() + 1, np.inf)
        np.minimum.at(best, lane[fitting], misfit[fitting])
        fitting = fitting & (misfit <= np.minimum(limit, np.maximum(_RIVAL * best[lane], EXACT)))
    return candidates._replace(fitting=fitting, squares=candidates.squares + squares)


def _trimmed(candidates: _Candidates) -> _Candidates:
    """Best first, and with only so many of those that do not fit."""
    misses = np.where(candidates.squares < EXACT**2, 0, candidates.squares)
    keys = [*candidates.x.T[::-1], misses, ~candidates.rooted, ~candidates.fitting, candidates.lane]
    candidates = take(candidates, np.lexsort(keys))
    lane = candidates.lane
    fitting = np.bincount(lane, candidates.fitting)
    if fitting.max() > _MOST_SOLUTIONS:
        raise InputError(
            f"The roots of the blocks combine into more than {_MOST_SOLUTIONS:,} parameter sets. "
            "Narrow the bounds, for example to one sign of a parameter that is squared."
        )
    return take(
        candidates, np.arange(len(lane)) - np.searchsorted(lane, lane) < fitting[lane] + MOST_SPARE
    )


def _contradicted(equations: Sequence[Equation], count: int) -> list[tuple[str, ...]]:
    labels: list[tuple[str, ...]] = [()] * count
    for equation in equations:
        if equation.residual.is_constant:
            for lane in np.flatnonzero(~(abs(equation.residual.datum) <= EXACT * equation.scale)):
                labels[lane] += (equation.label,)
    return labels


def _results(
    setup: Setup,
    candidates: _Candidates,
    checks: int,
    blocks: list[tuple[Block, ...]],
    contradicted: list[tuple[str, ...]],
    polished: bool,
) -> list[Solutions]:
    names = setup.shape.names
    points = [dict(zip(names, x)) for x in candidates.x.tolist()]
    misfits = np.sqrt(candidates.squares / (checks or np.nan)).tolist()
    verified, rooted, fitting = (
        a.tolist() for a in (candidates.verified, candidates.rooted, candidates.fitting)
    )
    results = []
    for lane, rows in enumerate(rows_by_lane(candidates.lane, len(blocks))):
        rows = rows.tolist()
        kept = [row for row in rows if fitting[row]]
        results.append(
            Solutions._of(
                solutions=[points[row] for row in kept],
                verified=tuple(verified[row] for row in kept),
                misfits=tuple(misfits[row] for row in kept),
                rejected=[points[row] for row in rows if rooted[row] and not fitting[row]],
                starts=[dict(points[row]) for row in rows],
                bounds=dict(
                    zip(names, zip(setup.lower[lane].tolist(), setup.upper[lane].tolist()))
                ),
                blocks=blocks[lane],
                polished=polished,
                contradicted=contradicted[lane],
            )
        )
    return results
