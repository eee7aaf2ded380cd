"""The CPU executor: a thread for each core, all drawing on one queue of items."""

import collections
import contextlib
import dataclasses
import threading
import time
from concurrent.futures import FIRST_EXCEPTION, wait

import jax
import numpy as np

from .._errors import require_count
from .background import HEARTBEAT, submit
from .blas import one_blas_thread
from .cores import available_cores
from .job import Deliver, Executor, Job, Pace
from .loop import Loop

_NOTHING = np.zeros(0, int)
_MOST_FIRST_STEPS = 64  # Other data may make the same program's iterations much slower.


@dataclasses.dataclass(frozen=True)
class Threads(Executor):
    """Run on `count` CPU threads, each taking one item after another. The default on a CPU.

    Without `count`, there is a thread for each core that the process may use, or as many as the
    environment variable `JAXEST_NUM_THREADS` says.
    """

    count: int | None = None

    def __post_init__(self) -> None:
        if self.count is not None:
            require_count("The number of threads", self.count)

    def _run(self, job: Job, pending: np.ndarray, deliver: Deliver) -> None:
        cpu = jax.local_devices(backend="cpu")[0]
        loop = job.stages.program(Loop, lambda: Loop(job.stages, cpu))
        deliver(_NOTHING, [])
        count = min(self.count or available_cores(), len(pending))
        queue = _Queue(pending, count)
        shared = loop.place(job.shared)
        if count == 1 and loop.first_budget > 1:
            # Its iterations have proved too short to delay Ctrl-C, so spare the change of thread.
            return _work(job, shared, loop, queue, deliver)
        with one_blas_thread() if count > 1 else contextlib.nullcontext():
            _work_together(count, job, shared, loop, queue, deliver)


class _Queue:
    """Lends out items. A thread gives back those that it did not get to within its slice."""

    def __init__(self, pending: np.ndarray, threads: int) -> None:
        self.closed = False
        self._runs = collections.deque([pending])
        self._left = len(pending)
        self._shares = 1 if threads == 1 else 2 * threads
        self._lent = 0
        self._changed = threading.Condition()

    def borrow(self, most: int, *, idle: bool) -> np.ndarray:
        """Up to `most` items, fewer near the end. An idle thread waits for any that come back."""
        with self._changed:
            if idle:
                self._changed.wait_for(lambda: self._runs or not self._lent or self.closed)
            if not self._runs or not most:
                return _NOTHING
            run = self._runs.popleft()
            size = min(most, len(run), -(-self._left // self._shares))
            if size < len(run):
                self._runs.appendleft(run[size:])
            self._left -= size
            self._lent += size
            return run[:size]

    def settle(self, borrowed: int, unused: np.ndarray) -> None:
        with self._changed:
            if len(unused):
                self._runs.appendleft(unused)
            self._left += len(unused)
            self._lent -= borrowed
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self._changed.notify_all()


def _work_together(
    count: int, job: Job, shared: list, loop: Loop, queue: _Queue, deliver: Deliver
) -> None:
    lock = threading.Lock()

    def deliver_in_turn(positions: np.ndarray, results: list[np.ndarray]) -> None:
        with lock:
            if not queue.closed:
                deliver(positions, results)

    try:
        busy = {submit(_work, job, shared, loop, queue, deliver_in_turn) for _ in range(count)}
        while busy:
            ended, busy = wait(busy, HEARTBEAT, FIRST_EXCEPTION)
            for future in ended:
                future.result()
            deliver_in_turn(_NOTHING, [])
    finally:
        with lock:
            queue.close()


def _work(job: Job, shared: list, loop: Loop, queue: _Queue, deliver: Deliver) -> None:
    pace = Pace(loop.first_budget)
    begun, state = _NOTHING, None
    while not queue.closed:
        borrowed = queue.borrow(min(loop.rows, pace.steps) - len(begun), idle=state is None)
        positions = np.concatenate([begun, borrowed])
        if queue.closed or not len(positions):
            break
        clock = time.perf_counter()
        items = [leaf[positions] for leaf in job.items]
        done, results, state, steps = loop(shared, items, state, pace.steps)
        pace.record(steps, time.perf_counter() - clock)
        reached = done + (state is not None)
        begun = positions[done:reached]
        queue.settle(len(borrowed), positions[reached:])
        deliver(positions[:done], results)
    loop.first_budget = min(pace.steps, _MOST_FIRST_STEPS)
