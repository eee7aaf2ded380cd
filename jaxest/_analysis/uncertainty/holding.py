"""Fits a problem with one quantity held, for many requests in one batch.

A parameter is held by its bounds. A derived quantity is pulled by a spring: wherever it then comes
to rest, the fit is the best with that value, and so a point of its profile.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._batch.options import Batch
from ..._fit.fit import best_start
from ..._fit.methods import Method
from ..._fit.search import Start
from ..._model.layout import Layout
from ..._optimise.cost import Stop
from ..._problem.objective import Objective
from ..._problem.packed import Experiments
from ..._problem.patches import patch
from ..._problem.priors import Cost, Term
from ..derived import Derived
from .walk import Point, Request

FREE = -1
"""Stands for the index of a quantity where none is held."""
_SLACK = 0.1


class _Quantities(eqx.Module):
    """`Derived` with its numbers as leaves, so that a fit to other data compiles nothing."""

    functions: tuple[tuple[Callable[[Any], Any], int], ...] = eqx.field(static=True)
    """Each with the index of its experiment."""
    layout: Layout = eqx.field(static=True)
    arrays: tuple[Array, ...]
    experiments: Experiments
    untraceable: Derived | None = eqx.field(static=True)

    @classmethod
    def of(cls, derived: Derived, problem: Objective) -> "_Quantities":
        labels = [experiment.label for experiment in problem.experiments]
        functions = tuple((q.function, labels.index(q.experiment)) for q in derived.quantities)
        packed, untraceable = problem.packed, None if derived.traceable else derived
        return cls(functions, packed.layout, packed.arrays, packed.experiments, untraceable)

    def linearise(self, values: Array) -> tuple[Array, Array]:
        """The quantities and their Jacobian."""
        if (derived := self.untraceable) is None:
            jacobian, found = jax.jacfwd(lambda v: (self._traced(v),) * 2, has_aux=True)(values)
            return found, jacobian

        def on_host(vector: Any) -> tuple[np.ndarray, np.ndarray]:
            vector = np.asarray(vector)
            return derived.on_host(vector), derived.differences(vector)

        count = len(derived.names)
        shapes = tuple(jax.ShapeDtypeStruct(s, float) for s in ((count,), (count, values.size)))
        return jax.pure_callback(on_host, shapes, values, vmap_method="sequential")

    def _traced(self, values: Array) -> Array:
        found = []
        for function, index in self.functions:
            own = jax.tree.map(lambda leaf, index=index: leaf[index], self.experiments)
            arrays = own.assignment.apply(self.layout, self.arrays, values[own.unknowns])
            found.append(jnp.asarray(function(self.layout.build(arrays)), float).ravel())
        return jnp.concatenate(found)


class _Spring(Term):
    quantities: _Quantities
    index: Any
    """Of the derived quantity. If it is negative, the spring does nothing."""
    target: Any
    width: Any

    def cost(self, values: Array, smoothing: Any) -> Cost:
        def pulled() -> tuple[Array, Array]:
            found, jacobian = self.quantities.linearise(lax.stop_gradient(values))
            return (found[self.index] - self.target) / self.width, jacobian[self.index] / self.width

        z, row = lax.cond(self.index >= 0, pulled, lambda: (jnp.zeros(()), jnp.zeros_like(values)))
        return Cost(0.5 * z**2, z * row, row[:, None] * row[None, :])

    def value(self, values: Array, smoothing: Any = 0.0) -> Array:
        cost = self.cost(values, smoothing)
        return cost.value + jnp.sum(cost.gradient * (values - lax.stop_gradient(values)))

    def curvature(self, values: Array, smoothing: Any) -> Array:
        return self.cost(values, smoothing).curvature


class Holder:
    """Quantities are numbered with the unknowns first, and the derived ones after them."""

    def __init__(
        self, problem: Objective, fitted: Objective, method: Method, derived: Derived, batch: Batch
    ):
        self.problem, self.derived, self.count = copy.copy(fitted), derived, len(fitted.parameters)
        self._method, self._batch = method, batch
        self.rounds = self.fits = 0
        if derived.names:
            idle = np.asarray(FREE), np.zeros(()), np.ones(())
            terms = (*fitted.packed.terms, _Spring(_Quantities.of(derived, problem), *idle))
            self.problem = self.problem.with_packed(dataclasses.replace(fitted.packed, terms=terms))

    def position(self, quantity: int, x: np.ndarray) -> float:
        if quantity < self.count:
            return float(x[quantity])
        values = self.problem.packed.box.to_natural(x)
        return float(self.derived.on_host(values)[quantity - self.count])

    def fit(self, requests: Sequence[tuple[int, Request]], baseline: float) -> list[Point]:
        """The best point for each request, with its rise above `baseline`."""
        rows = [(quantity, r, x) for quantity, r in requests for x in r.starts]
        self.rounds, self.fits = self.rounds + 1, self.fits + len(rows)
        stage = self._batch.stage(f"round {self.rounds}")
        ends = self._method.search(self.problem, self._items(rows), stage)
        points, first = [], 0
        for quantity, request in requests:
            own = slice(first, first + len(request.starts))
            row, first = first + best_start(ends.objective[own], ends.stop[own]), own.stop
            rise, converged = ends.objective[row] - baseline, ends.stop[row] == Stop.CONVERGED
            point = Point(request.position, float(rise), ends.x[row], bool(converged))
            if quantity >= self.count and not np.isnan(rise):
                point = self._released(quantity, request, point)
            failed = Point(request.position, np.inf, ends.x[row], False)
            points.append(failed if np.isnan(point.rise) else point)
        return points

    def _released(self, quantity: int, request: Request, point: Point) -> Point:
        """The point where the quantity came to rest, less the spring's energy."""
        (target, width), position = _spring(request), self.position(quantity, point.x)
        stretch = (target - position) / width
        rise = point.rise - 0.5 * stretch**2
        return point._replace(position=position, rise=rise, slope=stretch / width)

    def _items(self, rows: Sequence[tuple[int, Request, np.ndarray]]) -> Start:
        packed = self.problem.packed
        quantities = np.array([quantity for quantity, _, _ in rows])
        positions = np.array([[request.position] for _, request, _ in rows])
        held = quantities[:, None] == np.arange(self.count)
        bounds = tuple(np.where(held, positions, b) for b in (packed.box.lower, packed.box.upper))
        patches = patch(packed, lambda packed: (packed.box.lower, packed.box.upper), bounds)
        if self.derived.names:
            springs = np.array([_spring(request) for _, request, _ in rows]).T
            patches |= patch(packed, _spring_leaves, (quantities - self.count, *springs))
        return Start(np.clip([x for _, _, x in rows], *bounds), patches)


def _spring(request: Request) -> tuple[float, float]:
    """Its target and width. The target lies beyond the position by the stretch to be expected."""
    width = _SLACK * request.stride
    stretch = min(max(request.slope * width, -30.0), 30.0)
    return request.position + stretch * width, width


def _spring_leaves(packed: Any) -> tuple[Any, ...]:
    spring = packed.terms[-1]
    return spring.index, spring.target, spring.width
