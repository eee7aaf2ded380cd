"""Keeps compiled programs on disk, so that a second run starts at once.

This turns on JAX's own persistent cache, at the first solve and not at import, and only if the user
has made no choice about it.
"""

import contextlib
import functools
import hashlib
import os
import platform
from pathlib import Path

import jax

_VARIABLE = "JAXEST_CACHE_DIR"
_MOST_BYTES = 2**30
_LEAST_COMPILE_SECONDS = 0.1


@functools.cache
def enable_cache() -> None:
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None:
        return
    if not settings["jax_enable_compilation_cache"] or (folder := private_folder()) is None:
        return
    from jax.experimental.compilation_cache import compilation_cache

    trim(folder, _MOST_BYTES)
    compilation_cache.set_cache_dir(str(folder))
    if settings["jax_persistent_cache_min_compile_time_secs"] == 1:  # JAX's default.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_SECONDS)
    compilation_cache.reset_cache()  # An earlier compilation may have found it off.


def private_folder() -> Path | None:
    """A folder for this processor that only this user can write to, or `None`.

    Entries are machine code: another user's could do anything, and another processor's, as on a
    cluster with one home folder, could hold instructions that this one lacks.
    """
    chosen = os.environ.get(_VARIABLE)
    if chosen is not None and chosen.strip().lower() in ("", "0", "off"):
        return None
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        user = os.getuid() if hasattr(os, "getuid") else None
        folder = Path(chosen or Path(home, "jaxest")).expanduser() / f"{_processor()}-{user}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    private = user is None or (status.st_uid == user and not status.st_mode & 0o022)
    return folder.absolute() if private and os.access(folder, os.W_OK) else None


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the oldest entries beyond a total size. Another process may be doing the same."""
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > most_bytes:
                path.unlink(missing_ok=True)


def _processor() -> str:
    features = platform.node()  # Where the processor's features are unknown, share with no one.
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:12]}"
