"""The verb `gsf`: generalized sensitivity functions."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ..._arrays import array_module
from ..._errors import InputError
from ..._inference.spectrum import decompose_with_basis
from ..._keywords import renamed
from ..._result import Result
from ..._simulate.results import Sensitivities, require_single
from .rows import Rows, Source, rows_of

if TYPE_CHECKING:
    import pandas as pd


class GeneralizedSensitivities(Result):
    """How much of each estimate is owed to the measurements up to each time.

    Each function ends at 1, and may leave [0, 1] on the way where parameters are correlated. That
    of a parameter which is not determined is NaN. It passes through JAX transforms.
    """

    times: Any
    values: Any
    """By time and parameter."""
    by_output: Any
    """By time, output and parameter. The outputs' shares sum to `values`."""
    by_experiment: Any
    """By time, experiment and parameter."""
    parameters: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    experiments: tuple[str, ...] = eqx.field(static=True)

    def windows(self, share: float = 0.8) -> "pd.DataFrame":
        """The time windows that carry each parameter's information, the richest first.

        They hold the times at which its function moves most, until these make up `share` of all its
        movement. `output` is the one that contributes most within the window.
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
                for run in _richest_runs(moves, share):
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


@renamed(sens="source")
def gsf(
    source: Source,
    *,
    sigma: Any = None,
    noise: Any = None,
    outputs: str | Iterable[str] | None = None,
) -> GeneralizedSensitivities:
    """When the information about each parameter arrives: the generalized sensitivity functions.

    At time t they are the diagonal of F⁻¹ F(t), where F(t) is the Fisher information of the
    measurements up to t and F that of all. The arguments are those of `fisher`, and it too works
    under `jit` and `vmap`. Rows follow the sensitivities' times, or a problem's distinct times.
    """
    rows = rows_of(source, sigma, noise, outputs)
    spectrum, basis = decompose_with_basis(rows.matrix, rows.resolution, rows.floors)
    xp = array_module(spectrum)
    shares = ((basis @ spectrum.half) * rows.matrix).reshape(rows.root.shape).sum(axis=1)
    shares = xp.where(spectrum.lost[None, :], xp.nan, shares)
    if isinstance(source, Sensitivities):
        times = xp.asarray(source.times)
        by_output = _up_to_each_time(xp, times, shares.reshape(times.size, len(rows.outputs), -1))
        by_experiment = by_output.sum(axis=1, keepdims=True)
    else:
        times = np.unique(rows.times)
        by_output = _gathered(rows, shares, rows.output, len(rows.outputs))
        by_experiment = _gathered(rows, shares, rows.experiment, len(rows.experiments))
    return GeneralizedSensitivities(
        times,
        by_output.sum(axis=1),
        by_output,
        by_experiment,
        rows.parameters,
        rows.outputs,
        rows.experiments,
    )


def _up_to_each_time(xp: Any, times: Any, shares: Any) -> Any:
    order = xp.argsort(times)
    last = xp.searchsorted(times[order], times, side="right") - 1
    return xp.cumsum(shares[order], axis=0)[last]


def _gathered(rows: Rows, shares: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    times, position = np.unique(rows.times, return_inverse=True)
    grid = np.zeros((times.size, count, shares.shape[1]))
    np.add.at(grid, (position, group), shares)
    return np.where(np.isnan(shares[0]), np.nan, np.cumsum(grid, axis=0))


def _richest_runs(moves: np.ndarray, share: float) -> list[np.ndarray]:
    """Runs of consecutive positions that hold the largest moves."""
    order = np.argsort(-moves, kind="stable")
    count = np.searchsorted(np.cumsum(moves[order]), share * moves.sum() * (1 - 1e-12)) + 1
    chosen = np.sort(order[:count])
    runs = np.split(chosen, np.flatnonzero(np.diff(chosen) > 1) + 1)
    return sorted(runs, key=lambda run: -moves[run].sum())
