"""Derived quantities: the user's functions of a model, such as R0, as functions of the unknowns."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, as_floats
from .._errors import InputError, SolveError, unknown_name
from .._model.base import Model
from .._model.names import entry_names, split_label
from .._problem.objective import Objective

ModelFunction: TypeAlias = Callable[..., Numbers]
"""A function of one model. Its argument is left open, so that it may be of the user's own class."""
ModelsAt: TypeAlias = Callable[[np.ndarray | Array], Mapping[str, Model]]
"""From a vector of unknowns, which may be traced, to the model of each experiment."""
_OnHost: TypeAlias = Callable[[np.ndarray], np.ndarray]

_EXAMPLE = '{"R0": lambda model: model.beta / model.gamma}'
_UNDEFINED = (ArithmeticError, LookupError, ValueError, SolveError)
"""What a function may raise at values where it is not defined."""
_RELATIVE_STEP = 1e-5
"""About the cube root of the rounding error, which is best for central differences."""
_BLOCK = 128
"""Rows go to compiled code in blocks of one size, so that it is compiled once."""


class _Quantity(NamedTuple):
    name: str
    function: ModelFunction
    experiment: str


class Derived:
    """A checked `derived=` dict. `None` gives no quantities.

    Each function gets the first experiment's model, as `Fit.model` does; one named like "R0@label"
    gets that experiment's. It returns a number, or an array whose entries are named "name[0]". One
    that JAX cannot trace is called in plain Python, and differentiated by central differences.

    Args:
        derived: The functions by name.
        models: An objective, or a function like its `models`.
        at: A vector at which every function must be defined, such as the estimates.
    """

    def __init__(
        self,
        derived: Mapping[str, ModelFunction] | None,
        models: Objective | ModelsAt,
        at: np.ndarray,
    ):
        self._models = models.models if isinstance(models, Objective) else models
        at = np.asarray(at, dtype=float)
        known = self._models(at)
        self.quantities = [_quantity(*item, list(known)) for item in _items(derived)]
        shapes = [_shape(quantity, known[quantity.experiment]) for quantity in self.quantities]
        self.names: tuple[str, ...] = tuple(
            name for q, shape in zip(self.quantities, shapes) for name in entry_names(q.name, shape)
        )
        if isinstance(models, Objective) and (taken := set(self.names) & set(models.parameters)):
            raise InputError(f"The derived quantity {min(taken)!r} is named like a parameter.")
        self._sizes = [int(np.prod(shape)) for shape in shapes]
        self._traced_values, self._traced_gradients = _by_row(self), _by_row(jax.jacfwd(self))
        self.traceable = bool(self.quantities) and _traces(jax.jacfwd(self), at)
        """Whether this object may be called, and differentiated, under JAX transforms."""

    def __call__(self, vector: Array) -> Float[Array, " quantities"]:
        """The quantities at a traced vector of natural values."""
        models = self._models(vector)
        found = (jnp.asarray(q.function(models[q.experiment]), float) for q in self.quantities)
        return jnp.concatenate([jnp.zeros(0), *(value.ravel() for value in found)])

    def values(self, vectors: np.ndarray) -> Float[np.ndarray, "*batch quantities"]:
        """At one vector or a batch of them. NaN where a function, or the vector, is undefined."""
        return self._mapped(self._traced_values, self.on_host, vectors, (len(self.names),))

    def gradients(self, vectors: np.ndarray) -> Float[np.ndarray, "*batch quantities unknowns"]:
        """The derivatives by the unknowns on their natural scale, as `values`."""
        shape = (len(self.names), np.shape(vectors)[-1])
        return self._mapped(self._traced_gradients, self.differences, vectors, shape)

    def _mapped(
        self, traced: _OnHost, plain: _OnHost, vectors: np.ndarray, shape: tuple[int, ...]
    ) -> np.ndarray:
        rows = np.asarray(vectors, dtype=float).reshape(-1, np.shape(vectors)[-1])
        results, usable = np.full((len(rows), *shape), np.nan), np.isfinite(rows).all(axis=1)
        if self.names and usable.any():
            results[usable] = (
                traced(rows[usable]) if self.traceable else [plain(row) for row in rows[usable]]
            )
        return results.reshape(*np.shape(vectors)[:-1], *shape)

    def on_host(self, vector: np.ndarray) -> np.ndarray:
        """The quantities at one vector, in plain Python."""
        if not self.names:
            return np.zeros(0)
        models, pieces = self._models(vector), []
        for quantity, size in zip(self.quantities, self._sizes):
            try:
                with np.errstate(all="ignore"):
                    value = np.asarray(quantity.function(models[quantity.experiment]))
                # In Python, a root of a negative number is complex.
                value = np.where(np.isreal(value), np.real(value), np.nan)
                pieces.append(as_floats(value).reshape(size))
            except _UNDEFINED:
                pieces.append(np.full(size, np.nan))
        return np.concatenate(pieces)

    def differences(self, vector: np.ndarray) -> np.ndarray:
        """Their Jacobian, by central differences."""
        steps = _RELATIVE_STEP * np.where(vector == 0, 1, np.abs(vector))
        changes = [self.on_host(vector + d) - self.on_host(vector - d) for d in np.diag(steps)]
        return np.transpose(changes) / (2 * steps)


def _by_row(function: Callable[[Array], Array]) -> _OnHost:
    """Maps over any number of rows with one compiled program, which skips a block's padding."""

    @jax.jit
    def block(rows: Array, count: Array) -> Array:
        blank = jnp.zeros((_BLOCK, *jax.eval_shape(function, rows[0]).shape))
        return jax.lax.fori_loop(0, count, lambda i, out: out.at[i].set(function(rows[i])), blank)

    def mapped(rows: np.ndarray) -> np.ndarray:
        parts = np.split(rows, range(_BLOCK, len(rows), _BLOCK))
        found = (block(np.resize(part, (_BLOCK, rows.shape[1])), len(part)) for part in parts)
        return np.concatenate([np.asarray(out)[: len(part)] for out, part in zip(found, parts)])

    return mapped


def _items(derived: Mapping[str, ModelFunction] | None) -> list[tuple[str, ModelFunction]]:
    derived = {} if derived is None else derived
    if not isinstance(derived, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in derived.items()
    ):
        raise InputError(
            f"derived must be a dict of functions of the model, such as {_EXAMPLE}; got "
            f"{derived!r}."
        )
    return list(derived.items())


def _quantity(name: str, function: ModelFunction, labels: list[str]) -> _Quantity:
    _, label = split_label(name)
    if label is not None and label not in labels:
        raise unknown_name("experiment", label, labels)
    return _Quantity(name, function, labels[0] if label is None else label)


def _shape(quantity: _Quantity, model: Model) -> tuple[int, ...]:
    try:
        return as_floats(quantity.function(model)).shape
    except (*_UNDEFINED, TypeError, AttributeError) as error:
        raise InputError(
            f"The derived quantity {quantity.name!r} cannot be evaluated. It must take the model "
            f"and return a number or an array, as in {_EXAMPLE}.\n{type(error).__name__}: {error}"
        ) from error


def _traces(function: Callable[[Array], Array], at: np.ndarray) -> bool:
    try:
        jax.eval_shape(function, at)
    except (TypeError, ValueError, IndexError):  # The bases of JAX's tracing errors.
        return False
    return True
