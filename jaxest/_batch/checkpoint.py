"""Restores a job's finished items from disk, and saves new ones as they come."""

import errno
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from .._errors import InputError, listing
from .._stored import stored_fields
from .fingerprint import Fingerprint
from .job import Job
from .store import Manifest, Store
from .tracing import size_in_bytes
from .upgrade import Upgrade

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_FILE_BYTES = 2**25
"""The largest file of results, which bounds the memory of saving and the loss from damage."""
_LEAST_INTERVAL, _MOST_INTERVAL = 0.25, 30.0  # Seconds between saves.


class Checkpoint:
    """Keeps the arrays `results` of one job in step with one folder of a checkpoint."""

    def __init__(
        self, path: object, label: str, job: Job, results: list[np.ndarray], upgrade: Upgrade
    ) -> None:
        self._store = store_of(path, label)
        self._job, self._results, self._upgrade = job, results, upgrade
        self._manifest = Manifest(label, job.size, _layout(job), Fingerprint.of(job))
        self._claimed = False
        self._warned = False
        self._unsaved: list[np.ndarray] = []
        self._began = time.monotonic()
        self._due = self._began + _LEAST_INTERVAL
        self.saved = np.zeros(job.size, bool)

    def restore(self) -> None:
        """Fill in the stored results, and mark them in `saved`."""
        try:
            self._claim()
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise InputError(
                    f"The checkpoint {self._store.root} cannot be used: {error}. "
                    "Give a path that can be written to."
                ) from error
            return self._warn_once(error)
        self.saved, damaged = self._store.read_into(self._results)
        if damaged and not self.saved.all():
            _warn(
                f"The checkpoint {self._store.root} has damaged files: {listing(damaged, 3)}. "
                "Their items will be computed again."
            )

    def add(self, positions: np.ndarray) -> None:
        """Note that these items have finished, and save if it is time to."""
        if len(positions):
            self._unsaved.append(positions)
        now = time.monotonic()
        if self._unsaved and now >= self._due:
            failure = self._save()
            # A kill should lose at most a twentieth of the run so far, and saving should take at
            # most a twentieth of the time. So long runs write few files.
            interval = max(_LEAST_INTERVAL, (now - self._began) / 20, 20 * (time.monotonic() - now))
            self._due = time.monotonic() + min(interval, _MOST_INTERVAL)
            if failure:
                self._warn_once(failure)

    def finish(self) -> None:
        if failure := self._save():
            _warn(f"{self._summary(failure)} The returned results are complete: save them.")

    def abandon(self, error: BaseException) -> None:
        """Save what has finished, and say so on the error that stopped the run."""
        error.add_note(f"{self._summary(self._save())} The same call resumes from there.")

    def _summary(self, failure: OSError | None) -> str:
        summary = (
            f"The checkpoint {self._store.root} holds {self.saved.sum():,} of "
            f"{self._job.size:,} items."
        )
        unsaved = sum(map(len, self._unsaved))
        return summary + (f" Another {unsaved:,} could not be saved: {failure}." if failure else "")

    def _warn_once(self, failure: OSError) -> None:
        if not self._warned:
            self._warned = True
            _warn(
                f"Cannot write to the checkpoint {self._store.root}: {failure}. The run goes on "
                "in memory, and what has finished will be saved as soon as that is possible."
            )

    def _save(self) -> OSError | None:
        rows = max(1, _FILE_BYTES // (8 + size_in_bytes(self._job.traced.results)))
        try:
            while self._unsaved:
                self._claim()
                waiting = np.concatenate(self._unsaved)
                positions, rest = waiting[:rows], waiting[rows:]
                self._store.write(positions, [leaf[positions] for leaf in self._results])
                self.saved[positions] = True
                self._unsaved = [rest] if len(rest) else []
        except OSError as error:
            return error
        return None

    def _claim(self) -> None:
        """Find or create the folder whose results are exactly this job's."""
        own = self._manifest
        while not self._claimed:
            stored = self._store.claim(own)
            changed = own.fingerprint.changes(stored.fingerprint, self._job)
            is_equal = not changed and stored.results == own.results
            if is_equal or self._upgrade.keeps(changed, own, stored, self._store):
                self._claimed = True
            elif self._upgrade.explains(changed, own, stored, self._store):
                self._store = Store(self._store.root, own.label, self._store.revision + 1)
            else:
                raise InputError(
                    f"The checkpoint {self._store.root} belongs to another problem: there is a "
                    f"change in the {' and the '.join(changed) or 'form of the results'}. Undo the "
                    "change to resume, or give another path to start afresh."
                )


def store_of(path: object, label: str) -> Store:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"checkpoint must be the path of a folder; got {path!r}.")
    return Store(Path(path).expanduser().absolute(), label)


def _layout(job: Job) -> list[dict[str, object]]:
    """The name in files, the shape and the dtype of each array in one item's result."""
    result = job.traced.result_structure.unflatten(job.traced.results)
    return [
        {"name": ".".join(path), "shape": list(leaf.shape), "dtype": leaf.dtype.name}
        for path, leaf in _leaves_with_stored_paths(result)
    ]


def _leaves_with_stored_paths(
    tree: PyTree, path: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], jax.ShapeDtypeStruct]]:
    if isinstance(tree, jax.ShapeDtypeStruct):
        yield path, tree
        return
    names = stored_fields(type(tree))
    for key, child in jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree):
        name = jax.tree_util.keystr(key, simple=True)
        yield from _leaves_with_stored_paths(child, (*path, names.get(name, name)))


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
