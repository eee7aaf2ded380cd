"""The one batch runner: where and how a verb runs its batches."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from .._config import has_cpu
from .._errors import FitError, InputError
from .automatic import BySize
from .checkpoint import Checkpoint, store_of
from .deadline import Deadline
from .job import Executor, Job, count_items
from .processes import refuse_repeat
from .progress import Progress
from .task import Task
from .threads import Threads
from .upgrade import Upgrade

if TYPE_CHECKING:
    from distributed import Client

ExecutorLike: TypeAlias = "Executor | Client"
"""What `executor=` takes: `Threads`, `Devices` or a Dask client."""


@dataclasses.dataclass(frozen=True)
class Batch:
    """The options with which one call of a verb runs its batches."""

    executor: "ExecutorLike | None" = None
    """By default, the size of each batch decides."""
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None
    label: str = "fit"
    """Names the batch in the progress bar, and tells apart the batches of one checkpoint."""
    computed: tuple[str, ...] = ()
    """The parts of the first batch that jaxest computes, and so may round differently after an
    upgrade: `ITEMS`, or keys of the task's `identity`."""
    corrected: bool = False
    """Whether an earlier release computed those parts wrongly, so that they may differ by more."""
    may_repeat: bool = False
    """Whether the work is so small that several processes may each do the same."""
    deadline: Deadline = dataclasses.field(default_factory=Deadline, compare=False)
    """All stages of the call share it."""
    _begun: list[str] = dataclasses.field(default_factory=list, compare=False)
    """The labels of the call's batches so far. All stages of the call share this list."""
    _checkpointed: list[str] = dataclasses.field(default_factory=list, compare=False)
    """Those of them that have a checkpoint."""

    @classmethod
    def minor(cls, executor: "ExecutorLike | None") -> "Batch":
        """The options for quick work, which needs no progress bar and no checkpoint."""
        return cls(executor, progress=False, may_repeat=True)

    def stage(self, name: str) -> "Batch":
        """The same options, for a further batch within one call."""
        return dataclasses.replace(self, label=f"{self.label}: {name}")

    def seconds_left(self) -> float:
        """Until the call's time is up; infinity if it has no limit."""
        return max(self.deadline.seconds_left(), 0.0)

    @property
    def is_out_of_time(self) -> bool:
        return self.deadline.has_passed

    def time_warning(self, undone: str) -> str:
        """What a report says when the time ran out. `undone` is in whole sentences."""
        remedy = (
            "With `checkpoint=`, a further call would go on from here."
            if self.checkpoint is None
            else "The same call goes on from the checkpoint."
        )
        return f"The time ran out (max_time={self.deadline.max_time:g}). {undone} {remedy}"

    def time_error(self, lacking: str) -> FitError:
        """For a call whose time ran out before it had anything to return."""
        return FitError(
            f"The time ran out (max_time={self.deadline.max_time:g}) before {lacking}. The limit "
            "includes compiling, which takes seconds for a small model and minutes for a large one. "
            "Raise `max_time`."
        )

    @property
    def is_stored(self) -> bool:
        """Whether an earlier call has begun this batch in the checkpoint."""
        return self.checkpoint is not None and store_of(self.checkpoint, self.label).folder.exists()

    def run(self, task: Task, items: PyTree) -> PyTree:
        """Run `task` for each row of the pytree `items`, and stack the results as NumPy arrays."""
        return self.run_some(task, items, np.ones(count_items(items), bool))

    @jax.disable_jit(False)  # A batch is one compiled program, and cannot run step by step.
    def run_some(
        self,
        task: Task,
        items: PyTree,
        wanted: np.ndarray,
        pauses: Callable[[PyTree, np.ndarray], bool] | None = None,
    ) -> PyTree:
        """As `run`, for the items in the mask `wanted`. The task marks the others as unfinished.

        `pauses` is shown the results so far, and a mask of the wanted items that have finished. It
        can end this run as the deadline would, but leaves the call the rest of its time.
        """
        executor = _checked_executor(self.executor)
        deadline = self.deadline if pauses is None else dataclasses.replace(self.deadline)
        with Progress(self.progress, self.label, int(wanted.sum()), executor._warming_up) as bar:
            job = Job(task, items, deadline=deadline)
            if not (self._begun or self.may_repeat):
                refuse_repeat(job, self.label)
            self._begun.append(self.label)
            results, finished = job.empty_results(), np.zeros(job.size, bool)
            stacked = job.traced.result_structure.unflatten(results)
            with self._checkpoint(job, executor, results) as checkpoint:
                if checkpoint:
                    finished |= checkpoint.saved
                    bar.restored = int(np.sum(finished & wanted))

                def note(done: np.ndarray) -> None:
                    finished[done] = True
                    bar.add(len(done))
                    if checkpoint:
                        checkpoint.add(done)
                    if pauses and not deadline.has_passed and pauses(stacked, finished & wanted):
                        deadline.end_now()

                job.run(executor, np.flatnonzero(wanted & ~finished), results, note)
        if not finished.all():
            job.complete(results, finished)
            is_paused = deadline.max_time < self.deadline.max_time
            self.deadline.has_cut_short |= bool(np.any(wanted & ~finished)) and not is_paused
        return stacked

    @contextlib.contextmanager
    def _checkpoint(
        self, job: Job, executor: Executor, results: list[np.ndarray]
    ) -> Iterator[Checkpoint | None]:
        """Restores `results`, and in the end saves what has been added."""
        # A batch that follows an unfinished one has other items than it will on resuming.
        if self.checkpoint is None or self.deadline.has_cut_short:
            yield None
            return
        upgrade = Upgrade(job, executor, not self._checkpointed, self.computed, self.corrected)
        checkpoint = Checkpoint(self.checkpoint, self.label, job, results, upgrade)
        checkpoint.restore()
        self._checkpointed.append(self.label)
        try:
            yield checkpoint
            checkpoint.finish()
        except BaseException as error:
            checkpoint.abandon(error)
            raise


def _checked_executor(executor: "ExecutorLike | None") -> Executor:
    if executor is None:
        return BySize()
    if isinstance(executor, Threads) and not has_cpu():
        raise InputError(
            "jx.Threads() needs JAX's CPU backend, which JAX_PLATFORMS leaves out. Unset that "
            "variable, or add the CPU to it, as in JAX_PLATFORMS=cuda,cpu."
        )
    if isinstance(executor, Executor):
        return executor
    distributed = sys.modules.get("distributed")  # Whoever holds a client has imported it.
    if distributed and isinstance(executor, distributed.Client):
        from .cluster import Cluster

        return Cluster(executor)
    raise InputError(
        "executor must be jx.Threads(), jx.Devices() or a dask.distributed.Client; got "
        f"{executor!r}. For a Dask cluster or a scheduler's address, pass Client(cluster); Dask "
        "comes with `pip install 'jaxest[dask]'`."
    )
