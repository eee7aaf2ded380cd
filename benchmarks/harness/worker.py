"""The process of one contender."""

import importlib
import pickle
import resource
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .spec import Contender, Unavailable
from .tools import close_pools, cpu_seconds


@dataclass(frozen=True)
class Record:
    answer: Any
    count: int
    first_answer_at: float
    cold_seconds: float | None
    """`None` for the time on the clock since the launch."""
    seconds: list[float]
    peak_bytes: int


def record(contender: Contender, cpu_time: bool) -> Record:
    job, clock = contender.prepare(), cpu_seconds if cpu_time else time.perf_counter

    def timed() -> tuple[Any, float]:
        began = clock()
        return job.run(), clock() - began

    answer, first = timed()
    first_answer_at, cold = time.time(), job.cold_seconds or (cpu_seconds() if cpu_time else None)
    warm = [first] if contender.ready or not contender.repeats else []
    for _ in range(contender.repeats):
        if sum(warm) >= contender.enough_seconds:
            break
        answer, seconds = timed()
        warm.append(seconds)
    return Record(job.read(answer), job.count, first_answer_at, cold, warm, _peak_bytes())


def _peak_bytes() -> int:
    close_pools()  # A child is counted only once it has ended.
    unit = 1 if sys.platform == "darwin" else 1024
    own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts from the size of the launching process.
        own = int(status.read_text().split("VmHWM:")[1].split()[0])
    return unit * max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)


def main(module: str, comparison: str, contender: str, size: str, output: str) -> None:
    comparisons = importlib.import_module(module).comparisons(size == "quick")
    (found,) = (each for each in comparisons if each.name == comparison)
    (chosen,) = (each for each in found.contenders if each.name == contender)
    try:
        outcome = record(chosen, found.cpu_time)
    except Unavailable as reason:
        outcome = reason
    Path(output).write_bytes(pickle.dumps(outcome))
