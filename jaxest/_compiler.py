"""How XLA compiles jaxest's programs. The user's other programs are compiled as if without jaxest.

Before version 0.12, JAX makes a CPU loop into one native kernel only if the loop is tiny, and fits
are then several times slower. The option that lifts the limit is in a map that `compiler_options`
cannot set. `XLA_FLAGS` can, but it is read only once, and it would slow some of the user's own
loops. So jaxest wraps the private function through which JAX compiles every program.
"""

import contextlib
import functools
import inspect
import io
import os
import warnings
from collections.abc import Callable

import jax
from jax._src import compiler as jax_compiler
from jax.extend.mlir import ir
from jax.stages import CompilerOptions
from jaxlib._jax import CompileOptions

from ._cache import follow_settings, keeping_quick_programs
from ._config import within_call

_NEEDS_LOOP_OPTION = jax.__version_info__ < (0, 12)
_LOOP_OPTION, _MOST_LOOP_BYTES = b"xla_cpu_small_while_loop_byte_threshold", b"1000000000"
_LEVEL = "xla_backend_optimization_level"
_QUICKER: dict[str, int] = {
    # XLA would cut even a tiny program into 32 parts, and set up the compiler anew for each.
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
}
if jax.__version_info__ < (0, 11):  # The older emitters take as little as half the time.
    _QUICKER["xla_cpu_use_fusion_emitters"] = False

LANES_SCOPE = "jaxest_lanes"
"""Names a flat loop over lanes, by which a program that holds one is recognised."""
_NO_UNROLLING = b"xla_cpu_disable_loop_unrolling"
"""LLVM would unroll a loop over lanes before it tries vectors, and then often fail to form them."""

UNOPTIMISED: CompilerOptions = {_LEVEL: 0}  # pyright: ignore[reportAssignmentType]
"""For a program that does so little that compiling it is all of its cost."""


def compiler_options(*, vectorises: bool) -> CompilerOptions | None:
    """Options that shorten the compilation of a whole program for the CPU.

    `vectorises` says that the program runs long enough, on long enough arrays, to repay that.
    """
    return None if vectorises else {_LEVEL: 1}  # pyright: ignore[reportReturnType]


def _tuned_for_cpu(options: CompileOptions, has_lanes: bool) -> CompileOptions:
    serialised = options.SerializeAsString()
    if _NEEDS_LOOP_OPTION:
        serialised = with_loop_kernels(serialised)
    if has_lanes:
        serialised = _with_option(serialised, _NO_UNROLLING, b"1")
    tuned = CompileOptions.ParseFromString(serialised)
    widest = {"xla_cpu_prefer_vector_width": 512} if has_lanes else {}
    overrides = _QUICKER | widest | dict(tuned.env_option_overrides)
    if jax.config.values["jax_disable_most_optimizations"]:
        overrides.pop(_LEVEL, None)
    tuned.env_option_overrides = list(overrides.items())
    return tuned


def with_loop_kernels(options: bytes) -> bytes:
    return _with_option(options, _LOOP_OPTION, _MOST_LOOP_BYTES)


def _with_option(options: bytes, name: bytes, value: bytes) -> bytes:
    """Add an option to XLA's serialised `CompileOptions`, unless the user has set it."""
    if name in options:
        return options
    # Protocol buffers merge when they are joined. The fields, from the inside out, are a map's key
    # and value, xla_backend_extra_options (500), debug_options (3) and executable_build_options (3).
    message = _field(b"\x0a", name) + _field(b"\x12", value)
    for tag in (b"\xa2\x1f", b"\x1a", b"\x1a"):
        message = _field(tag, message)
    return options + message


def _field(tag: bytes, content: bytes) -> bytes:
    return tag + bytes([len(content)]) + content  # A length below 128 takes one byte.


def _bytecode(program: ir.Module) -> bytes:
    bytecode = io.BytesIO()
    program.operation.write_bytecode(bytecode)
    return bytecode.getvalue()


def _wrap_compilation() -> None:
    original: Callable[..., object] = getattr(jax_compiler, "compile_or_get_cached", lambda: None)
    signature = inspect.signature(original)
    if not {"backend", "computation", "compile_options"} <= signature.parameters.keys():
        if _NEEDS_LOOP_OPTION:
            warnings.warn(
                f"jaxest cannot tune the compiler of JAX {jax.__version__}, so fits will be 4 to 5 "
                "times slower. Upgrade to JAX 0.12 or later.",
                RuntimeWarning,
                stacklevel=2,
            )
        return

    @functools.wraps(original)
    def compile_program(*args: object, **keywords: object) -> object:
        follow_settings()
        call = signature.bind(*args, **keywords)
        given = call.arguments
        # A user's `jit` around `simulate` is compiled later, but names the files it was traced from.
        code = _bytecode(given["computation"])
        ours = within_call.get() or f"jaxest{os.sep}_".encode() in code
        if ours and given["backend"].platform == "cpu":
            has_lanes = LANES_SCOPE.encode() in code
            given["compile_options"] = _tuned_for_cpu(given["compile_options"], has_lanes)
        with keeping_quick_programs() if ours else contextlib.nullcontext():
            return original(*call.args, **call.kwargs)

    jax_compiler.compile_or_get_cached = compile_program


_wrap_compilation()
