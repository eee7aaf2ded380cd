"""The report of `solve_all`."""

import math
from collections.abc import Iterator

from ..._errors import listing
from ..._homotopy.result import EXACT, MOST_SPARE, Solutions
from .document import Block, Heading, Paragraph, Table, counted, report_of

_MOST_COLUMNS = 6


@report_of(Solutions)
def describe(result: Solutions) -> Iterator[Block]:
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


def _remarks(result: Solutions) -> Iterator[Paragraph]:
    approximate = not result.polished and any(block.degree for block in result.blocks)
    if result.exact and all(map(math.isnan, result.misfits)):
        yield Paragraph("All the data were needed to find the roots; none are left for a check.")
    elif result.exact:
        yield Paragraph("The data that were not used to find the roots agree with them.")
    elif result.solutions and approximate:
        yield Paragraph("These are roots of the Taylor polynomials, neither polished nor checked.")
    elif result.solutions and max(result.misfits) > EXACT:
        yield Paragraph(
            f"The unused data are missed by up to {max(result.misfits):.2g} of their size, so "
            "these are not exact fits. For noisy data, go on with "
            "`jx.fit(problem, starts=result.starts)`.",
            warning=True,
        )
    if result.rejected:
        least = "at least " * (len(result.rejected) >= MOST_SPARE)
        roots = counted(len(result.rejected), "root")
        yield Paragraph(f"The unused data rule out {least}{roots} in the bounds.")
    if empty := [
        n for b in result.blocks if b.searched and not len(b.admissible) for n in b.parameters
    ]:
        yield Paragraph(f"No real root was found within the bounds of {listing(empty)}.")
    if not result.solutions:
        yield Paragraph(
            "The bounds may be too narrow, or the model wrong. If the data are noisy, use "
            "`jx.fit(problem, starts=result.starts)`."
        )
    if result.polished and not all(result.verified):
        yield Paragraph(
            "A solution that is not verified solves its equations to rounding, but is a multiple "
            "or ill-conditioned root, and has fewer correct digits."
        )
    if result.contradicted:
        yield Paragraph(
            f"Given the measured states, no estimated parameter acts on {listing(result.contradicted)}, "
            "where the model differs from the data. Unless that is noise, check its initial state "
            "and fixed values.",
            warning=True,
        )


def _blocks(result: Solutions) -> Table:
    header = ["block", "degree", "boxes", "paths", "regular", "singular", "diverged", "failed"]
    rows = [
        [
            listing(block.parameters, most=4).replace("'", ""),
            block.degree or None,
            *(getattr(block, column) for column in header[2:]),
        ]
        for block in result.blocks
    ]
    return Table(header, rows)


def _gaps(result: Solutions) -> Iterator[Paragraph]:
    for block in result.blocks:
        names = listing(block.parameters)
        if not block.isolated:
            text = f"The data leave a curve of values of {names}; only some points of it are found."
            yield Paragraph(text, warning=True)
        if block.failed:
            text = f"For {names}, {counted(block.failed, 'path')} failed, so roots may be missing."
            yield Paragraph(text, warning=True)
        if block.left_boxes:
            yield Paragraph(
                f"Part of the bounds of {names} was left unsearched, since it took too many "
                "boxes. Narrow the bounds, or keep them clear of singular points.",
                warning=True,
            )
    if result.complete:
        yield Paragraph("Every path is accounted for.")
