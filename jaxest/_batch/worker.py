"""What runs on a Dask worker. Unpickling a call to it imports jaxest, and so sets JAX up."""

import dataclasses
import functools
import pickle
import threading
import time

import jax
import numpy as np
from jaxtyping import PyTree

from .._errors import InputError
from .._version import __version__
from .devices import ACCELERATOR_LANES, Devices
from .job import Job
from .threads import Threads
from .tracing import Arrays

_unpacking = threading.Lock()


@dataclasses.dataclass(frozen=True)
class ArrayIndex:
    """Stands for an array, so that a task's code is sent and compiled apart from its data."""

    index: int


@dataclasses.dataclass(frozen=True)
class SerialisedTask:
    code: bytes
    """The task and one item, pickled with an `ArrayIndex` in place of each array."""
    shared: Arrays
    version: str
    x64: bool


@dataclasses.dataclass(frozen=True)
class ChunkResult:
    results: list[np.ndarray]
    seconds: float
    """Without the time to compile."""
    least_size: int
    """The size of chunk that keeps this worker's hardware busy."""


def deserialise(*pieces: bytes) -> SerialisedTask:
    return pickle.loads(b"".join(pieces))


def run_chunk(sent: SerialisedTask, items: list[np.ndarray]) -> ChunkResult:
    if sent.version != __version__:
        raise InputError(
            f"A Dask worker has jaxest {__version__}, and the client has {sent.version}. "
            "Install the same version on both."
        )
    with _unpacking:
        task, item = _unpack(sent.code)
    on_cpu = jax.default_backend() == "cpu"
    with jax.enable_x64(sent.x64):
        job = Job(_filled(task, sent.shared), _filled(item, items))
        results, times = job.empty_results(), []
        executor = Threads(1) if on_cpu else Devices()  # Dask runs a chunk on each of its threads.
        job.run(executor, np.arange(job.size), results, lambda _: times.append(time.perf_counter()))
    least_size = 1 if on_cpu else 4 * ACCELERATOR_LANES * jax.local_device_count()
    return ChunkResult(results, times[-1] - times[0], least_size)


@functools.lru_cache(maxsize=128)
def _unpack(code: bytes) -> PyTree:
    """Unpickling twice would make new classes, and so compile twice."""
    return pickle.loads(code)


def _filled(tree: PyTree, arrays: Arrays) -> PyTree:
    return jax.tree.map(
        lambda leaf: arrays[leaf.index] if isinstance(leaf, ArrayIndex) else leaf, tree
    )
