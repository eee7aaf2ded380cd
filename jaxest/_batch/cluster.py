"""The Dask executor: sends the task once, and then chunks of items sized by measured time."""

import dataclasses
import itertools
import pickle
import queue
import time
import uuid
from concurrent.futures import CancelledError
from typing import Any

import equinox as eqx
import jax
import numpy as np
from distributed import Client, Future, KilledWorker

from .._errors import InputError
from .._version import __version__
from .background import HEARTBEAT
from .job import Deliver, Executor, Job
from .shipping import pack
from .stages import size_in_bytes
from .worker import Parcel, Reply, Slot, assemble, run_chunk

_CHUNK_SECONDS = 0.5
_LEAST_CHUNK_SECONDS = 0.05  # Each chunk costs Dask several milliseconds.
_MESSAGE_BYTES = 2**22
_CHUNKS_PER_THREAD = 2  # One is running while the other is on its way.
_ATTEMPTS = 3


@dataclasses.dataclass(frozen=True)
class Cluster(Executor):
    client: Client
    _warming_up = "waiting for Dask workers to start and compile"

    def __post_init__(self) -> None:
        if self.client.asynchronous or self.client.status != "running":
            raise InputError(
                "The Dask client must be open, and not asynchronous. Make one with "
                "Client(address) or Client(cluster)."
            )

    def _run(self, job: Job, pending: np.ndarray, deliver: Deliver) -> None:
        chunks, sizes = _Chunks(self.client, job), _Sizes(job)
        threads, counted, started = 0, -np.inf, False
        try:
            while len(pending) or chunks.flying:
                if time.monotonic() > counted + 1:  # Workers come and go.
                    threads = max(1, sum(self.client.nthreads().values()))  # pyright: ignore
                    counted = time.monotonic()
                while len(pending) and len(chunks.flying) < _CHUNKS_PER_THREAD * threads:
                    size = sizes.next(len(pending), threads)
                    chunks.submit(pending[:size])
                    pending = pending[size:]
                if landed := chunks.collect():
                    positions, reply = landed
                    sizes.record(len(positions), reply)
                    deliver(positions, reply.results)
                    started = True
                elif started:
                    deliver(pending[:0], [])
        finally:
            chunks.cancel()


class _Sizes:
    def __init__(self, job: Job) -> None:
        self._most = _MESSAGE_BYTES // (1 + size_in_bytes(job.stages.item + job.stages.results))
        self._least, self._largest = 1, 0
        self._items, self._seconds = 0.0, 1e-9

    def record(self, items: int, reply: Reply) -> None:
        self._items = self._items / 2 + items
        self._seconds = self._seconds / 2 + reply.seconds
        self._least, self._largest = reply.least, max(self._largest, items)

    def next(self, left: int, threads: int) -> int:
        rate = self._items / self._seconds
        share = max(left / (2 * _CHUNKS_PER_THREAD * threads), rate * _LEAST_CHUNK_SECONDS)
        size = min(rate * _CHUNK_SECONDS, share, 16 * self._largest)
        return max(1, int(min(max(size, min(self._least, left / threads)), self._most)))


class _Chunks:
    """The chunks that the cluster is working on."""

    def __init__(self, client: Client, job: Job) -> None:
        self.flying: dict[Any, tuple[Future, np.ndarray, int]] = {}
        self._client, self._job = client, job
        self._landed: queue.SimpleQueue = queue.SimpleQueue()
        self._patience = 2.0
        self._parcel = self._send_parcel()

    def submit(self, positions: np.ndarray, attempt: int = 1) -> None:
        items = [leaf[positions] for leaf in self._job.items]
        self._watch(self._call("chunk", run_chunk, self._parcel, items), positions, attempt)

    def _watch(self, future: Future, positions: np.ndarray, attempt: int) -> None:
        self.flying[future.key] = (future, positions, attempt)
        future.add_done_callback(self._landed.put)

    def collect(self) -> tuple[np.ndarray, Reply] | None:
        try:
            key = self._landed.get(timeout=HEARTBEAT).key
        except queue.Empty:
            return None
        future, positions, attempt = self.flying.pop(key)
        try:
            return positions, future.result(self._patience)  # pyright: ignore[reportReturnType]
        except TimeoutError:
            if future.status == "error":
                raise
            # Its worker died before the result was fetched, or the network is slow. Waiting here
            # for a new worker would keep the other results out of the checkpoint.
            self._patience *= 2 if future.done() else 1
            return self._watch(future, positions, attempt)
        except (KilledWorker, CancelledError):
            # Dask itself repeats a lost worker's chunks, but soon blames the chunk. On a cluster
            # that pre-empts its jobs, that is too soon.
            if attempt == _ATTEMPTS or self._client.status != "running":
                raise
            if self._parcel.status in ("error", "cancelled"):
                self._parcel = self._send_parcel()
            return self.submit(positions, attempt + 1)

    def cancel(self) -> None:
        for future in [self._parcel, *(future for future, _, _ in self.flying.values())]:
            future.release()

    def _send_parcel(self) -> Future:
        # Unlike scattered data, a call's arguments stay on the scheduler and outlive any worker.
        data = pickle.dumps(_parcel(self._job))
        pieces = [
            self._call("piece", bytes, data[first : first + _MESSAGE_BYTES])
            for first in range(0, len(data), _MESSAGE_BYTES)
        ]
        return self._call("task", assemble, *pieces)

    def _call(self, name: str, function: Any, *arguments: Any) -> Future:
        return self._client.submit(function, *arguments, key=f"jaxest-{name}-{uuid.uuid4().hex}")


def _parcel(job: Job) -> Parcel:
    def pack_code() -> bytes:
        slots = map(Slot, itertools.count())
        task = jax.tree.map(lambda leaf: next(slots) if eqx.is_array(leaf) else leaf, job.task)
        return pack((task, job.item_structure.unflatten(map(Slot, range(len(job.items))))))

    return Parcel(
        code=job.stages.program(Parcel, pack_code),  # The same bytes each time: one compilation.
        shared=jax.device_get(job.shared),
        version=__version__,
        x64=jax.enable_x64.value,
    )
