"""Judges the predictions of held-out values."""

import dataclasses
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._errors import FitError
from ..._fit.methods import Method
from ..._fit.shooting import ContinuousShooting
from ..._problem.likelihood import Likelihood
from ..._problem.objective import Objective
from .result import CrossValidation, best_index


def score_folds(
    objective: Objective,
    fold: np.ndarray,
    weights: dict[str, np.ndarray],
    signals: np.ndarray,
    converged: np.ndarray,
    by: str,
    method: Method,
) -> CrossValidation:
    """`signals` holds every value's prediction for each choice of weights and each fold."""
    measured, count = objective.measurements, int(fold.max()) + 1
    out = np.flatnonzero(fold >= 0)
    shape = tuple(map(len, weights.values()))
    unseen = signals.reshape(-1, count, *signals.shape[-2:])[:, fold[out], out]
    pointwise, residuals = _held_out_losses(objective, out, unseen)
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
    table = {name: column[out] for name, column in objective.measurement_table().items()}
    result = CrossValidation(
        weights=weights,
        scores=scores.reshape(shape),
        _standard_errors=errors.reshape(shape),
        rms_residuals=rms.reshape(shape),
        relative_errors=relative.reshape(shape),
        failures=failures.reshape(shape),
        unconverged=np.sum(~converged.reshape(-1, count), axis=1).reshape(shape),
        folds=count,
        by=by,
        method=type(method).__name__,
        warnings=(),
        _held_out={
            "fold": fold[out],
            **table,
            "observed": observed,
            "predicted": unseen[best, :, 0],
        },
    )
    return dataclasses.replace(
        result, warnings=(*_warnings(result, method), *method.unused_options(objective))
    )


def _held_out_losses(objective: Objective, out: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """The nll and the residual of the values `out`, for each choice. Infinite where there is none."""
    likelihood, cells = objective.packed.likelihood, tuple(index[out] for index in objective.cells)
    present = np.zeros(likelihood.present.shape, dtype=bool)
    present[cells] = True
    grids = np.ones((len(unseen), *present.shape, unseen.shape[-1]))
    grids[:, *cells] = unseen
    held_out = dataclasses.replace(likelihood, present=present)
    both = np.array([_losses(held_out, grid) for grid in grids])[:, :, *cells]
    return np.where(np.isnan(both), np.inf, both).swapaxes(0, 1)


@eqx.filter_jit
def _losses(likelihood: Likelihood, signals: Array | np.ndarray) -> Array:
    known = likelihood.present & jnp.isfinite(likelihood.residuals(jnp.asarray(signals)))
    likelihood = dataclasses.replace(likelihood, present=known)
    signals = jnp.where(known[..., None], signals, 1)
    pointwise = likelihood.pointwise(signals, likelihood.best_levels(signals))
    return jnp.where(known, jnp.stack([pointwise, likelihood.residuals(signals)]), jnp.inf)


def _warnings(result: CrossValidation, method: Method) -> Iterator[str]:
    best = best_index(result.scores, result.failures)
    if "equation" in result.weights and isinstance(method, ContinuousShooting) and method.polish:
        yield (
            "The polish undoes the effect of the equation weight. To choose that weight, use "
            "`jx.ContinuousShooting(polish=False)`."
        )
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
