"""Refuses a batch that another process of the same `srun` step or `jax.distributed` job has taken.

Processes that each have their own work must run as usual. So each claims the fingerprint of its
batch, in a place that all can see, and only a second claim to the same one is an error.
"""

import contextlib
import dataclasses
import itertools
import json
import os
import shutil
import time
import warnings
from pathlib import Path

import jax
from jax._src.distributed import global_state

from .._errors import InputError
from .digest import Digest
from .fingerprint import Fingerprint
from .job import Job

_MOST_CLAIMS = 16
"""Processes that repeat each other do so from the start, and each claim leaves a file behind."""
_KEPT_SECONDS = 24 * 3600
# Job numbers are used again in the end, but hardly with the same port.
_STEP_VARIABLES = ("JOB_ID", "STEP_ID", "RESTART_COUNT", "SRUN_COMM_HOST", "SRUN_COMM_PORT")

_claims = itertools.count()


def refuse_repeat(job: Job, label: str) -> None:
    """Raise if another process of this one's launch has claimed the same job."""
    if global_state.client is not None and global_state.num_processes > 1:
        launcher, rank, claim = "jax.distributed", str(global_state.process_id), _claim_in_service
    elif "SLURM_PROCID" in os.environ and _slurm_tasks() != "1":
        launcher, rank, claim = "srun", os.environ["SLURM_PROCID"], _claim_in_home
    else:
        return
    is_allowed = os.environ.get("JAXEST_ALLOW_REPEATS", "") not in ("", "0")
    if is_allowed or job.size < 2 or next(_claims) >= _MOST_CLAIMS:
        return
    owner = claim(_digest(json.dumps(dataclasses.asdict(Fingerprint.of(job)))), rank)
    if owner != rank:
        raise InputError(
            f"Processes {owner} and {rank} under {launcher} were given the same {label!r} of "
            f"{job.size:,} items, and each would compute all of it. To share the work, run your "
            "script once, start the other processes with `srun dask worker`, and pass a Dask client "
            "as `executor=`; the manual's page on parallel runs has a job script. Or give each "
            "process its own data or seed. To repeat the work, set JAXEST_ALLOW_REPEATS=1."
        )


def _slurm_tasks() -> str:
    return os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS", "1")


def _claim_in_service(name: str, rank: str) -> str:
    """The rank that came first, according to the coordinator's key-value store."""
    service, key = global_state.client, f"jaxest/{name}"
    assert service is not None
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # The key exists.
        service.key_value_set(key, rank)
    return service.key_value_try_get(key)


def _claim_in_home(name: str, rank: str) -> str:
    """The rank that came first, according to a link, which even NFS makes in one step.

    A cluster's nodes share the home folder, whereas caches are often moved to each node's own disk.
    """
    step = _digest(*(os.environ.get(f"SLURM_{variable}", "") for variable in _STEP_VARIABLES))
    try:
        link = Path.home() / ".cache" / "jaxest-srun" / step / name
        with contextlib.suppress(FileExistsError):
            link.parent.mkdir(parents=True)
            _remove_old(link.parents[1])
        with contextlib.suppress(FileExistsError):
            link.symlink_to(rank)
        return os.readlink(link)
    except (OSError, RuntimeError) as error:  # The second says that there is no home folder.
        if rank != "0":  # A batch script's only process has rank 0 too.
            warnings.warn(
                f"srun has started {_slurm_tasks()} processes, which do not share their batches, and "
                f"jaxest cannot check that each has its own work: {error}",
                RuntimeWarning,
                stacklevel=2,
            )
        return rank


def _remove_old(folder: Path) -> None:
    for step in folder.iterdir():
        with contextlib.suppress(OSError):  # Another process is removing it.
            if step.stat().st_mtime < time.time() - _KEPT_SECONDS:
                shutil.rmtree(step)


def _digest(*parts: str) -> str:
    digest = Digest()
    digest.add(*parts)
    return str(digest)[:32]
