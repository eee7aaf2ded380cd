"""The results of `cross_validate` and `interactions`."""

from typing import TYPE_CHECKING

import numpy as np

from ..._result import Result

if TYPE_CHECKING:
    import pandas as pd


class CrossValidation(Result):
    """How well each choice of weights predicts values that the fit did not see."""

    weights: dict[str, np.ndarray]
    """The values tried of each weight: "equation" for λ, and "penalty" or "penalty[i]"."""
    scores: np.ndarray
    """The negative log-likelihood per held-out value, with an axis for each weight. Estimated
    noise levels take their best values for those predictions. Infinite if a fold failed."""
    standard_errors: np.ndarray
    """Of each score's excess over the best, from its scatter between the folds."""
    rms_residuals: np.ndarray
    """On the noise model's scale."""
    relative_errors: np.ndarray
    """The mean of |predicted - observed| / |observed| over held-out values that are not zero."""
    failures: np.ndarray
    """How many folds gave no prediction."""
    unconverged: np.ndarray
    folds: int
    by: str
    method: str
    warnings: tuple[str, ...]
    _held_out: dict[str, np.ndarray]

    @property
    def best(self) -> dict[str, float]:
        """The weights with the lowest score."""
        return {name: float(own[at]) for (name, own), at in zip(self.weights.items(), self._best)}

    @property
    def score(self) -> float:
        return float(self.scores[self._best])

    @property
    def relative_error(self) -> float:
        """At the best weights."""
        return float(self.relative_errors[self._best])

    @property
    def held_out(self) -> "pd.DataFrame":
        """Each held-out value with its fold and its prediction, at the best weights."""
        import pandas as pd

        return pd.DataFrame(self._held_out)

    @property
    def _best(self) -> tuple[int, ...]:
        return best_index(self.scores, self.failures)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each choice of weights, best first."""
        import pandas as pd

        columns = dict(zip(self.weights, np.meshgrid(*self.weights.values(), indexing="ij"))) | {
            "score": self.scores,
            "standard_error": self.standard_errors,
            "rms_residual": self.rms_residuals,
            "relative_error": self.relative_errors,
            "failures": self.failures,
        }
        frame = pd.DataFrame({name: np.ravel(column) for name, column in columns.items()})
        return frame.sort_values(["score", "failures"], kind="stable", ignore_index=True)


def best_index(scores: np.ndarray, failures: np.ndarray) -> tuple[int, ...]:
    first = np.lexsort((failures.ravel(), scores.ravel()))[0]
    return tuple(map(int, np.unravel_index(first, scores.shape)))


class Interactions(Result):
    """A fitted array, and which of its entries are not zero."""

    name: str
    matrix: np.ndarray
    estimated: np.ndarray
    """Which entries were estimated, and not held fixed."""
    threshold: float
    rows: tuple[str, ...]
    columns: tuple[str, ...]

    @property
    def pattern(self) -> np.ndarray:
        """True for an estimate beyond the threshold, or a fixed entry other than zero."""
        return np.abs(self.matrix) > np.where(self.estimated, self.threshold, 0)

    def to_frame(self) -> "pd.DataFrame":
        """The matrix, with zeros outside the pattern."""
        import pandas as pd

        kept = np.atleast_2d(np.where(self.pattern, self.matrix, 0))
        return pd.DataFrame(kept, index=pd.Index(self.rows), columns=pd.Index(self.columns))
