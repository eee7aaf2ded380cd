"""The verb `fisher`."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._arrays import array_module
from ..._config import own_settings
from ..._fit.result import Fit
from ..._inference.covariance import Covariance, correlation_matrix
from ..._keywords import renamed
from ..._linalg.svd import TruncatedSVD
from ..._problem.columns import NoiseModels
from ..._problem.known_noise import Sigma
from ..._problem.problem import Problem
from ..._result import Result
from ..._simulate.results import Sensitivities, require_single
from .weighted import WeightedSensitivities, weighted_sensitivities

if TYPE_CHECKING:
    import pandas as pd


class Fisher(Result):
    """The Fisher information of a set of measurements, and the errors that it implies.

    It passes through JAX transforms, and its arrays are then JAX's. `plot()` draws the relative
    errors, the singular values and the correlations.

    Attributes:
        matrix: The information, with a row and a column for each parameter.
        covariance: Its inverse. An undetermined parameter has infinity on the diagonal, and NaN
            beside it.
        singular_values: Those of p ∂y/∂p over the noise, the largest first.
        rank: How many directions the measurements and any exact constraints determine. Under a
            JAX transform it is -1 if the solve failed.
        parameter_values: The values at which the information was found.
        parameters: The names of the parameters.
        outputs: The outputs that are measured.
        noise: The noise models and their levels, in words.
        warnings: The caveats that the report prints.
    """

    matrix: Float[np.ndarray, "parameters parameters"]
    covariance: Float[np.ndarray, "parameters parameters"]
    singular_values: Float[np.ndarray, " parameters"]
    rank: int | np.ndarray
    parameter_values: Float[np.ndarray, " parameters"]
    _sizes: Float[np.ndarray, " parameters"]
    _spectrum: TruncatedSVD
    parameters: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    noise: str = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True, default=())
    _t_freedom: float = eqx.field(static=True, default=math.inf)

    @property
    def standard_errors(self) -> dict[str, float]:
        """The error of each parameter by name, which is infinite if it is not determined."""
        xp = array_module(self.covariance)
        errors = xp.sqrt(xp.diagonal(xp.asarray(self.covariance), axis1=-2, axis2=-1))
        plain = xp is np and errors.ndim == 1
        return dict(zip(self.parameters, errors.tolist() if plain else xp.moveaxis(errors, -1, 0)))

    @property
    def correlations(self) -> "pd.DataFrame":
        """The correlations between the estimates of the parameters."""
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

        `{"a": 1, "b": -1}` says that raising a by 1% and lowering b by 1% cannot be seen.
        """
        require_single(self.parameter_values)
        null, scales = np.asarray(self._spectrum.null_space), np.asarray(self._spectrum.scales)
        values, sizes = np.asarray(self.parameter_values), np.asarray(self._sizes)
        units, directions = scales * np.where(values < 0, -sizes, sizes), []
        for group in self._spectrum.groups():
            # The null space is orthonormal, so the lengths of a group's share are near 0 or 1.
            _, lengths, basis = np.linalg.svd(null[:, group])
            for row in _echelon(basis[: max(np.sum(lengths > 0.5), 1)]):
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


@own_settings
@renamed(sens="source")
def fisher(
    source: Sensitivities | Problem | Fit,
    *,
    sigma: Sigma | None = None,
    noise: NoiseModels | None = None,
    outputs: str | Sequence[str] | None = None,
) -> Fisher:
    """Compute the Fisher information, which says how well measurements determine the parameters.

    Given sensitivities, it works under `jit` and `vmap`, where a failed solve gives NaN. For a fit
    the errors are the fit's own, except that priors are left out and that parameters at a bound
    count as free.

    Args:
        source: The result of `sensitivities`, a `Problem` at its model's values, or a `Fit`.
        sigma: The standard deviation of the noise. It is a number, a dict by output, or an array by
            output, by time or by both, with NaN where nothing is measured. For sensitivities it is
            1 by default, and a dict names the outputs that are measured. A problem or a fit brings
            its own noise model, whose level `sigma` replaces.
        noise: Any noise model with its level, or a dict of them by output, in place of `sigma`.
        outputs: The outputs that are measured. By default all are.

    Returns:
        The information with its inverse, the standard errors, and what cannot be told apart.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 2.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> found = jx.fisher(jx.sensitivities(Line(), [-1, 0, 1]), sigma=0.5)
        >>> {name: round(error, 3) for name, error in found.standard_errors.items()}
        {'a': 0.289, 'b': 0.354}
    """
    return fisher_of(weighted_sensitivities(source, sigma, noise, outputs)[0])


def fisher_of(weighted: WeightedSensitivities) -> Fisher:
    root, svd = weighted.matrix, weighted.svd()
    xp, solved = array_module(svd), svd.rank >= 0
    relative = xp.where(solved, root * weighted.sizes[None, :], 0.0)
    singular = xp.linalg.svd(relative, compute_uv=False)
    singular = xp.pad(singular, (0, len(weighted.parameters) - singular.size))
    return Fisher(
        matrix=root.T @ root,
        covariance=svd.covariance(),
        singular_values=xp.where(solved, singular, xp.nan),
        rank=int(svd.rank) + svd.constraint_count if xp is np else svd.rank,
        parameter_values=weighted.values,
        _sizes=weighted.sizes,
        _spectrum=svd,
        parameters=weighted.parameters,
        outputs=weighted.outputs,
        noise=weighted.noise,
        warnings=weighted.warnings,
        _t_freedom=weighted.t_freedom,
    )


def covariance_of(fisher: Fisher) -> Covariance:
    """The covariance in the form that the delta method takes."""
    require_single(fisher.parameter_values)
    return Covariance.of(fisher._spectrum, fisher._t_freedom)


def _echelon(basis: np.ndarray) -> np.ndarray:
    """A basis of the same space in which each row has a column that is zero in all the others."""
    from scipy.linalg import qr

    pivots = np.asarray(qr(basis, pivoting=True, mode="r")[-1])
    return np.linalg.solve(basis[:, np.sort(pivots[: len(basis)])], basis)
