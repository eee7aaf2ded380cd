"""What `solve_all` returns."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from .._result import Result
from .._stored import stored_as

if TYPE_CHECKING:
    import pandas as pd

EXACT = 1e-8
"""The largest misfit that counts as rounding."""
MOST_REJECTED = 32
"""How many points that do not fit are kept."""


@stored_as("Block")
@dataclasses.dataclass(frozen=True)
class BlockSummary:
    """A square system that was solved on its own, and what became of its homotopy paths.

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
        """The number of homotopy paths."""
        return self.regular + self.singular + self.diverged + self.failed

    @property
    def complete(self) -> bool:
        """Whether every path, and every part of the bounds, is accounted for."""
        return self.isolated and not self.failed and not self.left_boxes


class Solutions(Result):
    """Every parameter set within the bounds that fits the data, as `solve_all` returns it.

    `plot()` takes no arguments, and shows where each root lies between its parameters' bounds.

    Attributes:
        solutions: A dict of parameter values for each solution. If the data are noisy, the best
            is first.
        verified: For each solution, whether an interval test proved that it is a simple root of
            the exact equations.
        misfits: For each solution, the root mean square error on the data that were not used to
            find it, relative to the mean size of each output. It is NaN if all data were used.
        rejected: Roots within the bounds that the other data contradict; at most the best 32.
        starts: Points for `jx.fit(problem, starts=...)`. There is always one, even with no root.
        bounds: The bounds of each parameter.
        blocks: The systems that were solved, and what became of their paths.
        polished: Whether roots were polished on the exact equations and checked against the data.
        contradicted: Measured values that differ from the model whatever the parameters.

    Example:
        >>> import jaxest as jx
        >>> class Growth(jx.Map):
        ...     states = ("x",)
        ...     a: float = 1.0
        ...     y0: tuple = (1.0,)
        ...
        ...     def step(self, n, y):
        ...         return self.a * y
        >>> data = jx.Data([0, 1, 2], {"x": [1.0, 3.0, 9.0]})
        >>> result = jx.solve_all(jx.Problem(Growth(), data, estimate=["a"]))
        >>> round(result.solutions[0]["a"], 6), result.verified, result.exact
        (3.0, (True,), True)
    """

    solutions: list[dict[str, float]]
    verified: tuple[bool, ...]
    misfits: tuple[float, ...]
    rejected: list[dict[str, float]]
    starts: list[dict[str, float]]
    bounds: dict[str, tuple[float, float]]
    blocks: tuple[BlockSummary, ...]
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
        """Tabulate the solutions.

        Returns:
            A row for each solution, with its parameters, `misfit` and `verified`.
        """
        import pandas as pd

        values = pd.DataFrame(self.solutions, columns=pd.Index(list(self.bounds)), dtype=float)
        checks = {
            "misfit": np.array(self.misfits, float),
            "verified": np.array(self.verified, bool),
        }
        return pd.concat([values, pd.DataFrame(checks)], axis=1).rename_axis("solution")
