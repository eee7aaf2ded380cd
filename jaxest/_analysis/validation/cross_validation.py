"""The verb `cross_validate`."""

import dataclasses
import itertools
import os
from collections.abc import Mapping
from typing import Literal

import numpy as np

from ..._arrays import Numbers
from ..._batch import Batch, Deadline, ExecutorLike
from ..._config import own_settings
from ..._errors import InputError
from ..._fit.fit import prepare
from ..._fit.methods import Method
from ..._fit.refit import refit, unfinished_warnings, without_unfinished
from ..._fit.shooting import ContinuousShooting
from ..._fit.starts import Starts, starting_points
from ..._optimise.cost import Stop
from ..._problem.exact import exact_terms
from ..._problem.objective import Objective
from ..._problem.packed import PackedProblem
from ..._problem.patches import patch
from ..._problem.problem import Problem, objective_of
from .folds import assign_folds
from .result import CrossValidation
from .scores import score_folds


@own_settings
def cross_validate(
    problem: Problem,
    *,
    penalty_weights: Numbers | Mapping[int, Numbers] | None = None,
    equation_weights: Numbers | None = None,
    method: Method | None = None,
    folds: int | Literal["leave-one-out"] = 5,
    by: Literal["time", "value", "experiment"] = "time",
    starts: Starts = None,
    seed: int = 0,
    max_time: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: "ExecutorLike | None" = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Fit without some of the data and predict them, for every combination of the given weights.

    With no weights to choose from, it gives the held-out error of the problem as it stands.

    Args:
        problem: What to fit.
        penalty_weights: Weights to try for the problem's penalty. If it has several, a dict of
            such lists by position in `penalties`.
        equation_weights: Values to try for the λ of continuous shooting.
        method: As for `fit`. With `equation_weights` it defaults to
            `ContinuousShooting(polish=False)`, since a polish undoes the effect of λ.
        folds: How many parts the data are split into, or "leave-one-out".
        by: What is held out together: the values at one time of one experiment, single values, or
            whole experiments.
        starts: As for `fit`. Every fold is fitted from all of them.
        seed: Decides the folds and the random starts.
        max_time: The seconds after which the fits stop, as for `fit`. An unfinished fold counts as
            failed, so the choice is among the weights that had time for all of theirs.
        checkpoint: A folder in which finished fits are kept, so that the call can be resumed.
        executor: Where the fits run, as for `fit`.
        progress: Whether to show a progress bar, as for `fit`.

    Returns:
        The held-out score of each combination of weights, and the best of them.

    Raises:
        FitError: If no fold could be fitted and predicted.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> data = jx.Data([0, 1, 2, 3, 4, 5], {"y": [1.1, 2.9, 5.2, 6.9, 9.1, 10.9]})
        >>> held_out = jx.cross_validate(jx.Problem(Line(), data), folds="leave-one-out")
        >>> round(held_out.relative_error, 3)
        0.038
    """
    deadline = Deadline.after(max_time)
    if method is None and equation_weights is not None:
        method = ContinuousShooting(polish=False)
    method, fitted = prepare(objective_of(problem), method)
    methods, weights = _methods(method, equation_weights)
    varied = _varied_terms(fitted.packed, penalty_weights)
    fold = assign_folds(fitted, folds, by, seed)
    patches = _patches(fitted, fold, varied)
    points = starting_points(fitted, starts, seed)
    batch = Batch(executor, checkpoint, progress, "folds", deadline=deadline)
    signals, stops = [], []
    for index, own in enumerate(methods):
        stage = batch.stage(f"equation weight {index + 1}") if len(methods) > 1 else batch
        ends = without_unfinished(refit(fitted, own, points, patches, stage))
        signals.append(own.predictions(fitted, ends, stage.stage("predictions")))
        stops.append(ends.stop)
    weights |= dict(varied.values())
    if deadline.has_cut_short and np.isnan(signals).all():
        raise batch.time_error("any fold had been fitted")
    converged = np.array(stops) == Stop.CONVERGED
    result = score_folds(fitted, fold, weights, np.array(signals), converged, by, method)
    late = unfinished_warnings(np.array(stops), batch, "count as failed folds")
    return dataclasses.replace(result, warnings=(*late, *result.warnings))


def _methods(
    method: Method, equation_weights: Numbers | None
) -> tuple[list[Method], dict[str, np.ndarray]]:
    if equation_weights is None:
        return [method], {}
    if not isinstance(method, ContinuousShooting):
        raise InputError(
            f"{type(method).__name__} has no equation weight. Use `jx.ContinuousShooting()`, or "
            "leave out `equation_weights`."
        )
    values = _weights("equation_weights", equation_weights)
    return [dataclasses.replace(method, weight=v) for v in values.tolist()], {"equation": values}


def _varied_terms(
    packed: PackedProblem, given: Numbers | Mapping[int, Numbers] | None
) -> dict[int, tuple[str, np.ndarray]]:
    """A name and the weights to try, by position among the packed problem's terms."""
    if given is None:
        return {}
    penalties = [index for index, term in enumerate(packed.terms) if hasattr(term, "weight")]
    exact = {at for at, index in enumerate(penalties) if exact_terms([packed.terms[index]])}
    if isinstance(given, Mapping) and exact & set(given):
        raise InputError(
            f"Penalty {min(exact & set(given))} is an exact constraint, which has no weight to "
            "choose. Give it a `weight`, or leave it out of penalty_weights."
        )
    weighted = [index for at, index in enumerate(penalties) if at not in exact]
    if not weighted:
        raise InputError(
            "The problem has no penalty whose weight could be chosen. Give it one, as in "
            '`jx.Problem(..., penalties=[jx.Sparsity("A", weight=1)])`.'
        )
    if not isinstance(given, Mapping) and len(weighted) == 1:
        return {weighted[0]: ("penalty", _weights("penalty_weights", given))}
    if not isinstance(given, Mapping) or not set(given) <= set(range(len(penalties))):
        raise InputError(
            f"The problem has {len(penalties)} penalties, so penalty_weights must be a dict by "
            f"position, from 0, such as {{0: [0.1, 1, 10]}}; got {given!r}."
        )
    return {
        penalties[at]: (f"penalty[{at}]", _weights(f"penalty_weights[{at}]", values))
        for at, values in sorted(given.items())
    }


def _weights(name: str, given: Numbers) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not values.size or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{name} must be a list of numbers, none negative; got {given!r}.")
    return np.unique(values)


def _patches(
    objective: Objective, fold: np.ndarray, varied: Mapping[int, tuple[str, np.ndarray]]
) -> dict[int, np.ndarray]:
    """One for each choice of penalty weights and, within that, for each fold."""
    packed, count = objective.packed, int(fold.max()) + 1
    present = np.zeros((count, *packed.likelihood.present.shape), dtype=bool)
    present[:, *objective.cells] = fold[None, :] != np.arange(count)[:, None]
    choices = np.array(list(itertools.product(*(values for _, values in varied.values()))))
    return patch(
        packed,
        lambda packed: (
            packed.likelihood.present,
            [vars(packed.terms[at])["weight"] for at in varied],
        ),
        (np.tile(present, (len(choices), 1, 1)), list(choices.repeat(count, axis=0).T)),
    )
