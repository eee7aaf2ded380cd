"""Compiled evaluations of a packed problem at one point, for use outside the optimiser."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import is_staging
from .._compiler import compiler_options
from .._derivatives import CONTROLLED
from .._integrate.status import Outcome, Status
from .._integrate.stiff_retry import with_stiff_retry
from .._simulate.options import SENSITIVITY_RTOL
from .likelihood import Grid, ScaleFactors, SignalFactors, Signals
from .packed import Jacobian, PackedProblem, Prediction
from .priors import summed_curvatures


class _Solved(Protocol):
    @property
    def outcome(self) -> Outcome: ...


_Found = TypeVar("_Found", bound=_Solved)


class Evaluation(NamedTuple):
    """All that is known at one point. Arrays by measurement are padded like the likelihood's."""

    outcome: Outcome
    nll: Array
    penalty: Array | float
    levels: Float[Array, " levels"]
    signals: Signals
    jacobian: Jacobian | None
    scales: Grid
    residuals: Grid
    standardised: Grid
    signal_factors: SignalFactors
    level_factors: ScaleFactors
    """With `signal_factors`, a square root of the Fisher information: see `fisher_root`."""
    prior_information: Float[Array, "*unknowns"] | None
    """A matrix, or just its diagonal."""


def evaluate(
    packed: PackedProblem, values: np.ndarray, *, levels: np.ndarray | None = None
) -> Evaluation:
    """Evaluate on the host, tightly enough to judge rank. NaN `levels` take their best values."""
    levels = np.full(len(packed.likelihood.levels), np.nan) if levels is None else levels
    return jax.device_get(trying_explicit_first(_evaluate_once, tightened(packed), values, levels))


def compile_stiff_evaluation(packed: PackedProblem, values: np.ndarray) -> None:
    """Compile what `evaluate` falls back on."""
    brief = with_settings(tightened(packed), max_steps=np.asarray(1))
    _evaluate_once(brief, values, np.full(len(packed.likelihood.levels), np.nan))


def fisher_root(packed: PackedProblem, evaluation: Evaluation) -> tuple[np.ndarray, np.ndarray]:
    """A square root of the data's Fisher information, by experiment, row, factor and column.

    The first array has a column for each local unknown, on its natural scale, and the second for
    the log of each estimated level. Two levels of one measurement are not orthogonal.
    """
    jacobian = np.asarray(evaluation.jacobian)
    local = np.einsum("erfu,erul->erfl", evaluation.signal_factors, jacobian)
    elasticities = packed.likelihood.scale_elasticities(evaluation.signals, evaluation.levels)
    of_levels = np.asarray(evaluation.level_factors)[..., None] * elasticities[:, :, None, :]
    return local, of_levels


def tightened(packed: PackedProblem) -> PackedProblem:
    """With the tolerance that sensitivities need, and with derivatives under error control."""
    return with_settings(packed, rtol=np.asarray(tight_rtol(packed)), derivatives=CONTROLLED)


def tight_rtol(packed: PackedProblem) -> float:
    return min(float(packed.settings.rtol), SENSITIVITY_RTOL)


def with_settings(packed: PackedProblem, **changes: object) -> PackedProblem:
    changed = copy.copy(packed)  # A module's constructor costs more than a quick solve.
    vars(changed).update(settings=packed.settings.replace(**changes))
    return changed


def trying_explicit_first(
    function: Callable[..., _Found], packed: PackedProblem, *arguments: object
) -> _Found:
    """Call `function(packed, ...)` on the host, compiling the stiff solver only if it is needed."""
    return with_stiff_retry(
        packed.settings,
        lambda settings: function(with_settings(packed, **vars(settings)), *arguments),
        lambda found: found.outcome.status,
    )


class Nll(NamedTuple):
    value: Array
    outcome: Outcome


def negative_log_likelihood(
    packed: PackedProblem, values: Array, levels: Array, values_only: bool
) -> Nll:
    """With `values_only`, only `values` and `levels` may be differentiated, which costs less."""
    # Under `jit(grad(...))`, a `jit` here would trace a plain solve only for JAX to discard it.
    function = _nll if values_only and is_staging() else _compiled_nll
    return function(packed, values, levels, values_only)


def _nll(packed: PackedProblem, values: Array, levels: Array, values_only: bool) -> Nll:
    prediction = predict_by_unknowns(values, packed) if values_only else packed.predict(values)
    signals = prediction.signals
    value = packed.likelihood.nll(signals, packed.likelihood.best_levels(signals, levels))
    return Nll(
        value * jnp.where(prediction.status == Status.SUCCESS, 1, jnp.nan), prediction.outcome
    )


_compiled_nll = eqx.filter_jit(_nll)
_predict = eqx.filter_jit(PackedProblem.predict)
_linearise = eqx.filter_jit(PackedProblem.linearise)


def evaluation(packed: PackedProblem, values: Array, levels: Array) -> Evaluation:
    """The traceable core of `evaluate`."""
    signals, derivatives, outcome = packed.linearise(values)
    likelihood = packed.likelihood
    levels = likelihood.best_levels(signals, levels)
    information = [term.information(values) for term in packed.terms]
    return Evaluation(
        outcome,
        likelihood.nll(signals, levels),
        packed.penalty(values),
        levels,
        signals,
        derivatives,
        likelihood.scales(signals, levels),
        likelihood.residuals(signals),
        likelihood.standardised(signals, levels),
        *likelihood.fisher_factors(signals, levels),
        summed_curvatures(*information) if information else None,
    )


_evaluate_once = eqx.filter_jit(evaluation, compiler_options=compiler_options(vectorises=False))  # pyright: ignore[reportCallIssue]


@eqx.filter_custom_jvp
def predict_by_unknowns(values: Array, packed: PackedProblem) -> Prediction:
    """`packed.predict`, for a caller that differentiates by `values` alone."""
    return _predict(packed, values)


@predict_by_unknowns.def_jvp
def _predict_jvp(
    primals: tuple[Array, PackedProblem], tangents: tuple[Array, PackedProblem]
) -> tuple[Prediction, Prediction]:
    """Differentiate each experiment along its own unknowns, not along whole fields of the model."""
    (values, packed), (tangent, _) = primals, tangents
    signals, jacobian, outcome = _linearise_by_unknowns(values, packed)
    assert jacobian is not None
    change = jnp.einsum("erul,el->eru", jacobian, tangent[packed.experiments.unknowns])
    blank = jax.tree.map(lambda _: None, outcome)
    return Prediction(signals, None, outcome), Prediction(change, None, blank)


@eqx.filter_custom_jvp
def _linearise_by_unknowns(values: Array, packed: PackedProblem) -> Prediction:
    """With a rule of its own, reverse mode takes it whole, and traces none of its loops again."""
    return _linearise(packed, values)


@_linearise_by_unknowns.def_jvp
def _linearise_jvp(
    primals: tuple[Array, PackedProblem], tangents: tuple[Array, PackedProblem]
) -> tuple[Prediction, Prediction]:
    (values, packed), (tangent, _) = primals, tangents
    return eqx.filter_jvp(lambda values: _linearise(packed, values), (values,), (tangent,))
