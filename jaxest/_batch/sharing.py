"""Shares out a job's items among compiled programs, each of which has a thread to call it."""

import collections
import contextlib
import functools
import math
import threading
import time
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, wait

import numpy as np

from .background import POLL_SECONDS, result_of, submit
from .blas import one_blas_thread
from .deadline import Deadline
from .job import Deliver, IterationBudget, Job
from .runner import Runner, Turn
from .tracing import Arrays

_NOTHING = np.zeros(0, int)
_MOST_FIRST_STEPS = 64  # Other data may make the same program's iterations much slower.
_GRACE_SECONDS = 0.5


def share_out(job: Job, runners: Sequence[Runner], pending: np.ndarray, deliver: Deliver) -> None:
    """Compute the pending items. One runner may be listed several times, for several threads."""
    deliver(_NOTHING, [])
    job.lanes = sum(runner.lanes for runner in runners)
    runners = runners[: len(pending)]
    queue = _WorkQueue(pending, len(runners), runners[0].lanes)
    shared = {runner: runner.place(job.shared) for runner in set(runners)}
    workers = [_Worker(job, runner, shared[runner], queue) for runner in runners]
    if len(runners) == 1 and runners[0].first_budget > 1 and not job.deadline.is_set:
        # Its iterations have proved too short to delay Ctrl-C, so spare the change of thread.
        return workers[0].work(deliver)
    with one_blas_thread() if len(runners) > 1 else contextlib.nullcontext():
        _work_together(workers, queue, deliver, job.deadline)


class _WorkQueue:
    """Hands out items. A thread puts back those that it did not reach within its budget."""

    def __init__(self, pending: np.ndarray, threads: int, lanes: int) -> None:
        self.closed = False
        self.delivering = threading.Lock()
        """Held for each delivery. None is made once the queue is closed."""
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
        with self.delivering, self._changed:
            self.closed = True
            self._changed.notify_all()


class _Worker:
    """One thread's calls of a runner, and the items that it holds from one call to the next."""

    def __init__(self, job: Job, runner: Runner, shared: Arrays, queue: _WorkQueue) -> None:
        self._job, self._runner, self._shared, self._queue = job, runner, shared, queue
        self._budget = IterationBudget(runner.first_budget)
        self.begun, self._state = _NOTHING, None

    def work(self, deliver: Deliver) -> None:
        runner, queue = self._runner, self._queue
        while not queue.closed:
            room = min(runner.rows, self._budget.steps * runner.lanes) - len(self.begun)
            taken = queue.take(room, idle=self._state is None)
            positions = np.concatenate([self.begun, taken])
            if queue.closed or self._job.deadline.has_passed or not len(positions):
                break
            turn = self._call(self._shared, positions, queue.is_empty)
            with queue.delivering:
                if queue.closed:
                    break
                self.begun, self._state = positions[turn.begun], turn.state
                queue.put_back(len(taken), positions[len(turn.done) + len(self.begun) :])
                deliver(positions[turn.done], turn.results)
        runner.first_budget = min(self._budget.steps, _MOST_FIRST_STEPS)

    def interrupt(self) -> None:
        """Give the job the results of the held items as they stand, once the queue is closed.

        It goes back to the state before the thread's current call, which may be a slow one.
        """
        shared, held = self._runner.place(self._job.shared, interrupts=True), len(self.begun)
        while len(self.begun):
            turn = self._call(shared, self.begun, last=True)
            self._job.interrupted.append((self.begun[turn.done], turn.results))
            self.begun, self._state = self.begun[turn.begun], turn.state
            # Lanes must first end their iterations. The slowest are not waited for.
            if -self._job.deadline.seconds_left() > _GRACE_SECONDS and 2 * len(self.begun) <= held:
                break

    def _call(self, shared: Arrays, positions: np.ndarray, last: bool) -> Turn:
        clock, items = time.perf_counter(), [leaf[positions] for leaf in self._job.items]
        turn = self._runner(shared, items, self._state, self._budget.steps, last)
        self._budget.record(turn.work, time.perf_counter() - clock)
        return turn


def _work_together(
    workers: Sequence[_Worker], queue: _WorkQueue, deliver: Deliver, deadline: Deadline
) -> None:
    try:
        busy = {submit(functools.partial(worker.work, deliver)) for worker in workers}
        while busy and not deadline.has_passed:
            ended, busy = wait(busy, min(POLL_SECONDS, deadline.seconds_left()), FIRST_EXCEPTION)
            for future in ended:
                future.result()
            with queue.delivering:
                deliver(_NOTHING, [])
    finally:
        queue.close()
    for future in [submit(worker.interrupt) for worker in workers if len(worker.begun)]:
        result_of(future)
