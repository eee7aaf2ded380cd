"""The terms in which a workload is described."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


class Unavailable(Exception):
    """A contender cannot run here (no data, no compiler). It is reported, and is no failure."""


@dataclass(frozen=True)
class Job:
    """The timed call, which does `count` units of work. `read` turns its result into NumPy data.

    `cold_seconds` stands for the cold time, if that was taken by an earlier process, such as a build.
    """

    run: Callable[[], Any]
    count: int = 1
    read: Callable[[Any], Any] = lambda result: result
    cold_seconds: float | None = None


@dataclass(frozen=True)
class Contender:
    """One tool's side of a comparison. `prepare` is called in a fresh process with empty caches.

    The cold time runs from the launch of that process to the end of the first `run`. The warm time
    is the median of `repeats` further runs. The first run is counted among them if `ready`, which
    suits a slow peer that has nothing left to compile, and stands alone if `repeats` is 0. Both
    times are medians over `launches` processes; if `primed`, an untimed one fills the compilation
    cache before each. The repeats end early once the warm runs have taken `enough_seconds`.
    """

    name: str
    prepare: Callable[[], Job]
    requires: Sequence[str] = ()
    env: Mapping[str, str] = field(default_factory=dict)
    repeats: int = 3
    launches: int = 1
    primed: bool = False
    ready: bool = False
    enough_seconds: float = float("inf")


@dataclass(frozen=True)
class Verdict:
    """Whether an answer is right. If only some units count (optima), `useful` says how many."""

    right: bool
    note: str = ""
    useful: int | None = None


@dataclass(frozen=True)
class Measurement:
    """One contender's figures. `peak_bytes` is the resident size of its largest process."""

    count: int
    warm_seconds: float
    cold_seconds: float
    peak_bytes: int
    verdict: Verdict
    runs: int = 1


def share(measured: Measurement) -> float:
    """The fraction of the units that were useful."""
    useful = measured.verdict.useful
    return 1.0 if useful is None else useful / measured.count


def rate(measured: Measurement) -> float:
    """Useful units per second, warm."""
    return share(measured) * measured.count / measured.warm_seconds


def cold_speed(measured: Measurement) -> float:
    return 1 / measured.cold_seconds


def leanness(measured: Measurement) -> float:
    return 1 / measured.peak_bytes


@dataclass(frozen=True)
class Target:
    """Met when `by(subject)` is at least `factor` times that of the best of `peers`.

    "Within 3× of" is a factor of 1/3. Linear time is the same tool's rate at two sizes. With a
    factor of None the ratio is shown and nothing is asked of it. With no peers, `by` is the ratio.
    """

    label: str
    factor: float | None
    peers: Sequence[str]
    subject: str = "jaxest"
    by: Callable[[Measurement], float] = rate


@dataclass(frozen=True)
class Comparison:
    """Contenders that do the same work.

    `check(name, answers)` judges the contender `name`, given the answers of all that ran. A wrong
    answer gets no ratio. `one_core` pins each process to a core. With `cpu_time`, all times are CPU
    times. An `optional` comparison runs only when it is asked for by its own name.
    """

    name: str
    title: str
    unit: str
    contenders: Sequence[Contender]
    check: Callable[[str, Mapping[str, Any]], Verdict]
    targets: Sequence[Target] = ()
    one_core: bool = False
    cpu_time: bool = False
    optional: bool = False
