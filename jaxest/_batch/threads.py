"""The CPU executor: a thread for each core, all drawing on one queue of items."""

import collections
import contextlib
import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, wait

import numpy as np

from .._errors import require_count
from .background import POLL_SECONDS, submit
from .blas import one_blas_thread
from .cores import available_cores
from .job import Deliver, Executor, IterationBudget, Job
from .loop import Loop
from .tracing import Arrays

_NOTHING = np.zeros(0, int)
_MOST_FIRST_STEPS = 64  # Other data may make the same program's iterations much slower.


@dataclasses.dataclass(frozen=True)
class Threads(Executor):
    """Run on CPU threads, each taking one item after another. This is the default on a CPU.

    Pass it as `executor=` to `fit`, or to any other function that repeats a computation.

    Args:
        count: The number of threads. By default there is one for each core that the process may
            use, or as many as the environment variable `JAXEST_NUM_THREADS` says.

    Attributes:
        count: The number of threads that was asked for, or `None`.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     slope: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.slope * t}
        >>> data = jx.Data([0, 1, 2, 3], {"y": [0.1, 2.1, 3.9, 6.0]})
        >>> problem = jx.Problem(Line(), data, estimate={"slope": (0, 5)})
        >>> fit = jx.fit(problem, starts=8, executor=jx.Threads(2))
        >>> round(fit.estimates["slope"], 2)
        1.99
    """

    count: int | None = None

    def __post_init__(self) -> None:
        if self.count is not None:
            require_count("The number of threads", self.count)

    def _run(self, job: Job, pending: np.ndarray, deliver: Deliver) -> None:
        loop = job.traced.program(Loop, lambda: Loop(job.traced))
        deliver(_NOTHING, [])
        count = min(self.count or available_cores(), len(pending))
        queue = _WorkQueue(pending, count)
        work = functools.partial(_work, job, loop.place(job.shared), loop, queue)
        if count == 1 and loop.first_budget > 1:
            # Its iterations have proved too short to delay Ctrl-C, so spare the change of thread.
            return work(deliver)
        with one_blas_thread() if count > 1 else contextlib.nullcontext():
            _work_together(count, work, queue, deliver)


class _WorkQueue:
    """Hands out items. A thread puts back those that it did not reach within its budget."""

    def __init__(self, pending: np.ndarray, threads: int) -> None:
        self.closed = False
        self._runs = collections.deque([pending])
        self._left = len(pending)
        # As in guided self-scheduling, portions shrink so that the threads end together.
        self._shares = 1 if threads == 1 else 2 * threads
        self._taken = 0
        self._changed = threading.Condition()

    def take(self, most: int, *, idle: bool) -> np.ndarray:
        """Up to `most` items, fewer near the end. An idle thread waits for any that come back."""
        with self._changed:
            if idle:
                self._changed.wait_for(lambda: self._runs or not self._taken or self.closed)
            if not self._runs or not most:
                return _NOTHING
            run = self._runs.popleft()
            size = min(most, len(run), math.ceil(self._left / self._shares))
            if size < len(run):
                self._runs.appendleft(run[size:])
            self._left -= size
            self._taken += size
            return run[:size]

    def put_back(self, taken: int, unused: np.ndarray) -> None:
        with self._changed:
            if len(unused):
                self._runs.appendleft(unused)
            self._left += len(unused)
            self._taken -= taken
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self.closed = True
            self._changed.notify_all()


def _work_together(
    count: int, work: Callable[[Deliver], None], queue: _WorkQueue, deliver: Deliver
) -> None:
    lock = threading.Lock()

    def deliver_in_turn(positions: np.ndarray, results: list[np.ndarray]) -> None:
        with lock:
            if not queue.closed:
                deliver(positions, results)

    try:
        busy = {submit(lambda: work(deliver_in_turn)) for _ in range(count)}
        while busy:
            ended, busy = wait(busy, POLL_SECONDS, FIRST_EXCEPTION)
            for future in ended:
                future.result()
            deliver_in_turn(_NOTHING, [])
    finally:
        with lock:
            queue.close()


def _work(job: Job, shared: Arrays, loop: Loop, queue: _WorkQueue, deliver: Deliver) -> None:
    budget = IterationBudget(loop.first_budget)
    begun, state = _NOTHING, None
    while not queue.closed:
        taken = queue.take(min(loop.rows, budget.steps) - len(begun), idle=state is None)
        positions = np.concatenate([begun, taken])
        if queue.closed or not len(positions):
            break
        clock = time.perf_counter()
        items = [leaf[positions] for leaf in job.items]
        done, results, state, steps = loop(shared, items, state, budget.steps)
        budget.record(steps, time.perf_counter() - clock)
        reached = done + (state is not None)
        begun = positions[done:reached]
        queue.put_back(len(taken), positions[reached:])
        deliver(positions[:done], results)
    loop.first_budget = min(budget.steps, _MOST_FIRST_STEPS)
