"""The one batch runner."""

import os
import sys
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .checkpoint import Checkpoint
from .devices import Devices
from .job import Executor, Job, count_items
from .progress import Progress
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
    """Run `task` for each row of the pytree `items`, and stack the results as NumPy arrays.

    `executor` is `Threads`, `Devices` or a Dask client; by default it suits JAX's backend.
    `label` names the batch in the progress bar, and tells apart the batches of one checkpoint.
    """
    executor = _choose(executor)
    with Progress(progress, label, count_items(items), executor._warming_up) as shown:
        job = Job(task, items)
        results = job.empty_results(job.size)
        pending, keeper = np.arange(job.size), None
        if checkpoint is not None:
            keeper = Checkpoint(checkpoint, label, job, results)
            keeper.restore()
            pending = pending[~keeper.saved]
            shown.restored = job.size - len(pending)

        def deliver(positions: np.ndarray, rows: list[np.ndarray]) -> None:
            for leaf, new in zip(results, rows):
                leaf[positions] = new
            shown.add(len(positions))
            if keeper:
                keeper.add(positions)

        try:
            if len(pending):
                executor._run(job, pending, deliver)
            if keeper:
                keeper.finish()
        except BaseException as error:
            if keeper:
                keeper.abandon(error)
            raise
    return job.stages.result_structure.unflatten(results)


def _choose(executor: Any) -> Executor:
    if executor is None:
        return Threads() if jax.default_backend() == "cpu" else Devices()
    if isinstance(executor, Executor):
        return executor
    distributed = sys.modules.get("distributed")
    if distributed and isinstance(executor, distributed.Client):
        from .cluster import Cluster

        return Cluster(executor)
    raise InputError(
        "executor must be jx.Threads(), jx.Devices() or a dask.distributed.Client; got "
        f"{executor!r}. For a Dask cluster or a scheduler's address, pass Client(cluster); Dask "
        "comes with `pip install 'jaxest[dask]'`."
    )
