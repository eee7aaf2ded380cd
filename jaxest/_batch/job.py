"""What an executor is given, and what it gives back."""

import abc
import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from typing import ClassVar, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._errors import InputError
from .background import in_time
from .deadline import Deadline, OutOfTime
from .task import Task
from .tracing import forget_traces, trace

T = TypeVar("T")

SLICE_SECONDS = 0.05
"""How long one call of a compiled program should take: long beside the cost of the call, and
short enough for Ctrl-C, progress and the sharing out of work."""

Deliver = Callable[[np.ndarray, list[np.ndarray]], None]
"""Takes the positions of some finished items, possibly none, and the leaves of their results."""


class Job:
    """A task, traced, with its items as flat NumPy arrays."""

    def __init__(
        self, task: Task, items: PyTree, total: int | None = None, deadline: Deadline | None = None
    ) -> None:
        leaves, self.item_structure = jax.tree.flatten(items)
        self.task = task
        self.items = [_on_host(leaf) for leaf in leaves]
        self.size = count_items(self.items)
        self.total = total or self.size
        """The size of the whole batch, of which a Dask worker's job is a part. It chooses the
        program, so that all parts have the same one, and so the same rounding."""
        self.deadline = deadline if deadline and task.is_interruptible else Deadline()
        self.interrupted: list[tuple[np.ndarray, list[np.ndarray]]] = []
        """The positions and results of items that the deadline stopped. They are not delivered."""
        self.lanes = 1
        """How many items the last run had room for at a time."""
        row = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in self.items]
        self._row = self.item_structure.unflatten(row)
        self.traced, self.shared = trace(task, self._row)

    def retrace(self) -> None:
        forget_traces()
        self.traced, self.shared = trace(self.task, self._row)

    def program(self, key: Hashable, build: Callable[[], T]) -> T:
        """As `TracedTask.program`. One that is not ready in time is still kept for later calls."""
        return in_time(lambda: self.traced.program(key, build), self.deadline)

    def empty_results(self) -> list[np.ndarray]:
        """The leaves of the result, with a row of zeros for each item."""
        return [np.zeros((self.size, *leaf.shape), leaf.dtype) for leaf in self.traced.results]

    def run(
        self,
        executor: "Executor",
        positions: np.ndarray,
        results: list[np.ndarray],
        notify: Callable[[np.ndarray], None] = lambda done: None,
    ) -> None:
        """Compute the items at `positions` into `results`, and tell `notify` of each delivery."""

        def deliver(done: np.ndarray, rows: list[np.ndarray]) -> None:
            for leaf, new in zip(results, rows):
                leaf[done] = new
            notify(done)

        if len(positions) and not self.deadline.has_passed:
            with contextlib.suppress(OutOfTime):
                executor._run(self, positions, deliver)

    def complete(self, results: list[np.ndarray], finished: np.ndarray) -> None:
        """Fill in the rows of `results` that were not `finished` in time."""
        lacking = ~finished
        for positions, rows in self.interrupted:
            lacking[positions] = False
            for leaf, new in zip(results, rows):
                leaf[positions] = new
        items = self.item_structure.unflatten(self.items)
        self.task.mark_unfinished(items, self.traced.result_structure.unflatten(results), lacking)


class Executor(abc.ABC):
    """A place to run jobs."""

    _warming_up: ClassVar[str] = "compiling"
    """What the user is told until the first delivery."""

    @abc.abstractmethod
    def _run(self, job: Job, pending: np.ndarray, deliver: Deliver) -> None:
        """Compute the items at the positions `pending`.

        Calls `deliver` one call at a time, and for the first time once the program is compiled.
        At the job's deadline it returns, with the items that it had begun in `job.interrupted`.
        """


@dataclasses.dataclass
class IterationBudget:
    """The number of iterations that fit into `SLICE_SECONDS`, found by measuring."""

    steps: int = 1

    def record(self, steps: int, seconds: float) -> None:
        affordable = int(SLICE_SECONDS * max(steps, 1) / max(seconds, 1e-6))
        # A few quick iterations say little about the rest, so the budget grows by stages.
        largest = min(max(self.steps, 16 * steps), 2**30)  # The programs count in 32 bits.
        self.steps = max(1, min(affordable, largest))


def count_items(items: PyTree) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(items)]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
        raise InputError(
            "The items of a batch must be arrays with one leading axis in common; got shapes "
            f"{shapes}."
        )
    return shapes[0][0]


def _on_host(leaf: ArrayLike) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
