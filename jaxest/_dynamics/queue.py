"""The events that are due at one instant, in the order that the SBML specification gives them.

An event is queued when its trigger turns true. The one of highest priority goes first, and after each
action all triggers are looked at again, which may queue more events or cancel some.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from . import jumps

if TYPE_CHECKING:
    from .system import ModelSystem

_DEPTH = 64
"""An event may be queued again before its turn comes, but only so many times."""


class EventQueue(NamedTuple):
    triggers: Bool[Array, " events"]
    counts: Int[Array, " events"]
    memory: Float[Array, "depth entries"] | None
    """What each event remembers of the state at each triggering, oldest first."""
    latest: Array
    """The event that fired last. Ties go to the next after it, in the order that they are listed."""
    fired: Bool[Array, " events"]

    @classmethod
    def empty(cls, system: "ModelSystem", triggers: Array) -> "EventQueue":
        entries = _remembered(system)[0].size
        memory = jnp.zeros((_DEPTH, entries)) if entries else None
        none = jnp.zeros(triggers.size, int)
        return cls(triggers, none, memory, jnp.array(-1), none > 0)

    @property
    def overflows(self) -> Array:
        return jnp.any(self.counts > _DEPTH)

    def updated(self, system: "ModelSystem", triggers: Array, states: Array) -> "EventQueue":
        """The queue once the triggers are these. `states` has a row for each event."""
        persistent = np.array([event.persistent for event in jumps.events(system.model)])
        counts = jnp.where(triggers | persistent, self.counts, 0)
        rising = triggers & ~self.triggers
        queue = self._replace(triggers=triggers, counts=counts + rising)
        if self.memory is None:
            return queue
        owners, entries = _remembered(system)
        place = rising[owners][None] & (np.arange(_DEPTH)[:, None] == counts[owners][None])
        return queue._replace(memory=jnp.where(place, states[owners, entries][None], self.memory))

    def next_event(self, system: "ModelSystem", t: Array, y: Array) -> Array:
        events, (t, y, *_) = jumps.events(system.model), system.point(t, y)
        due = self.counts > 0
        if any(event.priority for event in events):
            ranks = jnp.array([e.priority(t, y) if e.priority else -jnp.inf for e in events])
            due &= ~(ranks < jnp.max(jnp.where(due, ranks, -jnp.inf)))
        turns = (np.arange(len(events)) - self.latest - 1) % len(events)
        return jnp.argmin(jnp.where(due, turns, len(events)))

    def acted(self, system: "ModelSystem", index: Array, t: Array, y: Array) -> Array:
        """The state after the action of event `index`. With -1, it is left as it is."""
        model, (t, own, *_) = system.model, system.point(t, y)
        triggered = own
        if self.memory is not None:
            owners, entries = _remembered(system)
            chosen = (owners == index)[:, None] & (entries[:, None] == np.arange(own.size)[None])
            triggered = jnp.sum(jnp.where(chosen, self.memory[0][:, None], 0), axis=0)
        actions = [
            lambda event=event: jumps.action(model, event, t, own, triggered)
            for event in jumps.events(model)
        ]
        return jnp.concatenate([lax.switch(index + 1, [lambda: own, *actions]), y[own.size :]])

    def popped(self, system: "ModelSystem", index: Array) -> "EventQueue":
        """The queue without event `index`, which may be -1 for none."""
        firing = np.arange(self.counts.size) == index
        memory = self.memory
        if memory is not None:
            is_spent = (_remembered(system)[0] == index)[None]
            memory = jnp.where(is_spent, jnp.roll(memory, -1, axis=0), memory)
        latest = jnp.where(index < 0, self.latest, index)
        return EventQueue(self.triggers, self.counts - firing, memory, latest, self.fired | firing)


def _remembered(system: "ModelSystem") -> np.ndarray:
    """For each entry of the memory, its event and its state."""
    events = enumerate(jumps.events(system.model))
    return np.array([(i, j) for i, event in events for j in event.remembers], int).reshape(-1, 2).T
