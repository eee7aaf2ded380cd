"""The verb `select_subsets`."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import is_traced
from ..._config import own_settings
from ..._errors import InputError, listing, require_count
from ..._fit.result import Fit
from ..._keywords import renamed
from ..._linalg.svd import truncated_svd
from ..._model.names import chosen_names
from ..._problem.columns import NoiseModels
from ..._problem.known_noise import Sigma
from ..._problem.problem import Problem
from ..._simulate.results import Sensitivities
from ..information.source import CONSTRAINTS_IGNORED
from ..information.weighted import WeightedSensitivities, weighted_sensitivities
from .search import SubsetSearch

if TYPE_CHECKING:
    from .table import Subsets

# Each subset that is listed costs an SVD of its own, where the search only updates a trace.
_LISTED_IN_FULL = 20_000
_KEPT_BY_EXHAUSTIVE, _KEPT_BY_GREEDY = 1000, 10
_NUMBERS_IN_A_BLOCK = 500_000


@own_settings
@renamed(sens="source")
def select_subsets(
    source: Sensitivities | Problem | Fit,
    *,
    sigma: Sigma | None = None,
    always: str | Iterable[str] | None = (),
    sizes: int | Iterable[int] | None = None,
    noise: NoiseModels | None = None,
    outputs: str | Sequence[str] | None = None,
    keep: int | None = None,
    max_subsets: int = 10_000_000,
) -> "Subsets":
    """Rank subsets of the parameters by how well they can be estimated with the others held fixed.

    Adding a parameter never lowers the score, so compare subsets of one size.

    Args:
        source: The result of `sensitivities`, a `Problem` at its model's values, or a `Fit`.
        sigma: The standard deviation of the noise, as for `fisher`. One number is ordinary least
            squares, and `0.1 * source.predictions` is generalized least squares.
        always: Parameters that every subset holds.
        sizes: How many parameters a subset has, those of `always` included. By default any number.
        noise: Any noise model with its level, or a dict of them by output, in place of `sigma`.
        outputs: The outputs that are measured. By default all are.
        keep: How many of the best to list for each size. By default all are listed if there are at
            most 20,000 subsets, and otherwise 1,000, or 10 from a greedy search.
        max_subsets: Beyond this many subsets the search is greedy, and may miss the best. The
            report and `attrs["search"]` say which it was.

    Returns:
        A DataFrame with a row for each subset, the best first.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 2.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> table = jx.select_subsets(jx.sensitivities(Line(), [-1, 0, 1]), sigma=0.5)
        >>> table["parameters"].tolist(), table["score"].round(3).tolist()
        ([('b',), ('a',), ('a', 'b')], [0.177, 0.289, 0.339])
    """
    from .table import COLUMNS, Subsets

    weighted, _ = weighted_sensitivities(source, sigma, noise, outputs)
    if is_traced(weighted.root):
        raise InputError("select_subsets makes a table, so it cannot run under a JAX transform.")
    names, total = weighted.parameters, len(weighted.parameters)
    fixed = sorted(chosen_names("parameter", () if always is None else always, names))
    wanted = _sizes(sizes, len(fixed), total)
    count = sum(math.comb(total - len(fixed), size - len(fixed)) for size in wanted)
    exhaustive = count <= require_count("max_subsets", max_subsets)
    default = count if count <= _LISTED_IN_FULL else _KEPT_BY_EXHAUSTIVE
    default = default if exhaustive else _KEPT_BY_GREEDY
    kept = default if keep is None else require_count("keep", keep)

    # Any subset of the triangle's columns has the singular values of that of the matrix.
    triangle = np.asarray(np.linalg.qr(weighted.matrix, mode="r"))
    order = np.array([*fixed, *(index for index in range(total) if index not in fixed)])
    lengths = np.maximum(np.linalg.norm(triangle, axis=0), weighted.floors)
    relative, errors = triangle * weighted.sizes, weighted.resolution * lengths * weighted.sizes
    search = SubsetSearch(relative[:, order], errors[order], len(fixed), wanted, kept)
    records = []
    for subsets in (search.exhaustive() if exhaustive else search.greedy()).values():
        records += _records(weighted, triangle, np.sort(order[subsets]))

    warnings = list(weighted.warnings)
    if weighted.normals is not None:
        warnings.append(CONSTRAINTS_IGNORED)
    if zero := [name for name, value in zip(names, weighted.values) if value == 0]:
        warnings.append(
            f"The value of {listing(zero)} is zero, so the score takes the error itself."
        )
    if not exhaustive and keep is not None and keep > search.beam_width:
        warnings.append(f"A greedy search lists at most {search.beam_width} subsets of each size.")
    table = Subsets(sorted(records, key=lambda record: record[-1]), columns=np.array(COLUMNS))
    table.attrs = {
        "search": "exhaustive" if exhaustive else "greedy",
        "count": count,
        "noise": weighted.noise,
        "warnings": tuple(warnings),
    }
    return table


def _sizes(sizes: int | Iterable[int] | None, fixed: int, total: int) -> list[int]:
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


def _records(
    weighted: WeightedSensitivities, triangle: np.ndarray, subsets: np.ndarray
) -> Iterator[tuple[tuple[str, ...], int, int, float, float]]:
    """The table's row for each subset of one size, from its own SVD."""
    size, names = subsets.shape[1], np.array(weighted.parameters, dtype=object)
    step = max(1, _NUMBERS_IN_A_BLOCK // (size * len(triangle)))
    for block in np.split(subsets, range(step, len(subsets), step)):
        matrices = triangle.T[block].mT
        svd = truncated_svd(matrices, weighted.resolution, weighted.floors[block])
        scores = np.linalg.norm(svd.inverse_root / weighted.sizes[block][:, None, :], axis=(1, 2))
        # The least singular value comes from the inverse, which is accurate in any units.
        largest = np.linalg.norm(matrices, 2, axis=(1, 2))
        conditions = largest * np.linalg.norm(svd.inverse_root, 2, axis=(1, 2))
        numbers = np.where(svd.rank == size, [conditions, scores], np.inf).tolist()
        for members, rank, condition, score in zip(
            names[block].tolist(), svd.rank.tolist(), *numbers
        ):
            yield tuple(members), size, rank, condition, score
