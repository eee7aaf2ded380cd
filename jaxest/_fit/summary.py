"""Builds a `Fit` from the ends of the starts, with plain warnings about what deserves doubt."""

from collections.abc import Iterator, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._batch import Batch
from .._errors import FitError, listing
from .._inference.covariance import Inference
from .._inference.diagnostics import chi_squared_warnings, residual_warnings
from .._inference.freedom import Freedom
from .._integrate.choice import solver_name
from .._optimise.cost import Stop
from .._problem.constraints import ResidualTerm
from .._problem.evaluate import Evaluation
from .._problem.exact import penalty_terms
from .._problem.objective import Objective
from .._problem.packed import PackedProblem
from .._problem.predictors import predictor_headers
from .evaluations import penalties
from .methods import Conclusion
from .result import Fit, FitContext
from .search import End
from .stops import stop_explanation, stop_label, stop_labels

_FEW_VALUES = 10
"""A noise level from fewer values is itself uncertain by over a fifth."""
_MOST_OF_A_KIND = 20
"""Thousands of experiments may each deserve the same warning."""
_UNMET = 3.0
"""A weighted constraint is not met if it is off by this many times 1 / √weight."""


def summarise(
    context: FitContext,
    ends: End,
    best: End,
    at_best: np.ndarray,
    conclusion: Conclusion,
    search_settings: Mapping[str, int | str | None],
    batch: Batch,
) -> Fit:
    problem, fitted, evaluation = context.problem, context.fitted, context.evaluation
    packed, names = fitted.packed, fitted.parameters
    fitted.require_solved(evaluation.outcome)
    if not np.isfinite(evaluation.nll):
        raise FitError(f"At the best point found, {stop_explanation(Stop.UNDEFINED_LIKELIHOOD)}")
    values = natural_values(fitted, best.x)
    errors, freedom = context.inference
    intervals = errors.intervals(packed.box, values)
    settings = {
        "model": type(problem.model).__name__,
        "method": conclusion.description,
        "noise": "; ".join(distribution.name for distribution in packed.likelihood.distributions),
        "solver": solver_name(packed.layout, packed.settings),
        "rtol": float(packed.settings.rtol),
        **search_settings,
        "time_name": problem.data.time_name,
    }
    residuals = _residual_table(fitted, evaluation)
    warnings = [
        *_time_warnings(ends, batch),
        *_search_warnings(at_best, best),
        *conclusion.warnings,
        *_estimate_warnings(fitted, values, context.inference),
        *_constraint_warnings(fitted, values),
        *_chi_squared_warnings(fitted, residuals, freedom),
        *residual_warnings(residuals),
        *fitted.notes,
    ]
    levels = zip(packed.likelihood.levels, evaluation.levels.tolist())
    return Fit(
        estimates=dict(zip(names, values.tolist())),
        standard_errors=dict(zip(names, errors.standard_errors.tolist())),
        intervals={name: (low, high) for name, (low, high) in zip(names, intervals.tolist())},
        _covariance=errors.compact,
        noise_levels={level.name: value for level, value in levels},
        nll=float(evaluation.nll),
        objective=float(evaluation.nll + evaluation.penalty),
        rss=residual_sum_of_squares(packed, evaluation),
        degrees_of_freedom=freedom.residual,
        success=bool(best.stop == Stop.CONVERGED),
        status=stop_label(int(best.stop)),
        at_bounds=tuple(name for name, held in zip(names, errors.at_bound) if held),
        confounded=tuple(tuple(names[index] for index in group) for group in errors.confounded),
        warnings=tuple(warnings),
        settings=settings,
        bounds=fitted.bounds,
        details=conclusion.details,
        _method=context.method.storable(),
        _starts=_start_table(fitted, ends, at_best, batch),
        _residuals=residuals,
        _predictors=predictor_headers(fitted.measurements),
        _live=context,
        _constraint_count=freedom.constraints,
    )


def natural_values(fitted: Objective, x: np.ndarray) -> np.ndarray:
    """From the search scale, with a value on a bound given as exactly that bound."""
    box = fitted.packed.box
    lower, upper = np.array(list(fitted.bounds.values())).T
    return np.where(x <= box.lower, lower, np.where(x >= box.upper, upper, box.to_natural(x)))


def _start_table(
    fitted: Objective, ends: End, at_best: np.ndarray, batch: Batch
) -> dict[str, np.ndarray]:
    values = natural_values(fitted, ends.x)
    table = {"nll": ends.objective - penalties(fitted.packed, values, None, batch)}
    if penalty_terms(fitted.packed.terms):
        table["objective"] = ends.objective
    table |= {"status": stop_labels(ends.stop), "best": at_best, "iterations": ends.iterations}
    values = np.where(np.isnan(ends.objective)[:, None], np.nan, values)
    taken = {*table, "objective"}  # A parameter with one of these names gets a space after it.
    return table | {f"{n} " if n in taken else n: v for n, v in zip(fitted.parameters, values.T)}


