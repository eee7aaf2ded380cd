"""Compiles the stiff solver only for work that turns out to need it."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import ArrayLike

from .settings import Settings
from .status import Status

_Found = TypeVar("_Found")


def with_stiff_retry(
    settings: Settings,
    run: Callable[[Settings], _Found],
    status: Callable[[_Found], ArrayLike],
    rerun: Callable[[_Found, np.ndarray], _Found] | None = None,
) -> _Found:
    """Run with the explicit solver alone, and again with both solvers if that ends as stiff.

    Args:
        settings: The user's options. With a solver of their choice, there is one run.
        run: Does the work. It is called from Python, outside any JAX transform.
        status: Reads how each solve ended.
        rerun: Given the first results and a mask like their status, repeats only the stiff ones.
            By default, all of the work is repeated.
    """
    if settings.solver is not None:
        return run(settings)
    found = run(settings.replace(stiff_fallback=False))
    stiff = np.asarray(status(found)) == Status.STIFF
    if not stiff.any():
        return found
    return run(settings) if rerun is None else rerun(found, stiff)
