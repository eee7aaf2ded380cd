"""A problem for compiled code: arrays that map the unknowns to a prediction for each value.

Experiments are padded to one shape and solved in a loop, so the compiled program does not grow with
their number. Each uses a few *local* unknowns, and is differentiated along those alone.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import rows_of
from .._derivatives.directions import parameter_sizes, slot_directions
from .._dynamics.equations import outputs_of
from .._dynamics.kinds import dynamics_of
from .._dynamics.outputs import as_increments
from .._dynamics.system import Directions, ModelSystem
from .._integrate.settings import Settings
from .._integrate.status import Outcome, Solution, Status
from .._linalg.arrow import Arrow
from .._linalg.products import map_rows
from .._model.layout import Arrays, Layout
from .._simulate.outputs import Overrides, observe_along, solve_along
from .._stored import stored_as
from .equilibration import Equilibrations, Rest, Share, equilibrate
from .likelihood import Likelihood, Signals
from .priors import Term
from .unknowns import Box

Jacobian = Float[Array, "experiments rows signals locals"]
_LARGEST_DENSE_ASSEMBLY = 20_000
"""The most multiplications for which `assemble` uses sums in place of a scatter."""


class Assignment(eqx.Module):
    """Fills some of the model's slots, each with a constant or a local unknown."""

    slots: tuple[int, ...] = eqx.field(static=True)
    linked: tuple[int, ...] = eqx.field(static=True)
    """The positions in `slots` that an unknown fills somewhere."""
    constants: Float[Array, "*where slots"]
    sources: Int[Array, "*where slots"]
    """An index into the local unknowns, or -1 for the constant."""

    def apply(self, layout: Layout, arrays: Arrays, local: Array) -> Arrays:
        if len(self.linked) < len(self.slots):
            arrays = layout.replace(arrays, self.slots, self.constants)
        if not self.linked:
            return arrays
        return layout.replace(arrays, self.linked_slots, self.linked_values(local))

    def linked_values(self, local: Array) -> Array:
        sources = self.linked_sources
        return jnp.where(sources >= 0, local[sources], self._of_linked(self.constants))

    def directions(self, layout: Layout, sizes: Array) -> tuple[Array | None, ...]:
        """How the model's fields move when each local unknown moves by its size."""
        chosen = self.linked_sources[None, :] == jnp.arange(sizes.size)[:, None]
        return slot_directions(layout, self.linked_slots, chosen * sizes[:, None])

    @property
    def linked_slots(self) -> tuple[int, ...]:
        return tuple(self.slots[position] for position in self.linked)

    @property
    def linked_sources(self) -> Array:
        return self._of_linked(self.sources)

    def _of_linked(self, array: Array) -> Array:
        return array if len(self.linked) == len(self.slots) else array[np.array(self.linked, int)]


class Experiments(eqx.Module):
    """Each array has a leading axis of experiments, except inside the loop over them."""

    t0: Float[Array, "*experiments"]
    times: Float[Array, "*experiments points"]
    """Sorted, and padded by repeating the last."""
    previous: Int[Array, "*experiments points"]
    """The point from which an increment counts."""
    unknowns: Int[Array, "*experiments locals"]
    """The index of each local unknown among all unknowns, or -1 for padding."""
    assignment: Assignment
    overrides: Assignment
    """Slots that change from point to point, and that only `observe` reads."""
    point: Int[Array, "*experiments rows"]
    output: Int[Array, "*experiments rows signals"]
    """The output that gives each signal of each measurement, or -1 for the constant 1."""


class Prediction(NamedTuple):
    signals: Signals
    jacobian: Jacobian | None
    """By the local unknowns, on their natural scale."""
    outcome: Outcome
    """Of each experiment."""

    @property
    def status(self) -> Array:
        return jnp.max(self.outcome.status)


