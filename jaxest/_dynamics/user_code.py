"""Runs the user's code, and explains the mistakes that habits from NumPy and SciPy lead to."""

import contextlib
import functools
import inspect
import linecache
import re
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax._src import config as jax_config
from jax.extend.core import JaxprEqn

from .._errors import InputError
from .._model.base import Model

_Returned = TypeVar("_Returned")
_NUMPY = "Use `jax.numpy` in place of `numpy`, `math` or `scipy`."
ONE_TIME = (
    "`t` is one time, not the array of all times: the model is called once for each row. Compute what "
    "depends on several times beforehand, such as `data.times.min()`, and keep it as a constant of "
    "the model. A running sum is a state of a jx.ODE or jx.Map."
)
_NEEDS_AN_ARRAY = re.compile(
    r"0-d|zero-dim|unsized object|of dimension 0|(one|1)[- ]dimensional|rank should be at least 1"
    r"|boolean indices must be concrete; got \S*bool\[\]|tuple index out of range",
    re.IGNORECASE,
)
"""How JAX and Python complain of a single number where an array was expected."""
_TAKE_A_TIME = ("observe", "vector_field", "step")
_HINTS: tuple[tuple[type[Exception], str], ...] = (
    (
        jax.errors.TracerBoolConversionError,
        "A Python `if`, `while`, `min`, `max`, `and` or `or` cannot depend on the state, the time "
        "or a parameter. Use `jnp.where(condition, a, b)`, `jnp.minimum` or `jnp.maximum`.",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "Every numeric field is a parameter and arrives as a float array. Declare a count or an "
        "index as `n: int = eqx.field(static=True)`.",
    ),
    (
        jax.errors.TracerArrayConversionError,
        f"NumPy cannot act on the state, the time or a parameter. {_NUMPY}",
    ),
    (
        jax.errors.ConcretizationTypeError,
        f"The state, the time and parameters cannot be turned into Python numbers. {_NUMPY} "
        "Return the slopes as a tuple, rather than filling an array. "
        "Declare a field that sets a size as `eqx.field(static=True)`.",
    ),
)
_LIBRARY_FOLDERS = (
    str(Path(__file__).parent),
    str(Path(__file__).parents[1] / "_model"),
    str(Path(jax.__file__).parent),
    str(Path(eqx.__file__).parent),
    str(Path(np.__file__).parent),
    sysconfig.get_paths()["stdlib"] + "/contextlib",
)
# JAX would read `y[2]` of two states as `y[1]`. It has no public way to ask for this check locally.
_check_indices = getattr(jax_config, "check_static_indices", contextlib.nullcontext)


def call_user_code(
    model: Model, label: str, function: Callable[..., _Returned], *args: object
) -> _Returned:
    """Call user code. If it cannot be traced, say on which line and what to write instead."""
    try:
        with _check_indices(True):
            return function(*args)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        cause = error.__cause__ if isinstance(error.__cause__, TypeError) else error
        hint = next((text for kind, text in _HINTS if isinstance(cause, kind)), None)
        reason = hint or f"{type(error).__name__}: {error}"
        if label in _TAKE_A_TIME and _NEEDS_AN_ARRAY.search(str(error)):
            reason += f"\nA single number seems to be used as an array. {ONE_TIME}"
        elif "out of bounds" in reason:
            reason += "\nIndices start at 0."
        raise InputError(
            f"{type(model).__name__}.{label} cannot be evaluated{_user_line(error)}\n{reason}"
        ) from error


@functools.lru_cache(maxsize=1024)
def require_arguments(kind: type, label: str, *expected: str) -> None:
    """Refuse a method that takes other arguments than these, or takes the time last."""
    method = inspect.getattr_static(kind, label, None)
    if not inspect.isfunction(method):
        return
    signature = inspect.signature(method, follow_wrapped=False)
    names, wanted = list(signature.parameters), f"`def {label}(self, {', '.join(expected)})`"
    found = f"{kind.__name__}.{label} takes ({', '.join(names)})"
    try:
        signature.bind(None, *expected)
    except TypeError:
        raise InputError(f"{found}. Write {wanted}, and read parameters from `self`.") from None
    if [name in ("t", "time") for name in names[1:3]] == [False, True]:
        raise InputError(f"{found}, but the time comes first, unlike in `odeint`. Write {wanted}.")


def traced_line(equation: JaxprEqn) -> str:
    """The end of a sentence, which shows the user's line that made this equation of a trace."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    for frame in frames:  # From the innermost.
        if not frame.file_name.startswith(_LIBRARY_FOLDERS):
            line = linecache.getline(frame.file_name, frame.line_num)
            return _place(frame.file_name, frame.line_num, line.strip())
    return "."


def _place(file: str, number: int | None, line: str | None) -> str:
    return f", at {file}, line {number}:\n    {line}"


def _user_line(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARY_FOLDERS)]
    if not own:
        return "."
    return _place(own[-1].filename, own[-1].lineno, own[-1].line)
