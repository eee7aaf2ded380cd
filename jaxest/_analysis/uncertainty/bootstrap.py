"""The verb `bootstrap`."""

import collections
import math
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..._batch.options import Batch
from ..._errors import FitError, listing, require_count, require_level, unknown_name
from ..._fit.refit import refit
from ..._fit.result import Fit
from ..._fit.starts import starting_points
from ..._fit.summary import natural_values, stop_labels
from ..._optimise.cost import Stop
from ..._problem.priors import Priors
from ..._result import Result
from ..derived import Derived
from . import resampling
from .common import live_parts, refitting_method
from .linear import Linearisation

if TYPE_CHECKING:
    import pandas as pd

_KINDS = {"parametric": resampling.parametric, "residual": resampling.residual}


class Bootstrap(Result):
    """The estimates from many simulated data sets, and their percentile intervals."""

    estimates: dict[str, float]
    """The fit's own."""
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    """For what the data cannot determine, its bounds."""
    level: float
    failures: dict[str, int]
    """How many fits did not converge, by cause. They are left out of the errors and intervals."""
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    _samples: np.ndarray

    @property
    def samples(self) -> "pd.DataFrame":
        """One row for each data set, with NaN where its fit failed."""
        import pandas as pd

        columns = pd.Index(list(self.estimates))
        return pd.DataFrame(self._samples, columns=columns).rename_axis("replicate")

    def to_frame(self) -> "pd.DataFrame":
        """Each quantity's estimate, standard error and interval."""
        import pandas as pd

        rows = [(v, self.standard_errors[n], *self.intervals[n]) for n, v in self.estimates.items()]
        index = pd.Index(list(self.estimates), name="parameter")
        return pd.DataFrame(rows, index, pd.Index(["estimate", "standard_error", "lower", "upper"]))


def bootstrap(
    fit: Fit,
    *,
    n: int = 1000,
    kind: Literal["parametric", "residual"] = "parametric",
    derived: Any = None,
    level: float = 0.95,
    starts: Any = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Simulate data sets from a fit, and fit each of them.

    Args:
        fit: The result of `fit`.
        n: The number of data sets.
        kind: "parametric" draws from the noise model, and "residual" from the fit's residuals.
        derived: More quantities, as functions of the model: `{"R0": lambda m: m.beta / m.gamma}`.
        level: The confidence level.
        starts: As for `fit`: where each fit starts, besides at the estimates.
        seed: Decides the data sets and any random starts.
        checkpoint, executor, progress: As for `fit`.

    Raises:
        FitError: If fewer than two of the fits converge.
    """
    live, level = live_parts(fit), require_level(level)
    n, seed = require_count("n", n, 2), require_count("seed", seed, 0)
    if not isinstance(kind, str) or kind not in _KINDS:
        raise unknown_name("kind of bootstrap", kind, _KINDS)
    fitted, quantities = live.fitted, Derived(derived, live.objective, fit._values)
    x = fit._search_point
    points = x[None] if starts is None else np.vstack([x, starting_points(fitted, starts, seed)])
    # A stream of its own, since users often simulate their data with the same small seed.
    linear, rng = Linearisation.of(fitted, x), np.random.default_rng([seed, *b"bootstrap"])
    with np.errstate(over="ignore"):
        simulated = _KINDS[kind](fitted, linear, n, rng)
    patches = resampling.patches(fitted, simulated, fit._values, rng)
    batch = Batch(executor, checkpoint, progress, "bootstrap")
    ends = refit(fitted, refitting_method(fit), points, patches, batch)

    converged = ends.stop == Stop.CONVERGED
    failures = dict(collections.Counter(stop_labels(ends.stop[~converged])).most_common())
    if converged.sum() < 2:
        raise FitError(f"The fits of the bootstrap did not converge ({_tally(failures)}).")
    values = np.where(converged[:, None], natural_values(fitted, ends.x), np.nan)
    samples = np.hstack([values, quantities.values(values)])
    estimates = fit.estimates | dict(zip(quantities.names, quantities.values(fit._values).tolist()))
    undetermined = _undetermined(fit, quantities, linear)
    errors, intervals = {}, {}
    for name, column in zip(estimates, samples.T):
        if name in undetermined:
            errors[name], intervals[name] = math.inf, fit.bounds.get(name, (-math.inf, math.inf))
        else:
            errors[name], intervals[name] = _summary(column[~np.isnan(column)], level)
    undefined = [name for name, gap in zip(estimates, np.isnan(samples[converged]).T) if gap.any()]
    return Bootstrap(
        estimates=estimates,
        standard_errors=errors,
        intervals=intervals,
        level=level,
        failures=failures,
        warnings=(
            *_sample_warnings(n, level, failures, undefined),
            *_fit_warnings(fit, intervals, undetermined),
        ),
        settings={"model": fit.settings["model"], "kind": kind, "n": n, "seed": seed},
        _samples=samples,
    )


def percentiles(samples: np.ndarray, level: float) -> np.ndarray:
    """Along the first axis. The k-th of n values stands at k / (n + 1), which covers exactly."""
    with np.errstate(invalid="ignore"):
        return np.quantile(samples, [0.5 - level / 2, 0.5 + level / 2], axis=0, method="weibull")


def _summary(column: np.ndarray, level: float) -> tuple[float, tuple[float, float]]:
    if column.size < 2:
        return math.nan, (math.nan, math.nan)
    lower, upper = percentiles(column, level).tolist()
    with np.errstate(over="ignore", invalid="ignore"):
        return float(column.std(ddof=1)), (lower, upper)


def _undetermined(fit: Fit, quantities: Derived, linear: Linearisation) -> list[str]:
    """Fits stay where they start along a flat direction, so their spread there means nothing."""
    if not fit.confounded:
        return []
    errors = linear.spread.standard_errors(quantities.gradients(fit._values))
    derived = [name for name, error in zip(quantities.names, errors) if np.isinf(error)]
    return [name for group in fit.confounded for name in group] + derived


def _tally(failures: dict[str, int]) -> str:
    return ", ".join(f"{cause}: {count:,}" for cause, count in failures.items())


def _sample_warnings(
    n: int, level: float, failures: dict[str, int], undefined: list[str]
) -> Iterator[str]:
    failed, tail = sum(failures.values()), (1 - level) / 2
    if failed:
        doubt = " They may be the extreme ones, so the intervals may be too narrow."
        yield (
            f"{failed:,} of {n:,} fits did not converge ({_tally(failures)}), and are left out."
            + (doubt if failed > 0.2 * tail * n else "")
        )
    if n - failed < (least := math.ceil(1 / tail - 1 - 1e-9)):
        yield f"Intervals at this level need at least {least:,} fits, so these are too narrow."
    if undefined:
        yield f"{listing(undefined)} is undefined in some fits, which its interval leaves out."


def _fit_warnings(
    fit: Fit, intervals: dict[str, tuple[float, float]], undetermined: list[str]
) -> Iterator[str]:
    if not fit.success:
        yield "The fit did not converge, so the data sets are simulated from a doubtful point."
    if undetermined:
        yield f"Not identifiable, and so given as wide as their bounds: {listing(undetermined)}."
    touching = [
        name
        for name, bounds in fit.bounds.items()
        if name not in undetermined and set(bounds) & set(intervals[name])
    ]
    if touching:
        yield (
            f"The interval of {listing(touching)} reaches a bound, where a bootstrap is less "
            "reliable than `jx.profile`."
        )
    if not all(isinstance(term, Priors) for term in live_parts(fit).fitted.packed.terms):
        yield "Every fit has the same penalties, so the intervals leave out any bias from those."
