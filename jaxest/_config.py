"""The two process-wide settings that importing jaxest makes. A user's own setting always wins."""

import os

import jax

_BACKEND_OPTIONS = "--xla_backend_extra_options="
_LOOP_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"


def with_loop_kernels(flags: str) -> str:
    """Extend `XLA_FLAGS` so that the CPU backend compiles a whole loop into one native kernel."""
    if _LOOP_THRESHOLD in flags:
        return flags
    option = f"{_BACKEND_OPTIONS}{_LOOP_THRESHOLD}=1000000000"
    if _BACKEND_OPTIONS in flags:  # A second occurrence would replace the user's options.
        return flags.replace(_BACKEND_OPTIONS, f"{option},", 1)
    return f"{flags} {option}".strip()


if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
if jax.__version_info__ < (0, 12):  # Later versions form such kernels by default.
    os.environ["XLA_FLAGS"] = with_loop_kernels(os.environ.get("XLA_FLAGS", ""))
