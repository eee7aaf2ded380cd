"""What runs on a Dask worker."""

import dataclasses
import functools
import math
import pickle
import threading
import time

import jax
import numpy as np

from .._config import needed_settings
from .._errors import InputError
from .._version import __version__
from .automatic import BySize
from .deadline import Deadline
from .job import Job
from .tracing import Arrays

_ITEMS_PER_LANE = 8  # Lanes stand idle while the last items of each chunk finish.

# Unpickling the same code twice would make new classes, and so compile twice.
_unpack = functools.lru_cache(maxsize=128)(pickle.loads)
_unpacking = threading.Lock()


@dataclasses.dataclass(frozen=True)
class SerialisedTask:
    code: bytes
    """The task's structure, its leaves with `None` for each array, and the items' structure."""
    shared: Arrays
    version: str
    total: int
    """The number of items in the whole batch."""
    ends_at: float = math.inf
    """The deadline, by `time.time`: a chunk may wait in a queue, and machines share no other clock."""


@dataclasses.dataclass(frozen=True)
class ChunkResult:
    finished: np.ndarray
    """A mask of the items. It leaves some out only if the time ran out."""
    results: list[np.ndarray]
    """With a row for each finished item."""
    interrupted: list[tuple[np.ndarray, list[np.ndarray]]]
    """As in `Job`."""
    seconds: float
    """Without the time to compile."""
    least_size: int
    """The size of chunk that keeps this worker's hardware busy."""


def deserialise(*pieces: bytes) -> SerialisedTask:
    return pickle.loads(b"".join(pieces))


@needed_settings()
@jax.disable_jit(False)
def run_chunk(sent: SerialisedTask, items: list[np.ndarray]) -> ChunkResult:
    if sent.version != __version__:
        raise InputError(
            f"A Dask worker has jaxest {__version__}, and the client has {sent.version}. "
            "Install the same version on both."
        )
    finished, deadline = np.zeros(len(items[0]), bool), Deadline(sent.ends_at - time.time())
    if deadline.has_passed:
        return ChunkResult(finished, [], [], 0.0, 1)
    with _unpacking:
        structure, leaves, item_structure = _unpack(sent.code)
    arrays = iter(sent.shared)
    task = structure.unflatten([next(arrays) if leaf is None else leaf for leaf in leaves])
    job = Job(task, item_structure.unflatten(items), sent.total, deadline)
    results, times = job.empty_results(), []

    def note(done: np.ndarray) -> None:
        finished[done] = True
        times.append(time.perf_counter())

    executor = BySize(threads=1)  # Dask runs a chunk on each of its threads.
    job.run(executor, np.arange(job.size), results, note)
    least_size = 1 if job.lanes == 1 else _ITEMS_PER_LANE * job.lanes
    seconds = times[-1] - times[0] if times else 0.0
    rows = [leaf[finished] for leaf in results]
    return ChunkResult(finished, rows, job.interrupted, seconds, least_size)
