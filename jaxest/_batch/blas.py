"""Keeps BLAS to one thread while a batch has a thread on every core.

Otherwise each factorisation wakes a team of threads that spin on cores already in use, which
halves the speed on two cores.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_restorers: list[Callable[[], None]] = []


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Batches may overlap in any order: the last to end restores what the first found."""
    if "scipy.linalg.cython_lapack" not in sys.modules:  # JAX loads it to compile its first call.
        yield
        return
    with _lock:
        _restorers.append(_libraries().limit(limits=1, user_api="blas").restore_original_limits)
    try:
        yield
    finally:
        with _lock:
            restore = _restorers.pop()
            restore()


@functools.cache
def _libraries() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
