"""What the executors ask of a compiled program."""

import abc
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from .tracing import Arrays

Device: TypeAlias = jax.Device  # pyright: ignore[reportInvalidTypeForm]  (jaxlib has no stubs)

_SMALL_BYTES = 2**16


class Turn(NamedTuple):
    """What one call achieved. The items that it reached are the first of those it was given."""

    done: np.ndarray
    """The indices of the items that it finished."""
    results: list[np.ndarray]
    begun: np.ndarray
    """The indices of the items that it cut off. The next call must be given these first."""
    state: Arrays | None
    """How far they have come, if there are any."""
    work: int
    """In the units of the budget."""


class Runner(abc.ABC):
    """Works through a buffer of items on one device, until it is empty or a budget is spent.

    The items that the budget cuts off are taken up again by the next call, so calls are short
    however long an item takes.
    """

    def __init__(self, device: Device, rows: int, lanes: int) -> None:
        self.sharding = jax.device_put(np.zeros(()), device).sharding
        self.on_cpu, self.rows, self.lanes = device.platform == "cpu", rows, lanes
        self.first_budget = 1
        """The budget for a run's first call. Each run leaves its measurement here for the next."""

    @abc.abstractmethod
    def __call__(
        self, shared: Arrays, items: list[np.ndarray], state: Arrays | None, budget: int, last: bool
    ) -> Turn:
        """Run up to `rows` items. Unless they are the `last`, it may stop once all are begun."""

    def place(self, shared: Arrays, *, interrupts: bool = False) -> Arrays:
        """A job's shared arrays, as a call takes them. On a CPU, small ones are cheaper to pass.

        If it `interrupts`, each item gives its result as soon as it is between two iterations.
        """
        return [
            leaf
            if self.on_cpu and not isinstance(leaf, jax.Array) and leaf.nbytes < _SMALL_BYTES
            else jax.device_put(leaf, self.sharding)
            for leaf in [*shared, np.array(interrupts)]
        ]

    def padded(self, items: list[np.ndarray]) -> list[np.ndarray]:
        buffers = [np.empty((self.rows, *leaf.shape[1:]), leaf.dtype) for leaf in items]
        for buffer, leaf in zip(buffers, items):
            buffer[: len(leaf)] = leaf
        return buffers
