"""Tsitouras' explicit 5(4) pair, written to compile quickly and into one tight loop."""

from typing import ClassVar

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._linalg.dense import Weights, combine, finite_part, put, total
from .solvers import DenseOutput, FifthOrderSolver, Step
from .terms import SystemTerm

_TABLE = diffrax.Tsit5.tableau
_A = np.array([np.pad(row, (0, 6 - len(row))) for row in (*_TABLE.a_lower, _TABLE.a_lower[-1])])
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


_Stages = list[Array] | list[list[Array]]
"""For each group of rows, the slopes of the seven stages."""


class _Tsit5Output(DenseOutput):
    slopes: _Stages

    def at(self, t: Array, share: Array) -> Array:
        weights = [a + share * (b + share * (c + share * d)) for a, b, c, d in _DENSE]
        return self.y0 + (t - self.t0) * _whole(weights, self.slopes)


class LeanTsit5(FifthOrderSolver):
    """The method of `diffrax.Tsit5`, for a `SystemTerm`."""

    interpolation_cls: ClassVar = _Tsit5Output

    def init(
        self, terms: SystemTerm, t0: PyTree, t1: PyTree, y0: Array, args: PyTree
    ) -> list[Array]:
        # A tangent's slope can be singular at the very start alone, as for x ** 0.5 from x = 0.
        # One instant adds nothing to the integral, and error control shrinks the step to match.
        return [finite_part(slope) for slope in terms.by_parts(t0, terms.cut(y0), args)]

    def step(
        self,
        terms: SystemTerm,
        t0: PyTree,
        t1: PyTree,
        y0: Array,
        args: PyTree,
        solver_state: PyTree,
        made_jump: PyTree,
    ) -> Step:
        h, start = t1 - t0, terms.cut(y0)

        def point(weights: Weights, slopes: _Stages) -> list[Array]:
            return [y + h * combine(weights, stack) for y, stack in zip(start, slopes)]

        def stage(
            index: Array, carry: tuple[list[Array], list[Array]]
        ) -> tuple[list[Array], list[Array]]:
            slopes, here = carry
            new = terms.by_parts(t0 + jnp.asarray(_TABLE.c)[index] * h, here, args)
            slopes = [put(stack, index + 1, slope) for stack, slope in zip(slopes, new)]
            return slopes, point(jnp.asarray(_A)[index + 1], slopes)

        if terms.unrolls(y0):
            stack, here = [solver_state[0]], y0
            for weights, node in zip(_TABLE.a_lower, _TABLE.c.tolist()):
                here = y0 + h * combine(weights.tolist(), stack)
                stack.append(terms.unsplit(t0 + node * h, here, args))
            slopes, end = [stack], [here]
        else:
            # A loop compiles the model once. Unrolled by rows, XLA would copy each stage's
            # arithmetic into every later one.
            stacks = [jnp.broadcast_to(first, (7, *first.shape)) for first in solver_state]
            slopes, end = lax.fori_loop(0, 6, stage, (stacks, point(_A[0, :1].tolist(), stacks)))
        error = h * _whole(_TABLE.b_error.tolist(), slopes)
        last, dense = [stack[6] for stack in slopes], {"y0": y0, "slopes": slopes}
        return jnp.concatenate(end), error, dense, last, diffrax.RESULTS.successful

    def is_stability_limited(self, dense: dict[str, PyTree], allowed: Array) -> Array:
        """Whether stability, not accuracy, limited this step.

        The last two stages share a time, so their difference estimates the step size times the
        largest eigenvalue (Hairer and Wanner, Solving ODEs II, section IV.2).
        """
        slopes = dense["slopes"]
        response = jnp.concatenate([stack[6] - stack[5] for stack in slopes])
        cause = _whole((_A[5] - _A[4]).tolist(), slopes)
        return total((response**2 - cause**2) / allowed**2) > 0


def _whole(weights: Weights, slopes: _Stages) -> Array:
    """A weighted sum of the stages, with its parts joined."""
    return jnp.concatenate([combine(weights, stack) for stack in slopes])
