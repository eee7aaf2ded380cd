"""The CPU executor: a thread for each core, all drawing on one queue of items."""

import dataclasses

import jax
import numpy as np

from .._errors import require_count
from .._lanes.schedule import Plan
from .._lanes.vectors import CPU_LANES, suits_vectors
from .cores import available_cores
from .job import Deliver, Executor, Job
from .lanes import CompiledLanes, Lanes
from .loop import OneLane
from .runner import Runner
from .sharing import share_out
from .tracing import TracedTask

_FEWEST_FOR_LANES = 512
"""Lanes take some seconds longer to compile, which a smaller batch is unlikely to be worth."""
_FEWEST_PER_LANE = 8
"""With fewer items, too many lanes stand idle while the last ones finish."""


@dataclasses.dataclass(frozen=True)
class Threads(Executor):
    """Run on CPU threads, which share out the items between them. This is the default on a CPU.

    Pass it as `executor=` to `fit`, or to any other function that repeats a computation.

    Args:
        count: The number of threads. By default there is one for each core that the process may
            use, or as many as the environment variable `JAXEST_NUM_THREADS` says.
        lanes: The number of items that each thread works on side by side, with the processor's
            vector instructions. By default it is 8 for large batches of fits to a small model, and
            otherwise 1. Results for different numbers of lanes differ by rounding.

    Attributes:
        count: The number of threads that was asked for, or `None`.
        lanes: The number of lanes that was asked for, or `None`.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     slope: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.slope * t}
        >>> data = jx.Data([0, 1, 2, 3], {"y": [0.1, 2.1, 3.9, 6.0]})
        >>> problem = jx.Problem(Line(), data, estimate={"slope": (0, 5)})
        >>> fit = jx.fit(problem, starts=8, executor=jx.Threads(2))
        >>> round(fit.estimates["slope"], 2)
        1.99
    """

    count: int | None = None
    lanes: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.count is not None:
            require_count("The number of threads", self.count)
        if self.lanes is not None:
            require_count("lanes", self.lanes)

    def _run(self, job: Job, pending: np.ndarray, deliver: Deliver) -> None:
        traced, count = job.traced, self.count or available_cores()
        # The whole batch decides, so that a resumed one has the same rounding.
        is_large = job.total >= max(_FEWEST_FOR_LANES, _FEWEST_PER_LANE * CPU_LANES * count)
        lanes = self.lanes or (CPU_LANES if is_large and job.task.repays_lanes else 1)
        runner = None
        if lanes > 1:
            runner = job.program((Lanes, self.lanes), lambda: self._in_lanes(traced))
        runner = runner or job.program(OneLane, lambda: OneLane(traced))
        share_out(job, [runner] * count, pending, deliver)

    def _in_lanes(self, traced: TracedTask) -> Runner | None:
        lanes = Lanes(traced, Plan(self.lanes or CPU_LANES, on_cpu=True))
        if self.lanes is None and not suits_vectors(lanes.program):
            return None
        return CompiledLanes(lanes, jax.local_devices(backend="cpu")[0])
