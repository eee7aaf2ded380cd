"""The one batch runner."""

import os
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .devices import Devices
from .job import Executor, Job
from .task import Task
from .threads import Threads


def run_batch(
    task: Task,
    items: Any,
    *,
    executor: Any = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    label: str = "",
) -> Any:
    """Run `task` for each row of the pytree `items`, and stack the results as NumPy arrays."""
    if checkpoint is not None:
        raise NotImplementedError("checkpoint")
    if executor is None:
        executor = Threads() if jax.default_backend() == "cpu" else Devices()
    if not isinstance(executor, Executor):
        raise InputError(f"executor must be jx.Threads() or jx.Devices(); got {executor!r}.")
    job = Job(task, items)
    results = job.empty_results(job.size)

    def deliver(positions: np.ndarray, rows: list[np.ndarray]) -> None:
        for leaf, new in zip(results, rows):
            leaf[positions] = new

    if job.size:
        executor._run(job, np.arange(job.size), deliver)
    return job.stages.result_structure.unflatten(results)
