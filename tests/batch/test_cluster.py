import os
import threading
import time
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxest as jx
from jaxest._batch import Apply, tracing
from jaxest._batch.job import Job

from .tasks import COLLATZ, Collatz, check_collatz, run_batch

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

NUMBERS = np.arange(1, 3000)


def local_cluster(workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, distributed.Client(cluster) as client:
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


def run_and_lose_every_worker(client, meanwhile=lambda: None):
    """Kill this cluster's workers at the first result, and check that all results still come."""
    from jaxest._batch.cluster import Cluster

    job, killed, deadline = Job(COLLATZ, NUMBERS), [], time.monotonic() + 300
    results = job.empty_results()

    def notify(_):
        assert time.monotonic() < deadline, "stalled"
        if not killed:
            killed.extend(client.run(os.getpid).values())
            for process in killed:
                os.kill(process, 9)
        meanwhile()

    job.run(Cluster(client), np.arange(job.size), results, notify)
    assert killed
    check_collatz(job.traced.result_structure.unflatten(results), NUMBERS)


@pytest.mark.filterwarnings("ignore:Every Dask worker is gone")
def test_losing_every_worker_loses_nothing(client):
    # By default, the cluster gives up on a worker that a busy machine needs 15 s to restart.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}):
        run_and_lose_every_worker(client)


def test_the_call_says_when_no_worker_comes_back_and_goes_on_with_a_new_one(monkeypatch):
    monkeypatch.setattr("jaxest._batch.cluster._SECONDS_WITHOUT_WORKERS", 0)

    def replace_once_warned():
        if caught and not cluster.workers:
            cluster.scale(1)

    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "0s"}),
        local_cluster(1) as cluster,
        distributed.Client(cluster) as client,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "Every Dask worker is gone")
        run_and_lose_every_worker(client, replace_once_warned)
    assert len(caught) == 1
