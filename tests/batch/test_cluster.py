import os
import threading

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxest as jx
from jaxest._batch import Apply, run_batch, tracing
from jaxest._batch.job import Job

from .tasks import COLLATZ, Collatz, check_collatz

distributed = pytest.importorskip("distributed")

NUMBERS = np.arange(1, 3000)


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_workers_agree_with_the_truth_and_compile_once(client):
    for weight in (0.5, 2.0):
        found = run_batch(Collatz(np.array(weight)), NUMBERS, executor=client)
        check_collatz(found, NUMBERS, weight)
    programs = client.run(lambda: sum(len(s._programs) for s in tracing._cache.values()))
    assert max(programs.values()) == 1


def test_a_checkpoint_moves_from_the_cluster_to_threads(client, tmp_path):
    run_batch(COLLATZ, NUMBERS, executor=client, checkpoint=tmp_path)
    files = set(tmp_path.rglob("*"))
    check_collatz(run_batch(COLLATZ, NUMBERS, checkpoint=tmp_path), NUMBERS)
    assert set(tmp_path.rglob("*")) == files


def test_classes_that_workers_cannot_import_and_large_data(client):
    class Base(eqx.Module):
        table: np.ndarray
        power: int = eqx.field(static=True, default=2)

        def value(self, index):
            return self.table[index] ** self.power

    class Model(Base):
        shift: float = 0.5

        def value(self, index):
            return super().value(index) + Base(self.table + self.shift, 1).value(index)

    shared = (Model(np.arange(1.5e6)), jax.random.key(0))
    found = run_batch(Apply(lambda s, i: s[0].value(i), shared), np.arange(9), executor=client)
    np.testing.assert_array_equal(found, np.arange(9.0) ** 2 + np.arange(9.0) + 0.5)


def test_a_model_that_cannot_be_sent(client):
    lock = threading.Lock()
    with pytest.raises(jx.InputError, match="cannot be sent"):
        run_batch(Apply(lambda _, x: x + lock.locked(), None), np.arange(3), executor=client)


def test_an_error_on_a_worker_reaches_the_caller(client, monkeypatch):
    monkeypatch.setattr("jaxest._batch.cluster.__version__", "0.0")
    with pytest.raises(jx.InputError, match="same version"):
        run_batch(COLLATZ, NUMBERS, executor=client)


def test_losing_every_worker_loses_nothing(client):
    from jaxest._batch.cluster import Cluster

    job, killed = Job(COLLATZ, NUMBERS), []
    results = job.empty_results()

    def deliver(positions, rows):
        for leaf, new in zip(results, rows):
            leaf[positions] = new
        if not killed:
            killed.extend(client.run(os.getpid).values())
            for process in killed:
                os.kill(process, 9)

    Cluster(client)._run(job, np.arange(job.size), deliver)
    assert killed
    check_collatz(job.traced.result_structure.unflatten(results), NUMBERS)
