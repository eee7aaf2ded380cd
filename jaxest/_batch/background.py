"""Threads for native code. Were it run on the main thread, Ctrl-C would have to wait for it."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import jax
from jax.stages import Compiled, Lowered

from .._config import needed_settings

T = TypeVar("T")

POLL_SECONDS = 0.1
"""The longest that the calling thread waits, in seconds, before it looks at other things."""


def submit(function: Callable[[], T]) -> Future[T]:
    """Begin a call at once on another thread, with the JAX settings that jaxest needs."""

    def call() -> T:
        with needed_settings(), jax.disable_jit(False):
            return function()

    return _pool(os.getpid()).submit(call)


def compile_interruptibly(
    lowered: Lowered, options: dict[str, str | bool] | None = None
) -> Compiled:
    future = submit(lambda: lowered.compile(options))
    while not wait([future], POLL_SECONDS).done:
        pass
    return future.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """It adds a thread only when none is idle. A forked process needs a pool of its own."""
    return ThreadPoolExecutor(2**16, "jaxest")
