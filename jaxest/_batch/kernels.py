"""Uses a GPU kernel where there is one, and gives way to XLA's own code if the kernel fails."""

import dataclasses
import os
import warnings
from collections.abc import Sequence

import jax
import numpy as np

from .._errors import InputError
from .._lanes.kernel.trial import Verdict
from .lanes import CompiledLanes, Lanes
from .runner import Device, Runner, Turn
from .tracing import Arrays

_VARIABLE = "JAXEST_GPU_KERNEL"
_MODES = ("on", "off", "interpret")
_OLDEST_GPU = 8
"""Triton, which compiles the kernel, needs an NVIDIA GPU of this compute capability."""


def kernel_mode(devices: Sequence[Device]) -> str:
    mode = os.environ.get(_VARIABLE, "").strip().lower()
    if mode and mode not in _MODES:
        raise InputError(f"{_VARIABLE} must be on, off or interpret; got {mode!r}.")
    return mode or ("on" if all(map(_has_triton, devices)) else "off")


def _has_triton(device: Device) -> bool:
    major = str(getattr(device, "compute_capability", "")).partition(".")[0]  # AMD's is a name.
    return device.platform == "gpu" and major.isdigit() and int(major) >= _OLDEST_GPU


def with_kernels(lanes: Lanes, mode: str) -> Lanes:
    """The same program, with a kernel for each cycle that is small enough."""
    if mode == "off":
        return lanes
    try:
        from .._lanes.kernel.launch import kernels_for

        program = lanes.program
        kernels = kernels_for(program.body, program.counter, interpret=mode == "interpret")
    except Exception as error:  # Such as a JAX whose Pallas has no Triton backend.
        _warn(f"could not be built ({_summary(error)})")
        return lanes
    return lanes.with_plan(dataclasses.replace(lanes.plan, kernels=kernels))


class KernelLanes(Runner):
    """No result leaves it that a kernel computed without having first agreed with XLA."""

    def __init__(self, lanes: Lanes, device: Device) -> None:
        super().__init__(device, lanes.rows, lanes.plan.lanes)
        self.source, self._device = lanes, device
        try:
            with warnings.catch_warnings():
                # The user can do nothing about this. When the backend goes, XLA takes over.
                warnings.filterwarnings("ignore", "The Pallas Triton backend", DeprecationWarning)
                self.program = CompiledLanes(lanes, device)
        except Exception as error:
            if not lanes.plan.kernels:
                raise
            self._give_way(f"could not be compiled ({_summary(error)})")

    def __call__(
        self, shared: Arrays, items: list[np.ndarray], state: Arrays | None, budget: int, last: bool
    ) -> Turn:
        program = self.program
        try:
            turn = program(shared, items, state, budget, last)
        except jax.errors.JaxRuntimeError as error:
            if Verdict.UNTRIED not in program.verdicts:
                raise
            self._give_way(f"could not be run ({_summary(error)})")
        else:
            if Verdict.DISAGREES not in program.verdicts:
                return turn
            self._give_way("disagreed with XLA on its first lanes")
        # The state is from before the kernel's first use, so the call can simply be repeated.
        return self.program(shared, items, state, budget, last)

    def _give_way(self, reason: str) -> None:
        self.source = self.source.with_plan(dataclasses.replace(self.source.plan, kernels={}))
        self.program = CompiledLanes(self.source, self._device)
        _warn(reason)


def _warn(reason: str) -> None:
    warnings.warn(
        f"jaxest's GPU kernel {reason}, so XLA's own code runs instead. The results are not "
        f"affected, but they may take longer. Set {_VARIABLE}=off to skip the kernel.",
        RuntimeWarning,
        stacklevel=2,
    )


def _summary(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:200]}"
