"""Follows a Dask cluster's workers as they come and go, and speaks up while there is none."""

import math
import time
import warnings
import weakref
from typing import cast

from distributed import Client, SpecCluster

_COUNT_SECONDS = 1.0
_SECONDS_WITHOUT_WORKERS = 30.0  # Dask's clusters give a lost worker 15 s to come back.
_SECONDS_IN_QUEUE = 600.0  # It is normal for the first job to wait for some minutes.
_SECONDS_TO_GIVE_UP = 120.0

# One call runs many batches, and the last worker may leave between two of them.
_had_workers: weakref.WeakSet[Client] = weakref.WeakSet()


class WorkerCount:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._threads, self._counted = 0, -math.inf
        self._last_seen, self._warned_after = time.monotonic(), 0.0
        self.seconds_present = 0.0
        """Roughly how much of the time so far there has been a worker."""

    def threads(self) -> int:
        """The number of threads on all workers, as it was at most a second ago."""
        now = time.monotonic()
        if now >= self._counted + _COUNT_SECONDS:
            by_worker = cast(dict[str, int], self._client.nthreads())
            self._threads, self._counted = sum(by_worker.values()), now
            if self._threads:
                _had_workers.add(self._client)
                self.seconds_present += min(now - self._last_seen, 2 * _COUNT_SECONDS)
                self._last_seen, self._warned_after = now, 0.0
            else:
                self._report_absence(now - self._last_seen)
        return self._threads

    def _report_absence(self, seconds: float) -> None:
        cluster, patience = self._client.cluster, _SECONDS_WITHOUT_WORKERS
        known = cluster if isinstance(cluster, SpecCluster) else None
        adapts = getattr(getattr(known, "_adaptive", None), "periodic_callback", None) is not None
        # A cluster keeps the jobs that have ended in its plan, but no longer counts them requested.
        has_ended = bool(known and known.plan and not known.requested and not adapts)
        if has_ended and seconds > _SECONDS_TO_GIVE_UP:
            raise RuntimeError(
                "Every Dask worker is gone, as happens when their jobs reach the wall time, and the "
                "cluster has no other job. Start it with cluster.adapt(maximum=...), which replaces "
                "such jobs, or give them a longer wall time."
            )
        if has_ended or self._client in _had_workers:
            state = "Every Dask worker is gone, as happens when their jobs reach the wall time."
            advice = (
                "The cluster is asking for new ones."
                if adapts
                else "Start more: Dask replaces them only after cluster.adapt()."
            )
        elif known and known.requested:
            patience, state = _SECONDS_IN_QUEUE, "No Dask worker has started."
            advice = "If their jobs are no longer queued, look for an error in the jobs' logs."
        else:
            state = "The Dask cluster has no workers."
            advice = "Ask for some with cluster.scale() or cluster.adapt(), or run `dask worker`."
        if seconds > max(patience, 4 * self._warned_after):
            self._warned_after = seconds
            message = f"{state} The call has waited {seconds:,.0f} s for one. {advice}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
