"""The verb `select_subsets`."""

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import is_traced
from ..._errors import InputError, listing, require_count
from ..._inference.spectrum import decompose
from ..._keywords import renamed
from ..._model.names import chosen_names
from ..information.rows import Rows, Source, rows_of
from .search import Search

if TYPE_CHECKING:
    from .table import Subsets

_LISTED_IN_FULL = 20_000
_KEPT_BY_EXHAUSTIVE, _KEPT_BY_GREEDY = 1000, 10
_NUMBERS_IN_A_BLOCK = 500_000


@renamed(sens="source")
def select_subsets(
    source: Source,
    *,
    sigma: Any = None,
    always: str | Iterable[str] | None = (),
    sizes: int | Iterable[int] | None = None,
    noise: Any = None,
    outputs: str | Iterable[str] | None = None,
    keep: int | None = None,
    max_subsets: int = 10_000_000,
) -> "Subsets":
    """Rank subsets of the parameters by how well they can be estimated with the others held fixed.

    Returns a DataFrame, best first. `score` is the length of the vector of standard errors over
    values, and `condition_number` is that of the sensitivities over sigma, in the parameters' own
    units. Both are infinite where `rank` is below `size`. A cell of `parameters` can be passed as
    `estimate=`.

    Args:
        source, sigma, noise, outputs: As for `fisher`. One sigma is ordinary least squares, and
            `sigma=0.1 * sens.predictions` is generalized least squares.
        always: Parameters that every subset holds.
        sizes: How many parameters a subset has, those of `always` included. By default, any number.
        keep: How many of the best to list for each size. By default all if there are at most 20,000
            subsets, else 1,000, and 10 from a greedy search.
        max_subsets: Beyond this many subsets the search is greedy, and may miss the best. The
            report and `attrs["search"]` say which it was.
    """
    from .table import COLUMNS, Subsets

    rows = rows_of(source, sigma, noise, outputs)
    if is_traced(rows.root):
        raise InputError("select_subsets makes a table, so it cannot run under a JAX transform.")
    total = len(rows.parameters)
    fixed = sorted(chosen_names("parameter", () if always is None else always, rows.parameters))
    wanted = _sizes(sizes, len(fixed), total)
    count = sum(math.comb(total - len(fixed), size - len(fixed)) for size in wanted)
    exhaustive = count <= require_count("max_subsets", max_subsets)
    if keep is None:
        keep = count if count <= _LISTED_IN_FULL else _KEPT_BY_EXHAUSTIVE
        keep = keep if exhaustive else _KEPT_BY_GREEDY

    # Any subset of the triangle's columns has the singular values of that of the matrix.
    triangle: Any = np.linalg.qr(rows.matrix, mode="r")
    order = np.array([*fixed, *(index for index in range(total) if index not in fixed)])
    errors = (
        rows.resolution * np.maximum(np.linalg.norm(triangle, axis=0), rows.floors) * rows.sizes
    )
    search = Search(
        (triangle * rows.sizes)[:, order],
        errors[order],
        len(fixed),
        wanted,
        require_count("keep", keep),
    )
    found = search.exhaustive() if exhaustive else search.greedy()
    records = [r for own in found.values() for r in _examined(rows, triangle, np.sort(order[own]))]
    table = Subsets(sorted(records, key=lambda record: record[-1]), columns=list(COLUMNS))  # pyright: ignore
    table.attrs = {
        "search": "exhaustive" if exhaustive else "greedy",
        "count": count,
        "noise": rows.noise,
        "warnings": (*rows.warnings, *_warnings(rows)),
    }
    return table


def _sizes(sizes: Any, fixed: int, total: int) -> list[int]:
    least = max(fixed, 1)
    if sizes is None:
        return list(range(least, total + 1))
    given = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    wanted = sorted({require_count("Each of sizes", size) for size in given})
    if not wanted or wanted[0] < least or wanted[-1] > total:
        raise InputError(
            f"sizes must lie between {least} and {total}, since they count the {fixed} parameters "
            f"of `always` too and there are {total} in all; got {wanted}."
        )
    return wanted


def _examined(rows: Rows, triangle: np.ndarray, subsets: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """The table's row for each subset of one size, from its own SVD."""
    size, names = subsets.shape[1], np.array(rows.parameters, dtype=object)
    step = max(1, _NUMBERS_IN_A_BLOCK // (size * len(triangle)))
    for block in np.split(subsets, range(step, len(subsets), step)):
        matrices = triangle.T[block].mT
        spectrum = decompose(matrices, rows.resolution, rows.floors[block])
        scores = np.linalg.norm(spectrum.half / rows.sizes[block][:, None, :], axis=(1, 2))
        # The least singular value comes from the inverse, which is accurate in any units.
        conditions = np.prod(
            [np.linalg.norm(m, 2, axis=(1, 2)) for m in (matrices, spectrum.half)], 0
        )
        numbers = np.where(spectrum.rank == size, [conditions, scores], np.inf).tolist()
        for members, rank, *pair in zip(names[block].tolist(), spectrum.rank.tolist(), *numbers):
            yield tuple(members), size, rank, *pair


def _warnings(rows: Rows) -> Iterator[str]:
    if zero := [name for name, value in zip(rows.parameters, rows.values) if value == 0]:
        yield f"The value of {listing(zero)} is zero, so the score takes the error itself."
