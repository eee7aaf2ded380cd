"""The verb `fit`."""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._arrays import rows_of
from .._batch.options import Batch
from .._errors import FitError, InputError, SolveError
from .._optimise.cost import Stop, stop_explanation, stop_label
from .._problem.evaluate import evaluate
from .._problem.objective import Objective
from .._problem.problem import Problem, objective_of
from .methods import Method, SingleShooting
from .result import SAME_OPTIMUM, Fit
from .search import End, Start
from .starts import starting_points
from .summary import summarise


def fit(
    problem: Problem,
    *,
    method: Method | None = None,
    starts: Any = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a problem's parameters by maximum likelihood, or at the mode if it has priors.

    Args:
        problem: What to fit.
        method: `SingleShooting()` by default.
        starts: Left out, one fit from the model's values. A number draws that many starts from a
            Latin hypercube between the bounds; a list of dicts gives the points.
        seed: Decides the random starts.
        checkpoint: A path at which finished starts are saved. The same call resumes from it.
        executor: Where to run: `Threads`, `Devices` or a Dask client. By default, all of this machine.
        progress: Whether to show a progress bar. By default, for long work.

    Raises:
        FitError: If the model could not be evaluated at any start.
    """
    method, fitted = prepare(objective_of(problem), method)
    points = starting_points(fitted, starts, seed)
    with _meanwhile(method.compile_conclusion, fitted):
        ends = method.search(fitted, Start(points), Batch(executor, checkpoint, progress))
    if np.isnan(ends.objective).all():
        raise _all_failed(fitted, ends)
    best = rows_of(ends, best_start(ends.objective, ends.stop))
    conclusion = method.conclude(fitted, best)
    random = isinstance(starts, int | np.integer)
    return summarise(problem, method, fitted, ends, best, conclusion, int(seed) if random else None)


def prepare(problem: Objective, method: Method | None) -> tuple[Method, Objective]:
    """Check what every verb that fits is given. Returns the method, and the problem that it fits."""
    method = checked_method(method)
    fitted = method.prepare(problem)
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


def best_start(objective: np.ndarray, stop: np.ndarray) -> Any:
    """The index, along the last axis, of the lowest objective. Near ties go to a converged start."""
    handicapped = objective + np.where(stop == Stop.CONVERGED, 0, SAME_OPTIMUM)
    return np.argmin(np.where(np.isnan(handicapped), np.inf, handicapped), axis=-1)


@contextlib.contextmanager
def _meanwhile(work: Callable[[Objective], None], problem: Objective) -> Iterator[None]:
    """Do optional work on another core, if the block takes long enough to be compiling."""

    def quietly() -> None:
        with contextlib.suppress(Exception):  # Whatever is wrong, the block or its sequel says so.
            work(problem)

    timer = threading.Timer(0.3, quietly)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
    timer.join()


def _all_failed(problem: Objective, ends: End) -> FitError:
    causes = collections.Counter(np.asarray(ends.stop).tolist()).most_common()
    tally = ", ".join(f"{stop_label(code)}: {count}" for code, count in causes)
    first = int(np.argmax(ends.stop == causes[0][0]))
    values = problem.packed.box.to_natural(np.asarray(ends.x[first]))
    try:
        problem.require_solved(evaluate(problem.packed, values).outcome)
        reason = f"There {stop_explanation(causes[0][0])}"
    except SolveError as error:
        reason = str(error)
    point = ", ".join(
        f"{name} = {value:.6g}" for name, value in zip(problem.parameters[:8], values)
    )
    return FitError(
        f"The model could not be evaluated at any start ({tally}). One was {point}. {reason} Try "
        "other starts or narrower bounds."
    )
