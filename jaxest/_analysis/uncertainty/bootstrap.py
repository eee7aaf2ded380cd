"""The verb `bootstrap`."""

import collections
import math
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..._batch import ITEMS, Batch, Deadline, ExecutorLike
from ..._config import own_settings
from ..._errors import FitError, InputError, listing, require_count, require_level, unknown_name
from ..._fit.refit import refit, unfinished_warnings
from ..._fit.result import Fit, context_of, search_point_of, values_of
from ..._fit.starts import Starts, starting_points
from ..._fit.stops import stop_label, stop_labels
from ..._fit.summary import natural_values
from ..._optimise.cost import Stop
from ..._problem.exact import penalty_terms
from ..._problem.priors import Priors
from ..._result import Result, estimate_table
from ..derived import Derived, ModelFunction
from . import resampling
from .refitting import refitting_method

if TYPE_CHECKING:
    import pandas as pd

_KINDS = {"parametric": resampling.parametric, "residual": resampling.residual}


class Bootstrap(Result):
    """The estimates from many simulated data sets, and their percentile intervals.

    `plot(parameters=None)` draws a histogram for each named quantity, or for all.

    Attributes:
        estimates: The fit's own estimates, and the derived quantities at them.
        standard_errors: The standard deviation of each quantity's samples. It is infinite for what
            the data cannot determine.
        intervals: The percentile interval of each quantity. What the data cannot determine gets
            its bounds.
        level: The confidence level.
        failures: How many fits did not converge, by cause. They are left out of the errors and
            the intervals.
        warnings: What deserves doubt, in whole sentences.
        settings: The model's name, the kind of bootstrap, the number of data sets and the seed.
    """

    estimates: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    level: float
    failures: dict[str, int]
    warnings: tuple[str, ...]
    settings: dict[str, str | int]
    _samples: np.ndarray

    @property
    def samples(self) -> "pd.DataFrame":
        """One row for each data set, with NaN where its fit failed."""
        import pandas as pd

        columns = pd.Index(list(self.estimates))
        return pd.DataFrame(self._samples, columns=columns).rename_axis("replicate")

    def to_frame(self) -> "pd.DataFrame":
        """Return a table of each quantity's estimate, standard error and interval."""
        return estimate_table("parameter", self.estimates, self.standard_errors, self.intervals)


