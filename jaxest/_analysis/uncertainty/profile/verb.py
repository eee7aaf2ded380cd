"""The verb `profile`."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal

from ...._batch import ITEMS, Batch, Deadline, ExecutorLike
from ...._batch.progress import Progress
from ...._config import own_settings
from ...._errors import InputError, listing, require_level
from ...._fit.fit import unused_options
from ...._fit.result import Fit, context_of, values_of
from ...._fit.starts import Starts, starting_points, used_seed
from ...._fit.summary import natural_values
from ...._inference.threshold import Threshold
from ...._model.names import chosen_names
from ...._problem.exact import penalty_terms
from ...derived import Derived, ModelFunction
from ..refitting import refitting_method
from .profiler import Profiler
from .result import Profile, QuantityProfile


@own_settings
def profile(
    fit: Fit,
    parameters: str | Iterable[str] | None = None,
    *,
    derived: Mapping[str, ModelFunction] | None = None,
    level: float = 0.95,
    threshold: Literal["chi2", "F"] = "chi2",
    starts: Starts = None,
    seed: int = 0,
    max_time: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: "ExecutorLike | None" = None,
    progress: bool | None = None,
) -> Profile:
    """Find profile-likelihood intervals, which hold also for poorly determined parameters.

    Each quantity is fixed at a series of values, and all else is fitted again. Its interval ends
    where the objective has risen by a threshold. That takes about 12 fits for each quantity.

    Args:
        fit: The result of `fit`. Its priors and penalties count as part of the likelihood.
        parameters: The parameters to profile, or whole arrays of them. By default, all.
        derived: More quantities, as functions of the model by name, such as
            `{"R0": lambda m: m.beta / m.gamma}`. Each gets the first experiment's model, unless it
            is named like "R0@label".
        level: The confidence level.
        threshold: "chi2" ends an interval where the objective has risen by half the chi-square
            quantile. "F" allows for a noise level that was estimated from few values, and for a
            linear model gives the intervals of `fit`. With no estimated level they are the same.
        starts: Further starts, given as for `fit`. They look for a better optimum, and for a
            better fit at each end.
        seed: Decides any random starts.
        max_time: The seconds after which the fits stop, as for `fit`. An end that has not been
            found by then is NaN, and its curve goes as far as the search came.
        checkpoint: A folder in which finished fits are kept, so that the call can be resumed.
        executor: Where the fits run, as for `fit`.
        progress: Whether to show a progress bar, as for `fit`.

    Returns:
        The intervals, the shape of each profile, and the points of its curve.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> data = jx.Data([0, 1, 2, 3, 4, 5], {"y": [1.1, 2.9, 5.2, 6.9, 9.1, 10.9]})
        >>> profile = jx.profile(jx.fit(jx.Problem(Line(), data)), "b", threshold="F")
        >>> [round(end, 3) for end in profile.intervals["b"]], profile.shapes["b"]
        ([1.885, 2.075], 'two-sided')
    """
    deadline = Deadline.after(max_time)
    context, level = context_of(fit), require_level(level)
    fitted, quantities = context.fitted, Derived(derived, context.objective, values_of(fit))
    names = (*fitted.parameters, *quantities.names)
    chosen = [*_chosen(fitted.parameters, parameters), *range(len(fit.estimates), len(names))]
    if not chosen:
        raise InputError("There is nothing to profile. Name some `parameters`, or give `derived`.")
    extra_starts = [] if starts is None else list(starting_points(fitted, starts, seed))
    computed = ITEMS, "solver settings"
    batch = Batch(executor, checkpoint, False, "profile", computed, deadline=deadline)
    with Progress(progress, "profile", 2 * len(chosen), "compiling") as bar:
        limit = Threshold.of(threshold, level, context.inference.freedom)
        profiler = Profiler(fit, quantities, limit.rise, batch, bar)
        profiler.run(chosen, extra_starts)

    profiles = [QuantityProfile(names[quantity], quantity, profiler) for quantity in chosen]
    optimum = dict(zip(fitted.parameters, natural_values(fitted, profiler.x).tolist()))
    unused = unused_options(fitted, refitting_method(fit), starts, seed)
    return Profile(
        estimates={each.name: each.estimate for each in profiles},
        intervals={each.name: each.interval for each in profiles},
        shapes={each.name: each.shape for each in profiles},
        level=level,
        threshold=limit.rise,
        objective=profiler.baseline,
        better_optimum=optimum if profiler.gain else None,
        warnings=(*_time_warnings(profiles, batch), *_warnings(profiler, profiles, limit), *unused),
        settings={
            "model": str(fit.settings["model"]),
            "threshold": limit.kind,
            "penalised": bool(penalty_terms(fitted.packed.terms)),
            "fits": profiler.fitter.fits,
            "seed": used_seed(starts, seed),
        },
        _parameters=fitted.parameters,
        _curves={each.name: each.curve() for each in profiles},
    )


def _chosen(names: Sequence[str], wanted: str | Iterable[str] | None) -> list[int]:
    if isinstance(wanted, dict) or not isinstance(wanted, Iterable | None):
        raise InputError(
            f"parameters must be a name or a list of names; got {wanted!r}. Functions of the model "
            "go in `derived=`."
        )
    return chosen_names("estimated parameter", names if wanted is None else wanted, names)


def _time_warnings(profiles: Sequence[QuantityProfile], batch: Batch) -> Iterator[str]:
    if batch.deadline.has_cut_short:
        late = [each.name for each in profiles if each.shape == "unfinished"]
        undone = f"The profile of {listing(late)} lacks an end. " if late else ""
        yield batch.time_warning(f"{undone}Not all ends were checked from other starts.")


def _warnings(
    profiler: Profiler, profiles: Sequence[QuantityProfile], limit: Threshold
) -> Iterator[str]:
    if profiler.gain:
        more = " Better ones kept turning up, so there may be more."
        yield (
            f"A better optimum than the fit's was found, lower by {profiler.gain:.4g}. The estimates "
            "and intervals here are about that point. Fit again from it, with "
            "`jx.fit(problem, starts=[profile.better_optimum])`."
            + (more if profiler.stopped_restarting else "")
        )
    for each in profiles:
        yield from each.warnings()
    yield from limit.warnings()
    if profiler.objective_error > limit.rise:
        yield (
            "The noise in these data is about as small as the error of computing the model, so "
            "the intervals are rough."
        )
