"""The result file: a zip archive of one JSON manifest and its .npy arrays."""

import datetime
import functools
import json
import platform
import zipfile
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from ..._atomic import as_path, replacing
from ..._config import own_settings
from ..._errors import InputError
from ..._problem.problem import Problem
from ..._result import Result, write
from ..._stored import read_array
from ..._version import __version__
from . import migrations
from .classes import Incompatible
from .spreadsheet import write_csv
from .values import Decoder, Encoder

_FORMAT, _MANIFEST = "jaxest result", "manifest.json"
_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy", "pandas")


@write.register
def _save(result: Result, path: str | PathLike[str]) -> None:
    path = as_path(path)
    if path.suffix.lower() == ".csv":
        return write_csv(result.to_frame(), path)
    encoder, name = Encoder(), type(result).__name__
    try:
        tree = encoder.encode(result, name)
    except RecursionError:
        raise InputError(f"Cannot save this {name}: it contains itself.") from None
    manifest = {"format": _FORMAT, "version": migrations.VERSION} | _provenance() | {"result": tree}
    with (
        replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
        for name, array in encoder.arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@own_settings
def load(path: str | PathLike[str], *, problem: Problem | None = None) -> Result:
    """Read a result that its `save` method wrote. The file holds no code, and none is run.

    Args:
        path: The file to read.
        problem: The problem that a fit came from. Numbers, tables and reports do not need it.
            Whatever solves the model again does, such as `jx.profile`.

    Returns:
        The result, of the class that was saved.

    Raises:
        InputError: If the file is damaged, is not a result, or needs a newer jaxest; or if
            `problem` is not the one that was fitted.

    Example:
        >>> import jaxest as jx
        >>> import tempfile
        >>> simulation = jx.simulate(jx.models.LPA(), [0, 1])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     simulation.save(f"{folder}/beetles.jaxest")
        ...     loaded = jx.load(f"{folder}/beetles.jaxest")
        >>> loaded.states[0].tolist()
        [250.0, 5.0, 100.0]
    """
    path = as_path(path)
    try:
        file = path.open("rb")
    except OSError as error:
        hint = " To resume a checkpoint, repeat the call that made it." if path.is_dir() else ""
        raise InputError(f"Cannot read {path}: {error.strerror}.{hint}") from error
    with file:
        result = _read(path, file)
    if problem is None:
        return result
    if not (reattach := getattr(result, "reattach", None)):
        raise InputError(f"{path} holds a {type(result).__name__}, which takes no problem=.")
    return reattach(problem)


def _provenance() -> dict[str, object]:
    versions: dict[str, str | None] = {"jaxest": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        versions[name] = next((each.version for each in metadata.distributions(name=name)), None)
    return {
        "saved": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": versions,
        "platform": f"{platform.system()} {platform.machine()}",
        "x64": bool(jax.dtypes.canonicalize_dtype(float) == np.float64),
    }


def _read(path: Path, file: BinaryIO) -> Result:
    if not b"PK".startswith(file.read(2)):
        raise _foreign(path)
    manifest = {}
    try:
        with zipfile.ZipFile(file) as archive:
            if _MANIFEST in archive.namelist():
                manifest = json.loads(archive.read(_MANIFEST))
            if isinstance(manifest, dict) and manifest.get("format") == _FORMAT:
                return _decode(archive, manifest)
    except Incompatible as error:
        raise InputError(
            f"{path} was saved by jaxest {_saved_by(manifest)}, and this is jaxest "
            f"{__version__}, which cannot read it: {error}. Upgrade jaxest."
        ) from None
    except Exception as error:  # Damage shows up as any of a dozen kinds of error.
        raise InputError(
            f"{path} is truncated or damaged ({error}). Copy it again, or restore it from a backup."
        ) from error
    raise _foreign(path)


def _decode(archive: zipfile.ZipFile, manifest: dict[str, Any]) -> Result:
    version = manifest["version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > migrations.VERSION:
        raise Incompatible(f"its format version, {version}, is newer than {migrations.VERSION}")
    decoder = Decoder(functools.partial(read_array, archive))
    result = decoder.decode(migrations.migrate(manifest["result"], version))
    if not isinstance(result, Result):
        raise ValueError("it holds no result")
    return result


def _saved_by(manifest: dict[str, object]) -> str:
    versions = manifest.get("versions")
    return str(versions.get("jaxest")) if isinstance(versions, dict) else "of unknown version"


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} is not a jaxest result file. jx.load reads what result.save('name.jaxest') "
        "writes; for a table of measurements, use jx.read_data."
    )
