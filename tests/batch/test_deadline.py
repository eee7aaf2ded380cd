"""The time limit. The tests move the deadline themselves, so that no machine's speed matters."""

import threading

import jax.numpy as jnp
import numpy as np
import pytest

import jaxest as jx
from jaxest._batch import Apply, Batch, Deadline, Task, threads

from .tasks import Expiring, Watched

ENDLESS = 2**60


class CountUp(Task):
    """Counts to the item. A row is -1 if the item was not begun."""

    def start(self, item):
        return 0, item

    def advance(self, state):
        return state[0] + 1, state[1]

    def finished(self, state):
        return state[0] >= state[1]

    def result(self, state):
        return state[0]

    @property
    def is_interruptible(self):
        return True

    def mark_unfinished(self, items, results, lacking):
        results[lacking] = -1


def limited(executor=None, **options):
    return Batch(executor, deadline=Deadline.after(1000), **options)


@pytest.mark.parametrize(
    ("inner", "room"),
    [(jx.Threads(1), 1), (jx.Threads(2), 2), (jx.Threads(1, lanes=4), 4), (jx.Devices(lanes=4), 4)],
)
def test_running_items_are_handed_back_and_waiting_ones_are_marked(inner, room):
    items = np.array([3, 5, 7, *[ENDLESS] * 40])
    batch = limited(Expiring(inner, finished=3, calls=10))
    found = batch.run(CountUp(), items)
    assert found[:3].tolist() == [3, 5, 7]
    running = found[3:][found[3:] != -1]
    assert 0 < len(running) <= room
    assert (running > 0).all()
    assert batch.stage("next").is_out_of_time
    assert batch.seconds_left() == 0


def test_a_limit_that_is_not_reached_changes_nothing():
    batch = limited()
    assert batch.run(CountUp(), np.arange(50)).tolist() == list(range(50))
    assert not batch.is_out_of_time
    assert 0 < batch.seconds_left() < 1000
    assert Batch().seconds_left() == np.inf


def test_a_checkpoint_holds_no_unfinished_item_and_no_later_stage(tmp_path):
    items = np.array([3, 5, 7, ENDLESS])
    batch = limited(Expiring(jx.Threads(1), finished=3, calls=2), checkpoint=tmp_path)
    assert batch.run(CountUp(), items)[3] > 0
    assert batch.stage("more").run(CountUp(), np.array([1, 2])).tolist() == [-1, -1]

    again = limited(Watched(inner=Expiring(jx.Threads(1), calls=2)), checkpoint=tmp_path)
    assert again.run(CountUp(), items)[:3].tolist() == [3, 5, 7]
    assert again.executor.ran == [3]
    other = Batch(checkpoint=tmp_path).stage("more").run(CountUp(), np.array([4, 5, 6]))
    assert other.tolist() == [4, 5, 6]


def test_work_that_cannot_be_interrupted_still_runs():
    batch = Batch(deadline=Deadline(1e-9))
    assert batch.run(Apply(jnp.add, 1), np.arange(3)).tolist() == [1, 2, 3]


def test_compiling_is_not_waited_for_and_is_not_lost(monkeypatch):
    batch, release, built, build = limited(), threading.Event(), [], threads.OneLane

    def slow(traced):
        batch.deadline.began -= 1000
        release.wait(60)
        built.append(traced)
        return build(traced)

    monkeypatch.setattr(threads, "OneLane", slow)
    items = np.array([2.0, 3.0])  # Of another type than elsewhere, so that it must be compiled.
    assert batch.run(CountUp(), items).tolist() == [-1, -1]
    assert not built
    release.set()
    assert Batch().run(CountUp(), items).tolist() == [2, 3]
    assert len(built) == 1


def test_dask_workers_stop_and_hand_back_what_they_hold():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1}
    with distributed.Client(dashboard_address=None, **options) as client:
        assert Batch(client).run(CountUp(), np.array([1, 2])).tolist() == [1, 2]
        batch = Batch(client, deadline=Deadline.after(2))
        found = batch.run(CountUp(), np.full(5, ENDLESS))
        assert np.sum(found > 0) == 1
        assert np.sum(found == -1) == 4
        assert Batch(client).run(CountUp(), np.array([3])).tolist() == [3]  # Its thread is free.


@pytest.mark.parametrize("bad", [0, -1.0, np.nan, True, "60"])
def test_a_bad_limit_is_refused(bad):
    with pytest.raises(jx.InputError, match="max_time must be a positive number of seconds"):
        Deadline.after(bad)
