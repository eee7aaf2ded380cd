"""Writes the samples of `cases.py` that are missing, with whichever jaxest is imported.

Run it with the release whose files later versions must read:

    PYTHONPATH=path/to/release python tests/samples/write.py

For each case it writes the result, and a half-finished checkpoint as a zip archive. `reported.json`
then records each public attribute of every result in the folder, as that release gives it.
"""

import enum
import json
import shutil
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

import jaxest as jx


def plain(value):
    """A value as JSON, with the kind of each container, and a sample of each long list."""
    if isinstance(value, pd.DataFrame):
        columns = {str(name): plain(column.tolist()) for name, column in value.items()}
        return {"frame": columns, "index": plain(value.index.tolist())}
    if isinstance(value, pd.Series):
        return {"series": plain(value.tolist()), "index": plain(value.index.tolist())}
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, Mapping):
        return {"mapping": {str(key): plain(part) for key, part in value.items()}}
    if isinstance(value, list | tuple) and len(value) > 16:
        return {"length": len(value), "sample": plain(value[:: len(value) // 8 + 1])}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, np.ndarray):
        return {"array": plain(value.tolist())}
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, complex):
        return [value.real, value.imag]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return attributes(value)


def attributes(result):
    """Every public attribute that a result has without its problem, and its table."""
    found = {}
    for name in dir(result):
        try:
            if not name.startswith("_") and not callable(value := getattr(result, name)):
                found[name] = plain(value)
        except jx.InputError:
            continue
    if hasattr(result, "to_frame"):
        found["to_frame()"] = plain(result.to_frame())
    return found


def interrupt(checkpoint, label):
    """Leave a finished checkpoint as a kill half-way through the batch `label` would have."""
    manifests = sorted(checkpoint.glob("*/stage.json"), key=lambda path: path.stat().st_mtime_ns)
    labels = [json.loads(path.read_text())["label"] for path in manifests]
    last = labels.index(label) if label else 0
    for manifest in manifests[last + 1 :]:
        shutil.rmtree(manifest.parent)
    half = json.loads(manifests[last].read_text())["items"] // 2
    assert half, f"{labels[last]} has only one item"
    for path in manifests[last].parent.glob("*.npz"):
        with np.load(path) as chunk:
            kept = {name: rows[chunk["positions"] < half] for name, rows in chunk.items()}
        np.savez(path, **kept) if len(kept["positions"]) else path.unlink()


def write_resumable(call, label, result_path):
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Path(folder)
        result = call(checkpoint=checkpoint)
        interrupt(checkpoint, label)
        with zipfile.ZipFile(result_path.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(checkpoint.rglob("*.*")):
                archive.write(path, path.relative_to(checkpoint))
    result.save(result_path)


def main():
    import cases

    for name, call in (cases.RESUMABLE | cases.OTHER_RESULTS).items():
        path = cases.FOLDER / f"{name}.jaxest"
        if path.exists():
            continue
        print(name, flush=True)
        if name in cases.RESUMABLE:
            write_resumable(call, cases.INTERRUPTED_IN.get(name), path)
        else:
            call().save(path)
    for name, call in cases.CORRECTED.items():
        path = cases.FOLDER / f"{name}.jaxest"
        if not path.with_suffix(".zip").exists():
            write_resumable(call, None, path)
            path.unlink()
    reported = {
        path.stem: attributes(jx.load(path)) for path in sorted(cases.FOLDER.glob("*.jaxest"))
    }
    lines = [f"{json.dumps(name)}: {json.dumps(found)}" for name, found in reported.items()]
    (cases.FOLDER / "reported.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
