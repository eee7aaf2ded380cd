"""The results of `cross_validate` and `interactions`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..._errors import unknown_name
from ..._result import Result
from ..._stored import stored_as

if TYPE_CHECKING:
    import pandas as pd


class ByWeight(np.ndarray):
    """An array with an axis for each weight, which the name of a weight can index too."""

    cuts: Mapping[str, tuple[int | slice, ...]] = {}
    """For each name, the index along its axis with the other weights at their best."""

    def __getitem__(
        self, key: str | int | slice | tuple[int | slice, ...] | np.ndarray
    ) -> np.ndarray:
        if isinstance(key, str) and key not in self.cuts:
            raise KeyError(str(unknown_name("weight", key, self.cuts)))
        return np.asarray(self)[self.cuts[key] if isinstance(key, str) else key]

    def __array_wrap__(
        self, array: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> np.ndarray:
        """Arithmetic gives plain arrays and numbers."""
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


@stored_as(_standard_errors="standard_errors")
class CrossValidation(Result):
    """How well each choice of weights predicts values that the fit did not see.

    The arrays have an axis for each weight. `plot()` draws the score over up to two weights, or
    the held-out predictions if there was no choice.

    Attributes:
        weights: The values tried of each weight: "equation" for that of continuous shooting, and
            "penalty" or `"penalty[i]"`.
        scores: The negative log-likelihood per held-out value, with estimated noise levels at their
            best values for those predictions. It is infinite if a fold failed.
        rms_residuals: The root mean square of the held-out residuals, on the noise model's scale.
        relative_errors: The mean of |predicted - observed| / |observed| over the held-out values
            that are not zero.
        failures: How many folds gave no prediction.
        unconverged: How many folds had a fit that did not converge.
        folds: The number of folds.
        by: What was held out together.
        method: The name of the method.
        warnings: What deserves doubt, in whole sentences.
    """

    weights: dict[str, np.ndarray]
    scores: np.ndarray
    _standard_errors: np.ndarray
    rms_residuals: np.ndarray
    relative_errors: np.ndarray
    failures: np.ndarray
    unconverged: np.ndarray
    folds: int
    by: str
    method: str
    warnings: tuple[str, ...]
    _held_out: dict[str, np.ndarray]

    @property
    def standard_errors(self) -> ByWeight:
        """The error of each score's excess over the best, from its scatter between the folds.

        `standard_errors["penalty"]` has those along one weight, with the others at their best.
        """
        errors, best = self._standard_errors.view(ByWeight), self._best
        errors.cuts = {
            name: (*best[:axis], slice(None), *best[axis + 1 :])
            for axis, name in enumerate(self.weights)
        }
        return errors

    @property
    def best(self) -> dict[str, float]:
        """The weights with the lowest score."""
        return {name: float(own[at]) for (name, own), at in zip(self.weights.items(), self._best)}

    @property
    def score(self) -> float:
        """The score of the best weights."""
        return float(self.scores[self._best])

    @property
    def relative_error(self) -> float:
        """The relative error at the best weights."""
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
        """Return a table with one row for each choice of weights, best first."""
        import pandas as pd

        columns = dict(zip(self.weights, np.meshgrid(*self.weights.values(), indexing="ij"))) | {
            "score": self.scores,
            "standard_error": self._standard_errors,
            "rms_residual": self.rms_residuals,
            "relative_error": self.relative_errors,
            "failures": self.failures,
        }
        frame = pd.DataFrame({name: np.ravel(column) for name, column in columns.items()})
        return frame.sort_values(["score", "failures"], kind="stable", ignore_index=True)


def best_index(scores: np.ndarray, failures: np.ndarray) -> tuple[int, ...]:
    """Where the score is lowest. Among infinite ones, where the fewest folds failed."""
    first = np.lexsort((failures.ravel(), scores.ravel()))[0]
    return tuple(map(int, np.unravel_index(first, scores.shape)))


class Interactions(Result):
    """A fitted array, and which of its entries are not zero. `plot()` draws it as a heat map.

    Attributes:
        name: The name of the model's field.
        matrix: Its fitted values.
        estimated: Which entries were estimated, and not held fixed.
        threshold: The size up to which an estimate counts as zero.
        rows: The labels of the rows, which are the states' names if there are as many.
        columns: The labels of the columns.
    """

    name: str
    matrix: np.ndarray
    estimated: np.ndarray
    threshold: float
    rows: tuple[str, ...]
    columns: tuple[str, ...]

    @property
    def pattern(self) -> np.ndarray:
        """True for an estimate beyond the threshold, or a fixed entry other than zero."""
        return np.abs(self.matrix) > np.where(self.estimated, self.threshold, 0)

    def to_frame(self) -> "pd.DataFrame":
        """Return the matrix as a table, with zeros outside the pattern."""
        import pandas as pd

        kept = np.atleast_2d(np.where(self.pattern, self.matrix, 0))
        return pd.DataFrame(kept, index=pd.Index(self.rows), columns=pd.Index(self.columns))
