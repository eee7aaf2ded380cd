"""Finds the subsets of a matrix's columns with the least trace((AᵀA)⁻¹), for each size.

No subset is factorised from scratch. Each holds the other columns of [A; I] with the top part made
orthogonal to its own, by modified Gram-Schmidt. Adding a column then raises the trace by the
squared length of its bottom part over that of its top, so all extensions of a subset cost one pass.
SciPy has no such search: its pivoted QR finds one subset of each size, and not the best.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

# These bound the memory in use, at 4 MB for a block and 32 MB for the greedy search's beam.
_NUMBERS_IN_A_BLOCK = 500_000
_NUMBERS_IN_A_BEAM = 4_000_000
_WIDEST_BEAM = 500


class SubsetBlock(NamedTuple):
    """Some subsets. Each array has a leading axis of them."""

    members: np.ndarray
    """Whether each column is in the subset."""
    traces: np.ndarray
    columns: np.ndarray
    """The last few of the columns: those that may still be added."""

    def take(self, rows: np.ndarray | slice, skip: int = 0) -> "SubsetBlock":
        return SubsetBlock(self.members[rows], self.traces[rows], self.columns[rows, skip:])

    @property
    def offset(self) -> int:
        """The number of the first of `columns`."""
        return self.members.shape[1] - self.columns.shape[1]

    def members_with(self, rows: np.ndarray, added: np.ndarray) -> np.ndarray:
        """The members of these subsets, each with one more of `columns`."""
        members = self.members[rows]
        members[np.arange(rows.size), self.offset + added] = True
        return members


class SubsetSearch:
    """Keeps the `keep` best subsets of each of `sizes`. All hold the first `fixed` columns.

    A column that is left shorter than its entry of `errors` depends on the subset's own.
    """

    def __init__(
        self, matrix: np.ndarray, errors: np.ndarray, fixed: int, sizes: Collection[int], keep: int
    ):
        self._count, self._height = matrix.shape[1], matrix.shape[0]
        self._errors, self._keep, self._sizes = errors, keep, sorted(sizes)
        nothing = np.zeros((0, self._count), dtype=bool), np.zeros(0)
        self._best = dict.fromkeys(self._sizes, nothing)
        columns = np.hstack([matrix.T, np.eye(self._count)])
        start = SubsetBlock(np.zeros((1, self._count), dtype=bool), np.zeros(1), columns[None])
        for _ in range(fixed):
            start = self._extended(start, np.zeros(1, dtype=int), skip=1)
        self._start, self._fixed = start, fixed
        self.beam_width = int(np.clip(_NUMBERS_IN_A_BEAM // start.columns.size, 1, _WIDEST_BEAM))
        self._offer(fixed, start.members, start.traces)

    def exhaustive(self) -> dict[int, np.ndarray]:
        """Score every subset, depth first, so that memory does not grow with their number."""
        self._offer_extensions(self._start)
        pending = [self._start]
        while pending:
            block = pending.pop()
            while block.columns.shape[1] > 1 and len(block.traces):
                if block.columns.size > _NUMBERS_IN_A_BLOCK and len(block.traces) > 1:
                    half = len(block.traces) // 2
                    pending.append(block.take(slice(half, None)))
                    block = block.take(slice(half))
                else:
                    block = self._past_next_column(block)
        return self._found()

    def greedy(self) -> dict[int, np.ndarray]:
        """A beam search: add one column to each of the best subsets of the size before."""
        beam, width = self._start, self.beam_width
        for size in range(self._fixed + 1, self._sizes[-1] + 1):
            rows, added = np.nonzero(~beam.members[:, beam.offset :])
            order = np.argsort(self._extension_traces(beam)[rows, added], kind="stable")
            # A subset is reached from at most `size` others.
            rows, added = rows[order[: width * size]], added[order[: width * size]]
            members = np.packbits(beam.members_with(rows, added), axis=1)
            firsts = np.unique(members, axis=0, return_index=True)[1]
            distinct = np.sort(firsts)[:width]
            beam = self._extended(beam.take(rows[distinct]), added[distinct], skip=0)
            self._offer(size, beam.members, beam.traces)
        return self._found()

    def _past_next_column(self, block: SubsetBlock) -> SubsetBlock:
        """The subsets with the next column and without it, as far as they lead to a wanted size.

        Their extensions by one column are scored already, so only those by two or more count.
        """
        sizes, left = block.members.sum(axis=1), block.columns.shape[1] - 1
        parents = block.take(self._can_reach(sizes + 2, sizes + 1 + left))
        grown = self._extended(parents, np.zeros(len(parents.traces), dtype=int), skip=1)
        self._offer_extensions(grown)
        both = (block.take(self._can_reach(sizes + 2, sizes + left), skip=1), grown)
        return SubsetBlock(*map(np.concatenate, zip(*both)))

    def _can_reach(self, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._sizes, least) < np.searchsorted(self._sizes, most, "right")

    def _extension_traces(self, block: SubsetBlock) -> np.ndarray:
        """The trace of each subset with each column added. It is infinite for a dependent one."""
        top, bottom = np.split(block.columns, [self._height], axis=-1)
        lengths = np.einsum("bcr,bcr->bc", top, top)
        independent = lengths > self._errors[block.offset :] ** 2
        rises = np.einsum("bcr,bcr->bc", bottom, bottom) / np.where(independent, lengths, 1)
        return block.traces[:, None] + np.where(independent, rises, np.inf)

    def _extended(self, block: SubsetBlock, added: np.ndarray, skip: int) -> SubsetBlock:
        """One step of Gram-Schmidt for each subset. The first `skip` columns are then dropped."""
        rows = np.arange(added.size)
        pivot, others = block.columns[rows, added], block.columns[:, skip:]
        top, bottom = np.split(pivot, [self._height], axis=-1)
        lengths = np.sum(top**2, axis=1)
        independent = lengths > self._errors[block.offset + added] ** 2
        inverse = independent / np.where(independent, lengths, 1)
        shares = np.einsum("bcr,br->bc", others[..., : self._height], top) * inverse[:, None]
        members = block.members_with(rows, added)
        rises = np.where(independent, np.sum(bottom**2, axis=1) * inverse, np.inf)
        return SubsetBlock(
            members, block.traces + rises, others - shares[..., None] * pivot[:, None]
        )

    def _offer_extensions(self, block: SubsetBlock) -> None:
        traces, sizes = self._extension_traces(block), block.members.sum(axis=1) + 1
        for size in set(sizes.tolist()) & set(self._best):
            kept, own = self._best[size][1], np.flatnonzero(sizes == size)
            wanted = traces[own] < kept[-1] if kept.size == self._keep else traces[own] >= 0
            rows, added = np.nonzero(wanted)
            self._offer(size, block.members_with(own[rows], added), traces[own[rows], added])

    def _offer(self, size: int, members: np.ndarray, traces: np.ndarray) -> None:
        """Merge these subsets into the best of their size."""
        if size in self._best and traces.size:
            members, traces = map(np.concatenate, zip(self._best[size], (members, traces)))
            order = np.argsort(traces, kind="stable")[: self._keep]
            self._best[size] = members[order], traces[order]

    def _found(self) -> dict[int, np.ndarray]:
        """For each size, a row of column numbers for each subset."""
        return {s: np.nonzero(members)[1].reshape(-1, s) for s, (members, _) in self._best.items()}
