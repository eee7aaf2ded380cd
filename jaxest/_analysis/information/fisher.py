"""The verb `fisher`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ..._arrays import array_module
from ..._fit.result import Fit, correlation_matrix
from ..._inference.spectrum import Spectrum
from ..._keywords import renamed
from ..._problem.problem import Problem
from ..._result import Result
from ..._simulate.results import require_single
from .rows import Source, Weighted, rows_of
from .source import user_problem

if TYPE_CHECKING:
    import pandas as pd


class Fisher(Result):
    """The Fisher information of a set of measurements. It passes through JAX transforms."""

    matrix: Any
    covariance: Any
    """Its inverse. An undetermined parameter has infinity on the diagonal, and NaN beside it."""
    singular_values: Any
    """Of the sensitivities to relative changes, over the noise. Largest first."""
    rank: Any
    """How many directions the measurements determine. Under a transform, -1 if the solve failed."""
    parameter_values: Any
    _sizes: Any
    _spectrum: Spectrum
    parameters: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    """Those that are measured."""
    noise: str = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def standard_errors(self) -> dict[str, Any]:
        """By name. Infinite for a parameter that is not determined."""
        xp = array_module(self.covariance)
        errors = xp.sqrt(xp.diagonal(xp.asarray(self.covariance), axis1=-2, axis2=-1))
        plain = xp is np and errors.ndim == 1
        return dict(zip(self.parameters, errors.tolist() if plain else xp.moveaxis(errors, -1, 0)))

    @property
    def correlations(self) -> "pd.DataFrame":
        import pandas as pd

        require_single(self.parameter_values)
        names = pd.Index(self.parameters)
        return pd.DataFrame(correlation_matrix(np.asarray(self.covariance)), names, names)

    @property
    def confounded(self) -> tuple[tuple[str, ...], ...]:
        """Groups of parameters that cannot be told apart. One alone has no effect at all."""
        require_single(self.parameter_values)
        return tuple(tuple(self.parameters[i] for i in group) for group in self._spectrum.groups())

    @property
    def null_directions(self) -> list[dict[str, float]]:
        """Relative changes of the parameters that together change nothing, to first order.

        {"a": 1, "b": -1} says that raising a by 1% and lowering b by 1% cannot be seen.
        """
        require_single(self.parameter_values)
        null, scales = np.asarray(self._spectrum.null), np.asarray(self._spectrum.scales)
        values, sizes = np.asarray(self.parameter_values), np.asarray(self._sizes)
        units, directions = scales * np.where(values < 0, -sizes, sizes), []
        for group in self._spectrum.groups():
            _, lengths, basis = np.linalg.svd(null[:, group])
            for row in _sparse(basis[: max(np.sum(lengths > 0.5), 1)]):
                moves = {i: x / units[i] for i, x in zip(group, row) if abs(x) > 1e-6}
                first = next(iter(moves.values()))
                directions.append({self.parameters[i]: float(x / first) for i, x in moves.items()})
        return directions

    def to_frame(self) -> "pd.DataFrame":
        """Each parameter's value, standard error, and that error relative to the value."""
        import pandas as pd

        require_single(self.parameter_values)
        values, errors = np.asarray(self.parameter_values), list(self.standard_errors.values())
        relative = errors / np.where(values == 0, np.nan, np.abs(values))
        columns = {"value": values, "standard_error": errors, "relative_error": relative}
        return pd.DataFrame(columns, index=pd.Index(self.parameters, name="parameter"))


@renamed(sens="source")
def fisher(
    source: Source,
    *,
    sigma: Any = None,
    noise: Any = None,
    outputs: str | Iterable[str] | None = None,
) -> Fisher:
    """How well measurements determine the parameters: the Fisher information and its inverse.

    It works under `jit` and `vmap` when given sensitivities. There a failed solve gives NaN.

    Args:
        source: The result of `sensitivities`; a `Problem`, at its model's values; or a `Fit`.
        sigma: The standard deviation of the noise: a number, an array by output, by time or by
            both (NaN where nothing is measured), or a dict by output. For sensitivities it is 1 by
            default, and a dict names the outputs that are measured. A problem or a fit brings its
            own noise, whose level `sigma` replaces.
        noise: In place of `sigma`, any noise model with its level, or a dict of them by output.
        outputs: The outputs that are measured. By default, all.
    """
    rows = rows_of(source, sigma, noise, outputs)
    warnings = _differences_from_a_fit(source) if isinstance(source, Problem | Fit) else []
    return fisher_of(rows, rows.outputs, rows.noise, (*rows.warnings, *warnings))


def fisher_of(
    rows: Weighted, outputs: tuple[str, ...], noise: str, warnings: tuple[str, ...]
) -> Fisher:
    root, spectrum = rows.matrix, rows.spectrum()
    xp, size = array_module(spectrum), len(rows.parameters)
    usable = xp.where(spectrum.rank >= 0, root * rows.sizes[None, :], 0.0)
    singular = xp.linalg.svd(usable, compute_uv=False)
    return Fisher(
        matrix=root.T @ root,
        covariance=spectrum.covariance(),
        singular_values=xp.where(
            spectrum.rank >= 0, xp.pad(singular, (0, size - singular.size)), xp.nan
        ),
        rank=int(spectrum.rank) if xp is np else spectrum.rank,
        parameter_values=rows.values,
        _sizes=rows.sizes,
        _spectrum=spectrum,
        parameters=rows.parameters,
        outputs=outputs,
        noise=noise,
        warnings=warnings,
    )


def _differences_from_a_fit(source: Problem | Fit) -> list[str]:
    warnings = []
    if user_problem(source).packed.terms:
        warnings.append("This is the information in the data alone, without priors or penalties.")
    if isinstance(source, Fit) and source.at_bounds:
        warnings.append("Parameters at a bound count as free here, while the fit holds them fixed.")
    return warnings


def _sparse(basis: np.ndarray) -> np.ndarray:
    """A basis of the same space in which each row has an entry of its own."""
    from scipy.linalg import qr

    pivots: Any = qr(basis, pivoting=True, mode="r")[-1]
    return np.linalg.solve(basis[:, np.sort(pivots[: len(basis)])], basis)
