"""How many cores this process may use."""

import math
import os
from functools import cache
from pathlib import Path

from .._errors import InputError


def available_cores() -> int:
    """`JAXEST_NUM_THREADS`, or else the cores that affinity and any container's quota allow."""
    setting = os.environ.get("JAXEST_NUM_THREADS", "").strip()
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(
                f"JAXEST_NUM_THREADS must be a whole number of at least 1; got {setting!r}."
            )
        return int(setting)
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(1, math.ceil(min(cores, cpu_quota())))


@cache
def cpu_quota(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> float:
    """The tightest limit, in cores, on this process's control group or any group above it."""
    folders = {root, root / "cpu"}
    for line in _read(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            group = Path(path.lstrip("/"))
            folders |= {root / controllers / part for part in (group, *group.parents)}
    return min(_quota(folder) for folder in folders)


def _quota(folder: Path) -> float:
    files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")  # Version 2, then version 1.
    words = " ".join(_read(folder / name) for name in files).split()
    limited = len(words) == 2 and all(word.isdecimal() for word in words)
    return int(words[0]) / int(words[1]) if limited else math.inf


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
