"""Prior knowledge that is added to the objective. Each weight is in units of log-likelihood."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers
from .._errors import InputError, listing
from .._model.layout import layout_and_arrays, spread
from .assembly import assemble
from .constraints import ParameterTerm, ResidualTerm, StateTerm
from .exact import ExactTerm
from .experiment import unknowns_in
from .noise.laplace import huber
from .objective import Objective
from .priors import Cost, Term


class SparsityTerm(Term):
    is_separable = True

    weight: np.ndarray
    counts: Float[np.ndarray, " unknowns"]
    """How many of the penalised entries each unknown fills."""
    threshold: np.ndarray

    def value(self, values: Array, smoothing: Array | float = 0.0) -> Array:
        return jnp.sum(self.counts * huber(values, jnp.asarray(self.threshold))) * self.weight

    def curvature(self, values: Array, smoothing: Array | float) -> Array:
        return jnp.divide(self.weight * self.counts, jnp.maximum(jnp.abs(values), self.threshold))

    def step_curvature(self, values: Array, gradient: Array, cost: Cost) -> Array:
        """Given the whole gradient, only the curvature that keeps a step from crossing zero.

        It vanishes at an optimum away from zero, so convergence is that of Newton's method.
        """
        most, size = self.weight * self.counts, jnp.abs(values)
        inwards = jnp.where(
            size > self.threshold, jnp.clip(gradient * jnp.sign(values), 0, most), most
        )
        return inwards / jnp.maximum(size, self.threshold)

    def information(self, values: Array) -> Array:
        """None: that a penalty holds an entry at zero is no evidence that it is exactly zero."""
        return jnp.zeros(values.size)


class RidgeTerm(Term):
    is_separable = True

    weight: np.ndarray
    counts: Float[np.ndarray, " unknowns"]
    centre: Float[np.ndarray, " unknowns"]

    def value(self, values: Array, smoothing: Array | float = 0.0) -> Array:
        return jnp.sum(self.counts * (values - self.centre) ** 2) * (0.5 * self.weight)

    def curvature(self, values: Array, smoothing: Array | float) -> Array:
        return jnp.asarray(self.weight * self.counts)


class Penalty(abc.ABC):
    weight: float | None

    @abc.abstractmethod
    def _term(self, objective: Objective) -> Term: ...

    def _weight(self) -> np.ndarray:
        return np.asarray(1.0 if self.weight is None else float(self.weight))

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

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> data = jx.Data([-1, 0, 1], {"y": [1.0, 3.0, 5.0]})
        >>> penalty = jx.Sparsity("b", weight=10)
        >>> fit = jx.fit(jx.Problem(Line(), data, noise=jx.Normal(1.0), penalties=[penalty]))
        >>> round(fit.estimates["b"], 2)
        0.0
    """

    names: str | Sequence[str]
    _: dataclasses.KW_ONLY
    weight: float
    threshold: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_number("The threshold of a Sparsity", self.threshold, zero=False)

    def _term(self, objective: Objective) -> Term:
        counts, _ = _entries(self, self.names, objective)
        return SparsityTerm(self._weight(), counts, np.asarray(float(self.threshold)))


@dataclasses.dataclass(frozen=True)
class Ridge(Penalty):
    """Adds weight / 2 × Σ(p - centre)² over the named parameters.

    Args:
        names: A parameter, an array, or a list of them. Entries that are not estimated are skipped.
        weight: One over the variance of the normal prior that has the same effect.
        centre: A number, or one for each named entry.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> data = jx.Data([-1, 0, 1], {"y": [1.0, 3.0, 5.0]})
        >>> penalty = jx.Ridge("b", weight=2)
        >>> fit = jx.fit(jx.Problem(Line(), data, noise=jx.Normal(1.0), penalties=[penalty]))
        >>> round(fit.estimates["b"], 2)
        1.0
    """

    names: str | Sequence[str]
    _: dataclasses.KW_ONLY
    weight: float
    centre: Numbers = 0.0

    def _term(self, objective: Objective) -> Term:
        return RidgeTerm(self._weight(), *_entries(self, self.names, objective, self.centre))


