"""What a workload module needs.

A workload is a file `benchmarks/wN_name.py` with a function `comparisons(quick)` that returns a
list of `Comparison`. Every contender's process imports that file, so at its top it imports nothing
heavier than NumPy; each contender imports its own tools inside its `prepare`.
"""

from .spec import (
    Comparison,
    Contender,
    Job,
    Measurement,
    Target,
    Unavailable,
    Verdict,
    cold_speed,
    leanness,
    rate,
    share,
)
from .tools import (
    BUILD,
    LOOP_FLAG,
    ONE_THREAD,
    cores,
    cpu_seconds,
    latin_hypercube,
    pooled,
    reference_data,
)

__all__ = [
    "BUILD",
    "LOOP_FLAG",
    "ONE_THREAD",
    "Comparison",
    "Contender",
    "Job",
    "Measurement",
    "Target",
    "Unavailable",
    "Verdict",
    "cold_speed",
    "cores",
    "cpu_seconds",
    "latin_hypercube",
    "leanness",
    "pooled",
    "rate",
    "reference_data",
    "share",
]
