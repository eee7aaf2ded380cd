"""Shares out a job's items among compiled programs, each of which has a thread to call it."""

import collections
import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait

import numpy as np

from .background import POLL_SECONDS, submit
from .blas import one_blas_thread
from .job import Deliver, IterationBudget, Job
from .runner import Runner
from .tracing import Arrays

_NOTHING = np.zeros(0, int)
_MOST_FIRST_STEPS = 64  # Other data may make the same program's iterations much slower.


def share_out(job: Job, runners: Sequence[Runner], pending: np.ndarray, deliver: Deliver) -> None:
    """Compute the pending items. One runner may be listed several times, for several threads."""
    deliver(_NOTHING, [])
    job.lanes = sum(runner.lanes for runner in runners)
    runners = runners[: len(pending)]
    queue = _WorkQueue(pending, len(runners), runners[0].lanes)
    shared = {runner: runner.place(job.shared) for runner in set(runners)}
    works = [functools.partial(_work, job, shared[runner], runner, queue) for runner in runners]
    if len(runners) == 1 and runners[0].first_budget > 1:
        # Its iterations have proved too short to delay Ctrl-C, so spare the change of thread.
        return works[0](deliver)
    with one_blas_thread() if len(runners) > 1 else contextlib.nullcontext():
        _work_together(works, queue, deliver)


class _WorkQueue:
    """Hands out items. A thread puts back those that it did not reach within its budget."""

    def __init__(self, pending: np.ndarray, threads: int, lanes: int) -> None:
        self.closed = False
        self._runs = collections.deque([pending])
        self._left = len(pending)
        # As in guided self-scheduling, portions shrink so that the threads end together.
        self._shares = 1 if threads == 1 else 2 * threads
        self._least = min(lanes, math.ceil(len(pending) / threads))
        self._taken = 0
        self._changed = threading.Condition()

    @property
    def is_empty(self) -> bool:
        return not self._left

    def take(self, most: int, *, idle: bool) -> np.ndarray:
        """Up to `most` items, fewer near the end. An idle thread waits for any that come back."""
        with self._changed:
            if idle:
                self._changed.wait_for(lambda: self._runs or not self._taken or self.closed)
            if not self._runs or not most:
                return _NOTHING
            run = self._runs.popleft()
            size = min(most, len(run), max(self._least, math.ceil(self._left / self._shares)))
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
    works: Sequence[Callable[[Deliver], None]], queue: _WorkQueue, deliver: Deliver
) -> None:
    lock = threading.Lock()

    def deliver_in_turn(positions: np.ndarray, results: list[np.ndarray]) -> None:
        with lock:
            if not queue.closed:
                deliver(positions, results)

    try:
        busy = {submit(functools.partial(work, deliver_in_turn)) for work in works}
        while busy:
            ended, busy = wait(busy, POLL_SECONDS, FIRST_EXCEPTION)
            for future in ended:
                future.result()
            deliver_in_turn(_NOTHING, [])
    finally:
        with lock:
            queue.close()


def _work(job: Job, shared: Arrays, runner: Runner, queue: _WorkQueue, deliver: Deliver) -> None:
    budget = IterationBudget(runner.first_budget)
    begun, state = _NOTHING, None
    while not queue.closed:
        room = min(runner.rows, budget.steps * runner.lanes) - len(begun)
        taken = queue.take(room, idle=state is None)
        positions = np.concatenate([begun, taken])
        if queue.closed or not len(positions):
            break
        clock = time.perf_counter()
        items = [leaf[positions] for leaf in job.items]
        turn = runner(shared, items, state, budget.steps, queue.is_empty)
        budget.record(turn.work, time.perf_counter() - clock)
        begun, state = positions[turn.begun], turn.state
        queue.put_back(len(taken), positions[len(turn.done) + len(begun) :])
        deliver(positions[turn.done], turn.results)
    runner.first_budget = min(budget.steps, _MOST_FIRST_STEPS)
