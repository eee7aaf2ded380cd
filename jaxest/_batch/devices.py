"""The accelerator executor: keeps every lane of every device supplied with items."""

import dataclasses
import math
import time
from collections.abc import Sequence

import jax
import numpy as np
from jax.stages import Compiled

from .._errors import InputError, require_count
from .background import compile_interruptibly
from .job import Deliver, Executor, IterationBudget, Job
from .lanes import FRESH, IDLE, RUNNING, Device, Lanes
from .tracing import TracedTask, placeholders, size_in_bytes

ACCELERATOR_LANES = 2048
_CPU_LANES = 16
_UNKNOWN_MEMORY = 2**31  # Assumed of a device that does not report its memory, such as a CPU.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Devices(Executor):
    """Run many items side by side, spread over devices. The default on a GPU or TPU.

    Pass it as `executor=` to `fit`, or to any other function that repeats a computation.

    Args:
        lanes: The number of items, such as starts, that each device holds at a time. By default it
            is 2,048 (16 on a CPU), or as many as fit into half of the device's memory.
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
        lanes, compiled = job.traced.program(
            (devices, self.lanes), lambda: _compile(job.traced, devices, self.lanes)
        )
        deliver(pending[:0], [])
        shared = jax.device_put(job.shared, lanes.whole)
        states = jax.device_put(placeholders(lanes.arguments[2]), lanes.split)
        width = lanes.count // len(devices)
        # Free lanes are filled device by device in turn, so that a small batch is spread evenly.
        order = np.arange(lanes.count).reshape(len(devices), width).T.ravel()
        positions = np.zeros(lanes.count, int)
        status = np.full(lanes.count, IDLE, np.int32)
        budget = IterationBudget()
        while len(pending) or (status != IDLE).any():
            free = order[status[order] == IDLE][: len(pending)]
            positions[free], pending = pending[: len(free)], pending[len(free) :]
            status[free] = FRESH
            # Starting and ending cost as much for one lane as for all, so refill several at once.
            refill_at = math.ceil(width / 4) if len(pending) else width
            clock = time.perf_counter()
            items = [leaf[positions] for leaf in job.items]
            control = np.array([budget.steps, refill_at], np.int32)
            done, results, states, steps = compiled(shared, items, states, status.copy(), control)
            done = np.asarray(done.block_until_ready())
            budget.record(int(np.asarray(steps).max()), time.perf_counter() - clock)
            status[status == FRESH] = RUNNING
            status[done] = IDLE
            rows = [np.asarray(leaf)[done] for leaf in results] if done.any() else []
            deliver(positions[done], rows)


def _compile(
    traced: TracedTask, devices: Sequence[Device], width: int | None
) -> tuple[Lanes, Compiled]:
    """Compile for `width` lanes on each device, or else for as many as there is room for."""
    chosen = width is not None
    room = min((d.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) for d in devices) // 2
    if width is None:
        usual = _CPU_LANES if devices[0].platform == "cpu" else ACCELERATOR_LANES
        lane_bytes = 2 * size_in_bytes(traced.item + traced.state + traced.results)
        width = max(1, min(usual, room // max(lane_bytes, 1)))
    while True:
        lanes = Lanes(traced, devices, width)
        compiled = compile_interruptibly(lanes.function.lower(*lanes.arguments))
        needed = _memory_needed(compiled)
        if chosen or width == 1 or needed <= room:
            return lanes, compiled
        width = max(1, min(width // 2, width * room // needed))


def _memory_needed(compiled: Compiled) -> int:
    use = compiled.memory_analysis()
    if use is None:
        return 0
    return use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
