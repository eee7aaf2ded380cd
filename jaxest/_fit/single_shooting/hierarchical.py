"""Scale factors, offsets and noise levels, which are solved for within each evaluation.

They do not reach the states, so their best values need no new solve of the model. Taking those makes
the cost far kinder to a poor start (Loos, Krause and Hasenauer, Bioinformatics 34, 2018). They stay
among the unknowns, so their bounds, priors and standard errors need nothing of their own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._arrays import select
from ..._linalg.products import Vector
from ..._optimise.cost import Expansion
from ..._problem.packed import PackedProblem
from ..._problem.priors import Priors
from .cost import AccuracyStage, SingleShootingCost
from .sizes import tangent_sizes

_MOST_UNKNOWNS = 200
"""Each pass factorises the curvature, which beyond this may cost more than the solve."""
_MOST_PASSES = 10
_LEAST_RATIO = 1e-3
"""One pass takes a positive unknown down to this share of itself, at most."""
_FREEDOM = 10.0
"""The trust region is so much wider along these unknowns, since any error in them is mended."""
_FROZEN = 1e100


class _Passes(NamedTuple):
    best: Expansion
    slopes: Array
    """The columns of its Jacobian that belong to the inner unknowns."""
    is_inner: Bool[Array, " unknowns"]
    trial: Vector
    count: Array
    failures: Array
    done: Array


def has_inner_problem(packed: PackedProblem) -> bool:
    """Other terms than priors may solve the model themselves."""
    has_candidates = 0 < packed.integrated < packed.experiments.unknowns.shape[1]
    is_small = packed.box.is_log.size <= _MOST_UNKNOWNS
    return has_candidates and is_small and all(isinstance(term, Priors) for term in packed.terms)


class HierarchicalCost(SingleShootingCost):
    """The inner unknowns are those that the outputs alone depend on, and linearly."""

    def _expand(
        self, packed: PackedProblem, x: Vector, stage: AccuracyStage, error: Array | float
    ) -> Expansion:
        values, first = packed.box.to_natural(x), packed.integrated
        observe = packed.linearise_outputs(values, tangent_sizes(packed, x, values, stage.typical))
        leading, trailing = jnp.split(packed.experiments.unknowns, [first], axis=1)

        def any_of(unknowns: Array, flags: Array | bool = True) -> Array:
            """From flags by experiment and local unknown, to flags by unknown."""
            flagged = jnp.where(flags, unknowns, -1)
            return jnp.any(flagged[..., None] == np.arange(x.size)[None, None], axis=(0, 1))

        @jax.jit
        def expanded(x: Vector) -> tuple[Expansion, Array]:
            prediction = observe(packed.box.to_natural(x))
            assert prediction.jacobian is not None
            found = self._from_prediction(packed, x, stage, error, prediction)
            return found._replace(point=x), prediction.jacobian[..., first:]

        def advance(passes: _Passes) -> _Passes:
            (found, slopes), is_first = expanded(passes.trial), passes.count == 0
            has_changed = jnp.abs(slopes - passes.slopes) > 1e-9 * jnp.abs(slopes)
            is_bent = passes.is_inner & any_of(trailing, has_changed.any(axis=(1, 2))) & ~is_first
            is_better = (found.status == 0) & (found.value < passes.best.value) & ~is_bent.any()
            best, slopes = select(is_first | is_better, (found, slopes), passes[:2])
            failures = passes.failures + ~(is_first | is_better | is_bent.any())
            is_inner = passes.is_inner & ~is_bent
            is_noise = ~any_of(trailing, jnp.any(slopes[:, :, 0] != 0, axis=1))
            trial, promised = _closed_form(packed, best, is_inner, is_noise, failures > 0)
            is_worthwhile = promised > jnp.maximum(self.tolerance(stage), best.noise)
            done = ~is_worthwhile | (best.status != 0) | (failures > 1)
            return _Passes(best, slopes, is_inner, trial, passes.count + 1, failures, done)

        (blank, slopes), zero = (
            jax.tree.map(jnp.zeros_like, expanded.eval_shape(x)),
            jnp.zeros((), int),
        )
        passes = lax.while_loop(
            lambda passes: ~passes.done & (passes.count < _MOST_PASSES),
            advance,
            _Passes(blank, slopes, ~any_of(leading), x, zero, zero, jnp.array(False)),
        )
        is_solved = passes.is_inner & passes.done & (passes.failures == 0)
        return passes.best._replace(scale=passes.best.scale * jnp.where(is_solved, _FREEDOM, 1))


def _closed_form(
    packed: PackedProblem, here: Expansion, is_inner: Array, is_noise: Array, is_cautious: Array
) -> tuple[Vector, Array]:
    """Better values of the inner unknowns, and the decrease that they promise.

    On the natural scale, Newton's step solves the linear least-squares problem. For a noise level it
    gives the ratio of the best variance to the present one. So both are exact for normal noise.
    """
    x, box, gradient, diagonal = here.point, packed.box, here.gradient, here.curvature.diagonal()
    assert x is not None
    is_held = jnp.where(gradient > 0, x <= box.lower, x >= box.upper)
    is_free = is_inner & ~is_held & (diagonal > 0)
    # A scale and an offset can hardly be told apart on a flat curve. Damping then keeps them sane.
    shift = jnp.where(
        is_free, jnp.where(is_cautious, 1, 1e-10) * diagonal, _FROZEN * (1 + diagonal)
    )
    step = jnp.where(is_free, -here.curvature.factor(shift)(jnp.where(is_free, gradient, 0)), 0)
    relative = jnp.where(box.is_log | ~is_free, step, step / x)
    ratio = jnp.maximum(1 + relative, _LEAST_RATIO)
    if packed.likelihood.needs_positive_mean:  # The residuals are logarithms, or nearly so.
        ratio = jnp.where(relative < 0, jnp.exp(jnp.maximum(relative, -30)), ratio)
    ratio = jnp.where(is_noise, jnp.sqrt(jnp.maximum(1 + relative, _LEAST_RATIO**4)), ratio)
    moved = jnp.where(box.is_log, x + jnp.log(ratio), jnp.where(is_noise, x * ratio, x + step))
    point = jnp.where(is_free, jnp.clip(moved, box.lower, box.upper), x)
    return point, -0.5 * jnp.sum(gradient * step)
