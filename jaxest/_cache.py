"""Keeps compiled programs on disk, so that a second run starts at once.

This turns on JAX's own persistent cache, at the first solve and not at import, and only if the user
has made no choice about it. A choice that they make later takes effect at the next compilation.
"""

import contextlib
import functools
import hashlib
import os
import platform
from collections.abc import Callable
from pathlib import Path

import jax
from jax._src import compilation_cache as jax_cache
from jax._src import config as jax_config
from jax.experimental.compilation_cache import compilation_cache

_VARIABLE = "JAXEST_CACHE_DIR"
_MOST_BYTES = 2**30
_LEAST_COMPILE_SECONDS = 0.04

_folder_in_use: str | None = None
"""The folder that jaxest chose, for as long as JAX's cache is open on it."""


@functools.cache
def enable_cache() -> None:
    global _folder_in_use
    _heal_damaged_entries()
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None:
        return
    if not settings["jax_enable_compilation_cache"] or (folder := private_folder()) is None:
        return
    trim(folder, _MOST_BYTES)
    compilation_cache.set_cache_dir(str(folder))
    compilation_cache.reset_cache()  # An earlier compilation may have found it off.
    _folder_in_use = str(folder)


def follow_settings() -> None:
    """Call before a compilation. JAX reads the cache's settings only when it opens the cache."""
    global _folder_in_use
    if (folder := _folder_in_use) is None:
        return
    settings = jax.config.values
    is_chosen = settings["jax_compilation_cache_dir"] == folder
    if not (is_chosen and settings["jax_enable_compilation_cache"]):
        _folder_in_use = None
        compilation_cache.reset_cache()
    elif not os.path.isdir(folder):  # The user has cleared the cache.
        with contextlib.suppress(OSError):
            Path(folder).mkdir(mode=0o700, parents=True)


def keeping_quick_programs() -> contextlib.AbstractContextManager[None]:
    """By default JAX keeps only what took a second to compile, and a fit has several quicker parts."""
    least = getattr(jax_config, "persistent_cache_min_compile_time_secs", None)
    if least is None or least.value != 1:
        return contextlib.nullcontext()
    return least(_LEAST_COMPILE_SECONDS)


def _heal_damaged_entries() -> None:
    """Make JAX delete an entry that it cannot read, so that it writes the entry afresh.

    A full disk or a killed process leaves a truncated entry. JAX never overwrites one, so it would
    warn and compile again in every later run. It has no public hook for this.
    """
    read: Callable[..., object] | None = getattr(jax_cache, "get_executable_and_time", None)
    if read is None:
        return

    @functools.wraps(read)
    def read_or_delete(cache_key: str, *args: object, **keywords: object) -> object:
        try:
            return read(cache_key, *args, **keywords)
        except Exception:  # Each decompressor has its own kind of error, and so has XLA.
            settings = jax.config.values
            entry = Path(settings["jax_compilation_cache_dir"] or "", f"{cache_key}-cache")
            if settings["jax_raise_persistent_cache_errors"] or not entry.parent.is_dir():
                raise
            entry.unlink(missing_ok=True)
            return None, None

    jax_cache.get_executable_and_time = read_or_delete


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
