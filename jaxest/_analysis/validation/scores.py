"""Judges the predictions of held-out values."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._dynamics import calls
from ..._errors import FitError
from ..._problem.likelihood import Likelihood
from ..._problem.objective import Objective
from .result import CrossValidation, best_index


@eqx.filter_jit
def _judge(likelihood: Likelihood, signals: Any) -> Any:
    """Each value's negative log-likelihood and residual. A value with no prediction has none."""
    known = likelihood.present & jnp.isfinite(likelihood.residuals(signals))
    likelihood = dataclasses.replace(likelihood, present=known)
    signals = jnp.where(known[..., None], signals, 1)
    pointwise = likelihood.pointwise(signals, likelihood.best_levels(signals))
    return jnp.where(known, pointwise, jnp.inf), jnp.where(
        known, likelihood.residuals(signals), jnp.inf
    )


def summarise(
    problem: Objective,
    fold: np.ndarray,
    weights: dict[str, np.ndarray],
    signals: np.ndarray,
    converged: np.ndarray,
    by: str,
    method: str,
) -> CrossValidation:
    """`signals` holds every value's prediction for each choice of weights and each fold."""
    measured, count, out = (
        problem.measurements,
        int(fold.max()) + 1,
        np.flatnonzero(fold >= 0),
    )
    shape, cells = tuple(map(len, weights.values())), tuple(index[out] for index in problem.cells)
    unseen = signals.reshape(-1, count, *signals.shape[-2:])[:, fold[out], out]
    pointwise, residuals = _judged(problem.packed.likelihood, cells, unseen)
    by_fold = np.stack([pointwise[:, fold[out] == k].sum(axis=1) for k in range(count)], axis=1)
    scores, failures = by_fold.sum(axis=1) / out.size, np.sum(np.isinf(by_fold), axis=1)
    if np.all(failures == count):
        raise FitError("No fold could be fitted and predicted. See that `jx.fit` works first.")
    (best,) = best_index(scores, failures)
    observed, exact = measured.value[out], measured.censored[out] == 0
    with np.errstate(invalid="ignore", divide="ignore"):
        errors = np.std(by_fold - by_fold[best], axis=1, ddof=1) * count**0.5 / out.size
        relative = np.nan_to_num(np.abs(unseen[..., 0] / observed - 1), nan=np.inf, posinf=np.inf)
        sized = exact & (observed != 0)
        relative = relative[:, sized].sum(axis=1) / sized.sum()
        rms = np.sqrt(np.sum(residuals[:, exact] ** 2, axis=1) / exact.sum())
    result = CrossValidation(
        weights=weights,
        scores=scores.reshape(shape),
        standard_errors=errors.reshape(shape),
        rms_residuals=rms.reshape(shape),
        relative_errors=relative.reshape(shape),
        failures=failures.reshape(shape),
        unconverged=np.sum(~converged.reshape(-1, count), axis=1).reshape(shape),
        folds=count,
        by=by,
        method=method,
        warnings=(),
        _held_out=_table(problem, fold, unseen[best, :, 0]),
    )
    return dataclasses.replace(result, warnings=tuple(_warnings(result)))


def _judged(likelihood: Likelihood, cells: tuple[np.ndarray, ...], unseen: np.ndarray) -> Any:
    present = np.zeros(likelihood.present.shape, dtype=bool)
    present[cells] = True
    grids = np.ones((len(unseen), *present.shape, unseen.shape[-1]))
    grids[:, *cells] = unseen
    held_out = dataclasses.replace(likelihood, present=present)
    both = np.array([jax.device_get(_judge(held_out, grid)) for grid in grids])[:, :, *cells]
    return np.where(np.isnan(both), np.inf, both).swapaxes(0, 1)


def _warnings(result: CrossValidation) -> Iterator[str]:
    best = result._best
    if failed := result.failures[best]:
        yield (
            f"No choice predicted every fold: at best, {failed} of {result.folds} had no solution "
            "or an impossible prediction. Try stronger penalties, bounds, or more starts."
        )
    if unfinished := result.unconverged[best]:
        yield f"At the best weights, {unfinished} of {result.folds} fits did not converge."
    for (name, values), at in zip(result.weights.items(), best):
        if values.size > 1 and at in (0, values.size - 1) and values[at] > 0:
            yield (
                f"The best {name} weight, {values[at]:g}, is the {'largest' if at else 'smallest'} "
                "that was tried. A better one may lie beyond it."
            )


def _table(problem: Objective, fold: np.ndarray, predicted: np.ndarray) -> dict[str, np.ndarray]:
    measured, out = problem.measurements, fold >= 0
    labels = np.array([experiment.label for experiment in problem.experiments], dtype=object)
    outputs = np.array(calls.output_names(problem.packed.layout), dtype=object)
    return {
        "fold": fold[out],
        "experiment": labels[measured.experiment[out]],
        "time": measured.time[out],
        "output": outputs[measured.output[out]],
        "observed": measured.value[out],
        "predicted": predicted,
    }
