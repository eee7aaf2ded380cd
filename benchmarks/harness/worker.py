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
from .tools import close_pools


@dataclass(frozen=True)
class Record:
    answer: Any
    count: int
    first_answer_at: float
    seconds: list[float]
    peak_bytes: int


def record(contender: Contender) -> Record:
    job = contender.prepare()
    seconds, finished, answer = [], [], None
    for _ in range(1 + contender.repeats):
        began = time.perf_counter()
        answer = job.run()
        seconds.append(time.perf_counter() - began)
        finished.append(time.time())
    warm = seconds if contender.ready or not contender.repeats else seconds[1:]
    return Record(job.read(answer), job.count, finished[0], warm, _peak_bytes())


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
        outcome = record(chosen)
    except Unavailable as reason:
        outcome = reason
    Path(output).write_bytes(pickle.dumps(outcome))
