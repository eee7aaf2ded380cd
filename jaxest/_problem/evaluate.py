"""Compiled evaluations of a form at one point, for use outside the optimiser."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compiler import compiler_options
from .._solve.integrate import Outcome
from .._solve.settings import SENSITIVITY_RTOL
from .._solve.status import Status
from .form import Form, Jacobian, Prediction
from .likelihood import Grid, Signals


class Evaluation(NamedTuple):
    """All that is known at one point. Arrays by measurement are padded like the likelihood's."""

    outcome: Outcome
    nll: Any
    penalty: Any
    levels: Float[Array, " levels"]
    signals: Signals
    jacobian: Jacobian | None
    scales: Grid
    residuals: Grid
    standardised: Grid
    signal_factors: Float[Array, "experiments rows factors signals"]
    level_factors: Float[Array, "experiments rows factors"]
    """With `signal_factors`, a square root of the Fisher information."""
    prior_information: Float[Array, "unknowns unknowns"] | None


def evaluate(
    form: Form, values: np.ndarray, *, levels: np.ndarray | None = None, jacobian: bool = True
) -> Evaluation:
    """Evaluate on the host, tightly enough to judge rank. NaN `levels` take their best values."""
    levels = np.full(len(form.likelihood.levels), np.nan) if levels is None else levels
    return jax.device_get(
        trying_explicit_first(_evaluate_once, tightened(form), values, levels, jacobian)
    )


def tightened(form: Form) -> Form:
    return with_settings(form, rtol=np.asarray(tight_rtol(form)), derivatives="controlled")


def tight_rtol(form: Form) -> float:
    return min(float(form.settings.rtol), SENSITIVITY_RTOL)


def with_settings(form: Form, **changes: Any) -> Form:
    # Copies, since a module's constructor costs more than a quick solve.
    form, settings = copy.copy(form), copy.copy(form.settings)
    vars(settings).update(changes)
    vars(form).update(settings=settings)
    return form


def trying_explicit_first(function: Callable[..., Any], form: Form, *arguments: Any) -> Any:
    """Call `function(form, ...)` on the host, compiling the stiff solver only if it is needed."""
    if form.settings.solver is None:
        result = function(with_settings(form, stiff_fallback=False), *arguments)
        if not np.any(np.asarray(result.outcome.status) == Status.STIFF):
            return result
    return function(form, *arguments)


class Nll(NamedTuple):
    value: Array
    outcome: Outcome


@eqx.filter_jit
def negative_log_likelihood(form: Form, values: Array, levels: Array, fixed_form: bool) -> Nll:
    """With `fixed_form`, only `values` and `levels` may be differentiated, which costs less."""
    prediction = _predict(values, form) if fixed_form else form.predict(values)
    signals = prediction.signals
    value = form.likelihood.nll(signals, _completed(form, signals, levels))
    return Nll(
        value * jnp.where(prediction.status == Status.SUCCESS, 1, jnp.nan), prediction.outcome
    )


def evaluation(form: Form, values: Array, levels: Any, jacobian: bool) -> Evaluation:
    """The traceable core of `evaluate`."""
    signals, derivatives, outcome = form.linearise(values) if jacobian else form.predict(values)
    likelihood, levels = form.likelihood, _completed(form, signals, levels)
    information = [term.information(values) for term in form.terms] if jacobian else []
    return Evaluation(
        outcome,
        likelihood.nll(signals, levels),
        form.penalty(values),
        levels,
        signals,
        derivatives,
        likelihood.scales(signals, levels),
        likelihood.residuals(signals),
        likelihood.standardised(signals, levels),
        *likelihood.fisher_factors(signals, levels),
        sum(information[1:], information[0]) if information else None,
    )


_evaluate_once = eqx.filter_jit(evaluation, compiler_options=compiler_options(vectorises=False))  # pyright: ignore[reportCallIssue]


def _completed(form: Form, signals: Signals, levels: Array) -> Array:
    return jnp.where(jnp.isnan(levels), form.likelihood.best_levels(signals), levels)


@eqx.filter_custom_jvp
def _predict(values: Array, form: Form) -> Prediction:
    return form.predict(values)


@_predict.def_jvp
def _predict_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiate each experiment along its own unknowns, not along whole fields of the model."""
    (values, form), (tangent, _) = primals, tangents
    signals, jacobian, outcome = form.linearise(values)
    change = jnp.einsum("erul,el->eru", jacobian, tangent[form.experiments.unknowns])
    blank = jax.tree.map(lambda _: None, outcome)
    return Prediction(signals, None, outcome), Prediction(change, None, blank)
