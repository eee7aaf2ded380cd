"""Restores a job's finished items from disk, and saves new ones as they come."""

import dataclasses
import errno
import os
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import InputError, listing
from .fingerprint import Fingerprint
from .job import Job
from .stages import size_in_bytes
from .store import Store

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_FILE_BYTES = 2**25
_LEAST_INTERVAL, _MOST_INTERVAL = 0.25, 30.0


class Checkpoint:
    """Keeps the arrays `results` of one job in step with one stage of a checkpoint."""

    def __init__(self, path: Any, label: str, job: Job, results: list[np.ndarray]) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"checkpoint must be the path of a folder; got {path!r}.")
        self._store = Store(Path(path).expanduser().absolute(), label)
        self._label, self._job, self._results = label, job, results
        self._fingerprint = Fingerprint.of(job)
        self._claimed = False
        self._failure: OSError | None = None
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
            return self._note_failure(error)
        damaged = []
        for path, arrays in self._store.chunks(len(self._results)):
            if arrays is None or not self._fits(arrays[0], arrays[1:]):
                damaged.append(path.name)
                continue
            for leaf, rows in zip(self._results, arrays[1:]):
                leaf[arrays[0]] = rows
            self.saved[arrays[0]] = True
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
            # Long runs save less often, which keeps the number of files small.
            interval = max(_LEAST_INTERVAL, (now - self._began) / 20, 20 * (time.monotonic() - now))
            self._due = time.monotonic() + min(interval, _MOST_INTERVAL)
            if failure:
                self._note_failure(failure)

    def finish(self) -> None:
        failure = self._save()
        if failure:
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

    def _note_failure(self, failure: OSError) -> None:
        first, self._failure = self._failure is None, failure
        if first:
            _warn(
                f"Cannot write to the checkpoint {self._store.root}: {failure}. The run goes on "
                "in memory, and what has finished will be saved as soon as that is possible."
            )

    def _save(self) -> OSError | None:
        rows = max(1, _FILE_BYTES // (8 + size_in_bytes(self._job.stages.results)))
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
        if self._claimed:
            return
        own = {
            "label": self._label,
            "items": self._job.size,
            "results": self._layout(),
            "fingerprint": dataclasses.asdict(self._fingerprint),
        }
        stored = self._store.claim(own)
        try:
            layout, fingerprint = stored["results"], Fingerprint(**stored["fingerprint"])
        except (KeyError, TypeError):
            raise self._store.damaged(self._store.folder) from None
        changed = self._fingerprint.difference(fingerprint, self._job)
        if changed is None and layout != own["results"]:
            changed = f"the form of the results (written with {fingerprint.libraries})"
        if changed:
            raise InputError(
                f"The checkpoint {self._store.root} belongs to another problem: there is a change "
                f"in {changed}. Undo the change to resume, or give another path to start afresh."
            )
        self._claimed = True

    def _layout(self) -> list[dict[str, Any]]:
        tree = self._job.stages.result_structure.unflatten(self._results)
        return [
            {
                "name": jax.tree_util.keystr(path, simple=True, separator="."),
                "shape": list(leaf.shape[1:]),
                "dtype": leaf.dtype.name,
            }
            for path, leaf in jax.tree.leaves_with_path(tree)
        ]

    def _fits(self, positions: np.ndarray, results: list[np.ndarray]) -> bool:
        return (
            positions.ndim == 1
            and positions.dtype.kind == "i"
            and bool(np.all((positions >= 0) & (positions < self._job.size)))
            and all(
                rows.shape == (len(positions), *leaf.shape[1:]) and rows.dtype == leaf.dtype
                for rows, leaf in zip(results, self._results)
            )
        )


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
