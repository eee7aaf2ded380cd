"""The default executor: the cores or the accelerators, whichever suits the size of the batch."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from .._config import has_cpu
from .cores import available_cores
from .devices import Devices
from .job import Deliver, Executor, Job
from .runner import Device
from .threads import Threads

# A core takes a solver step in about a microsecond. A GPU takes one for all its lanes in the time
# of some dozens of kernel launches, so it needs hundreds of items for each core that it replaces.
# These are estimates, which `benchmarks.gpu` can check on a machine with a GPU.
_ITEMS_PER_CORE = 256
_FEWEST_ITEMS = 1024


@dataclasses.dataclass(frozen=True)
class BySize(Executor):
    threads: int | None = None
    """As for `Threads`."""

    def choose(self, items: int) -> Executor:
        cores = self.threads or available_cores()
        is_large = items >= max(_FEWEST_ITEMS, _ITEMS_PER_CORE * cores)
        if not has_cpu() or (is_large and accelerators()):
            return Devices()
        return Threads(cores)

    def _run(self, job: Job, pending: np.ndarray, deliver: Deliver) -> None:
        self.choose(job.total)._run(job, pending, deliver)


def accelerators() -> Sequence[Device]:
    """This process's GPUs or TPUs."""
    processors = jax.local_devices(backend="cpu") if has_cpu() else ()
    return [device for device in jax.local_devices() if device not in processors]
