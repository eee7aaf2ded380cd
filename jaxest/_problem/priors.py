"""Priors on parameters, and the base of every term that is added to the likelihood."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_floats
from .._errors import InputError
from .noise.laplace import huber


@dataclasses.dataclass(frozen=True)
class Prior:
    """A prior density for `jx.Param(prior=...)`. Make one with the class methods.

    With priors, a fit finds the mode of the posterior, and its errors include their information.

    Attributes:
        centre: The centre of the density.
        width: Its standard deviation, or its scale if it is heavy-tailed.
        heavy_tailed: Whether the density is Laplace's, and not normal.
        on_log: Whether `centre` and `width` describe the natural log of the parameter.
        density_of_log: Whether the mode is sought for the density of that log, and not for that of
            the parameter itself.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> data = jx.Data([-1, 0, 1], {"y": [1.0, 3.0, 5.0]})
        >>> estimate = {"b": jx.Param(prior=jx.Prior.normal(0.0, 1.0))}
        >>> fit = jx.fit(jx.Problem(Line(a=3.0), data, estimate=estimate, noise=jx.Normal(1.0)))
        >>> round(fit.estimates["b"], 2)
        1.33
    """

    centre: float
    width: float
    heavy_tailed: bool = False
    on_log: bool = False
    density_of_log: bool = False

    def __post_init__(self) -> None:
        if not (math.isfinite(self.centre) and 0 < self.width < math.inf):
            raise InputError(
                f"A prior needs a finite centre and a positive width; got {self.centre} and "
                f"{self.width}."
            )

    @classmethod
    def normal(cls, mean: float, sd: float) -> "Prior":
        """A normal prior.

        Args:
            mean: Its mean.
            sd: Its standard deviation.

        Returns:
            The prior.

        Example:
            >>> import jaxest as jx
            >>> jx.Prior.normal(2.0, 0.5).width
            0.5
        """
        return cls(*as_floats([mean, sd]).tolist())

    @classmethod
    def lognormal(cls, median: float, sigma: float) -> "Prior":
        """A prior under which the parameter's natural log is normal.

        Args:
            median: The median of the parameter.
            sigma: The standard deviation of its log.

        Returns:
            The prior.

        Example:
            >>> import jaxest as jx
            >>> jx.Prior.lognormal(1.0, 0.5).centre
            0.0
        """
        median, sigma = as_floats([median, sigma]).tolist()
        if not median > 0:
            raise InputError(f"The median of a lognormal prior must be positive; got {median}.")
        return cls(math.log(median), sigma, on_log=True)

    @classmethod
    def laplace(cls, centre: float, scale: float) -> "Prior":
        """A Laplace prior, which has a sharp peak and heavy tails.

        Args:
            centre: Its median.
            scale: The mean absolute distance from that.

        Returns:
            The prior.

        Example:
            >>> import jaxest as jx
            >>> jx.Prior.laplace(0.0, 2.0).heavy_tailed
            True
        """
        return cls(*as_floats([centre, scale]).tolist(), heavy_tailed=True)


class Kernel(NamedTuple):
    """A negative log density that is neither normal nor Laplace's. Of x, it is

    constant + linear x + quadratic x² - power log(x) + log(1 + (sharpness (x - centre))²),

    which covers the uniform, log-uniform, gamma, Rayleigh and Cauchy distributions. For several
    unknowns, each field is an array.
    """

    constant: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0
    power: float = 0.0
    centre: float = 0.0
    sharpness: float = 0.0

    def value(self, x: Array) -> Array:
        polynomial = self.constant + x * (self.linear + x * self.quadratic)
        logarithm = self.power * jnp.log(jnp.where(self.power == 0, 1, x))
        return polynomial - logarithm + jnp.log1p((self.sharpness * (x - self.centre)) ** 2)

    def curvature(self, x: Array, cauchy_weight: Array | float) -> Array:
        """The convex part of the second derivative, with Cauchy's as a weighted square."""
        of_power = jnp.maximum(self.power, 0) / jnp.where(self.power > 0, x, 1) ** 2
        return 2 * self.quadratic + of_power + cauchy_weight * self.sharpness**2


class Density(NamedTuple):
    """A prior as files may give it: the product of a `Prior`, if there is one, and a kernel's."""

    prior: Prior | None
    kernel: Kernel


class Cost(NamedTuple):
    """A term of the objective to second order in the unknowns, on their natural scale."""

    value: Array
    gradient: Float[Array, " unknowns"]
    curvature: Float[Array, "*unknowns"]
    """A matrix, or just its diagonal."""