@own_settings
def bootstrap(
    fit: Fit,
    *,
    n: int = 1000,
    kind: Literal["parametric", "residual"] = "parametric",
    derived: Mapping[str, ModelFunction] | None = None,
    level: float = 0.95,
    starts: Starts = None,
    seed: int = 0,
    max_time: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: "ExecutorLike | None" = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Simulate data sets from a fit, and fit each of them.

    Each data set gets its own draw of an estimated noise level, so that the samples of a linear
    model follow Student's t. A prior counts as one more measurement, so its centre is drawn too.

    Args:
        fit: The result of `fit`.
        n: The number of data sets.
        kind: "parametric" draws from the noise model, and "residual" from the fit's residuals,
            which rules out counts and censored values.
        derived: More quantities, as functions of the model by name, as for `profile`.
        level: The confidence level.
        starts: Where each fit starts besides at the estimates, given as for `fit`.
        seed: Decides the data sets and any random starts.
        max_time: The seconds after which the fits stop, as for `fit`. Unfinished ones are left out.
        checkpoint: A folder in which finished fits are kept, so that the call can be resumed.
        executor: Where the fits run, as for `fit`.
        progress: Whether to show a progress bar, as for `fit`.

    Returns:
        The estimates of every data set, with their standard deviations and percentile intervals.

    Raises:
        FitError: If fewer than two of the fits converge.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> data = jx.Data([0, 1, 2, 3, 4, 5], {"y": [1.1, 2.9, 5.2, 6.9, 9.1, 10.9]})
        >>> samples = jx.bootstrap(jx.fit(jx.Problem(Line(), data)), n=500)
        >>> [round(end, 1) for end in samples.intervals["b"]]
        [1.9, 2.1]
    """
    deadline = Deadline.after(max_time)
    context, level = context_of(fit), require_level(level)
    n, seed = require_count("n", n, 2), require_count("seed", seed, 0)
    if not isinstance(kind, str) or kind not in _KINDS:
        raise unknown_name("kind of bootstrap", kind, _KINDS)
    fitted, fitted_values, x = context.fitted, values_of(fit), search_point_of(fit)
    quantities = Derived(derived, context.objective, fitted_values)
    points = x[None] if starts is None else np.vstack([x, starting_points(fitted, starts, seed)])
    # A stream of its own, since users often simulate their data with the same small seed.
    rng = np.random.default_rng([seed, *b"bootstrap"])
    with np.errstate(over="ignore"):
        simulated = _KINDS[kind](context, n, rng)
    patches = resampling.patches(fitted, simulated, fitted_values, rng)
    batch = Batch(executor, checkpoint, progress, "bootstrap", (ITEMS,), deadline=deadline)
    ends = refit(fitted, refitting_method(fit), points, patches, batch)

    converged = ends.stop == Stop.CONVERGED
    failures = dict(collections.Counter(stop_labels(ends.stop[~converged])).most_common())
    if converged.sum() < 2 and deadline.has_cut_short:
        raise batch.time_error(f"two fits had converged ({_tally(failures)})")
    if converged.sum() < 2:
        raise FitError(f"The fits of the bootstrap did not converge ({_tally(failures)}).")
    values = np.where(converged[:, None], natural_values(fitted, ends.x), np.nan)
    samples = np.hstack([values, quantities.values(values)])
    at_estimates = quantities.values(fitted_values).tolist()
    estimates = fit.estimates | dict(zip(quantities.names, at_estimates))
    undetermined = _undetermined(fit, quantities)
    errors, intervals = {}, {}
    for name, column in zip(estimates, samples.T):
        if name in undetermined:
            errors[name], intervals[name] = math.inf, fit.bounds.get(name, (-math.inf, math.inf))
        else:
            errors[name], intervals[name] = _summary(column[~np.isnan(column)], level)
    undefined = [name for name, gap in zip(estimates, np.isnan(samples[converged]).T) if gap.any()]
    others = dict(failures)
    late = others.pop(stop_label(Stop.OUT_OF_TIME), 0)
    return Bootstrap(
        estimates=estimates,
        standard_errors=errors,
        intervals=intervals,
        level=level,
        failures=failures,
        warnings=(
            *unfinished_warnings(ends.stop, batch, "are left out"),
            *_sample_warnings(n - late, level, others, undefined),
            *_fit_warnings(fit, intervals, undetermined),
        ),
        settings={"model": str(fit.settings["model"]), "kind": kind, "n": n, "seed": seed},
        _samples=samples,
    )


def parameter_samples(result: Bootstrap, fit: Fit) -> np.ndarray:
    """The parameters of each converged fit, from a bootstrap that must be of this fit."""
    if not isinstance(result, Bootstrap):
        raise InputError(f"bootstrap must be the result of `jx.bootstrap(fit)`; got {result!r}.")
    if not fit.estimates.items() <= result.estimates.items():
        raise InputError("This bootstrap is of another fit. Make one with `jx.bootstrap(fit)`.")
    samples = result._samples[:, : len(fit.estimates)]
    return samples[~np.isnan(samples).any(axis=1)]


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


def _undetermined(fit: Fit, quantities: Derived) -> list[str]:
    """Fits stay where they start along a flat direction, so their spread there means nothing."""
    if not fit.confounded:
        return []
    svd = context_of(fit).inference.covariance.svd
    left_open = svd.leaves_open(quantities.gradients(values_of(fit)))
    derived = [name for name, is_open in zip(quantities.names, left_open) if is_open]
    return [name for group in fit.confounded for name in group] + derived


def _tally(failures: dict[str, int]) -> str:
    return ", ".join(f"{cause}: {count:,}" for cause, count in failures.items())


def _sample_warnings(
    n: int, level: float, failures: dict[str, int], undefined: list[str]
) -> Iterator[str]:
    failed, tail = sum(failures.values()), (1 - level) / 2
    if failed:
        # They matter once they could fill a fifth of one tail.
        doubt = " They may be the extreme ones, so the intervals may be too narrow."
        yield (
            f"{failed:,} of {n:,} fits did not converge ({_tally(failures)}), and are left out."
            + (doubt if failed > 0.2 * tail * n else "")
        )
    # The lowest of m values stands at 1 / (m + 1); see `percentiles`.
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
    terms = penalty_terms(context_of(fit).fitted.packed.terms)
    if not all(isinstance(term, Priors) and term.have_centres for term in terms):
        yield "Every fit has the same penalties, so the intervals leave out any bias from those."
