"""The report of `solve_all`."""

import math

from ..._errors import listing
from ..._homotopy.result import EXACT, MOST_REJECTED, Solutions
from .document import Alert, Heading, Report, Table, report_of
from .wording import counted

_MOST_COLUMNS = 6


@report_of(Solutions)
def describe(result: Solutions) -> Report:
    count = len(result.solutions)
    title = f"{counted(count, 'solution') if count else 'No solution'} within the bounds"
    yield Heading(title if result.complete else f"{title} (search incomplete)")
    if count:
        yield _values(result)
    yield from _remarks(result)
    yield _blocks(result)
    yield from _gaps(result)


def _values(result: Solutions) -> Table:
    shown = result.solutions[:_MOST_COLUMNS]
    rows = [[name, *(s[name] for s in shown), *ends] for name, ends in result.bounds.items()]
    rows.append(["(misfit)", *result.misfits[:_MOST_COLUMNS], "", ""])
    rows.append(["(verified)", *result.verified[:_MOST_COLUMNS], "", ""])
    header = ["parameter", *(f"solution {index}" for index in range(len(shown))), "lower", "upper"]
    cut = len(result.solutions) > len(shown)
    caption = f"The first {len(shown)}; `to_frame()` has them all." if cut else ""
    return Table(header, rows, caption, most=len(rows))


def _remarks(result: Solutions) -> Report:
    approximate = not result.polished and any(block.degree for block in result.blocks)
    if result.exact and all(map(math.isnan, result.misfits)):
        yield "All the data were needed to find the roots; none are left for a check."
    elif result.exact:
        yield "The data that were not used to find the roots agree with them."
    elif result.solutions and approximate:
        yield "These are roots of the Taylor polynomials, neither polished nor checked."
    elif result.solutions and max(result.misfits) > EXACT:
        yield Alert(
            f"The unused data are missed by up to {max(result.misfits):.2g} of their size, so "
            "these are not exact fits. For noisy data, go on with "
            "`jx.fit(problem, starts=result.starts)`."
        )
    if result.rejected:
        least = "at least " if len(result.rejected) >= MOST_REJECTED else ""
        roots = counted(len(result.rejected), "root")
        yield f"The unused data rule out {least}{roots} in the bounds."
    rootless = [block for block in result.blocks if block.searched and not len(block.admissible)]
    if empty := [name for block in rootless for name in block.parameters]:
        yield f"No real root was found within the bounds of {listing(empty)}."
    if not result.solutions:
        yield (
            "The bounds may be too narrow, or the model wrong. If the data are noisy, use "
            "`jx.fit(problem, starts=result.starts)`."
        )
    if result.polished and not all(result.verified):
        yield (
            "A solution that is not verified solves its equations to rounding, but is a multiple "
            "or ill-conditioned root, and has fewer correct digits."
        )
    if result.contradicted:
        names = listing(result.contradicted)
        yield Alert(
            f"Given the measured states, no estimated parameter acts on {names}, "
            "where the model differs from the data. Unless that is noise, check its initial state "
            "and fixed values."
        )


def _blocks(result: Solutions) -> Table:
    header = ["block", "degree", "boxes", "paths", "regular", "singular", "diverged", "failed"]
    rows = []
    for block in result.blocks:
        names = listing(block.parameters, most=4).replace("'", "")
        counts = [getattr(block, column) for column in header[2:]]
        rows.append([names, block.degree or None, *counts])
    return Table(header, rows)


def _gaps(result: Solutions) -> Report:
    for block in result.blocks:
        names = listing(block.parameters)
        if not block.isolated:
            text = f"The data leave a curve of values of {names}; only some points of it are found."
            yield Alert(text)
        if block.failed:
            paths = counted(block.failed, "path")
            yield Alert(f"For {names}, {paths} failed, so roots may be missing.")
        if block.left_boxes:
            yield Alert(
                f"Part of the bounds of {names} was left unsearched, since it took too many "
                "boxes. Narrow the bounds, or keep them clear of singular points."
            )
    if result.complete:
        yield "Every path is accounted for."
