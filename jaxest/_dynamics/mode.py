"""The discrete part of a solve's state, which changes only at crossings and has no derivative."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .switches.held import Gaps, Sides, Switches


class Mode(NamedTuple):
    """All that the vector field needs to be smooth."""

    sides: Sides
    leader: Int[Array, " slidable"]
    """For a switch that the state slides along, the first switch on the same surface; else -1."""
    arrival: Float[Array, " slidable"]
    """For such a switch, 1 if the state came from below and -1 if from above."""
    window: tuple[Array, Array] | None = None
    """The times that lie strictly between the declared jumps on either side."""

    @classmethod
    def undecided(cls, switches: Switches | None) -> "Mode":
        count, slidable = (0, 0) if switches is None else (switches.count, switches.slidable)
        return cls(jnp.full(count, jnp.nan), jnp.full(slidable, -1), jnp.zeros(slidable))

    @property
    def slides(self) -> Bool[Array, " switches"]:
        return self.padded(self.leader >= 0)

    def padded(self, of_first: Array) -> Array:
        """With an entry for each switch, from those for the first few."""
        return jnp.pad(of_first, (0, self.sides.size - of_first.size))

    def inside_window(self, t: Array) -> Array:
        """The time, moved off a declared jump that rounding may put on its wrong side."""
        if self.window is None:
            return t
        return lax.stop_gradient(jnp.clip(t, *self.window)) + (t - lax.stop_gradient(t))


class Discrete(NamedTuple):
    mode: Mode
    margins: Gaps
    """What a gap must exceed to count. Rounding may leave one positive just after its crossing."""
    triggers: Bool[Array, " events"]
    """Whether each event's condition was positive when it was last looked at."""
    last_fired: Float[Array, " events"]
    chatters: Array
    """Whether events fire without end."""


class Crossing(eqx.Module):
    """One instant at which a break or some switches are passed, and any events that they set off."""

    before: Discrete
    is_located: Array
    """Whether the last step ended here because the state passed a threshold."""
    approach: Float[Array, " states"]
    """Moves the state back to the near side of that threshold."""
    break_index: Array
    """The break that is passed, or -1."""
    crossed: Bool[Array, " breaks"]
    window: tuple[Array, Array] | None
    """Those two describe the breaks once this is over."""
    while_loop: Callable[..., PyTree] = eqx.field(static=True)
