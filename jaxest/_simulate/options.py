"""Checks a user's solver options. Their defaults are chosen here and nowhere else."""

from typing import Literal

import numpy as np
from jaxtyping import Array

from .._arrays import Numbers, as_floats, is_traced
from .._cache import enable_cache
from .._derivatives import ADJOINT, AUTOMATIC, CONTROLLED, FORWARD, REVERSE
from .._dynamics.kinds import dynamics_of
from .._errors import InputError, require_count, unknown_name
from .._integrate.bdf import BDF
from .._integrate.settings import Settings, Solver
from .._model.layout import Layout

Derivatives = Literal["controlled", "adjoint", "forward", "reverse"]

RTOL = 1e-8
SENSITIVITY_RTOL = 1e-10
"""Tighter, since rank and standard errors amplify the error of a sensitivity."""
MAX_STEPS = 200_000

_RULES = {rule.name: rule for rule in (CONTROLLED, ADJOINT, FORWARD, REVERSE)}


def make_settings(
    *,
    solver: Solver | None = None,
    rtol: Numbers | None = None,
    atol: Numbers | None = None,
    max_steps: int | None = None,
    derivatives: Derivatives | None = None,
) -> Settings:
    """Check a user's options and fill in the defaults."""
    enable_cache()
    if not isinstance(solver, Solver | None):
        raise InputError(
            f"solver must be a diffrax solver object, such as `diffrax.Dopri8()`; got {solver!r}. "
            "Leave it out to have one chosen, for stiff equations too."
        )
    if derivatives not in (None, *_RULES):
        raise unknown_name("kind of derivatives", derivatives, _RULES)
    if isinstance(solver, BDF) and derivatives and _RULES[derivatives].through_steps:
        raise InputError(
            f"derivatives={derivatives!r} cannot differentiate the iterations within a step of "
            "BDF. Leave `derivatives` out, or use `solver=jx.Rodas5P()`."
        )
    relative = _tolerance("rtol", RTOL if rtol is None else rtol, least=1e-15, most=1)
    if relative.ndim:
        raise InputError(f"rtol must be one number; got {relative.size}.")
    steps = MAX_STEPS if max_steps is None else require_count("max_steps", max_steps)
    return Settings(
        relative,
        None if atol is None else _tolerance("atol", atol, least=0, most=np.inf),
        np.asarray(steps),  # pyright: ignore[reportArgumentType]
        solver,
        AUTOMATIC if derivatives is None else _RULES[derivatives],
    )


def unused_solver_options(layout: Layout, settings: Settings) -> list[str]:
    """A warning for each option that only an integration uses. Exact values meet any tolerance."""
    given = {"solver": settings.solver is not None, "max_steps": settings.max_steps != MAX_STEPS}
    return [
        f"`{name}` had no effect, since {layout.kind.__name__} has no differential equations."
        for name, is_given in given.items()
        if is_given and not dynamics_of(layout).is_integrated
    ]


def _tolerance(name: str, value: Numbers, *, least: float, most: float) -> Array:
    message = f"{name} must be a number, at least {least:g} and below {most:g}; got {value!r}."
    try:
        tolerance = as_floats(value)
    except (TypeError, ValueError):
        raise InputError(message) from None
    if not is_traced(tolerance) and not np.all((tolerance >= least) & (tolerance < most)):
        raise InputError(message)
    return tolerance
