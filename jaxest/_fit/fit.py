"""The verb `fit`."""

import collections
import os
from collections.abc import Callable, Iterator

import numpy as np

from .._arrays import rows_of
from .._batch import Batch, Deadline, ExecutorLike
from .._batch.background import while_compiling
from .._config import own_settings
from .._errors import FitError, InputError, SolveError
from .._optimise.cost import Stop
from .._problem.evaluate import compile_stiff_evaluation, evaluate
from .._problem.objective import Objective
from .._problem.problem import Problem, objective_of
from .global_search.rounds import describe_search, search_globally
from .lagrangian import search
from .methods import Conclusion, Method, SingleShooting
from .optima import reached_best
from .refit import best_start
from .result import Fit, FitContext
from .review import Review, revised_stop
from .search import End, Start
from .starts import Starts, is_auto, starting_points, used_seed
from .stops import stop_explanation, stop_label, stop_tally
from .summary import summarise

_MOST_PASSED_OVER = 8
"""If more of the best starts cannot be evaluated accurately, the fault is the problem's."""


@own_settings
def fit(
    problem: Problem,
    *,
    method: Method | None = None,
    starts: Starts = None,
    seed: int = 0,
    max_time: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: "ExecutorLike | None" = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a problem's parameters by maximum likelihood, or at the mode if it has priors.

    The search differentiates the model as the problem's `derivatives` says. Whatever that is, the
    best start is then evaluated once more with derivatives under error control, at an `rtol` of
    1e-10 or less, and the likelihood and standard errors come from that evaluation. An option
    that cannot affect the search is named in the fit's `warnings`.

    A search that ends on a plateau, or fits worse than the mean of the data, has not converged. The
    default method then tries further starts of its own, and keeps the best.

    Args:
        problem: What to fit.
        method: How to search. The default is `SingleShooting()`.
        starts: Where to start. If it is left out, there is one start at the model's values. A
            number draws that many starts from a Latin hypercube between the bounds, on each
            parameter's scale. A list of dicts or a DataFrame gives the points; what they leave
            out takes the model's value. `"auto"` searches between the bounds until more search is
            unlikely to find a better optimum.
        seed: Decides the random starts.
        max_time: The seconds on the clock after which the search stops, compiling included. The
            best point so far is then evaluated and returned, and the unfinished starts have the
            status "out of time".
        checkpoint: A folder in which finished starts are saved. The same call resumes from it.
        executor: Where to run: `Threads`, `Devices` or a Dask client. By default it is all
            of this machine's cores, or its GPUs if there are thousands of starts.
        progress: Whether to show a progress bar. By default, one appears for long work.

    Returns:
        The estimates of the best start, with their uncertainty. A start that fails is a row of
        the fit's `starts` whose status gives the cause.

    Raises:
        FitError: If the model could not be evaluated at any start, no values were found that
            meet the exact constraints, or the time ran out before any start had a value.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     slope: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.slope * t}
        >>> data = jx.Data([1, 2, 3], {"y": [2.1, 3.9, 6.0]})
        >>> fit = jx.fit(jx.Problem(Line(), data, estimate={"slope": (0, 10)}), starts=4)
        >>> round(fit.estimates["slope"], 3), round(fit.standard_errors["slope"], 3)
        (1.993, 0.026)
    """
    batch = Batch(executor, checkpoint, progress, deadline=Deadline.after(max_time))
    method, fitted = prepare(objective_of(problem), method)
    # An automatic search draws its own points. This checks the bounds before anything compiles.
    points, is_random = starting_points(fitted, 1 if is_auto(starts) else starts, seed), None
    with while_compiling(*_preparations(fitted, method, batch)):
        if is_auto(starts):
            ends, points, is_random = search_globally(method, fitted, seed, batch)
        else:
            each = method.among_many() if len(points) > 1 else method
            ends = search(each, fitted, Start(points), batch)
        require_some_result(ends, batch)
    if np.isnan(ends.objective).all() and Stop.CONSTRAINTS_NOT_MET in ends.stop:
        unmet = np.flatnonzero(ends.stop == Stop.CONSTRAINTS_NOT_MET)[:1]
        Review(fitted, method, points[unmet[0]], batch).seek_constraints(ends, unmet)
        require_some_result(ends, batch)
    if np.isnan(ends.objective).all():
        raise _all_failed(fitted, ends)
    row, review, conclusion = _best_that_concludes(fitted, method, points, ends, batch)
    best = rows_of(ends, row)
    at_best = reached_best(fitted, ends, best, conclusion.evaluation)
    review.mark_others(ends, conclusion.evaluation, row, at_best)
    warnings = conclusion.warnings + unused_options(fitted, method, starts, seed)
    context = FitContext(problem, method, fitted, best.x, conclusion.evaluation)
    conclusion = conclusion._replace(warnings=warnings)
    settings: dict[str, int | str | None] = {"seed": used_seed(starts, seed)}
    if is_random is not None:
        settings["search"] = describe_search(ends, is_random, at_best)
    return summarise(context, ends, best, at_best, conclusion, settings, batch)


def _preparations(fitted: Objective, method: Method, batch: Batch) -> Iterator[Callable[[], None]]:
    """What to compile during the search, for the conclusion."""
    yield lambda: method.compile_conclusion(fitted)
    # A second batch is one of stiff starts. Their conclusion must not compile after the deadline.
    may_be_stiff = fitted.dynamics.is_integrated and fitted.packed.settings.solver is None
    if batch.deadline.is_set and may_be_stiff and isinstance(method, SingleShooting):
        yield lambda: compile_stiff_evaluation(fitted.packed, fitted.nominal)


def _best_that_concludes(
    fitted: Objective, method: Method, points: np.ndarray, ends: End, batch: Batch
) -> tuple[int, Review, Conclusion]:
    """The best start that can be evaluated accurately. Better ones are marked as failed, in place."""
    passed_over: list[str] = []
    while True:
        row = int(best_start(ends.objective, ends.stop))
        own = batch.stage(f"choice {len(passed_over) + 1}") if passed_over else batch
        review = Review(fitted, method, points[row], own)
        if len(points) > 1:
            review.finish_slow(ends, row)
        conclusion = _reviewed_conclusion(review, ends, row)
        failure = int(np.max(conclusion.evaluation.outcome.status))
        if not (failure or np.isfinite(conclusion.evaluation.nll)):
            failure = Stop.UNDEFINED_LIKELIHOOD
        is_last = np.sum(~np.isnan(ends.objective)) == 1 or len(passed_over) == _MOST_PASSED_OVER
        if not failure or is_last:
            warnings = (*conclusion.warnings, *passed_over[:1])
            return row, review, conclusion._replace(warnings=warnings)
        passed_over.append(
            f"Start {row} reached a lower objective, {ends.objective[row]:.8g}, but could not be "
            f"evaluated accurately there, since {stop_explanation(failure)}"
        )
        ends.objective[row], ends.stop[row] = np.nan, failure


def _reviewed_conclusion(review: Review, ends: End, row: int) -> Conclusion:
    """Conclude the best start. If it is no real optimum, its row is improved or marked in place."""

    def concluded() -> tuple[Conclusion, Stop | None]:
        conclusion = review.method.conclude(review.objective, rows_of(ends, row))
        return conclusion, review.verdict(rows_of(ends, row), conclusion.evaluation)

    conclusion, verdict = concluded()
    if review.deserves_restart(ends.stop[row], verdict):
        first = stop_label(revised_stop(ends.stop[row], verdict))
        if review.restart(ends, np.array([row])).size:
            conclusion, verdict = concluded()
            described = f"{conclusion.description}, restarted (first ended: {first})"
            conclusion = conclusion._replace(description=described)
    ends.stop[row] = revised_stop(ends.stop[row], verdict)
    return conclusion


def prepare(objective: Objective, method: Method | None) -> tuple[Method, Objective]:
    """Check what every verb that fits is given. Returns the method, and what it fits."""
    method = checked_method(method)
    fitted = method.prepare(objective)
    values, unknowns = len(fitted.measurements), len(fitted.parameters)
    if not unknowns:
        raise InputError("The problem estimates nothing. Name some parameters in `estimate`.")
    if values < unknowns and not (fitted.packed.terms or method.regularises or fitted.published):
        raise InputError(
            f"There are fewer measured values ({values}) than parameters ({unknowns}), so these "
            "cannot be determined. Estimate fewer, add data, or give priors."
        )
    return method, fitted


def checked_method(method: Method | None) -> Method:
    method = SingleShooting() if method is None else method
    if not isinstance(method, Method):
        raise InputError(
            "method must be a method object, such as `jx.SingleShooting()` or "
            f"`jx.ContinuousShooting()`; got {method!r}. Another optimiser is chosen by "
            "`jx.SingleShooting(optimizer=jx.NelderMead())`."
        )
    return method


def unused_options(fitted: Objective, method: Method, starts: Starts, seed: int) -> tuple[str, ...]:
    """A warning for each option that was given, but that could not affect the search."""
    warnings = tuple(method.unused_options(fitted))
    if seed and used_seed(starts, seed) is None:
        warnings += (f"seed={seed!r} had no effect. It draws random starts, as for `starts=32`.",)
    return warnings


def require_some_result(ends: End, batch: Batch) -> None:
    """Raise if the time ran out before any start had a value."""
    if batch.deadline.has_cut_short and np.isnan(ends.objective).all():
        raise batch.time_error(f"any start had a value ({stop_tally(ends.stop)})")


def _all_failed(objective: Objective, ends: End) -> FitError:
    causes = collections.Counter(ends.stop.tolist()).most_common()
    if Stop.CONSTRAINTS_NOT_MET in ends.stop:
        return FitError(f"The fit failed, since {stop_explanation(Stop.CONSTRAINTS_NOT_MET)}")
    first = int(np.argmax(ends.stop == causes[0][0]))
    values = objective.packed.box.to_natural(ends.x[first])
    try:
        objective.require_solved(evaluate(objective.packed, values).outcome)
        reason = f"There {stop_explanation(causes[0][0])}"
    except SolveError as error:
        reason = str(error)
    point = ", ".join(
        f"{name} = {value:.6g}" for name, value in zip(objective.parameters[:8], values)
    )
    return FitError(
        f"The model could not be evaluated at any start ({stop_tally(ends.stop)}). One was {point}. "
        f"{reason} Try other starts or narrower bounds."
    )
