"""Threads for native code. Were it run on the main thread, Ctrl-C would have to wait for it."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax

HEARTBEAT = 0.1
"""The longest that the calling thread waits, in seconds, before it looks at other things."""


def submit(function: Callable[..., Any], *arguments: Any) -> Future:
    """Begin a call at once on another thread, with this thread's precision."""
    x64 = jax.enable_x64.value

    def call() -> Any:
        with jax.enable_x64(x64):
            return function(*arguments)

    return _pool(os.getpid()).submit(call)


def compile_interruptibly(lowered: Any, options: dict[str, Any] | None = None) -> Any:
    future = submit(lowered.compile, options)
    while not wait([future], HEARTBEAT).done:
        pass
    return future.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """It adds a thread only when none is idle. A forked process needs a pool of its own."""
    return ThreadPoolExecutor(2**16, "jaxest")
