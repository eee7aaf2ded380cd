"""`solve_all`: every parameter set of a map that fits its data."""

import numbers
from collections.abc import Iterable
from typing import Any, overload

import jax
import numpy as np

from .._errors import InputError, require_count
from .._problem.problem import Problem
from .assembly import solve_together
from .blocks import Method
from .lanes import in_groups
from .result import Solutions
from .setup import setups_of

_TOLERANCE = 1e-6
_MOST_DEGREE = 40
_MOST_TOGETHER = 1024


@overload
def solve_all(
    problem: Problem,
    *,
    degree: int | None = ...,
    tolerance: float | None = ...,
    polish: bool | None = ...,
    max_misfit: float = ...,
    max_paths: int = ...,
    executor: Any = ...,
) -> Solutions: ...
@overload
def solve_all(
    problem: Iterable[Problem],
    *,
    degree: int | None = ...,
    tolerance: float | None = ...,
    polish: bool | None = ...,
    max_misfit: float = ...,
    max_paths: int = ...,
    executor: Any = ...,
) -> list[Solutions]: ...
def solve_all(
    problem: Problem | Iterable[Problem],
    *,
    degree: int | None = None,
    tolerance: float | None = None,
    polish: bool | None = None,
    max_misfit: float = 0.25,
    max_paths: int = 10_000,
    executor: Any = None,
) -> Solutions | list[Solutions]:
    """Find every parameter set within the bounds with which a `Map` reproduces its data.

    No starting guess is needed. Analytic functions are replaced by Taylor polynomials, and homotopy
    continuation finds all roots of as many equations as there are unknowns.

    Args:
        problem: A problem whose model is a `jx.Map`, or a list of them, which gives a list of
            results. Problems that differ only in their numbers are solved together, far faster.
        degree: The degree of the Taylor polynomials. Given alone, it selects the method of Berman
            et al.: one expansion about the middle of the bounds, and no polish.
        tolerance: The relative error allowed to each Taylor polynomial; 1e-6 by default. It sets
            the degree, unless that is given, and how finely the bounds are split.
        polish: Whether to refine each root on the exact equations, prove it by an interval test,
            and check it against the unused data. True unless `degree` is given alone.
        max_misfit: The largest miss of the unused data, as a share of their size, that is put down
            to noise. Lower it to about 1e-8 to accept exact fits only.
        max_paths: A block that needs more paths is refused before any is tracked.
        executor: Where to track the paths, as for `jx.fit`.
    """
    method = _method(degree, tolerance, polish, max_paths, executor)
    if not _is_number(max_misfit) or not max_misfit > 0:
        raise InputError(f"max_misfit must be a positive number, such as 0.1; got {max_misfit!r}.")
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError("solve_all needs 64-bit floats, which are off. Set JAX_ENABLE_X64=1.")
    single = not isinstance(problem, Iterable) or isinstance(problem, str)
    problems: list[Any] = [problem] if single else list(problem)  # pyright: ignore
    results: dict[int, Solutions] = {}
    with np.errstate(all="ignore"):  # Infinite ends of intervals and diverging paths are routine.
        for positions, setup in setups_of(problems, _MOST_TOGETHER):

            def solve(lanes: np.ndarray, setup: Any = setup) -> list[Solutions]:
                return solve_together(setup.of_lanes(lanes), method, max_misfit)

            for lanes, solved in in_groups(solve, len(positions)):
                results.update(zip(positions[lanes].tolist(), solved))
    return results[0] if single else [results[index] for index in range(len(problems))]


def _method(degree: Any, tolerance: Any, polish: Any, max_paths: Any, executor: Any) -> Method:
    if degree is not None and require_count("degree", degree) > _MOST_DEGREE:
        raise InputError(
            f"degree must be at most {_MOST_DEGREE}; got {degree}. Leave it out, and the bounds "
            "are split until a low one is enough."
        )
    if tolerance is not None and not (_is_number(tolerance) and 0 < tolerance < 1):
        raise InputError(f"tolerance must lie between 0 and 1, such as 1e-6; got {tolerance!r}.")
    if not isinstance(polish, bool | np.bool_ | None):
        raise InputError(f"polish must be True or False; got {polish!r}.")
    as_in_paper = degree is not None and tolerance is None and not polish
    return Method(
        degree=None if degree is None else int(degree),
        tolerance=None if as_in_paper else float(tolerance or _TOLERANCE),
        polish=not as_in_paper if polish is None else bool(polish),
        max_paths=require_count("max_paths", max_paths),
        executor=executor,
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
