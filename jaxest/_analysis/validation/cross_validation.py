"""The verb `cross_validate`."""

import dataclasses
import itertools
import os
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from ..._batch import Apply
from ..._batch.options import Batch
from ..._errors import InputError
from ..._fit.fit import prepare
from ..._fit.methods import Method
from ..._fit.refit import refit
from ..._fit.search import run_explicit_first
from ..._fit.shooting.methods import ContinuousShooting
from ..._fit.shooting.polish import Finish, Last
from ..._fit.starts import starting_points
from ..._problem.objective import Objective
from ..._problem.packed import PackedProblem
from ..._problem.patches import patch
from ..._problem.problem import Problem, objective_of
from .folds import assign_folds
from .result import CrossValidation
from .scores import summarise


def cross_validate(
    problem: Problem,
    *,
    penalty_weights: Any = None,
    equation_weights: Any = None,
    method: Method | None = None,
    folds: int | Literal["leave-one-out"] = 5,
    by: Literal["time", "value", "experiment"] = "time",
    starts: Any = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Fit without some of the data and predict them, for every combination of the given weights.

    With no weights to choose from, it gives the held-out error of the problem as it stands.

    Args:
        problem: What to fit.
        penalty_weights: Weights to try for the problem's penalty. If it has several, a dict of
            such lists by position in `penalties`.
        equation_weights: Values to try for the λ of continuous shooting.
        method: As for `fit`; but with `equation_weights`, `ContinuousShooting(polish=False)`.
        folds: How many parts the data are split into, or "leave-one-out".
        by: What is held out together: the values at one time of one experiment, single values, or
            whole experiments.
        starts: As for `fit`. Every fold is fitted from all of them.
        seed: Decides the folds and the random starts.
        checkpoint, executor, progress: As for `fit`.
    """
    if method is None and equation_weights is not None:
        method = ContinuousShooting(polish=False)
    method, fitted = prepare(objective_of(problem), method)
    methods, weights = _methods(method, equation_weights)
    varied = _varied_terms(fitted.packed, penalty_weights)
    fold = assign_folds(fitted, folds, by, seed)
    patches = _patches(fitted, fold, varied)
    points, batch = (
        starting_points(fitted, starts, seed),
        Batch(executor, checkpoint, progress, "folds"),
    )
    signals, converged = [], []
    for index, own in enumerate(methods):
        stage = batch.stage(f"equation weight {index + 1}") if len(methods) > 1 else batch
        ends = refit(fitted, own, points, patches, stage)
        signals.append(_predictions(fitted, ends, stage.stage("predictions")))
        converged.append(ends.stop == 0)
    weights |= {name: values for name, values in varied.values()}
    name = type(method).__name__
    return summarise(fitted, fold, weights, np.array(signals), np.array(converged), by, name)


def _methods(method: Method, equation_weights: Any) -> tuple[list[Method], dict[str, np.ndarray]]:
    if equation_weights is None:
        return [method], {}
    if not isinstance(method, ContinuousShooting):
        raise InputError(
            f"{type(method).__name__} has no equation weight. Use `jx.ContinuousShooting()`, or "
            "leave out `equation_weights`."
        )
    values = _weights("equation_weights", equation_weights)
    return [dataclasses.replace(method, weight=v) for v in values.tolist()], {"equation": values}


def _varied_terms(packed: PackedProblem, given: Any) -> dict[int, tuple[str, np.ndarray]]:
    """A name and the weights to try, by position among the form's terms."""
    if given is None:
        return {}
    penalties = [index for index, term in enumerate(packed.terms) if hasattr(term, "weight")]
    if not penalties:
        raise InputError(
            "The problem has no penalty whose weight could be chosen. Give it one, as in "
            '`jx.Problem(..., penalties=[jx.Sparsity("A", weight=1)])`.'
        )
    if not isinstance(given, Mapping) and len(penalties) == 1:
        return {penalties[0]: ("penalty", _weights("penalty_weights", given))}
    if not isinstance(given, Mapping) or not set(given) <= set(range(len(penalties))):
        raise InputError(
            f"The problem has {len(penalties)} penalties, so penalty_weights must be a dict by "
            f"position, from 0, such as {{0: [0.1, 1, 10]}}; got {given!r}."
        )
    return {
        penalties[at]: (f"penalty[{at}]", _weights(f"penalty_weights[{at}]", values))
        for at, values in sorted(given.items())
    }


def _weights(name: str, given: Any) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not values.size or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{name} must be a list of numbers, none negative; got {given!r}.")
    return np.unique(values)


def _patches(problem: Objective, fold: np.ndarray, varied: Mapping[int, Any]) -> Any:
    """One for each choice of penalty weights and, within that, for each fold."""
    packed, count = problem.packed, int(fold.max()) + 1
    present = np.zeros((count, *packed.likelihood.present.shape), dtype=bool)
    present[:, *problem.cells] = fold[None, :] != np.arange(count)[:, None]
    choices = np.array(list(itertools.product(*(values for _, values in varied.values()))))
    return patch(
        packed,
        lambda packed: (packed.likelihood.present, [packed.terms[at].weight for at in varied]),
        (np.tile(present, (len(choices), 1, 1)), list(choices.repeat(count, axis=0).T)),
    )


def _predictions(problem: Objective, ends: Any, batch: Batch) -> np.ndarray:
    """The model's signals for every value at each end, or NaN where it has none."""
    signals, status = run_explicit_first(
        lambda packed: Apply(_predict, packed),
        problem.packed,
        ends.x,
        batch,
        lambda found: found[1],
    )
    signals[status != 0] = np.nan
    if isinstance(ends, Finish):  # One solve cannot follow a chaotic trajectory; the segments do.
        joined = ends.last == Last.SEGMENTS
        signals[joined] = ends.segments.signals[joined]
    signals[np.isnan(ends.objective)] = np.nan
    return signals[:, *problem.cells]


def _predict(packed: PackedProblem, x: Any) -> Any:
    prediction = packed.predict(packed.box.to_natural(x))
    return prediction.signals, prediction.status
