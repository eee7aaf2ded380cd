"""The files of a checkpoint. Each appears whole or not at all, and none is ever changed."""

import contextlib
import dataclasses
import hashlib
import json
import os
import re
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import PARTIAL, replacing
from .._errors import InputError
from .._stored import read_array
from .fingerprint import Fingerprint

FORMAT, VERSION = "jaxest checkpoint", 1
_MARKER, _MANIFEST = "jaxest-checkpoint.json", "stage.json"


@dataclasses.dataclass(frozen=True)
class Manifest:
    """The description of a batch in its folder's stage.json."""

    label: str
    items: int
    results: list[dict[str, object]]
    """The name, shape and dtype of each array in one item's result."""
    fingerprint: Fingerprint


class Store:
    """The folder of one batch within the checkpoint `root`.

    A batch that an upgrade has made obsolete keeps its folder, and the next `revision` takes over.
    """

    def __init__(self, root: Path, label: str, revision: int = 1) -> None:
        self.root, self.revision = root, revision
        readable = re.sub(r"[^a-z0-9]+", "-", label.lower()).strip("-")[:40] or "batch"
        name = f"{readable}-{hashlib.sha256(label.encode()).hexdigest()[:8]}"
        self.folder = root / (name if revision == 1 else f"{name}-{revision}")

    def claim(self, manifest: Manifest) -> Manifest:
        """Create the folder unless it exists, and return the manifest of whoever came first."""
        self._claim_root()
        if not self.folder.exists():
            draft = self.root / f"{PARTIAL}{uuid.uuid4().hex}"
            try:
                draft.mkdir()
                _write_json(draft / _MANIFEST, dataclasses.asdict(manifest))
                draft.rename(self.folder)  # Fails if another process has just done the same.
            except OSError:
                if not self.folder.exists():
                    raise
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        with self._reading(self.folder / _MANIFEST) as found:
            fingerprint = Fingerprint(**found["fingerprint"])
            return Manifest(found["label"], found["items"], found["results"], fingerprint)

    def write(self, positions: np.ndarray, results: list[np.ndarray]) -> None:
        arrays = {f"result_{i}": leaf for i, leaf in enumerate(results)}
        path = self.folder / f"chunk-{uuid.uuid4().hex}.npz"
        with replacing(path) as file:
            np.savez(file, positions=positions.astype(np.int64), **arrays)  # pyright: ignore[reportArgumentType]

    def read_into(self, results: list[np.ndarray]) -> tuple[np.ndarray, list[str]]:
        """Fill in the stored rows. Returns a mask of them, and the names of any damaged files."""
        found, damaged = np.zeros(len(results[0]), bool), []
        for path in sorted(self.folder.glob("chunk-*.npz")):
            try:
                positions, rows = _read_chunk(path, results)
            except Exception:  # Damage shows up as any of a dozen kinds of error.
                damaged.append(path.name)
                continue
            for leaf, stored in zip(results, rows):
                leaf[positions] = stored
            found[positions] = True
        return found, damaged

    def _claim_root(self) -> None:
        if os.path.lexists(self.root) and not self.root.is_dir():
            raise self._not_ours("a file")
        self.root.mkdir(parents=True, exist_ok=True)
        occupied = any(not name.startswith(PARTIAL) for name in os.listdir(self.root))
        marker = self.root / _MARKER
        if not marker.exists():
            if occupied:
                raise self._not_ours("a folder that holds other files")
            _write_json(marker, {"format": FORMAT, "version": VERSION})
        with self._reading(marker) as found:
            if found["format"] != FORMAT or not isinstance(found["version"], int):
                raise ValueError
        if found["version"] > VERSION:
            raise InputError(
                f"The checkpoint {self.root} has format version {found['version']}, and this "
                f"jaxest reads up to version {VERSION}. Upgrade jaxest to resume it."
            )

    def _not_ours(self, what: str) -> InputError:
        return InputError(
            f"checkpoint must be a new path, an empty folder or an earlier checkpoint; {self.root} "
            f"is {what}, and has been left as it was. Give another path."
        )

    @contextlib.contextmanager
    def _reading(self, path: Path) -> Iterator[dict[str, Any]]:
        """The content of a JSON file. Failing to read or to interpret it means damage."""
        try:
            yield json.loads(path.read_bytes())
        except (ValueError, KeyError, TypeError, FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"The checkpoint {self.root} is damaged: {path.relative_to(self.root)} cannot be "
                "read. Restore it from a copy, or give another path to start afresh."
            ) from None


def _read_chunk(path: Path, like: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """A file's positions and rows. It raises unless they are intact, and fit the arrays `like`."""
    with zipfile.ZipFile(path) as archive:
        positions = read_array(archive, "positions.npy")
        rows = [read_array(archive, f"result_{i}.npy") for i in range(len(like))]
    if positions.ndim != 1 or positions.dtype.kind != "i" or np.any(positions < 0):
        raise ValueError("These are not positions.")
    for leaf, stored in zip(like, rows):
        if (stored.shape, stored.dtype) != (leaf[positions].shape, leaf.dtype):
            raise ValueError("These are not rows of the result.")
    return positions, rows


def _write_json(path: Path, content: dict[str, object]) -> None:
    with replacing(path) as file:
        file.write(json.dumps(content, indent=2).encode() + b"\n")
