"""The verb `gsf`: generalized sensitivity functions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._arrays import array_module
from ..._config import own_settings
from ..._errors import InputError
from ..._fit.result import Fit
from ..._keywords import renamed
from ..._linalg.svd import truncated_svd_with_basis
from ..._problem.columns import NoiseModels
from ..._problem.known_noise import Sigma
from ..._problem.problem import Problem
from ..._result import Result
from ..._simulate.results import Sensitivities, require_single
from .weighted import MeasurementLabels, weighted_sensitivities

if TYPE_CHECKING:
    import pandas as pd


class GeneralizedSensitivities(Result):
    """How much of the information about each parameter lies in the measurements up to each time.

    Each function ends at 1, and may leave [0, 1] on the way where parameters are correlated. That
    of a parameter which is not determined is NaN. The result passes through JAX transforms.
    `plot(by="output", parameters=None)` draws the functions of some or all parameters, with the
    shares of each output or, for `by="experiment"`, of each experiment.

    Attributes:
        times: The times of the sensitivities, or the distinct times of a problem.
        values: The functions, by time and parameter.
        by_output: Each output's share of `values`, by time, output and parameter.
        by_experiment: Each experiment's share of `values`, by time, experiment and parameter.
        parameters: The names of the parameters.
        outputs: The outputs that are measured.
        experiments: The labels of the experiments.
    """

    times: Float[np.ndarray, " times"]
    values: Float[np.ndarray, "times parameters"]
    by_output: Float[np.ndarray, "times outputs parameters"]
    by_experiment: Float[np.ndarray, "times experiments parameters"]
    parameters: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    experiments: tuple[str, ...] = eqx.field(static=True)

    def windows(self, share: float = 0.8) -> "pd.DataFrame":
        """Find the spans of time that carry each parameter's information.

        Args:
            share: The windows hold the times at which a parameter's function moves most, until
                these make up this share of all its movement.

        Returns:
            A row for each window, with each parameter's most informative first. Its `output` is
            the one that contributes most within the window.
        """
        import pandas as pd

        require_single(self.times)
        if not 0 < share <= 1:
            raise InputError(f"share must lie above 0 and at most at 1; got {share!r}.")
        times, rows = np.unique(np.asarray(self.times), return_index=True)
        steps, records = np.diff(np.asarray(self.by_output)[rows], axis=0, prepend=0), []
        for name, own in zip(self.parameters, np.moveaxis(steps, -1, 0)):
            if np.isfinite(own).all():
                moves = np.abs(own.sum(axis=1))
                for run in _largest_runs(moves, share):
                    output = self.outputs[np.argmax(np.abs(own[run]).sum(axis=0))]
                    weight = moves[run].sum() / moves.sum()
                    records.append((name, times[run[0]], times[run[-1]], weight, output))
        return pd.DataFrame(
            records, columns=pd.Index(["parameter", "start", "end", "share", "output"])
        )

    def to_frame(self) -> "pd.DataFrame":
        """A column for each parameter, indexed by time."""
        import pandas as pd

        require_single(self.times)
        index = pd.Index(np.asarray(self.times), name="time")
        return pd.DataFrame(np.asarray(self.values), index, pd.Index(self.parameters))


@own_settings
@renamed(sens="source")
def gsf(
    source: Sensitivities | Problem | Fit,
    *,
    sigma: Sigma | None = None,
    noise: NoiseModels | None = None,
    outputs: str | Sequence[str] | None = None,
) -> GeneralizedSensitivities:
    """Compute the generalized sensitivity functions, which show when the information arrives.

    At time t they are the diagonal of F⁻¹ F(t), where F(t) is the Fisher information of the
    measurements up to t, and F is that of all. Given sensitivities, it works under `jit` and `vmap`.

    Args:
        source: The result of `sensitivities`, a `Problem` at its model's values, or a `Fit`.
        sigma: The standard deviation of the noise, as for `fisher`.
        noise: Any noise model with its level, or a dict of them by output, in place of `sigma`.
        outputs: The outputs that are measured. By default all are.

    Returns:
        One function of time for each parameter, and its shares by output and by experiment.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     slope: float = 2.0
        ...     def observe(self, t):
        ...         return {"y": self.slope * t}
        >>> found = jx.gsf(jx.sensitivities(Line(), [1, 2, 3]), sigma=0.5)
        >>> found.values[:, 0].round(3).tolist()
        [0.071, 0.357, 1.0]
    """
    weighted, labels = weighted_sensitivities(source, sigma, noise, outputs)
    svd, basis = truncated_svd_with_basis(weighted.matrix, weighted.resolution, weighted.floors)
    # For a root A, the diagonal of F⁻¹ F(t) sums the entries of pinv(A)ᵀ * A over the rows up to t.
    products = (basis @ svd.inverse_root) * weighted.matrix
    shares = products.reshape(weighted.root.shape).sum(axis=1)
    known = array_module(svd).where(svd.undetermined, np.nan, 1.0)[None, None, :]
    by_output = known * _running_sums(shares, labels, labels.output, len(weighted.outputs))
    by_experiment = known * _running_sums(
        shares, labels, labels.experiment, len(labels.experiments)
    )
    return GeneralizedSensitivities(
        times=labels.times,
        values=by_output.sum(axis=1),
        by_output=by_output,
        by_experiment=by_experiment,
        parameters=weighted.parameters,
        outputs=weighted.outputs,
        experiments=labels.experiments,
    )


def _running_sums(
    shares: np.ndarray, labels: MeasurementLabels, groups: np.ndarray, count: int
) -> np.ndarray:
    """The sum of the measurements' shares up to each time, for each of `count` groups."""
    xp, sums = array_module(shares, labels.time), []
    for group in range(count):
        own = np.flatnonzero(groups == group)
        order = xp.asarray(own)[xp.argsort(labels.time[own])]
        totals = xp.cumsum(xp.pad(xp.asarray(shares)[order], ((1, 0), (0, 0))), axis=0)
        sums.append(totals[xp.searchsorted(xp.asarray(labels.time)[order], labels.times, "right")])
    return xp.stack(sums, axis=1)


def _largest_runs(moves: np.ndarray, share: float) -> list[np.ndarray]:
    """Runs of consecutive positions that hold the largest moves."""
    order = np.argsort(-moves, kind="stable")
    # The margin keeps a share of 1 within reach of the rounded sum.
    count = np.searchsorted(np.cumsum(moves[order]), share * moves.sum() * (1 - 1e-12)) + 1
    chosen = np.sort(order[:count])
    runs = np.split(chosen, np.flatnonzero(np.diff(chosen) > 1) + 1)
    return sorted(runs, key=lambda run: -moves[run].sum())
