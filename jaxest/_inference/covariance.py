"""The covariance of estimates, the delta method and Wald intervals, for every verb."""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.arrow_svd import ArrowSVD
from .._linalg.svd import TruncatedSVD
from .._problem.evaluate import Evaluation
from .._problem.objective import Objective
from .._problem.unknowns import Box
from .freedom import Freedom, degrees_of_freedom
from .information import data_information


class Covariance(NamedTuple):
    """The covariance of parameters on their natural scale, and of functions of them.

    The error of something undetermined is infinite. That of something held at a bound is NaN.

    Attributes:
        svd: Over all the parameters. One that is held has no share in any of its directions.
        at_bound: Which parameters are held at a bound.
        t_freedom: The degrees of freedom of Student's t for intervals; infinite for the normal.
    """

    svd: TruncatedSVD | ArrowSVD
    at_bound: np.ndarray
    t_freedom: float

    @classmethod
    def of(cls, svd: TruncatedSVD, t_freedom: float = math.inf) -> "Covariance":
        """With no parameter at a bound, as for a Fisher information."""
        return cls(svd._make(map(np.asarray, svd)), np.zeros(svd.scales.size, bool), t_freedom)

    @property
    def matrix(self) -> np.ndarray:
        return _blanked(self.svd.covariance(), self.at_bound)

    @property
    def compact(self) -> "np.ndarray | Covariance":
        """The matrix; or, where it would grow with the square of the experiments, its factors."""
        return self if isinstance(self.svd, ArrowSVD) else self.matrix

    def arrow_correlations(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of parameters and their correlations, but for the own ones of two experiments."""
        assert isinstance(self.svd, ArrowSVD)
        errors = self.standard_errors
        with np.errstate(all="ignore"):
            first, second, products = self.svd.inverse_root.gram_on_arrow()
            return first, second, products / (errors[first] * errors[second])

    @property
    def standard_errors(self) -> np.ndarray:
        return np.sqrt(np.where(self.at_bound, np.nan, self.svd.variances()))

    @property
    def confounded(self) -> list[list[int]]:
        """Groups of parameters that cannot be told apart. One alone has no effect."""
        return self.svd.groups()

    def intervals(self, box: Box, values: np.ndarray, level: float = 0.95) -> np.ndarray:
        """A row (lower, upper) for each parameter: symmetric on its search scale, within bounds."""
        errors = self.standard_errors / np.where(box.is_log, values, 1)
        ends = box.to_search(values) + np.outer([-1, 1], self.half_widths(errors, level))
        with np.errstate(over="ignore"):
            return box.to_natural(np.clip(ends, box.lower, box.upper)).T

    def propagate(self, gradients: np.ndarray) -> np.ndarray:
        """The covariance of the functions whose gradients are these rows."""
        gradients = _finite_or_nan(gradients)
        return _blanked(self.svd.propagate(gradients), self._is_held(gradients))

    def delta_method(
        self, values: np.ndarray, gradients: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The standard errors of functions with these values, and their lower and upper limits."""
        gradients = _finite_or_nan(gradients)
        errors = np.where(self._is_held(gradients), np.nan, self.svd.standard_errors(gradients))
        half_widths = self.half_widths(errors, level)
        return errors, values - half_widths, values + half_widths

    def half_widths(self, errors: np.ndarray, level: float) -> np.ndarray:
        """How far intervals with these standard errors reach to each side."""
        return errors * t_quantile(level, self.t_freedom)

    def _is_held(self, gradients: np.ndarray) -> np.ndarray:
        """Which functions depend on nothing but parameters at a bound."""
        return np.asarray(gradients.any(axis=1) & ~gradients[:, ~self.at_bound].any(axis=1))


class Inference(NamedTuple):
    """What every verb needs to know about the uncertainty of a fit."""

    covariance: Covariance
    freedom: Freedom


def infer(objective: Objective, x: np.ndarray, evaluation: Evaluation) -> Inference:
    """The uncertainty of an optimum `x`, on the search scale, from the evaluation there.

    Unknowns at a bound are held there, and priors count as information. Of the objective, only
    `packed` and the unknowns' starts are read, so it may be a patched one from `with_packed`.
    """
    packed, box = objective.packed, objective.packed.box
    at_bound = (x <= box.lower) | (x >= box.upper)
    information = data_information(objective, box.to_natural(x), evaluation)
    freedom = degrees_of_freedom(packed, evaluation, information, at_bound)
    information = information.with_noise_times(freedom.noise_factors).with_priors(evaluation)
    svd = information.svd(~at_bound).inverse_times(np.nan if freedom.noise_is_unknown else 1)
    return Inference(Covariance(svd, at_bound, freedom.for_intervals), freedom)


def t_quantile(level: float, freedom: float) -> float:
    """The half width of a central interval of Student's t; the normal's for infinite freedom."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.5 + level / 2))


def correlation_matrix(covariance: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(np.diag(covariance))
        return covariance / np.outer(errors, errors)


def _finite_or_nan(gradients: np.ndarray) -> np.ndarray:
    """A function with an infinite slope has no error, whichever parameter that slope is by."""
    return np.where(np.isfinite(gradients).all(axis=1, keepdims=True), gradients, np.nan)


def _blanked(covariance: np.ndarray, held: np.ndarray) -> np.ndarray:
    return np.where(held[:, None] | held[None, :], np.nan, covariance)
