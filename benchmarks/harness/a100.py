"""Compiles for an A100 on a machine without a GPU, and counts what the program would launch.

It needs jax-cuda12-plugin and jax-cuda12-pjrt at JAX's own version, and nvidia-cuda-nvcc-cu12.
Set `ENVIRONMENT` before JAX is imported. Nothing is run.
"""

import contextlib
import importlib.util
import re
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

_DESCRIPTION = """
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41 threads_per_warp: 32
  threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 registers_per_block_limit: 65536 registers_per_core_limit: 65536
  device_memory_size: 80000000000 memory_bandwidth: 2039000000000 l2_cache_size: 41943040
}
platform_name: "CUDA"
"""
_LAUNCH = re.compile(r" (?:fusion|custom-call|copy|sort|dynamic-update-slice|dynamic-slice)\(")


class Cost(NamedTuple):
    kernels: int
    """Copies within the device count too."""
    waits: int
    """The times that the host reads a condition from the device before it can go on."""


def is_available() -> bool:
    return importlib.util.find_spec("jax_cuda12_plugin") is not None


def compiled_text(function: Callable, *arguments) -> str:
    """The optimised program. The arguments are pytrees of arrays or of their shapes."""
    import jax
    from jax.experimental import topologies

    topology = topologies.get_topology_desc(
        "a100", "cuda", target_config=_DESCRIPTION, topology="1x1x1"
    )
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arguments
    )
    with as_target():
        return jax.jit(function).lower(*shapes).compile().as_text()


@contextlib.contextmanager
def as_target() -> Iterator[None]:
    """Name the GPU, since the Pallas of newer JAX versions asks for its kind while it lowers."""
    import jax
    from jax.sharding import AbstractDevice, AbstractMesh, use_abstract_mesh

    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "The Pallas Triton backend", DeprecationWarning)
        if jax.__version_info__ >= (0, 11):
            device = AbstractDevice("NVIDIA A100", None, "gpu")
            stack.enter_context(use_abstract_mesh(AbstractMesh((), (), abstract_device=device)))
        yield


def loop_costs(text: str, scope: str) -> list[Cost]:
    """The cost of one turn of each `while` loop that was traced directly within a named scope.

    Inside it, a loop of unknown length counts as one turn, and a condition as its dearest branch.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def total(costs: list[Cost]) -> Cost:
        return Cost(sum(cost.kernels for cost in costs), sum(cost.waits for cost in costs))

    def turn(loop: str) -> Cost:
        parts = [whole(name) for name in re.findall(r"(?:body|condition)=(%[\w.-]+)", loop)]
        return total(parts if "known_trip_count" in loop else [*parts, Cost(0, 1)])

    def whole(name: str) -> Cost:
        return total([instruction(line) for line in bodies[name].splitlines()])

    def instruction(line: str) -> Cost:
        if " while(" in line:
            known, once = re.search(r'"known_trip_count":\{"n":"(\d+)"', line), turn(line)
            return total([once] * int(known[1]) if known else [once, Cost(0, 1)])
        if " conditional(" in line:
            named = re.findall(
                r"(?:_computation=|branch_computations=\{)([^}]*?)(?:\}|, \w|$)", line
            )
            branches = re.findall(r"%[\w.-]+", " ".join(named))
            return total([max(map(whole, branches)), Cost(0, 1)])
        if called := re.search(r" (?:call|async-start)\(.*(?:to_apply|calls)=(%[\w.-]+)", line):
            return whole(called[1])
        return Cost(int(bool(_LAUNCH.search(line))), 0)

    loops = re.findall(rf'^.* while\(.*op_name="[^"]*{scope}/while".*$', text, re.M)
    return [turn(loop) for loop in loops]
