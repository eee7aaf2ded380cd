"""Small things that several workloads share."""

import multiprocessing
import os
import resource
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .spec import Unavailable

BUILD = Path(__file__).parents[1] / ".build"

# For contenders that use a process pool, where BLAS threads would only fight over the cores.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}

# For plain JAX contenders: the setting that jaxest makes for itself.
LOOP_FLAG = {
    "XLA_FLAGS": "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
}

_inherited: list[Callable] = []
_pools = []


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def cpu_seconds() -> float:
    """The CPU time of this process, and of those that it has launched and that have ended."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def pooled(function: Callable[[Any], Any]) -> Callable[[Iterable], list]:
    """Map `function` on every core. The workers are forked now, so a closure will do."""
    _inherited.append(function)
    index = len(_inherited) - 1
    pool = multiprocessing.get_context("fork").Pool(cores())
    _pools.append(pool)
    return lambda items: pool.starmap(_call, [(index, item) for item in items], chunksize=1)


def close_pools() -> None:
    for pool in _pools:
        pool.close()
        pool.join()


def _call(index: int, item: Any) -> Any:
    return _inherited[index](item)


def latin_hypercube(lower, upper, count: int, *, seed: int = 0) -> np.ndarray:
    """Points spread evenly in the logarithms of the bounds. Any prefix is a random sample."""
    random = np.random.default_rng(seed)
    cells = np.stack([random.permutation(count) for _ in lower], axis=1)
    unit = (cells + random.random(cells.shape)) / count
    return np.exp(np.log(lower) + unit * (np.log(upper) - np.log(lower)))


def reference_data(name: str) -> Path:
    """A file or folder of public data, which is read in place."""
    folder = os.environ.get("JAXEST_REFERENCE_DATA")
    if not folder or not (Path(folder) / name).exists():
        raise Unavailable(f"set JAXEST_REFERENCE_DATA to a folder that holds {name}")
    return Path(folder) / name
