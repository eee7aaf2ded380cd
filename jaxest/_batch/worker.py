"""What runs on a Dask worker. Unpickling a call to it imports jaxest, and so sets JAX up."""

import dataclasses
import functools
import pickle
import threading
import time
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .._version import __version__
from .devices import ACCELERATOR_LANES, Devices
from .job import Job
from .threads import Threads

_unpacking = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Slot:
    """Stands for an array, so that a task's code is sent and compiled apart from its data."""

    index: int


@dataclasses.dataclass(frozen=True)
class Parcel:
    code: bytes
    shared: list
    version: str
    x64: bool


@dataclasses.dataclass(frozen=True)
class Reply:
    results: list[np.ndarray]
    seconds: float
    """Without the time to compile."""
    least: int
    """The size of chunk that keeps this worker's hardware busy."""


def assemble(*pieces: bytes) -> Parcel:
    return pickle.loads(b"".join(pieces))


def run_chunk(parcel: Parcel, items: list[np.ndarray]) -> Reply:
    if parcel.version != __version__:
        raise InputError(
            f"A Dask worker has jaxest {__version__}, and the client has {parcel.version}. "
            "Install the same version on both."
        )
    with _unpacking:
        task, item = _unpack(parcel.code)
    on_cpu = jax.default_backend() == "cpu"
    with jax.enable_x64(parcel.x64):
        job = Job(_filled(task, parcel.shared), _filled(item, items))
        results, times = job.empty_results(job.size), []

        def deliver(positions: np.ndarray, rows: list[np.ndarray]) -> None:
            times.append(time.perf_counter())
            for leaf, new in zip(results, rows):
                leaf[positions] = new

        # Dask already runs a chunk on each of the worker's threads.
        (Threads(1) if on_cpu else Devices())._run(job, np.arange(job.size), deliver)
    least = 1 if on_cpu else 4 * ACCELERATOR_LANES * jax.local_device_count()
    return Reply(results, times[-1] - times[0], least)


@functools.lru_cache(maxsize=128)
def _unpack(code: bytes) -> Any:
    """Unpickling twice would make new classes, and so compile twice."""
    return pickle.loads(code)


def _filled(tree: Any, arrays: list) -> Any:
    return jax.tree.map(lambda leaf: arrays[leaf.index] if isinstance(leaf, Slot) else leaf, tree)
