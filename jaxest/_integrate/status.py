"""How a solve ended."""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Status(enum.IntEnum):
    """How a solve ended. Zero is success.

    Under a JAX transform, a result's `status` is an integer array that compares equal to one of
    these. The manual's page on solving lists the causes.

    Attributes:
        label: The name in plain words.
        explanation: The likely cause, and what to do about it.

    Example:
        >>> import jaxest as jx
        >>> jx.Status(3).label
        'blow up'
    """

    SUCCESS = 0
    TOO_MANY_STEPS = 1
    STIFF = 2
    BLOW_UP = 3
    NOT_FINITE = 4
    DERIVATIVE_NOT_FINITE = 5
    OUTPUT_NOT_FINITE = 6
    INVALID_TIMES = 7
    INVALID_DOSES = 8
    INITIAL_NOT_FINITE = 9
    CHATTER = 10
    NO_STEADY_STATE = 11

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")

    @property
    def explanation(self) -> str:
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.SUCCESS: "the solve succeeded.",
    Status.TOO_MANY_STEPS: (
        "it ran out of steps, and stiffness did not look like the cause. Raise `max_steps`, loosen "
        "`rtol`, or look for fast oscillations or a switch that chatters."
    ),
    Status.STIFF: (
        "the equations looked stiff, so that an explicit solver needs tiny steps. Leave `solver` "
        "out to have a stiff one chosen."
    ),
    Status.BLOW_UP: (
        "the step size shrank to nothing, and the equations did not look stiff. The solution "
        "probably grows without bound or meets a singularity there."
    ),
    Status.NOT_FINITE: (
        "the model gave NaN or infinity. Look for an overflow, a division by zero, or a log, root "
        "or power of a negative number."
    ),
    Status.DERIVATIVE_NOT_FINITE: (
        "the model's derivative is not finite, though its value is. The usual cause is `sqrt(x)`, "
        "or `x ** n` with n < 1, while x rests at 0: add a tiny constant to x."
    ),
    Status.OUTPUT_NOT_FINITE: (
        "`observe` gave NaN or infinity. Look for a division by zero, or a log or root of a "
        "negative number."
    ),
    Status.INVALID_TIMES: "a requested time is NaN, lies before t0, or is not a step of the map.",
    Status.INVALID_DOSES: (
        "a dose lies before t0 or has a negative duration, or a dose or jump time is NaN. Pass an "
        "earlier t0, or give that dose an amount of 0."
    ),
    Status.INITIAL_NOT_FINITE: (
        "the initial state is NaN or infinite. If it comes from `steady_state`, none was found: "
        "call that directly to see why."
    ),
    Status.CHATTER: (
        "an event fires again and again with no time in between. Make its action move the state "
        "clear of its condition, or give opposing events different thresholds."
    ),
    Status.NO_STEADY_STATE: (
        "the states or their derivatives do not come to rest. They may oscillate or grow for "
        "ever, or sit on an unstable equilibrium. If they only settle slowly, raise `max_steps`."
    ),
}


def failure_message(status: int, reached: float) -> str:
    if reached == -math.inf:
        return f"The pre-equilibration reached no steady state: {Status(status).explanation}"
    return f"The solve stopped at t = {reached:.10g}: {Status(status).explanation}"


def nan_unless(valid: Array) -> Array:
    """1 or NaN. Multiplying by it, unlike `where`, makes the derivatives NaN too."""
    return jnp.where(valid, 1, jnp.nan)


class Outcome(NamedTuple):
    status: Array
    reached: Array
    """The time at which the solve ended; -inf if that was in a pre-equilibration."""
    steps: Array


class Solution(NamedTuple):
    states: Array
    """By time, state and column. `solve_along` swaps the last two axes."""
    outcome: Outcome