@stored_as("Form")
class PackedProblem(eqx.Module):
    layout: Layout = eqx.field(static=True)
    integrated: int = eqx.field(static=True)
    """How many of the local unknowns, from the first, reach the states."""
    all_shared: bool = eqx.field(static=True)
    """Whether the local unknowns of every experiment are simply all unknowns, in order."""
    arrays: Arrays
    experiments: Experiments
    likelihood: Likelihood
    box: Box
    terms: tuple[Term, ...]
    settings: Settings
    equilibrations: Equilibrations | None = eqx.field(default=None, kw_only=True)
    arrow: Arrow | None = eqx.field(default=None, kw_only=True, metadata={"derived": True})
    """Which unknowns belong to one experiment, if so many do that it pays to know."""

    @property
    def uses_adjoint(self) -> bool:
        """Whether a gradient should come from `predict` in reverse mode, and not from `linearise`."""
        return self.adjoint_suits(self.integrated)

    def adjoint_suits(self, parameters: int) -> bool:
        layout, points = self.layout, self.experiments.times.shape[-1]
        is_integrated = dynamics_of(layout).is_integrated
        return is_integrated and self.settings.uses_adjoint(layout, parameters, points)

    def predict(self, values: Array) -> Prediction:
        """The signals at these natural values of the unknowns."""
        return self._over_experiments(values, None)

    def linearise(self, values: Array, sizes: Array | None = None) -> Prediction:
        """The signals and their Jacobian. `sizes` are typical changes, for error control."""
        return self._over_experiments(values, parameter_sizes(values) if sizes is None else sizes)

    def linearise_outputs(self, values: Array, sizes: Array) -> Callable[[Array], Prediction]:
        """`linearise` with no new solve, for other values of unknowns that do not reach the states."""
        solve, shares = self._solver(values, sizes)
        rows = self.experiments, self.likelihood.present, map_rows(solve, self.experiments, shares)
        return lambda values: map_rows(partial(self._observed, values, sizes), *rows)

    def penalty(self, values: Array) -> Array | float:
        """What priors and penalties add to the negative log-likelihood."""
        return sum((term.value(values) for term in self.terms), 0.0)

    def local(self, experiment: Experiments, values: Array) -> Array:
        """One experiment's share of a vector over all unknowns."""
        return values if self.all_shared else values[experiment.unknowns]

    def system(self, experiment: Experiments, local: Array) -> ModelSystem:
        """The model of one experiment."""
        arrays = experiment.assignment.apply(self.layout, self.arrays, local)
        return ModelSystem(self.layout, arrays, experiment.t0)

    def outputs_at(
        self, arrays: Arrays, local: Array, overrides: Assignment, t: Array, y: Array
    ) -> Array:
        """The outputs at one point, with increments still cumulative."""
        return outputs_of(self.layout)(overrides.apply(self.layout, arrays, local), t, y)

    def to_rows(self, experiment: Experiments, by_point: Array, constant: float) -> Array:
        """Pick each measurement's signals from an array of shape (points, ..., outputs)."""
        by_point = jnp.moveaxis(as_increments(self.layout, by_point, experiment.previous), -1, 1)
        picked = by_point[experiment.point[:, None], experiment.output]
        if experiment.output.shape[1] == 1:
            return picked
        named = jnp.expand_dims(experiment.output >= 0, tuple(range(2, picked.ndim)))
        return jnp.where(named, picked, constant)

    def assemble(self, gradients: Array, curvatures: Array) -> tuple[Array, Array]:
        """Sum each experiment's gradient and curvature, by local unknown, over all unknowns."""
        if self.all_shared:
            return gradients.sum(axis=0), curvatures.sum(axis=0)
        index, count = self.experiments.unknowns, self.box.is_log.size
        if index.size * count * count > _LARGEST_DENSE_ASSEMBLY:
            # Padding has zero entries, so it does not matter where its index -1 puts them.
            curvature = jnp.zeros((count, count)).at[index[:, :, None], index[:, None, :]]
            return jnp.zeros(count).at[index].add(gradients), curvature.add(curvatures)
        # A scatter would keep the optimiser's loop from compiling into one kernel.
        chosen = (index[:, :, None] == jnp.arange(count)[None, None, :]).astype(float)
        half = jnp.sum(curvatures[:, :, :, None] * chosen[:, None, :, :], axis=2)
        return (
            jnp.sum(gradients[:, :, None] * chosen, axis=(0, 1)),
            jnp.sum(chosen[:, :, :, None] * half[:, :, None, :], axis=(0, 1)),
        )

    def rests(self, values: Array, sizes: Array | None = None) -> Rest:
        """Each distinct pre-equilibration, with its derivatives if there are `sizes`."""

        def rest(experiment: Experiments) -> Rest:
            system, directions, integrated = self._moving(experiment, values, sizes)
            return equilibrate(system, self.settings, directions, integrated)

        assert self.equilibrations is not None
        return map_rows(rest, rows_of(self.experiments, self.equilibrations.experiments))

    def _over_experiments(self, values: Array, sizes: Array | None) -> Prediction:
        def one(experiment: Experiments, present: Array, share: Share | None) -> Prediction:
            return self._observed(values, sizes, experiment, present, solve(experiment, share))

        solve, shares = self._solver(values, sizes)
        return map_rows(one, self.experiments, self.likelihood.present, shares)

    def _solver(
        self, values: Array, sizes: Array | None
    ) -> tuple[Callable[[Experiments, Share | None], Solution], Share | None]:
        """A function that solves one experiment, and each one's share of the pre-equilibrations."""

        def solve(experiment: Experiments, share: Share | None) -> Solution:
            system, directions, integrated = self._moving(experiment, values, sizes)
            start = None if share is None or rests is None else share.of(rests)
            if start is not None:
                system, directions = start.continued(system, directions, experiment.unknowns.size)
            columns, outcome = solve_along(
                system, experiment.times, self.settings, directions, integrated
            )
            return Solution(columns, outcome if start is None else start.followed_by(outcome))

        if self.equilibrations is None:
            rests = None
            return solve, None
        rests = _rests(values, self) if sizes is None else self.rests(values, sizes)
        return solve, self.equilibrations.shares

    def _moving(
        self, experiment: Experiments, values: Array, sizes: Array | None
    ) -> tuple[ModelSystem, Directions | None, int]:
        """An experiment's system, its directions, and how many of those are integrated."""
        system = self.system(experiment, self.local(experiment, values))
        if sizes is None:
            return system, None, 0
        directions = experiment.assignment.directions(self.layout, self.local(experiment, sizes))
        return system, directions, self.integrated

    def _observed(
        self,
        values: Array,
        sizes: Array | None,
        experiment: Experiments,
        present: Array,
        solution: Solution,
    ) -> Prediction:
        def overridden(own: Assignment, arrays: Arrays, local: Array) -> Arrays:
            return own.apply(self.layout, arrays, local)

        system, directions, _ = self._moving(experiment, values, sizes)
        overrides = Overrides(overridden, experiment.overrides, self.local(experiment, values))
        if sizes is not None:
            sizes = self.local(experiment, sizes)
            overrides = overrides._replace(tangents=jnp.diag(sizes))
        _, outputs, tangents, outcome = observe_along(
            system, experiment.times, solution, directions, overrides
        )
        jacobian = None
        if tangents is not None and sizes is not None:
            jacobian = self.to_rows(experiment, tangents, 0.0) * (1 / sizes)[None, None, :]
        return _checked(
            Prediction(self.to_rows(experiment, outputs, 1.0), jacobian, outcome), present
        )


