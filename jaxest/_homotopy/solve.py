"""`solve_all`: every parameter set of a map that fits its data."""

import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import overload

import jax
import numpy as np

from .._batch import Batch, ExecutorLike
from .._config import own_settings
from .._errors import InputError, require_count
from .._problem.problem import Problem
from .assembly import solve_together
from .blocks import HomotopyOptions
from .groups import ProblemGroup, group_problems
from .lanes import in_groups
from .result import Solutions

_TOLERANCE = 1e-6
"""A series need only bring Newton's method near a root of the exact equations."""
_MOST_DEGREE = 40
"""Written-out polynomials of a higher degree lose too many digits near their roots."""
_MAX_MISFIT = 0.25
"""It is generous, so that the roots of noisy data are kept as starts for a fit."""


@overload
def solve_all(
    problem: Problem,
    *,
    degree: int | None = ...,
    tolerance: float | None = ...,
    polish: bool | None = ...,
    max_misfit: float = ...,
    max_paths: int = ...,
    executor: "ExecutorLike | None" = ...,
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
    executor: "ExecutorLike | None" = ...,
) -> list[Solutions]: ...
@own_settings
def solve_all(
    problem: Problem | Iterable[Problem],
    *,
    degree: int | None = None,
    tolerance: float | None = None,
    polish: bool | None = None,
    max_misfit: float = _MAX_MISFIT,
    max_paths: int = 10_000,
    executor: "ExecutorLike | None" = None,
) -> Solutions | list[Solutions]:
    """Find every parameter set within the bounds with which a `Map` reproduces its data.

    No starting guess is needed. Analytic functions are replaced by Taylor polynomials, and homotopy
    continuation finds all roots of as many equations as there are unknowns. The data should be
    exact or nearly so. Censored values, priors, penalties and the noise model play no part.

    Args:
        problem: A problem whose model is a `jx.Map`, or a list of them. Problems that differ only
            in their numbers are solved together, which is far faster than a loop.
        degree: The degree of the Taylor polynomials. Given alone, it selects the method of Berman
            et al., which makes one expansion about the middle of the bounds and does not polish.
        tolerance: The relative error allowed to each Taylor polynomial, 1e-6 by default. It sets
            the degree, unless that is given, and how finely the bounds are split. A polynomial or
            rational map needs no approximation, so it meets any tolerance.
        polish: Whether to refine each root on the exact equations, prove it by an interval test,
            and check it against the unused data. It is true unless `degree` is given alone.
        max_misfit: The largest error on the unused data, relative to their size, that is put down
            to noise. Lower it to about 1e-8 to accept exact fits only. Without polish no root is
            checked, and setting this gives a warning.
        max_paths: The most homotopy paths for the Taylor systems of one degree in one block of
            equations. A problem that needs more is refused.
        executor: Where to track the paths, as for `jx.fit`.

    Returns:
        The solutions, and whether the search was complete. A list of problems gives a list.

    Example:
        >>> import jaxest as jx
        >>> class Growth(jx.Map):
        ...     states = ("x",)
        ...     a: float = 1.0
        ...     y0: tuple = (1.0,)
        ...
        ...     def step(self, n, y):
        ...         return self.a**2 * y
        >>> data = jx.Data([0, 1, 2], {"x": [1.0, 4.0, 16.0]})
        >>> result = jx.solve_all(jx.Problem(Growth(), data, estimate={"a": (-5, 5)}))
        >>> [round(solution["a"], 6) for solution in result.solutions], result.complete
        ([-2.0, 2.0], True)
    """
    _check_options(degree, tolerance, polish, max_misfit)
    as_in_paper = degree is not None and tolerance is None and not polish
    options = HomotopyOptions(
        degree=None if degree is None else int(degree),
        tolerance=None if as_in_paper else float(tolerance or _TOLERANCE),
        polish=not as_in_paper if polish is None else bool(polish),
        max_misfit=max_misfit,
        max_paths=require_count("max_paths", max_paths),
        batch=Batch(executor, progress=False),
    )
    if max_misfit != _MAX_MISFIT and not options.polish:
        warnings.warn(
            "max_misfit has no effect, since only polished roots are checked against the unused "
            "data. Pass polish=True.",
            stacklevel=3,
        )
    if isinstance(problem, Iterable) and not isinstance(problem, str):
        return _solve_each(list(problem), options)
    return _solve_each([problem], options)[0]


def _solve_each(problems: Sequence[object], options: HomotopyOptions) -> list[Solutions]:
    results: dict[int, Solutions] = {}
    with np.errstate(all="ignore"):  # Infinite ends of intervals and diverging paths are routine.
        for positions, group in group_problems(problems):

            def solve(lanes: np.ndarray, group: ProblemGroup = group) -> list[Solutions]:
                return solve_together(group.of_lanes(lanes), options)

            for lanes, solved in in_groups(solve, len(positions)):
                results.update(zip(positions[lanes].tolist(), solved))
    return [results[index] for index in range(len(problems))]


def _check_options(
    degree: int | None, tolerance: float | None, polish: object, max_misfit: float
) -> None:
    if degree is not None and require_count("degree", degree) > _MOST_DEGREE:
        raise InputError(
            f"degree must be at most {_MOST_DEGREE}; got {degree}. Leave it out, and the bounds "
            "are split until a low one is enough."
        )
    if tolerance is not None and not (_is_number(tolerance) and 0 < tolerance < 1):
        raise InputError(f"tolerance must lie between 0 and 1, such as 1e-6; got {tolerance!r}.")
    if not isinstance(polish, bool | np.bool_ | None):
        raise InputError(f"polish must be True or False; got {polish!r}.")
    if not _is_number(max_misfit) or not max_misfit > 0:
        raise InputError(f"max_misfit must be a positive number, such as 0.1; got {max_misfit!r}.")
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError("solve_all needs 64-bit floats, which are off. Set JAX_ENABLE_X64=1.")


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
