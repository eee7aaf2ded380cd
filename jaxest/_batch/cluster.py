"""The Dask executor: sends the task once, and then chunks of items sized by measured time."""

import dataclasses
import itertools
import pickle
import queue
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from distributed import Client, Future, KilledWorker

from .._errors import InputError
from .._version import __version__
from .background import POLL_SECONDS, begin_other_work
from .job import Deliver, Executor, Job
from .shipping import pack
from .tracing import size_in_bytes
from .worker import ChunkResult, SerialisedTask, deserialise, run_chunk
from .worker_count import WorkerCount

_CHUNK_SECONDS = 0.5
_LEAST_CHUNK_SECONDS = 0.05  # Each chunk costs Dask several milliseconds.
_MESSAGE_BYTES = 2**22  # Dask warns of a call whose arguments are much larger.
_CHUNKS_PER_THREAD = 2  # One is running while the other is on its way.
# An adaptive cluster asks for one thread for every 5 s of work that its scheduler can see. So the
# queue holds all the work that is left, or else enough for 512 threads and twice the present number.
_QUEUED_CHUNKS, _MOST_CHUNK_SECONDS = 512, 5.0
_LONG_WAIT_SECONDS = 30.0  # If no item ends this soon, each deserves a chunk and a thread.
_GROWTH = 16  # A few quick items say little about the rest, so chunks grow by stages.
_ATTEMPTS = 3
_GRACE_SECONDS = 2.0  # After the deadline, the workers have this long to send what they hold.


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
        chunks, sizes = _Chunks(self.client, job), _ChunkSizes(job, len(pending))
        workers, started = WorkerCount(self.client), False
        if job.deadline.is_set:
            begin_other_work()
        try:
            while len(pending) or chunks.running:
                if job.deadline.has_passed:
                    pending = pending[:0]
                    if -job.deadline.seconds_left() > _GRACE_SECONDS and not chunks.has_results:
                        break
                threads = max(1, workers.threads())
                # A long queue fixes the sizes of its chunks, so it waits until the speed is known.
                is_known = sizes.is_measured or workers.seconds_present > _LONG_WAIT_SECONDS
                queued = _CHUNKS_PER_THREAD * threads + (_QUEUED_CHUNKS if is_known else 0)
                while len(pending) and len(chunks.running) < queued:
                    size = sizes.next(len(pending), threads)
                    chunks.submit(pending[:size])
                    pending = pending[size:]
                if finished := chunks.collect():
                    positions, result = finished
                    sizes.record(len(positions), result)
                    deliver(positions[result.finished], result.results)
                    job.interrupted += [(positions[own], rows) for own, rows in result.interrupted]
                    started = True
                elif started:
                    deliver(pending[:0], [])
        finally:
            chunks.cancel()


class _ChunkSizes:
    """Chooses how many items the next chunk has, from the speed of the last few."""

    def __init__(self, job: Job, total: int) -> None:
        self._most = _MESSAGE_BYTES // (1 + size_in_bytes(job.traced.item + job.traced.results))
        self._least, self._largest = 1, 0
        self._total = self._unfinished = total
        self._items, self._seconds = 0.0, 1e-9

    def record(self, items: int, result: ChunkResult) -> None:
        self._unfinished -= items
        self._items = self._items / 2 + items
        self._seconds = self._seconds / 2 + result.seconds
        self._least, self._largest = result.least_size, max(self._largest, items)

    @property
    def is_measured(self) -> bool:
        return self._seconds >= _CHUNK_SECONDS / 2 or self._largest >= self._most

    def next(self, left: int, threads: int) -> int:
        rate = self._items / self._seconds
        usual = np.clip(
            self._unfinished / _QUEUED_CHUNKS, rate * _CHUNK_SECONDS, rate * _MOST_CHUNK_SECONDS
        )
        # Chunks shrink near the end, so that the workers finish together.
        share = max(left / (2 * _CHUNKS_PER_THREAD * threads), rate * _LEAST_CHUNK_SECONDS)
        size = min(usual, share, _GROWTH * self._largest)
        least = min(self._least, self._total / threads)
        return max(1, int(min(max(size, least), self._most)))


class _Chunk(NamedTuple):
    positions: np.ndarray
    attempt: int


class _Chunks:
    """The chunks that the cluster is working on."""

    def __init__(self, client: Client, job: Job) -> None:
        self.running: dict[Future, _Chunk] = {}
        self._client, self._job = client, job
        self._name, self._numbers = uuid.uuid4().hex, itertools.count()
        self._done: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._fetch_seconds = 2.0
        self._task = self._send_task()

    @property
    def has_results(self) -> bool:
        return not self._done.empty()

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
        # Dask holds back a large group of keys with one name for whichever worker is free first.
        key = (f"jaxest-{name}-{self._name}", next(self._numbers))
        return self._client.submit(function, *arguments, key=key)


def _serialised(job: Job) -> SerialisedTask:
    def pack_code() -> bytes:
        leaves, structure = jax.tree.flatten(job.task)
        static = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
        return pack((structure, static, job.item_structure))

    # The same bytes each time let a worker reuse what it has compiled.
    code = job.traced.program(SerialisedTask, pack_code)
    ends_at = time.time() + job.deadline.seconds_left()
    return SerialisedTask(code, jax.device_get(job.shared), __version__, job.total, ends_at)