def _residual_table(fitted: Objective, evaluation: Evaluation) -> dict[str, np.ndarray]:
    measured, cells = fitted.measurements, fitted.cells
    return fitted.measurement_table() | {
        "observed": measured.value,
        "censored": measured.censored.astype(int),
        "predicted": fitted.means(evaluation),
        "residual": np.asarray(evaluation.residuals)[cells],
        "standardised": np.asarray(evaluation.standardised)[cells],
        **({} if measured.weight is None else {"relative_weight": measured.weight}),
    }


def residual_sum_of_squares(packed: PackedProblem, evaluation: Evaluation) -> float:
    """A censored value has no residual."""
    censored, squares = packed.likelihood.censored, np.asarray(evaluation.residuals) ** 2
    if packed.likelihood.weights is not None:
        squares = squares * np.asarray(packed.likelihood.weights)
    return float(np.sum(squares if censored is None else squares[censored == 0]))


def _time_warnings(ends: End, batch: Batch) -> Iterator[str]:
    if batch.deadline.has_cut_short:
        late = ends.stop == Stop.OUT_OF_TIME
        waiting = np.sum(late & np.isnan(ends.objective))
        undone = (
            f"Of {len(late):,} starts, {np.sum(~late):,} had ended, {late.sum() - waiting:,} were "
            f"stopped on their way, and {waiting:,} had no value yet."
            if late.any()
            else "Every start had ended, but further searches from them had not."
        )
        yield batch.time_warning(f"{undone} A better optimum may exist.")


def _search_warnings(at_best: np.ndarray, best: End) -> Iterator[str]:
    if best.stop != Stop.CONVERGED:
        yield (
            f"The best start did not converge: {stop_explanation(int(best.stop))} The estimates are "
            "where it stopped, and their errors may mean little."
        )
    count = len(at_best)
    if count > 1 and at_best.sum() == 1:
        yield f"The best value was found once in {count:,} starts. A better one may exist: use more starts."


def _constraint_warnings(fitted: Objective, values: np.ndarray) -> Iterator[str]:
    for position, term in enumerate(fitted.terms):
        if isinstance(term, ResidualTerm) and penalty_terms([term]) and term.weight > 0:
            off, width = float(_largest_violation(term, values)), float(term.weight) ** -0.5
            if off > _UNMET * width:
                yield (
                    f"The constraint at penalties[{position}] is not met: it is off by {off:.2g}, "
                    f"where its weight allows about {width:.2g}. The data pull harder than the "
                    f"weight does, so either they contradict it or it is too weak. {term.remedy}"
                )


@eqx.filter_jit
def _largest_violation(term: ResidualTerm, values: np.ndarray) -> Array:
    return term.largest_violation(jnp.asarray(values))


def _chi_squared_warnings(
    fitted: Objective, residuals: Mapping[str, np.ndarray], freedom: Freedom
) -> Iterator[str]:
    """For the values whose noise is normal, with a level that was given."""
    measured = fitted.measurements
    normal = np.array([each.uses_student_t for each in measured.distributions])[measured.kind]
    given = normal & (freedom.groups[fitted.cells] < 0)
    if given.any() and freedom.residual > 0:
        table = {name: column[given] for name, column in residuals.items()}
        yield from chi_squared_warnings(table, freedom.residual / freedom.count)


def _estimate_warnings(
    fitted: Objective, values: np.ndarray, inference: Inference
) -> Iterator[str]:
    names, (errors, freedom) = fitted.parameters, inference
    held, groups = np.flatnonzero(errors.at_bound), errors.confounded
    for index in held[:_MOST_OF_A_KIND]:
        side = "lower" if values[index] == fitted.unknowns[index].lower else "upper"
        yield (
            f"{names[index]!r} is at its {side} bound, {values[index]:g}. It has no standard error, "
            "and the others' errors hold it fixed."
        )
    if (more := held.size - _MOST_OF_A_KIND) > 0:
        yield f"The same holds for {more:,} more. `at_bounds` lists them all."
    for group in groups[:_MOST_OF_A_KIND]:
        named = listing(names[index] for index in group)
        yield (
            f"{named} is not identifiable: it has no effect on the measured values here."
            if len(group) == 1
            else f"{named} are not separately identifiable: they can change together without "
            "changing the fit, so they have no finite errors. Fix one, or measure something else."
        )
    if (more := len(groups) - _MOST_OF_A_KIND) > 0:
        yield f"The same holds for {more:,} more. `confounded` lists them all."
    if freedom.noise_is_unknown:
        yield "There are no more values than parameters, so the noise level and the errors are unknown."
    measured = fitted.measurements
    for index, level in enumerate(measured.levels):
        count = measured.uses_level(index).sum()
        if count < min(_FEW_VALUES, freedom.residual):
            yield (
                f"{level.name!r} is estimated from only {count} values, so errors that rest on those "
                "are too small. Give that noise level, or share it with another output."
            )
    positive = fitted.packed.box.is_log & np.isfinite(errors.standard_errors)
    if (vague := np.flatnonzero(positive & (errors.standard_errors > values))).size:
        yield (
            f"Poorly determined, with a standard error above the estimate: "
            f"{listing(names[index] for index in vague)}. `jx.profile` gives better intervals."
        )
