"""What an executor is given, and what it gives back."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from .._errors import InputError
from .stages import forget_traces, stages_of
from .task import Task

SLICE_SECONDS = 0.05
"""How long one call of a compiled program should take: long beside the cost of the call, and
short enough for Ctrl-C, progress and the sharing out of work."""

Deliver = Callable[[np.ndarray, list[np.ndarray]], None]
"""Takes the positions of some finished items, possibly none, and the leaves of their results."""


class Job:
    """A task, traced, with its items as flat NumPy arrays."""

    def __init__(self, task: Task, items: Any) -> None:
        leaves, self.item_structure = jax.tree.flatten(items)
        self.task = task
        self.items = [_on_host(leaf) for leaf in leaves]
        self.size = count_items(self.items)
        row = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in self.items]
        self._row = self.item_structure.unflatten(row)
        self.stages, self.shared = stages_of(task, self._row)

    def retrace(self) -> None:
        forget_traces()
        self.stages, self.shared = stages_of(self.task, self._row)

    def empty_results(self, rows: int) -> list[np.ndarray]:
        return [np.zeros((rows, *leaf.shape), leaf.dtype) for leaf in self.stages.results]


class Executor(abc.ABC):
    """A place to run jobs."""

    _warming_up: ClassVar[str] = "compiling"
    """What the user is told until the first delivery."""

    @abc.abstractmethod
    def _run(self, job: Job, pending: np.ndarray, deliver: Deliver) -> None:
        """Compute the items at the positions `pending`.

        Calls `deliver` one call at a time, and for the first time once the program is compiled.
        """


@dataclasses.dataclass
class Pace:
    """The number of iterations that fit into one slice of time, found by measuring."""

    steps: int = 1

    def record(self, steps: int, seconds: float) -> None:
        fitting = int(SLICE_SECONDS * max(steps, 1) / max(seconds, 1e-6))
        self.steps = max(1, min(fitting, max(self.steps, 16 * steps), 2**30))


def count_items(items: Any) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(items)]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
        raise InputError(
            "The items of a batch must be arrays with one leading axis in common; got shapes "
            f"{shapes}."
        )
    return shapes[0][0]


def _on_host(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
