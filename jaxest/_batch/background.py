"""Threads for native code. Were it run on the main thread, Ctrl-C would have to wait for it."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from typing import TypeVar

import jax
from jax.stages import Compiled, Lowered

from .._config import needed_settings
from .deadline import Deadline, OutOfTime

T = TypeVar("T")

POLL_SECONDS = 0.1
"""The longest that the calling thread waits, in seconds, before it looks at other things."""
_HEAD_START_SECONDS = 0.02
"""A compilation begins with about this much Python, which other Python would slow threefold."""

_on_compiling: ContextVar[Callable[[], None] | None] = ContextVar("on_compiling", default=None)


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
    wait([future], _HEAD_START_SECONDS)
    begin_other_work()
    return result_of(future)


def begin_other_work() -> None:
    """Tell `while_compiling` that a batch is compiling, here or on a cluster."""
    if begin := _on_compiling.get():
        begin()


def in_time(function: Callable[[], T], deadline: Deadline) -> T:
    """The result of a call that cannot be stopped. After the deadline, it goes on unwatched."""
    if not deadline.is_set:
        return function()
    future = submit(functools.partial(copy_context().run, function))
    while not wait([future], min(POLL_SECONDS, deadline.seconds_left())).done:
        if deadline.has_passed:
            raise OutOfTime
    return future.result()


@contextlib.contextmanager
def while_compiling(*works: Callable[[], None]) -> Iterator[None]:
    """Do optional work on another core: the next of `works` each time the block compiles a batch.

    It begins only then, because the tracing that comes before needs Python's lock for itself.
    """
    begun: list[Future[None]] = []

    def quietly(work: Callable[[], None]) -> None:
        with contextlib.suppress(Exception):  # Whatever is wrong, the block or its sequel says so.
            work()

    def begin() -> None:
        if len(begun) < len(works):
            begun.append(submit(functools.partial(quietly, works[len(begun)])))

    token = _on_compiling.set(begin)
    try:
        yield
    finally:
        _on_compiling.reset(token)
    for future in begun:
        result_of(future)


def result_of(future: Future[T]) -> T:
    while not wait([future], POLL_SECONDS).done:
        pass
    return future.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """It adds a thread only when none is idle. A forked process needs a pool of its own."""
    return ThreadPoolExecutor(2**16, "jaxest")
