"""Fits a problem with one quantity fixed, for many requests in one batch.

An unknown is fixed by equal bounds. A derived quantity gets a quadratic penalty about a target. It
then ends a little off the target, but the fit is the best with the value that it does have, and so
is a point of its profile.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...._arrays import rows_of
from ...._batch import Batch
from ...._config import needed_settings
from ...._fit.lagrangian import search
from ...._fit.refit import best_start
from ...._fit.result import Fit, context_of
from ...._fit.search import Start
from ...._model.layout import Layout
from ...._optimise.cost import Stop
from ...._problem.objective import Objective
from ...._problem.packed import Experiments, PackedProblem
from ...._problem.patches import patch
from ...._problem.priors import Cost, Term
from ...._stored import stored_as
from ...derived import Derived, ModelFunction
from ..refitting import refitting_method
from .endpoints import PointRequest, ProfilePoint

UNCONSTRAINED = -1
"""Stands for the quantity where none is fixed."""
_PENALTY_WIDTH = 0.1
"""As a share of the step. A narrower penalty would make the fit ill-conditioned."""
_FORBIDDEN_RISE = 1e6
"""Where the exact constraints cannot be met, a profile ends as it does at a jump."""
_LARGEST_SHIFT = 30.0
"""Of the target, in widths, so that a wild guess at the slope does no harm."""


@stored_as("_Quantities")
class _PackedDerived(eqx.Module):
    """`Derived` with its numbers as leaves, so that a fit to other data compiles nothing."""

    functions: tuple[tuple[ModelFunction, int], ...] = eqx.field(static=True)
    """Each with the index of its experiment."""
    layout: Layout = eqx.field(static=True)
    arrays: tuple[Array, ...]
    experiments: Experiments
    untraceable: Derived | None = eqx.field(static=True)

    @classmethod
    def of(cls, derived: Derived, objective: Objective) -> "_PackedDerived":
        labels, packed = objective.labels, objective.packed
        functions = tuple((q.function, labels.index(q.experiment)) for q in derived.quantities)
        untraceable = None if derived.traceable else derived
        return cls(functions, packed.layout, packed.arrays, packed.experiments, untraceable)

    def linearise(self, values: Array) -> tuple[Array, Array]:
        """The quantities and their Jacobian."""
        if (derived := self.untraceable) is None:
            jacobian, found = jax.jacfwd(lambda v: (self._traced(v),) * 2, has_aux=True)(values)
            return found, jacobian

        # Each float travels as two 32-bit words. The callback runs on a thread of JAX's, which
        # would round it if the user has turned 64-bit floats off.
        @needed_settings()
        def on_host(words: Array) -> np.ndarray:
            vector = np.array(words).view(float)[:, 0]
            table = np.column_stack([derived.on_host(vector), derived.differences(vector)])
            return table.astype(float)[..., None].view(np.uint32)

        shape = jax.ShapeDtypeStruct((len(derived.names), 1 + values.size, 2), np.uint32)
        words = jax.lax.bitcast_convert_type(values, np.uint32)
        words = jax.pure_callback(on_host, shape, words, vmap_method="sequential")
        table = jax.lax.bitcast_convert_type(words, np.float64)
        return table[:, 0], table[:, 1:]

    def _traced(self, values: Array) -> Array:
        found = []
        for function, index in self.functions:
            own = rows_of(self.experiments, index)
            arrays = own.assignment.apply(self.layout, self.arrays, values[own.unknowns])
            found.append(jnp.asarray(function(self.layout.build(arrays)), float).ravel())
        return jnp.concatenate(found)


@stored_as("_Spring")
class _QuadraticPenalty(Term):
    """((quantity - target) / width)² / 2 for one derived quantity, or zero if `index` < 0."""

    quantities: _PackedDerived
    index: Array | np.ndarray
    target: Array | np.ndarray
    width: Array | np.ndarray

    def cost(self, values: Array, smoothing: Array | float) -> Cost:
        def active() -> tuple[Array, Array]:
            found, jacobian = self.quantities.linearise(lax.stop_gradient(values))
            return (found[self.index] - self.target) / self.width, jacobian[self.index] / self.width

        z, row = lax.cond(self.index >= 0, active, lambda: (jnp.zeros(()), jnp.zeros_like(values)))
        return Cost(0.5 * z**2, z * row, row[:, None] * row[None, :])

    def value(self, values: Array, smoothing: Array | float = 0.0) -> Array:
        cost = self.cost(values, smoothing)
        # The second term is zero, and gives a gradient to a function that JAX cannot trace.
        return cost.value + jnp.sum(cost.gradient * (values - lax.stop_gradient(values)))

    def curvature(self, values: Array, smoothing: Array | float) -> Array:
        return self.cost(values, smoothing).curvature


class ConstrainedFitter:
    """Refits a fit's problem, as `packed`, and counts the fits."""

    def __init__(self, fit: Fit, packed: PackedProblem, derived: Derived, batch: Batch):
        context = context_of(fit)
        if derived.names:
            inactive = np.asarray(UNCONSTRAINED), np.zeros(()), np.ones(())
            penalty = _QuadraticPenalty(_PackedDerived.of(derived, context.objective), *inactive)
            packed = dataclasses.replace(packed, terms=(*packed.terms, penalty))
        self._objective = context.fitted.with_packed(packed)
        self._method, self._batch, self._unknowns = refitting_method(fit), batch, len(fit.estimates)
        self.derived = derived
        self.rounds = self.fits = 0

    def position(self, quantity: int, x: np.ndarray) -> float:
        """The value of a quantity at `x`, on the scale of its axis."""
        if quantity < self._unknowns:
            return float(x[quantity])
        values = self._objective.packed.box.to_natural(x)
        return float(self.derived.on_host(values)[quantity - self._unknowns])

    def fit(
        self, requests: Sequence[tuple[int, PointRequest]], baseline: float
    ) -> list[ProfilePoint]:
        """The best point for each quantity's request, with its rise above `baseline`."""
        items = self._items(requests)
        self.rounds, self.fits = self.rounds + 1, self.fits + len(items.x)
        stage = self._batch.stage(f"round {self.rounds}")
        ends = search(self._method, self._objective, items, stage)
        points, first = [], 0
        for quantity, request in requests:
            own = slice(first, first + len(request.starts))
            row, first = first + best_start(ends.objective[own], ends.stop[own]), own.stop
            rise, converged = ends.objective[row] - baseline, ends.stop[row] == Stop.CONVERGED
            point = ProfilePoint(request.position, float(rise), ends.x[row], bool(converged))
            if quantity >= self._unknowns and not np.isnan(rise):
                point = self._without_penalty(quantity, request, point)
            failed = ProfilePoint(request.position, np.inf, ends.x[row], False)
            if quantity != UNCONSTRAINED and Stop.CONSTRAINTS_NOT_MET in ends.stop[own]:
                failed = failed._replace(rise=_FORBIDDEN_RISE, converged=True)
            points.append(failed if np.isnan(point.rise) else point)
        return points

    def _without_penalty(
        self, quantity: int, request: PointRequest, point: ProfilePoint
    ) -> ProfilePoint:
        """The point where the quantity ended. The penalty's slope there balances the profile's."""
        target, width = _target_and_width(request)
        position = self.position(quantity, point.x)
        z = (target - position) / width
        return point._replace(position=position, rise=point.rise - 0.5 * z**2, slope=z / width)

    def _items(self, requests: Sequence[tuple[int, PointRequest]]) -> Start:
        """One for each start of each request."""
        packed = self._objective.packed
        rows = [(quantity, request, x) for quantity, request in requests for x in request.starts]
        quantities = np.array([quantity for quantity, _, _ in rows])
        positions = np.array([[request.position] for _, request, _ in rows])
        fixed = quantities[:, None] == np.arange(self._unknowns)
        bounds = tuple(np.where(fixed, positions, b) for b in (packed.box.lower, packed.box.upper))
        patches = patch(packed, lambda packed: (packed.box.lower, packed.box.upper), bounds)
        if self.derived.names:
            penalties = np.array([_target_and_width(request) for _, request, _ in rows]).T
            patches |= patch(packed, _penalty_leaves, (quantities - self._unknowns, *penalties))
        return Start(np.clip([x for _, _, x in rows], *bounds), patches)


def _target_and_width(request: PointRequest) -> tuple[float, float]:
    """As in an augmented Lagrangian, the target is shifted by the expected slope."""
    width = _PENALTY_WIDTH * request.step
    shift = min(max(request.slope * width, -_LARGEST_SHIFT), _LARGEST_SHIFT)
    return request.position + shift * width, width


def _penalty_leaves(packed: PackedProblem) -> tuple[Array | np.ndarray, ...]:
    penalty = packed.terms[-1]
    assert isinstance(penalty, _QuadraticPenalty)
    return penalty.index, penalty.target, penalty.width
