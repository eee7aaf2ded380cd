"""The files of a checkpoint. Each appears whole or not at all, and none is ever changed."""

import contextlib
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

FORMAT, VERSION = "jaxest checkpoint", 1
_MARKER, _MANIFEST = "jaxest-checkpoint.json", "stage.json"


class Store:
    """One stage of the checkpoint folder `root`."""

    def __init__(self, root: Path, label: str) -> None:
        self.root = root
        readable = re.sub(r"[^a-z0-9]+", "-", label.lower()).strip("-")[:40] or "batch"
        self.folder = root / f"{readable}-{hashlib.sha256(label.encode()).hexdigest()[:8]}"

    def claim(self, manifest: dict[str, Any]) -> Any:
        """Create the stage unless it exists, and return the manifest of whoever came first."""
        self._claim_root()
        if not self.folder.exists():
            draft = self.root / f"{PARTIAL}{uuid.uuid4().hex}"
            try:
                draft.mkdir()
                _write_json(draft / _MANIFEST, manifest)
                draft.rename(self.folder)  # Fails if another process has just done the same.
            except OSError:
                if not self.folder.exists():
                    raise
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        return self._read_json(self.folder / _MANIFEST)

    def write(self, positions: np.ndarray, results: list[np.ndarray]) -> None:
        arrays: dict[str, Any] = {f"result_{i}": leaf for i, leaf in enumerate(results)}
        path = self.folder / f"chunk-{uuid.uuid4().hex}.npz"
        with replacing(path) as file:
            np.savez(file, positions=positions.astype(np.int64), **arrays)

    def chunks(self, leaves: int) -> Iterator[tuple[Path, list[np.ndarray] | None]]:
        """Each file with its positions and then its results, or with None if it is damaged."""
        names = ["positions", *(f"result_{i}" for i in range(leaves))]
        for path in sorted(self.folder.glob("chunk-*.npz")):
            try:
                with zipfile.ZipFile(path) as archive:
                    intact = archive.testzip() is None
                    arrays = [_read_array(archive, name) for name in names] if intact else None
            except Exception:  # Damage shows up as any of a dozen kinds of error.
                arrays = None
            yield path, arrays

    def damaged(self, path: Path) -> InputError:
        return InputError(
            f"The checkpoint {self.root} is damaged: {path.relative_to(self.root)} cannot be read. "
            "Restore it from a copy, or give another path to start afresh."
        )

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
        found = self._read_json(marker)
        if found.get("format") != FORMAT or not isinstance(found.get("version"), int):
            raise self.damaged(marker)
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

    def _read_json(self, path: Path) -> dict[str, Any]:
        with contextlib.suppress(ValueError, FileNotFoundError, NotADirectoryError):
            content = json.loads(path.read_bytes())
            if isinstance(content, dict):
                return content
        raise self.damaged(path)


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps(content, indent=2).encode() + b"\n")
