"""Small tasks with known answers, for these tests and the programs that they start."""

import jax.numpy as jnp
import numpy as np

import jaxest as jx
from jaxest._batch import Batch, Task
from jaxest._batch.job import Executor


class Collatz(Task):
    """Counts the steps from a number down to 1. They vary wildly from one number to the next."""

    weight: np.ndarray

    def start(self, item):
        return {"value": item, "steps": 0, "total": 0.0}

    def advance(self, state):
        value = state["value"]
        return {
            "value": jnp.where(value % 2 == 0, value // 2, 3 * value + 1),
            "steps": state["steps"] + 1,
            "total": state["total"] + self.weight * value,
        }

    def finished(self, state):
        return state["value"] == 1

    def result(self, state):
        return {"steps": state["steps"], "total": state["total"]}


class Watched(Executor):
    """Runs ten items at a time, notes which, and can act like Ctrl-C."""

    def __init__(self, stop_after=None, inner=None):
        self.stop_after, self.inner, self.ran = stop_after, inner or jx.Threads(1), []

    def _run(self, job, pending, deliver):
        for first in range(0, len(pending), 10):
            if first == self.stop_after:
                raise KeyboardInterrupt
            self.inner._run(job, pending[first : first + 10], deliver)
            self.ran.extend(pending[first : first + 10])


class Expiring(Executor):
    """Lets the time run out once so many items have finished, and so many more calls are made.

    It leaves alone the first `skipped` jobs that have a deadline.
    """

    def __init__(self, inner, *, finished=0, calls=0, skipped=0):
        self.inner, self.finished, self.calls, self.skipped = inner, finished, calls, skipped

    def _run(self, job, pending, deliver):
        self.skipped -= job.deadline.is_set
        is_due = job.deadline.is_set and self.skipped < 0

        def counted(positions, rows):
            deliver(positions, rows)
            self.calls -= self.finished <= 0
            self.finished -= len(positions)
            if self.finished <= 0 and self.calls <= 0 and not job.deadline.has_passed:
                job.deadline.began -= job.deadline.seconds_left()

        self.inner._run(job, pending, counted if is_due else deliver)


def run_batch(task, items, *, label="", **options):
    return Batch(label=label, **options).run(task, items)


def check_collatz(found, numbers, weight=0.5):
    steps, totals = [], []
    for value in map(int, numbers):
        path = []
        while value != 1:
            path.append(value)
            value = 3 * value + 1 if value % 2 else value // 2
        steps.append(len(path))
        totals.append(weight * sum(path))
    np.testing.assert_array_equal(found["steps"], steps)
    np.testing.assert_allclose(found["total"], totals, rtol=1e-13)


COLLATZ = Collatz(np.array(0.5))
