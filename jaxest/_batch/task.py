"""The work to be done for each item of a batch."""

import abc
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, PyTree


class Task(eqx.Module):
    """An iteration that is run to its end for every item.

    Array leaves are the data that all items share. Everything else is static, and selects the
    compiled program. The state is a pytree of arrays whose shapes and types never change.
    """

    @abc.abstractmethod
    def start(self, item: PyTree, /) -> PyTree:
        """The first state, from one row of the items."""

    @abc.abstractmethod
    def advance(self, state: PyTree, /) -> PyTree:
        """One iteration. It is never given a finished state."""

    @abc.abstractmethod
    def finished(self, state: PyTree, /) -> ArrayLike:
        """Whether to stop. It must become true in the end, also for a state that holds NaN."""

    @abc.abstractmethod
    def result(self, state: PyTree, /) -> PyTree:
        """The arrays to keep from a finished state."""

    @property
    def vectorises(self) -> bool:
        """Whether its arrays are long enough to repay the compiler's search for vector code."""
        return True

    @property
    def repays_lanes(self) -> bool:
        """Whether some hundreds of its items are enough work to compile vector lanes for a CPU."""
        return False

    @property
    def is_interruptible(self) -> bool:
        """Whether `result` also suits an unfinished state. If not, no deadline applies."""
        return False

    def mark_unfinished(self, items: PyTree, results: PyTree, lacking: np.ndarray) -> None:
        """Correct, in place, the stacked results of a batch that ran out of time.

        The rows in the mask `lacking` hold zeros. Some others come from unfinished states.
        """
        raise NotImplementedError

    def identity(self) -> object:
        """What a checkpoint must have in common with this task. By default, all of it.

        Return a dict to leave out what may change between releases without changing the answers.
        Its keys name the part that differs when a checkpoint is refused.
        The keys and all that the values hold are part of the checkpoint format: see `_stored.py`.
        """
        return self

    def translated_parts(self) -> tuple[str, ...]:
        """The keys of `identity` that jaxest made from a file, and so may write in another form."""
        return ()

    def confirms(self, items: PyTree, results: PyTree) -> bool:
        """Whether these results, which another release stored for these items, hold for this task."""
        return False


class Apply(Task):
    """Work with no outer iteration: the result is `function(shared, item)`."""

    function: Callable[[PyTree, PyTree], PyTree] = eqx.field(static=True)
    shared: PyTree

    def start(self, item: PyTree, /) -> PyTree:
        return item

    def advance(self, state: PyTree, /) -> PyTree:
        return state

    def finished(self, state: PyTree, /) -> bool:
        return True

    def result(self, state: PyTree, /) -> PyTree:
        return self.function(self.shared, state)