def summed_curvatures(first: Array, *others: Array) -> Array:
    """Each is a matrix or a diagonal. The sum is a diagonal if all are."""
    parts = first, *others
    if any(part.ndim == 2 for part in parts):
        parts = tuple(jnp.diag(part) if part.ndim == 1 else part for part in parts)
    return sum(parts[1:], parts[0])


class Term(eqx.Module):
    """Something added to the negative log-likelihood that depends on the unknowns alone."""

    is_separable: ClassVar[bool] = False
    """Whether it is a sum over single unknowns. Its matrices are then given as their diagonals."""

    @abc.abstractmethod
    def value(self, values: Array, smoothing: Array | float = 0.0) -> Array:
        """`smoothing` rounds off a kink, for the optimiser."""

    @abc.abstractmethod
    def curvature(self, values: Array, smoothing: Array | float) -> Array:
        """A positive semi-definite matrix that steers the optimiser."""

    def step_curvature(self, values: Array, gradient: Array, cost: Cost) -> Array:
        """The curvature to step by, given the whole objective's gradient."""
        return cost.curvature

    def information(self, values: Array) -> Array:
        """What this term adds to the Fisher information."""
        return self.curvature(values, 1.0)

    def cost(self, values: Array, smoothing: Array | float) -> Cost:
        value, gradient = jax.value_and_grad(self.value)(values, smoothing)
        return Cost(value, gradient, self.curvature(values, smoothing))


class Priors(Term):
    """The negative log density of all priors. Each array has an entry for each unknown."""

    is_separable = True

    given: Array
    centre: Array
    width: Array
    heavy_tailed: Array
    on_log: Array
    density_of_log: Array
    kernels: Kernel | None = None

    @classmethod
    def of(cls, densities: Mapping[int, Prior | Density], count: int) -> "Priors":
        split = {i: (d, None) if isinstance(d, Prior) else d for i, d in densities.items()}
        priors = {index: prior for index, (prior, _) in split.items() if prior}
        own = {index: kernel for index, (_, kernel) in split.items() if kernel}
        columns = np.array([own.get(index, Kernel()) for index in range(count)], dtype=float).T
        kernels = Kernel(*columns) if own else None
        rows = [dataclasses.astuple(priors.get(index, Prior(0.0, 1.0))) for index in range(count)]
        given = np.isin(np.arange(count), list(priors))
        return cls(given, *map(np.array, zip(*rows)), kernels=kernels)  # pyright: ignore[reportArgumentType]

    @property
    def have_centres(self) -> bool:
        """Whether each is flat or has a centre, which a bootstrap can draw afresh."""
        return self.kernels is None or not np.any(self.kernels[1:])

    def value(self, values: Array, smoothing: Array | float = 0.0) -> Array:
        z, stretch = self._standardised(values)
        normal = 0.5 * z**2 + 0.5 * math.log(2 * math.pi)
        kernel = jnp.where(self.heavy_tailed, huber(z, smoothing) + math.log(2), normal)
        density = kernel + jnp.log(self.width * jnp.where(self.density_of_log, 1, stretch))
        further = 0 if self.kernels is None else self.kernels.value(values)
        return jnp.sum(jnp.where(self.given, density, 0) + further)

    def curvature(self, values: Array, smoothing: Array | float) -> Array:
        distance = jnp.maximum(jnp.abs(self._standardised(values)[0]), smoothing)
        diagonal = self._diagonal(values, 1 / distance)
        if (kernels := self.kernels) is None:
            return diagonal
        weight = 2 / (1 + (kernels.sharpness * (values - kernels.centre)) ** 2)
        return diagonal + kernels.curvature(values, weight)

    def information(self, values: Array) -> Array:
        diagonal = self._diagonal(values, 1.0)
        # The information in a Cauchy density's centre is half that of a normal one of its width.
        kernels = self.kernels
        return diagonal if kernels is None else diagonal + kernels.curvature(values, 0.5)

    def _diagonal(self, values: Array, heavy_weight: Array | float) -> Array:
        weight = jnp.where(self.heavy_tailed, heavy_weight, 1)
        stretch = self._standardised(values)[1]
        return jnp.where(self.given, weight / (self.width * stretch) ** 2, 0)

    def _standardised(self, values: Array) -> tuple[Array, Array]:
        """Each unknown's distance from its centre in widths; and d value / d (what the prior is on)."""
        stretch = jnp.where(self.on_log, values, 1)
        distance = jnp.where(self.on_log, jnp.log(stretch), values) - self.centre
        return distance / self.width, stretch
