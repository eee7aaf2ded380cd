"""The solver's options. Their defaults are chosen here and nowhere else."""

from typing import Any, Literal, get_args

import diffrax
import equinox as eqx
import jax
import numpy as np

from .._cache import enable_cache
from .._errors import InputError, require_count, unknown_name
from .._model.parameters import as_floats, is_traced

Derivatives = Literal["controlled", "forward", "reverse"]

RTOL = 1e-8
SENSITIVITY_RTOL = 1e-10
"""Tighter, since rank and standard errors amplify the error of a sensitivity."""
MAX_STEPS = 200_000


class Settings(eqx.Module):
    """How to integrate. The numbers are arrays, so changing them compiles nothing."""

    rtol: Any
    atol: Any
    """`None` scales each state's absolute tolerance to that state's own size."""
    max_steps: Any
    solver: diffrax.AbstractSolver | None = eqx.field(static=True)
    """`None` starts explicitly, and changes to a stiff solver if the equations call for it."""
    derivatives: Derivatives = eqx.field(static=True, default="controlled")
    stiff_fallback: bool = eqx.field(static=True, default=True)
    """Off, the stiff solver is left out of the program, which then compiles far sooner. The
    caller retries whatever ends as `Status.STIFF`."""
    steady: bool = eqx.field(static=True, default=False)
    """Whether the times may end in `inf`, for the steady state. That needs the stiff solver."""


def make_settings(
    *,
    solver: Any = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    derivatives: Derivatives = "controlled",
) -> Settings:
    """Check a user's options and fill in the defaults."""
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "jaxest needs 64-bit floats, but they are turned off. Unset JAX_ENABLE_X64, or call "
            "`jax.config.update('jax_enable_x64', True)`."
        )
    enable_cache()
    if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"solver must be a diffrax solver object, such as `diffrax.Dopri8()`; got {solver!r}. "
            "Leave it out to have one chosen, for stiff equations too."
        )
    if derivatives not in get_args(Derivatives):
        raise unknown_name("kind of derivatives", derivatives, get_args(Derivatives))
    rtol = _tolerance("rtol", RTOL if rtol is None else rtol, least=1e-15, most=1)
    if rtol.ndim:
        raise InputError(f"rtol must be one number; got {rtol.size}.")
    return Settings(
        rtol,
        None if atol is None else _tolerance("atol", atol, least=0, most=np.inf),
        np.asarray(MAX_STEPS if max_steps is None else require_count("max_steps", max_steps)),
        solver,
        derivatives,
    )


def _tolerance(name: str, value: Any, *, least: float, most: float) -> Any:
    message = f"{name} must be a number, at least {least:g} and below {most:g}; got {value!r}."
    try:
        tolerance = as_floats(value)
    except (TypeError, ValueError):
        raise InputError(message) from None
    if not is_traced(tolerance) and not np.all((tolerance >= least) & (tolerance < most)):
        raise InputError(message)
    return tolerance
