import os
import signal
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


def local_cluster(workers, **options):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **options,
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


def run_and_lose_every_worker(client):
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

    job.run(Cluster(client), np.arange(job.size), results, notify)
    assert killed
    check_collatz(job.traced.result_structure.unflatten(results), NUMBERS)


@pytest.mark.filterwarnings("ignore:Every Dask worker is gone")
def test_losing_every_worker_loses_nothing(client):
    # By default, the cluster gives up on a worker that a busy machine needs 15 s to restart.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}):
        run_and_lose_every_worker(client)


def test_an_adaptive_cluster_grows_to_suit_the_batch():
    from jaxest._batch.cluster import Cluster

    def slowly(item):
        time.sleep(0.02)
        return item

    def notify(_):
        if len(cluster.plan) == 3:
            raise KeyboardInterrupt

    # This is a minute's work for one thread, unless the cluster grows.
    task = Apply(lambda _, item: jax.pure_callback(slowly, item, item), None)
    job = Job(task, np.arange(3000, dtype=np.int32))
    with (
        local_cluster(0, processes=False, protocol="tcp") as cluster,
        distributed.Client(cluster) as client,
    ):
        cluster.adapt(maximum=3, interval="100ms")
        with pytest.raises(KeyboardInterrupt):
            job.run(Cluster(client), np.arange(job.size), job.empty_results(), notify)


def test_the_call_says_when_no_worker_was_asked_for(monkeypatch):
    monkeypatch.setattr("jaxest._batch.worker_count._SECONDS_WITHOUT_WORKERS", 0)
    with (
        local_cluster(0) as cluster,
        distributed.Client(cluster) as client,
        pytest.raises(RuntimeWarning, match=r"has no workers.*cluster\.scale"),
    ):
        run_batch(COLLATZ, NUMBERS, executor=client)


@pytest.fixture
def slurm_cluster(tmp_path, monkeypatch):
    """Stand-ins for SLURM's commands run each job here at once. Its number is its process group."""
    interrupt = signal.getsignal(signal.SIGINT)
    jobqueue = pytest.importorskip("dask_jobqueue")
    signal.signal(signal.SIGINT, interrupt)  # The import has replaced it.
    commands = {
        "sbatch": 'set -m; bash -c "$(cat "$1")" >/dev/null 2>&1 & echo Submitted batch job $!',
        "scancel": 'kill -KILL -- "-$1"',
    }
    for name, text in commands.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "0s"}),
        jobqueue.SLURMCluster(
            cores=1,
            processes=1,
            memory="16GB",
            nanny=False,
            worker_extra_args=["--host", "127.0.0.1", "--no-dashboard"],
            scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
    ):
        yield cluster


def test_jobs_that_reach_their_wall_time_are_replaced_or_end_the_call(
    slurm_cluster, monkeypatch, tmp_path
):
    from jaxest._batch import cluster, worker_count

    def reach_wall_time():
        for job in list(slurm_cluster.workers.values()):
            os.killpg(int(job.job_id), signal.SIGKILL)

    class Doomed(cluster.Cluster):
        def _run(self, job, pending, deliver):
            super()._run(job, pending[:10], deliver)
            reach_wall_time()
            super()._run(job, pending[10:], deliver)

    for name in ("_COUNT_SECONDS", "_SECONDS_WITHOUT_WORKERS", "_SECONDS_TO_GIVE_UP"):
        monkeypatch.setattr(worker_count, name, 0)
    with distributed.Client(slurm_cluster) as client, warnings.catch_warnings(record=True) as seen:
        warnings.filterwarnings("always", "Every Dask worker is gone")
        warnings.filterwarnings("ignore", "The Dask cluster has no workers")
        adaptive = slurm_cluster.adapt(minimum_jobs=1, maximum_jobs=1, interval="100ms")
        check_collatz(run_batch(COLLATZ, NUMBERS, executor=Doomed(client)), NUMBERS)
        assert "wall time" in str(seen[-1].message) and "asking for new" in str(seen[-1].message)

        adaptive.stop()
        with pytest.raises(RuntimeError, match="wall time.*adapt") as error:
            run_batch(COLLATZ, NUMBERS, executor=Doomed(client), checkpoint=tmp_path / "saved")
        assert "holds 10 of 2,999 items" in error.value.__notes__[0]
