"""What `solve_all` returns."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from .._result import Result

if TYPE_CHECKING:
    import pandas as pd

EXACT = 1e-8
"""The largest misfit that counts as rounding."""
MOST_SPARE = 32
"""How many points that do not fit are kept."""


@dataclasses.dataclass(frozen=True)
class Block:
    """A square system that was solved on its own.

    Attributes:
        parameters: Its unknowns.
        equations: The measured values that it was made from, as `output(step)`.
        roots: The finite ends of its paths, unpolished: complex, with a column for each parameter.
        admissible: Its real roots within the bounds, before any check against other data.
        degree: The highest degree of a Taylor polynomial; 0 if it needed none.
        boxes: The number of pieces of the bounds in which roots were sought.
        regular: The number of paths that ended at a simple root.
        singular: Those that ended at a multiple or ill-conditioned root, or on a curve of roots.
        diverged: Those that went to infinity.
        failed: Those that are not accounted for.
        left_boxes: The number of boxes that were left when the splitting gave up.
        isolated: False if a curve of roots was met within the bounds.
        searched: False if it needed the roots of an earlier block, which had none.
    """

    parameters: tuple[str, ...]
    equations: tuple[str, ...]
    roots: np.ndarray
    admissible: np.ndarray
    degree: int
    boxes: int
    regular: int
    singular: int
    diverged: int
    failed: int
    left_boxes: int
    isolated: bool
    searched: bool

    @property
    def paths(self) -> int:
        return self.regular + self.singular + self.diverged + self.failed

    @property
    def complete(self) -> bool:
        return self.isolated and not self.failed and not self.left_boxes


class Solutions(Result):
    """Every parameter set within the bounds that fits the data.

    Attributes:
        solutions: A dict of parameter values for each. If the data are noisy, the best is first.
        verified: For each, whether an interval test proved it a simple root of the exact equations.
        misfits: For each, the root mean square miss of the data that were not used to find it, as
            a share of their size. NaN if all data were used.
        rejected: Roots within the bounds that the other data contradict; at most the best 32.
        starts: Points for `jx.fit(problem, starts=...)`. There is always one, even with no root.
        bounds: The bounds of each parameter.
        blocks: The systems that were solved, and what became of their paths.
        polished: Whether roots were polished on the exact equations and checked against the data.
        contradicted: Measured values that differ from the model whatever the parameters.
    """

    solutions: list[dict[str, float]]
    verified: tuple[bool, ...]
    misfits: tuple[float, ...]
    rejected: list[dict[str, float]]
    starts: list[dict[str, float]]
    bounds: dict[str, tuple[float, float]]
    blocks: tuple[Block, ...]
    polished: bool
    contradicted: tuple[str, ...]

    @property
    def complete(self) -> bool:
        """Whether every path, and every part of the bounds, is accounted for."""
        return all(block.complete for block in self.blocks)

    @property
    def exact(self) -> bool:
        """Whether there are solutions, and they reproduce all the data to rounding."""
        solved = self.polished or not any(block.degree for block in self.blocks)
        missed = any(misfit > EXACT for misfit in self.misfits) or bool(self.contradicted)
        return bool(self.solutions) and solved and not missed

    def to_frame(self) -> "pd.DataFrame":
        """A row for each solution: its parameters, `misfit` and `verified`."""
        import pandas as pd

        values = pd.DataFrame(self.solutions, columns=pd.Index(list(self.bounds)), dtype=float)
        checks = {
            "misfit": np.array(self.misfits, float),
            "verified": np.array(self.verified, bool),
        }
        return pd.concat([values, pd.DataFrame(checks)], axis=1).rename_axis("solution")
