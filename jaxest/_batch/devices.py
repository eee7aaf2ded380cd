"""The accelerator executor: keeps every lane of every device supplied with items."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._errors import InputError, require_count
from .background import compile_interruptibly
from .job import Deliver, Executor, Job, Pace
from .lanes import FRESH, IDLE, RUNNING, Lanes
from .stages import Stages, placeholders, size_in_bytes

ACCELERATOR_LANES = 2048
_CPU_LANES = 16
_UNKNOWN_MEMORY = 2**31


@dataclasses.dataclass(frozen=True, kw_only=True)
class Devices(Executor):
    """Run many items side by side, spread over devices. The default on a GPU or TPU.

    `lanes` is the number of items that each device holds at a time. By default it is 2,048 (16 on
    a CPU), or as many as fit into half of the device's memory. `devices` is a list of JAX
    devices; by default, all that this process sees.
    """

    lanes: int | None = None
    devices: Sequence[Any] | None = None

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
        lanes, compiled = job.stages.program(
            (devices, self.lanes), lambda: _compile(job.stages, devices, self.lanes)
        )
        deliver(pending[:0], [])
        shared = jax.device_put(job.shared, lanes.whole)
        states = jax.device_put(placeholders(lanes.arguments[2]), lanes.split)
        width = lanes.count // len(devices)
        # Free lanes are filled device by device in turn, so that a small batch is spread evenly.
        order = np.arange(lanes.count).reshape(len(devices), width).T.ravel()
        held = np.zeros(lanes.count, int)
        status = np.full(lanes.count, IDLE, np.int32)
        pace = Pace()
        while len(pending) or (status != IDLE).any():
            free = order[status[order] == IDLE][: len(pending)]
            held[free], status[free], pending = pending[: len(free)], FRESH, pending[len(free) :]
            # Starting and ending cost as much for one lane as for all, so refill several at once.
            refill_at = -(-width // 4) if len(pending) else width
            clock = time.perf_counter()
            items = [leaf[held] for leaf in job.items]
            control = np.array([pace.steps, refill_at], np.int32)
            done, results, states, steps = compiled(shared, items, states, status.copy(), control)
            done = np.asarray(done.block_until_ready())
            pace.record(int(np.asarray(steps).max()), time.perf_counter() - clock)
            status[status == FRESH] = RUNNING
            status[done] = IDLE
            deliver(held[done], [np.asarray(leaf)[done] for leaf in results] if done.any() else [])


def _compile(stages: Stages, devices: tuple, width: int | None) -> tuple[Lanes, Any]:
    """Compile for `width` lanes on each device, or else for as many as there is room for."""
    chosen = width is not None
    room = min((d.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY) for d in devices) // 2
    if width is None:
        usual = _CPU_LANES if devices[0].platform == "cpu" else ACCELERATOR_LANES
        lane_bytes = 2 * size_in_bytes(stages.item + stages.state + stages.results)
        width = max(1, min(usual, room // max(lane_bytes, 1)))
    while True:
        lanes = Lanes(stages, devices, width)
        compiled = compile_interruptibly(lanes.function.lower(*lanes.arguments))
        needed = _memory_needed(compiled)
        if chosen or width == 1 or needed <= room:
            return lanes, compiled
        width = max(1, min(width // 2, width * room // needed))


def _memory_needed(compiled: Any) -> int:
    use = compiled.memory_analysis()
    if use is None:
        return 0
    return use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
