"""Several processes of one launch may do different work, but not the same."""

import itertools
import os
import socket
import time

import numpy as np
import pytest

import jaxest as jx
from jaxest._batch import Batch, processes

from .tasks import COLLATZ, Collatz, check_collatz, run_batch

NUMBERS = np.arange(1, 20)


@pytest.fixture
def as_task(monkeypatch, tmp_path):
    """Makes this process look like one of the two that `srun` has started."""

    def become(rank, **variables):
        monkeypatch.setenv("HOME", str(tmp_path))
        monkeypatch.setattr(processes, "_claims", itertools.count())
        step = {"JOB_ID": 7, "STEP_ID": 0, "RESTART_COUNT": 0, "STEP_NUM_TASKS": 2, "PROCID": rank}
        for name, value in (step | variables).items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    return become


def test_the_second_task_with_a_batch_is_refused_unless_repeats_are_allowed(as_task, monkeypatch):
    as_task(1)
    for _ in range(2):
        check_collatz(run_batch(COLLATZ, NUMBERS), NUMBERS)
    as_task(0)
    with pytest.raises(jx.InputError, match=r"Processes 1 and 0 under srun .* dask worker"):
        run_batch(COLLATZ, NUMBERS, executor=jx.Threads(1))
    monkeypatch.setenv("JAXEST_ALLOW_REPEATS", "1")
    check_collatz(run_batch(COLLATZ, NUMBERS), NUMBERS)


def test_tasks_may_do_other_work_and_repeat_what_is_small(as_task):
    for rank in (0, 1):
        as_task(rank)
        check_collatz(run_batch(COLLATZ, NUMBERS + 50 * (rank + 1)), NUMBERS + 50 * (rank + 1))
        check_collatz(run_batch(Collatz(np.array(2.0 + rank)), NUMBERS), NUMBERS, 2 + rank)
        check_collatz(Batch.minor(None).run(COLLATZ, NUMBERS), NUMBERS)
        single = Batch()
        check_collatz(single.run(COLLATZ, NUMBERS[:1]), NUMBERS[:1])
        check_collatz(single.stage("restarts").run(COLLATZ, NUMBERS), NUMBERS)


@pytest.mark.parametrize("change", [{"JOB_ID": 8}, {"STEP_ID": 1}, {"RESTART_COUNT": 1}])
def test_another_launch_is_no_repeat_and_removes_old_claims(as_task, tmp_path, change):
    as_task(0)
    run_batch(COLLATZ, NUMBERS)
    as_task(1, **change)
    check_collatz(run_batch(COLLATZ, NUMBERS), NUMBERS)
    old, recent = (tmp_path / ".cache" / "jaxest-srun").iterdir()
    os.utime(old, (0, time.time() - 2 * 24 * 3600))
    as_task(1, JOB_ID=9)
    run_batch(COLLATZ, NUMBERS)
    assert recent.exists() and not old.exists()


def test_a_step_of_one_task_writes_nothing(as_task, tmp_path):
    as_task(0, STEP_NUM_TASKS=1, NTASKS=4)
    run_batch(COLLATZ, NUMBERS)
    assert not list(tmp_path.iterdir())


def test_a_task_says_when_it_cannot_check(as_task, tmp_path):
    (tmp_path / ".cache").touch()
    as_task(1)
    with pytest.warns(RuntimeWarning, match="cannot check"):
        check_collatz(run_batch(COLLATZ, NUMBERS), NUMBERS)


DISTRIBUTED = """
import sys
import jax, numpy as np
import jaxest as jx
from tasks import COLLATZ, check_collatz, run_batch

address, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_cpu_collectives_implementation", None)  # Gloo would leave the loopback.
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
own = np.arange(2, 9) + rank
check_collatz(run_batch(COLLATZ, own), own)
try:
    check_collatz(run_batch(COLLATZ, np.arange(1, 20)), np.arange(1, 20))
    print("computed")
except jx.InputError as error:
    print("refused" if "under jax.distributed" in str(error) else error)
"""


def test_one_process_under_jax_distributed_computes_and_the_other_is_refused(launch):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    children = [launch(DISTRIBUTED, address, rank) for rank in (0, 1)]
    outputs = [child.communicate(timeout=300) for child in children]
    assert sorted(output.strip() for output, _ in outputs) == ["computed", "refused"], outputs
