"""The accelerator executor: keeps every lane of every device supplied with items."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax.stages import Compiled

from .._errors import InputError, require_count
from .._lanes.schedule import Plan
from .._lanes.vectors import CPU_LANES
from .job import Deliver, Executor, Job
from .kernels import KernelLanes, kernel_mode, with_kernels
from .lanes import Lanes
from .runner import Device
from .sharing import share_out
from .tracing import TracedTask, size_in_bytes

ACCELERATOR_LANES = 2048
_FEWEST_LANES = 32
"""A GPU runs its threads in groups of this many."""
_UNKNOWN_MEMORY = 2**31  # Assumed of a device that does not report its memory, such as a CPU.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Devices(Executor):
    """Run many items side by side, spread over devices. The default for large batches on a GPU.

    Pass it as `executor=` to `fit`, or to any other function that repeats a computation.

    Args:
        lanes: The number of items, such as starts, that each device holds at a time. By default it
            is 2,048 (8 on a CPU), or fewer if the batch is small or they would not fit into half
            of the device's memory.
        devices: A list of JAX devices. By default, all that this process sees are used.

    Attributes:
        lanes: The number of lanes that was asked for, or `None`.
        devices: The devices that were asked for, or `None`.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     slope: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.slope * t}
        >>> data = jx.Data([0, 1, 2, 3], {"y": [0.1, 2.1, 3.9, 6.0]})
        >>> problem = jx.Problem(Line(), data, estimate={"slope": (0, 5)})
        >>> fit = jx.fit(problem, starts=8, executor=jx.Devices(lanes=4))
        >>> round(fit.estimates["slope"], 2)
        1.99
    """

    lanes: int | None = None
    devices: Sequence[Device] | None = None

    def __post_init__(self) -> None:
        if self.lanes is not None:
            require_count("lanes", self.lanes)
        given = self.devices
        if given is not None and not (
            isinstance(given, Sequence)
            and all(isinstance(device, jax.Device) for device in given)
            and len(set(given)) == len(given) > 0
        ):
            raise InputError(
                "devices must be a list of distinct JAX devices, such as jax.devices()[:2]; "
                f"got {given!r}."
            )

    def _run(self, job: Job, pending: np.ndarray, deliver: Deliver) -> None:
        devices = tuple(self.devices or jax.local_devices())
        width = self.lanes or _lanes_for(job.total, devices)
        is_fixed = self.lanes is not None
        build = functools.partial(_compile, job.traced, devices, width, is_fixed)
        share_out(
            job,
            job.program((devices, width, is_fixed, kernel_mode(devices)), build),
            pending,
            deliver,
        )


def _lanes_for(items: int, devices: Sequence[Device]) -> int:
    """Enough for all the items, up to a limit. Powers of two keep the programs few."""
    most = CPU_LANES if devices[0].platform == "cpu" else ACCELERATOR_LANES
    enough = 1 << (math.ceil(items / len(devices)) - 1).bit_length()
    return min(most, max(enough, _FEWEST_LANES))


def _compile(
    traced: TracedTask, devices: Sequence[Device], width: int, is_fixed: bool
) -> list[KernelLanes]:
    """Compile for each device. Unless `width` is fixed, it shrinks until there is room."""
    room = min((d.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) for d in devices) // 2
    if not is_fixed:
        lane_bytes = 2 * size_in_bytes(traced.item + traced.state + traced.results)
        width = max(1, min(width, room // max(lane_bytes, 1)))
    while True:
        lanes = Lanes(traced, Plan(width, on_cpu=devices[0].platform == "cpu"))
        first = KernelLanes(with_kernels(lanes, kernel_mode(devices)), devices[0])
        needed = _memory_needed(first.program.compiled)
        if is_fixed or width == 1 or needed <= room:
            return [first, *(KernelLanes(first.source, device) for device in devices[1:])]
        width = max(1, min(width // 2, width * room // needed))


def _memory_needed(compiled: Compiled) -> int:
    use = compiled.memory_analysis()
    if use is None:
        return 0
    return use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
