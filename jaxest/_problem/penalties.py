"""Prior knowledge that is added to the objective. Each weight is in units of log-likelihood."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import InputError, listing
from .._model.base import Curve
from .._model.layout import layout_and_arrays, spread
from .assembly import assemble
from .constraints import ParameterTerm, ResidualTerm, StateTerm
from .noise.laplace import huber
from .objective import Objective
from .priors import Cost, Term
from .unknowns import Link

__all__ = ["Constraint", "Ridge", "Sparsity", "StateConstraint"]


class SparsityTerm(Term):
    weight: Any
    counts: Float[Array, " unknowns"]
    """How many of the penalised entries each unknown fills."""
    threshold: Any

    def value(self, values: Array, smoothing: Any = 0.0) -> Array:
        return self.weight * jnp.sum(self.counts * huber(values, self.threshold))

    def curvature(self, values: Array, smoothing: Any) -> Array:
        return jnp.diag(self.weight * self.counts / jnp.maximum(jnp.abs(values), self.threshold))

    def steered(self, values: Array, gradient: Array, cost: Cost) -> Array:
        """Given the whole gradient, only the curvature that keeps a step from crossing zero.

        It vanishes at an optimum away from zero, so convergence is that of Newton's method.
        """
        most, size = self.weight * self.counts, jnp.abs(values)
        inwards = jnp.where(
            size > self.threshold, jnp.clip(gradient * jnp.sign(values), 0, most), most
        )
        return jnp.diag(inwards / jnp.maximum(size, self.threshold))

    def information(self, values: Array) -> Array:
        """None: that a penalty holds an entry at zero is no evidence that it is exactly zero."""
        return jnp.zeros((values.size, values.size))


class RidgeTerm(Term):
    weight: Any
    counts: Float[Array, " unknowns"]
    centre: Float[Array, " unknowns"]

    def value(self, values: Array, smoothing: Any = 0.0) -> Array:
        return 0.5 * self.weight * jnp.sum(self.counts * (values - self.centre) ** 2)

    def curvature(self, values: Array, smoothing: Any) -> Array:
        return jnp.diag(self.weight * self.counts)


class Penalty(abc.ABC):
    weight: float

    @abc.abstractmethod
    def _term(self, parts: Objective) -> Term: ...

    def _weight(self) -> np.ndarray:
        return np.asarray(float(self.weight))

    def __post_init__(self) -> None:
        _require_number(f"The weight of a {type(self).__name__}", self.weight, zero=True)


@dataclasses.dataclass(frozen=True)
class Sparsity(Penalty):
    """Adds weight × Σ|p| over the named parameters, which drives those of little use to zero.

    Args:
        names: A parameter, an array, or a list of them. Entries that are not estimated are skipped.
        weight: Larger gives more zeros. `jx.cross_validate` can choose it.
        threshold: Within this distance of zero, |p| is rounded off to a parabola (Huber's
            function), and `jx.interactions` counts an estimate as zero. Keep it well below the
            smallest value that matters.
    """

    names: str | Sequence[str]
    _: dataclasses.KW_ONLY
    weight: float
    threshold: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_number("The threshold of a Sparsity", self.threshold, zero=False)

    def _term(self, parts: Objective) -> Term:
        counts, _ = _entries(self, self.names, parts)
        return SparsityTerm(self._weight(), counts, np.asarray(float(self.threshold)))  # pyright: ignore


@dataclasses.dataclass(frozen=True)
class Ridge(Penalty):
    """Adds weight / 2 × Σ(p - centre)² over the named parameters.

    Args:
        names: A parameter, an array, or a list of them. Entries that are not estimated are skipped.
        weight: One over the variance of the like normal prior.
        centre: A number, or one for each named entry.
    """

    names: str | Sequence[str]
    _: dataclasses.KW_ONLY
    weight: float
    centre: Any = 0.0

    def _term(self, parts: Objective) -> Term:
        return RidgeTerm(self._weight(), *_entries(self, self.names, parts, self.centre))  # pyright: ignore


@dataclasses.dataclass(frozen=True)
class Constraint(Penalty):
    """Adds weight / 2 × the sum of squares of `function(model)`, which should be zero.

    `lambda m: m.a + m.b - 1` asks for a + b = 1, to within about 1 / √weight, and
    `lambda m: jnp.maximum(m.a - m.b, 0)` for a ≤ b. With several experiments it is the mean over
    their models.
    """

    function: Callable[[Any], Any]
    _: dataclasses.KW_ONLY
    weight: float

    def _term(self, parts: Objective) -> Term:
        return _checked(ParameterTerm, self, parts, "lambda model: model.a - model.b")


@dataclasses.dataclass(frozen=True)
class StateConstraint(Penalty):
    """Adds weight / 2 × the sum of squares of `function(model, t, y)` at each time of observation.

    `lambda model, t, y: y.sum() - 1` asks for a constant total, to within about 1 / √weight.
    """

    function: Callable[[Any, Array, Array], Any]
    _: dataclasses.KW_ONLY
    weight: float

    def _term(self, parts: Objective) -> Term:
        if isinstance(parts.model, Curve):
            raise InputError("A jx.Curve has no states to constrain. Use `jx.Constraint`.")
        return _checked(StateTerm, self, parts, "lambda model, t, y: y.sum() - 1")


def apply(penalties: Any, parts: Objective) -> Objective:
    """The parts with a term for each penalty, in order, after any that they have."""
    listed = (
        [] if penalties is None else [penalties] if isinstance(penalties, Penalty) else penalties
    )
    if not isinstance(listed, list | tuple) or not all(isinstance(p, Penalty) for p in listed):
        raise InputError(
            "penalties must be a list of jx.Sparsity, jx.Ridge, jx.Constraint or "
            f'jx.StateConstraint, such as [jx.Sparsity("A", weight=1)]; got {penalties!r}.'
        )
    terms = [penalty._term(parts) for penalty in listed]
    return dataclasses.replace(parts, terms=(*parts.terms, *terms))


def _entries(penalty: Penalty, names: Any, parts: Objective, centre: Any = 0.0) -> Any:
    """For each unknown, how many of the named entries it fills, and their mean centre."""
    slots = layout_and_arrays(parts.model)[0].select(() if names is None else names)
    counts, centres = np.zeros((2, len(parts.unknowns)))
    for slot, own in zip(slots, spread("centre", centre, len(slots))):
        held = (experiment.values.get(slot) for experiment in parts.experiments)
        linked = list({value.unknown for value in held if isinstance(value, Link)})
        counts[linked] += 1
        centres[linked] += own
    if not counts.any():
        named = listing([names] if isinstance(names, str) else names or ())
        raise InputError(
            f"{type(penalty).__name__} names {named}, but nothing of that is estimated. Add it to "
            "`estimate`, or drop the penalty."
        )
    if not np.all(np.isfinite(centres)):
        raise InputError(f"The centre of a Ridge must be finite; got {centre!r}.")
    return counts, centres / np.maximum(counts, 1)


def _checked(kind: type[ResidualTerm], penalty: Any, parts: Objective, example: str) -> Term:
    if not callable(penalty.function):
        raise InputError(
            f"A {type(penalty).__name__} needs a function, such as `{example}`; got "
            f"{penalty.function!r}."
        )
    packed = dataclasses.replace(assemble(parts), terms=())
    term = kind(penalty._weight(), packed, penalty.function)
    jax.eval_shape(lambda term, values: term.value(values), term, np.ones(len(parts.unknowns)))
    return term


def _require_number(subject: str, value: Any, *, zero: bool) -> None:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and 0 <= float(value) < math.inf and (zero or float(value) > 0)):
        raise InputError(
            f"{subject} must be a finite number, {'at least' if zero else 'above'} zero; got {value!r}."
        )
