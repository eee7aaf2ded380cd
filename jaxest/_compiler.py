"""Options that shorten XLA's compilation of a whole program for the CPU."""

import jax
from jax.stages import CompilerOptions


def compiler_options(*, vectorises: bool) -> CompilerOptions | None:
    """`vectorises` says that the program runs long enough, on long enough arrays, to repay that."""
    options: CompilerOptions = {} if vectorises else {"xla_backend_optimization_level": 1}  # pyright: ignore[reportAssignmentType]
    if jax.__version_info__ < (0, 11):  # The older emitters take as little as half the time.
        options["xla_cpu_use_fusion_emitters"] = False
    return options or None
