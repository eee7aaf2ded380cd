"""The Dask executor: sends the task once, and then chunks of items sized by measured time."""

import dataclasses
import pickle
import queue
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from distributed import Client, Future, KilledWorker

from .._errors import InputError
from .._version import __version__
from .background import POLL_SECONDS
from .job import Deliver, Executor, Job
from .shipping import pack
from .tracing import size_in_bytes
from .worker import ChunkResult, SerialisedTask, deserialise, run_chunk

_CHUNK_SECONDS = 0.5
_LEAST_CHUNK_SECONDS = 0.05  # Each chunk costs Dask several milliseconds.
_MESSAGE_BYTES = 2**22  # Dask warns of a call whose arguments are much larger.
_CHUNKS_PER_THREAD = 2  # One is running while the other is on its way.
_ATTEMPTS = 3
_SECONDS_WITHOUT_WORKERS = 30.0  # Dask's clusters give a lost worker 15 s to come back.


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
        chunks, sizes, workers = _Chunks(self.client, job), _ChunkSizes(job), _Workers(self.client)
        started = False
        try:
            while len(pending) or chunks.running:
                threads = max(1, workers.count_threads())
                while len(pending) and len(chunks.running) < _CHUNKS_PER_THREAD * threads:
                    size = sizes.next(len(pending), threads)
                    chunks.submit(pending[:size])
                    pending = pending[size:]
                if finished := chunks.collect():
                    positions, result = finished
                    sizes.record(len(positions), result)
                    deliver(positions, result.results)
                    started = True
                elif started:
                    deliver(pending[:0], [])
        finally:
            chunks.cancel()


class _Workers:
    """Follows the workers as they come and go, and warns if all have gone for good."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._threads, self._counted = 0, -np.inf
        self._warn_at = np.inf  # Jobs may queue for hours before the first worker starts.

    def count_threads(self) -> int:
        now = time.monotonic()
        if now > self._counted + 1:
            by_worker = cast(dict[str, int], self._client.nthreads())
            self._threads, self._counted = sum(by_worker.values()), now
            if self._threads:
                self._warn_at = now + _SECONDS_WITHOUT_WORKERS
            elif now > self._warn_at:
                self._warn_at = np.inf
                warnings.warn(
                    "Every Dask worker is gone, and the call waits for a new one. Dask does not "
                    "replace a worker that reached its time limit or was slow to restart. Start "
                    "more, or interrupt the call, scale the cluster up and call again.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return self._threads


class _ChunkSizes:
    """Chooses how many items the next chunk has, from the speed of the last few."""

    def __init__(self, job: Job) -> None:
        self._most = _MESSAGE_BYTES // (1 + size_in_bytes(job.traced.item + job.traced.results))
        self._least, self._largest = 1, 0
        self._items, self._seconds = 0.0, 1e-9

    def record(self, items: int, result: ChunkResult) -> None:
        self._items = self._items / 2 + items
        self._seconds = self._seconds / 2 + result.seconds
        self._least, self._largest = result.least_size, max(self._largest, items)

    def next(self, left: int, threads: int) -> int:
        rate = self._items / self._seconds
        # Chunks shrink near the end, so that the workers finish together.
        share = max(left / (2 * _CHUNKS_PER_THREAD * threads), rate * _LEAST_CHUNK_SECONDS)
        size = min(rate * _CHUNK_SECONDS, share, 16 * self._largest)
        least = min(self._least, left / threads)
        return max(1, int(min(max(size, least), self._most)))


class _Chunk(NamedTuple):
    positions: np.ndarray
    attempt: int


class _Chunks:
    """The chunks that the cluster is working on."""

    def __init__(self, client: Client, job: Job) -> None:
        self.running: dict[Future, _Chunk] = {}
        self._client, self._job = client, job
        self._done: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._fetch_seconds = 2.0
        self._task = self._send_task()

    def submit(self, positions: np.ndarray, attempt: int = 1) -> None:
        items = [leaf[positions] for leaf in self._job.items]
        self._watch(self._call("chunk", run_chunk, self._task, items), _Chunk(positions, attempt))

    def collect(self) -> tuple[np.ndarray, ChunkResult] | None:
        """The positions and the result of a finished chunk, unless none comes soon."""
        try:
            future = self._done.get(timeout=POLL_SECONDS)
        except queue.Empty:
            return None
        chunk = self.running.pop(future)
        try:
            return chunk.positions, future.result(self._fetch_seconds)
        except TimeoutError:
            if future.status == "error":
                raise
            # Its worker died before the result was fetched, or the network is slow. Waiting here
            # for a new worker would keep the other results out of the checkpoint.
            if future.done():
                self._fetch_seconds *= 2
            return self._watch(future, chunk)
        except (KilledWorker, CancelledError):
            # Dask itself repeats a lost worker's chunks, but soon blames the chunk. On a cluster
            # that pre-empts its jobs, that is too soon.
            if chunk.attempt == _ATTEMPTS or self._client.status != "running":
                raise
            if self._task.status in ("error", "cancelled"):
                self._task = self._send_task()
            return self.submit(chunk.positions, chunk.attempt + 1)

    def cancel(self) -> None:
        for future in [self._task, *self.running]:
            future.release()

    def _watch(self, future: Future, chunk: _Chunk) -> None:
        self.running[future] = chunk
        future.add_done_callback(self._done.put)

    def _send_task(self) -> Future:
        # Unlike scattered data, a call's arguments stay on the scheduler and outlive any worker.
        data = pickle.dumps(_serialised(self._job))
        pieces = [
            self._call("piece", bytes, data[first : first + _MESSAGE_BYTES])
            for first in range(0, len(data), _MESSAGE_BYTES)
        ]
        return self._call("task", deserialise, *pieces)

    def _call(self, name: str, function: Callable[..., object], *arguments: object) -> Future:
        return self._client.submit(function, *arguments, key=f"jaxest-{name}-{uuid.uuid4().hex}")


def _serialised(job: Job) -> SerialisedTask:
    def pack_code() -> bytes:
        leaves, structure = jax.tree.flatten(job.task)
        static = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
        return pack((structure, static, job.item_structure))

    # The same bytes each time let a worker reuse what it has compiled.
    code = job.traced.program(SerialisedTask, pack_code)
    return SerialisedTask(code, jax.device_get(job.shared), __version__)
