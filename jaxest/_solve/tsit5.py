"""Tsitouras' explicit 5(4) pair, with its stages unrolled so that a step is straight-line code."""

from collections.abc import Sequence
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

from .linear import finite_part

_TABLE = diffrax.Tsit5.tableau
# The weight of each stage in the dense output: coefficients of s, s², s³ and s⁴.
_DENSE = (
    (1.0, -2.763706197274826, 2.9132554618219126, -1.0530884977290216),
    (0.0, 0.1317, -0.2234, 0.1017),
    (0.0, 3.9302962368947516, -5.941033872131505, 2.490627285651253),
    (0.0, -12.411077166933676, 30.33818863028232, -16.548102889244902),
    (0.0, 37.50931341651104, -88.1789048947664, 47.37952196281928),
    (0.0, -27.896526289197286, 65.09189467479366, -34.87065786149661),
    (0.0, 1.5, -4.0, 2.5),
)


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Any
    t1: Any
    y0: Array
    slopes: tuple[Array, ...]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        width = self.t1 - self.t0
        s = (t0 - self.t0) / jnp.where(width == 0, 1, width)
        weights = [a + s * (b + s * (c + s * d)) for a, b, c, d in _DENSE]
        return self.y0 + (t0 - self.t0) * _combine(weights, self.slopes)


class UnrolledTsit5(diffrax.AbstractAdaptiveSolver):
    """The method of `diffrax.Tsit5`, for a state that is one array."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Interpolation

    def order(self, terms: Any) -> int:
        return 5

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Array:
        slope = terms.vf(t0, y0, args)
        # A tangent's slope can be singular at the very start alone, as for x ** 0.5 from x = 0.
        # One instant adds nothing to the integral, and error control shrinks the step to match.
        return finite_part(slope)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        if made_jump is not False:
            solver_state = jnp.where(made_jump, self.init(terms, t0, t1, y0, args), solver_state)
        h, y1, slopes = t1 - t0, y0, [solver_state]
        for weights, node in zip(_TABLE.a_lower, _TABLE.c.tolist()):
            y1 = y0 + h * _combine(weights.tolist(), slopes)
            slopes.append(terms.vf(t1 if node == 1 else t0 + node * h, y1, args))
        error = h * _combine(_TABLE.b_error.tolist(), slopes)
        dense = {"y0": y0, "slopes": tuple(slopes)}
        return y1, error, dense, slopes[-1], diffrax.RESULTS.successful

    def is_held_back(self, dense: Any, allowed: Array) -> Array:
        """Whether stability, not accuracy, limited this step.

        The last two stages share a time, so their difference estimates the step size times the
        largest eigenvalue (Hairer and Wanner, Solving ODEs II, section IV.2).
        """
        slopes = dense["slopes"]
        weights = _TABLE.a_lower[-1] - [*_TABLE.a_lower[-2], 0]
        response, cause = slopes[-1] - slopes[-2], _combine(weights.tolist(), slopes)
        return jnp.sum((response**2 - cause**2) / allowed**2) > 0


def _combine(weights: Sequence[Any], slopes: Sequence[Array]) -> Array:
    terms = [weight * slope for weight, slope in zip(weights, slopes)]
    return sum(terms[1:], terms[0])