# These two are no methods, since binding one of a module costs more than a small problem's work.


def to_all_unknowns(packed: PackedProblem, by_local: np.ndarray) -> np.ndarray:
    """On the host: widen an array by experiment, ..., and local unknown to all the unknowns."""
    if packed.all_shared:
        return by_local.astype(float)
    wide = np.zeros((*by_local.shape[:-1], packed.box.is_log.size))
    for experiment, unknowns in enumerate(np.asarray(packed.experiments.unknowns)):
        used = unknowns >= 0
        wide[experiment][..., unknowns[used]] = by_local[experiment][..., used]
    return wide


def reduce_by_unknown(
    packed: PackedProblem, operation: np.ufunc, by_local: np.ndarray
) -> np.ndarray:
    """On the host: for each unknown, the sum or maximum of such an array's sizes."""
    if packed.all_shared:
        return operation.reduce(np.abs(by_local), tuple(range(by_local.ndim - 1)), initial=0)
    found = np.zeros(packed.box.is_log.size + 1)  # The last entry takes the padding.
    each = operation.reduce(np.abs(by_local), tuple(range(1, by_local.ndim - 1)), initial=0)
    operation.at(found, np.asarray(packed.experiments.unknowns), each)
    return found[:-1]


@eqx.filter_custom_jvp
def _rests(values: Array, packed: PackedProblem) -> Rest:
    return packed.rests(values)


@_rests.def_jvp
def _rests_jvp(
    primals: tuple[Array, PackedProblem], tangents: tuple[Array | None, PackedProblem]
) -> tuple[Rest, Rest]:
    """Along the unknowns alone, since the derivative by some other number may never come to rest."""
    (values, packed), (tangent, of_packed) = primals, tangents
    count, settings = packed.integrated, packed.settings.replace(steady=True)
    is_adjoint = settings.uses_adjoint(packed.layout, count, 1)
    if tangent is None or jax.tree.leaves(of_packed) or not count or is_adjoint:
        return eqx.filter_jvp(lambda values, packed: packed.rests(values), primals, tangents)
    assert packed.equilibrations is not None
    sizes = parameter_sizes(values)
    columns, outcome = packed.rests(values, sizes)
    unknowns = packed.experiments.unknowns[packed.equilibrations.experiments, :count]
    change = jnp.sum(columns[:, 1:] * (tangent / sizes)[unknowns, None], axis=1, keepdims=True)
    return Rest(columns[:, :1], outcome), Rest(change, jax.tree.map(lambda _: None, outcome))


def _checked(prediction: Prediction, present: Array) -> Prediction:
    """Blank the padding, and make any other NaN a failure, so that none passes for missing."""
    signals, jacobian, outcome = prediction
    signals = jnp.where(present[:, None], signals, 1.0)
    fault = jnp.asarray(Status.SUCCESS)
    if jacobian is not None:
        jacobian = jnp.where(present[:, None, None], jacobian, 0.0)
        fault = jnp.where(jnp.isfinite(jnp.sum(jacobian)), fault, Status.DERIVATIVE_NOT_FINITE)
    fault = jnp.where(jnp.isfinite(jnp.sum(signals)), fault, Status.OUTPUT_NOT_FINITE)
    status = jnp.where(outcome.status == Status.SUCCESS, fault, outcome.status)
    return Prediction(signals, jacobian, outcome._replace(status=status))