@dataclasses.dataclass(frozen=True)
class Constraint(Penalty):
    """Holds `function(model)` at zero: exactly, or as firmly as a weight says.

    `lambda m: m.a + m.b - 1` asks for a + b = 1, and `lambda m: jnp.maximum(m.a - m.b, 0)` for
    a ≤ b. Without a weight it holds exactly in every experiment's model, and standard errors and
    degrees of freedom allow for it. The start need not meet it.

    Args:
        function: Takes the model, and returns the numbers that should be zero.
        weight: Makes the constraint a penalty: weight / 2 × the sum of their squares, averaged over
            the experiments. It counts like a measurement of zero with an error of 1 / √weight.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> data = jx.Data([-1, 0, 1], {"y": [1.0, 3.0, 5.0]})
        >>> penalty = jx.Constraint(lambda model: model.a - model.b)
        >>> fit = jx.fit(jx.Problem(Line(), data, noise=jx.Normal(1.0), penalties=[penalty]))
        >>> round(fit.estimates["a"], 2), round(fit.estimates["b"], 2)
        (2.6, 2.6)
    """

    function: Callable[..., Numbers]
    _: dataclasses.KW_ONLY
    weight: float | None = None

    def __post_init__(self) -> None:
        if self.weight is not None:
            super().__post_init__()

    def _term(self, objective: Objective) -> Term:
        term = _checked(ParameterTerm, self, objective, "lambda model: model.a - model.b")
        if self.weight is not None:
            return term
        zeros = np.zeros(jax.eval_shape(ResidualTerm.residuals, term, objective.nominal).shape)
        return ExactTerm(term.weight, term.packed, term.function, zeros, zeros)


@dataclasses.dataclass(frozen=True)
class StateConstraint(Penalty):
    """Adds weight / 2 × the sum of squares of `function(model, t, y)` at each time of observation.

    `lambda model, t, y: y.sum() - 1` asks for a constant total, to within about 1 / √weight.

    Args:
        function: Takes the model, the time and the state, and returns the numbers that should be
            zero.
        weight: Larger holds them nearer to zero.

    Example:
        >>> import jaxest as jx
        >>> class Growth(jx.Map):
        ...     states = ("x",)
        ...     r: float = 1.5
        ...     y0: float = 1.0
        ...     def step(self, n, y):
        ...         return self.r * y
        >>> data = jx.Data([0, 1], {"x": [1.0, 2.0]})
        >>> constant = jx.StateConstraint(lambda model, t, y: y.sum() - 1, weight=1)
        >>> problem = jx.Problem(Growth(), data, estimate="r", penalties=[constant])
        >>> float(problem.log_prior({"r": 3.0}))
        -2.0
    """

    function: Callable[..., Numbers]
    _: dataclasses.KW_ONLY
    weight: float

    def _term(self, objective: Objective) -> Term:
        if not objective.dynamics.has_states:
            raise InputError("A jx.Curve has no states to constrain. Use `jx.Constraint`.")
        return _checked(StateTerm, self, objective, "lambda model, t, y: y.sum() - 1")


Penalties = Penalty | Sequence[Penalty]


def with_penalties(objective: Objective, penalties: Penalties | None) -> Objective:
    """The objective with a term for each penalty, in order, after any that they have."""
    listed = (
        [] if penalties is None else [penalties] if isinstance(penalties, Penalty) else penalties
    )
    if not isinstance(listed, list | tuple) or not all(isinstance(p, Penalty) for p in listed):
        raise InputError(
            "penalties must be a list of jx.Sparsity, jx.Ridge, jx.Constraint or "
            f'jx.StateConstraint, such as [jx.Sparsity("A", weight=1)]; got {penalties!r}.'
        )
    terms = [penalty._term(objective) for penalty in listed]
    return dataclasses.replace(objective, terms=(*objective.terms, *terms))


def _entries(
    penalty: Penalty, names: str | Sequence[str], objective: Objective, centre: Numbers = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """For each unknown, how many of the named entries it fills, and their mean centre."""
    slots = layout_and_arrays(objective.model)[0].select(() if names is None else names)
    counts, centres = np.zeros((2, len(objective.unknowns)))
    for slot, own in zip(slots, spread("centre", centre, len(slots))):
        linked = unknowns_in(slot, objective.experiments)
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


def _checked(
    kind: type[ResidualTerm],
    penalty: Constraint | StateConstraint,
    objective: Objective,
    example: str,
) -> ResidualTerm:
    if not callable(penalty.function):
        raise InputError(
            f"A {type(penalty).__name__} needs a function, such as `{example}`; got "
            f"{penalty.function!r}."
        )
    packed = dataclasses.replace(assemble(objective), terms=())
    term = kind(penalty._weight(), packed, penalty.function)
    jax.eval_shape(lambda term, values: term.value(values), term, np.ones(len(objective.unknowns)))
    return term


def _require_number(subject: str, value: float | None, *, zero: bool) -> None:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = float(value) if is_number and value is not None else math.nan
    if not (0 <= number < math.inf and (zero or number > 0)):
        raise InputError(
            f"{subject} must be a finite number, {'at least' if zero else 'above'} zero; got {value!r}."
        )
