"""Keeps BLAS to one thread while a batch has a thread on every core.

Otherwise each factorisation wakes a team of threads that spin on cores already in use, which
halves the speed on two cores.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_limits: list[Any] = []


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Batches may overlap in any order: the last to end restores what the first found."""
    if "scipy.linalg.cython_lapack" not in sys.modules:  # JAX loads it to compile its first call.
        yield
        return
    with _lock:
        _limits.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
