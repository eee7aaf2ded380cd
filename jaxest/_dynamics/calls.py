"""Calls into the user's model. Each returns one array, and turns a mistake into a clear error."""

import contextvars
import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import as_floats, is_complex
from .._errors import InputError, listing, unknown_name
from .._model.base import Curve, Map, Model, StateModel, StateValues
from .._model.layout import Layout
from .._model.names import entry_names, part_names
from .times import INFINITE_TIME
from .user_code import call_user_code, require_arguments

_STARTING = contextvars.ContextVar[frozenset[type]]("starting", default=frozenset())


def state_names(model: Model) -> tuple[str, ...]:
    """The names of the states; none for a `Curve`."""
    if isinstance(model, Curve):
        return ()
    names = getattr(model, "states", None)
    if not (isinstance(names, tuple | list) and names and all(isinstance(n, str) for n in names)):
        raise InputError(
            f"{type(model).__name__}.states must be a tuple of names, such as "
            f'`states = ("S", "I")` or `states = ("x",)`; got {names!r}.'
        )
    if len(set(names)) < len(names):
        raise InputError(f"{type(model).__name__}.states repeats a name: {listing(names)}.")
    return tuple(names)


def initial_state(model: Model) -> Array:
    if not isinstance(model, StateModel):
        return jnp.zeros(0)
    token = _STARTING.set(_STARTING.get() | {type(model)})
    try:
        return state_vector(model, "initial_state", model.initial_state)
    finally:
        _STARTING.reset(token)


def is_starting(model: Model) -> bool:
    """Whether this call comes from inside the `initial_state` of such a model."""
    return type(model) in _STARTING.get()


def evolve(model: Model, method: str, t: Array, y: Array) -> Array:
    """Call `vector_field` or `step`."""
    require_arguments(type(model), method, "n" if method == "step" else "t", "y")
    return state_vector(model, method, getattr(model, method), t, y)


def observe(model: Model, t: Array, y: Array) -> Array:
    """The outputs as a vector, in the order of `output_names`."""
    t = jnp.where(jnp.isposinf(t), INFINITE_TIME, t)
    return jnp.concatenate([_real_entries(value) for value in _outputs(model, t, y).values()])


@functools.lru_cache(maxsize=256)
def output_names(layout: Layout) -> tuple[str, ...]:
    """The names of the outputs, in the order that `observe` gives them."""
    names: list[str] = []

    def collect(arrays: tuple[Array, ...], t: Array) -> None:
        model = layout.build(arrays)
        outputs = _outputs(model, t, jnp.full(len(state_names(model)), t, float))
        for name, value in outputs.items():
            for entry in entry_names(name, value.shape):
                names.extend(part_names(entry) if is_complex(value) else [entry])
        for name in increment_names(model):
            if name not in names:
                raise unknown_name("output for the increment", name, names)

    jax.eval_shape(collect, layout.zeros(), np.zeros(()))
    return tuple(names)


def increment_names(model: Model) -> tuple[str, ...]:
    names = model.increments
    return (names,) if isinstance(names, str) else tuple(names)


def state_vector(
    model: Model, label: str, function: Callable[..., StateValues], *args: Array
) -> Array:
    """Call a user function that returns one value for each state."""
    names = state_names(model)
    returned = call_user_code(model, label, function, *args)
    where = f"{type(model).__name__}.{label}"
    if isinstance(returned, Mapping):
        if set(returned) != set(names):
            raise InputError(
                f"{where} returned values for {listing(returned)}; the states are {listing(names)}."
            )
        returned = [returned[name] for name in names]
    pieces = returned if isinstance(returned, tuple | list) else [returned]
    vector = jnp.concatenate([jnp.zeros(0), *(floats(where, piece).ravel() for piece in pieces)])
    if vector.size != len(names):
        source = " (by default the field `y0`)" if label == "initial_state" else ""
        raise InputError(
            f"{where}{source} gave {vector.size} values, but there are {len(names)} states: "
            f"{listing(names)}. Return one value for each state, in that order."
        )
    return vector


def _outputs(model: Model, t: Array, y: Array) -> dict[str, Array]:
    t = jnp.round(t).astype(int) if isinstance(model, Map) else t
    args = (t,) if isinstance(model, Curve) else (t, y)
    require_arguments(type(model), "observe", *("t", "y")[: len(args)])
    outputs = call_user_code(model, "observe", getattr(model, "observe"), *args)  # noqa: B009
    where = f"{type(model).__name__}.observe"
    if not isinstance(outputs, Mapping) or not outputs:
        raise InputError(
            f'{where} must return a dict of outputs, such as {{"total": a + b}}; got '
            f"{type(outputs).__name__}."
        )
    return {str(name): _output(where, value) for name, value in outputs.items()}


def _output(where: str, value: object) -> Array:
    """An output, which alone among a model's results may be complex."""
    if any(map(is_complex, jax.tree.leaves(value))):
        return jnp.asarray(value, dtype=complex)
    return floats(where, value)


def _real_entries(output: Array) -> Array:
    """A flat vector, in which a complex entry is its real and then its imaginary part."""
    return (
        jnp.stack([output.real, output.imag], axis=-1) if is_complex(output) else output
    ).ravel()


def floats(where: str, value: object) -> Array:
    if value is None:
        raise InputError(f"{where} returned None. Is a `return` missing?")
    try:
        return jnp.asarray(as_floats(value))
    except (TypeError, ValueError) as error:
        raise InputError(f"{where} must return real numbers: {error}") from error
