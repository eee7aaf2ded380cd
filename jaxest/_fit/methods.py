"""What a fitting method is, and the default one."""

import abc
import dataclasses
import importlib
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from .._batch import Batch
from .._derivatives import AUTOMATIC, REVERSE
from .._dynamics.kinds import dynamics_of
from .._errors import require_count
from .._inference.baseline import nll_of_means
from .._optimise.first_order import OptaxDescent
from .._optimise.trust_region import TrustRegion
from .._problem.evaluate import Evaluation, evaluate, with_settings
from .._problem.objective import Objective
from .._problem.patches import Patch
from .._result import Result
from .evaluations import evaluate_many, predict_many
from .optimisers import NelderMead, OptimiserChoice, choose_optimiser
from .search import End, Start, minimise
from .single_shooting.choice import cost_for
from .single_shooting.pace import PacedTrustRegion
from .single_shooting.quasi_newton import QuasiNewtonCost


class Conclusion(NamedTuple):
    """What a method reports about the best start."""

    evaluation: Evaluation
    """The likelihood and its Jacobian there."""
    description: str
    details: Result | None = None
    warnings: tuple[str, ...] = ()


class Method(abc.ABC):
    """A way from starting points to estimates. A new one defines `search` and `conclude`."""

    def prepare(self, objective: Objective) -> Objective:
        """The objective that this method actually fits. It refuses here what it does not support."""
        return objective

    @abc.abstractmethod
    def search(self, objective: Objective, starts: Start, batch: Batch) -> End:
        """Where each start ends."""

    @abc.abstractmethod
    def conclude(self, objective: Objective, best: End) -> Conclusion:
        """Examine one row of what `search` returned."""

    def among_many(self) -> "Method":
        """The method for one of many starts, of which only the best needs to reach its end."""
        return self

    def compile_conclusion(self, objective: Objective) -> None:
        """Compile what `conclude` will run. `fit` calls this while the search compiles."""
        packed = with_settings(objective.packed, max_steps=np.asarray(1))
        nll_of_means(objective.packed, evaluate(packed, objective.nominal).signals)
        importlib.import_module("scipy.special")  # The intervals need it, and it is slow to load.

    def evaluations(
        self, objective: Objective, ends: End, patches: Patch | None, batch: Batch
    ) -> Iterator[Evaluation]:
        """The evaluation of `conclude` for each row of `ends` and `patches`."""
        return evaluate_many(objective.packed, Start(ends.x, patches), batch)

    def predictions(self, objective: Objective, ends: End, batch: Batch) -> np.ndarray:
        """The signals of every measurement at each end, or NaN where there are none."""
        packed = objective.packed
        batch = dataclasses.replace(batch, checkpoint=None)  # One solve each is quick to redo.
        found = predict_many(packed, packed.box.to_natural(ends.x), batch)
        failed = np.any(found.outcome.status, axis=1) | np.isnan(ends.objective)
        return np.where(failed[:, None, None], np.nan, found.signals[:, *objective.cells])

    def unused_options(self, objective: Objective) -> Iterator[str]:
        """A warning for each option that was given, but that cannot affect the search."""
        yield from ()

    @property
    def regularises(self) -> bool:
        """Whether it can fit more parameters than there are values."""
        return False

    @property
    def reaches_optimum(self) -> bool:
        """Whether it ends at an optimum of the problem's own objective."""
        return True

    def storable(self) -> "Method":
        """This method as a dataclass of plain data, to be saved with a fit."""
        return self


def unused_derivatives(objective: Objective, reason: str) -> Iterator[str]:
    """The warning for a search that differentiates no solve, if the user chose how it should."""
    rule = objective.settings.derivatives
    if rule != AUTOMATIC:
        yield f"derivatives={rule.name!r} had no effect on the search, since {reason}."


@dataclasses.dataclass(frozen=True, kw_only=True)
class SingleShooting(Method):
    """Solve the model from its initial state, and move the parameters until it meets the data.

    This is the default method, and it fits every kind of model.

    Args:
        optimizer: By default, a bounded trust-region Gauss-Newton method. `jx.NelderMead()` needs
            no derivatives. An optax optimiser suits models with thousands of parameters.
        max_iterations: The most iterations from one start. By default this is 2,000 for the trust
            region, 50,000 for Nelder-Mead and 5,000 for optax. If it is given, `fit` does not stop
            any start as "too slow" for a mere lack of progress.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     slope: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.slope * t}
        >>> problem = jx.Problem(Line(), jx.Data([1, 2, 3], {"y": [2.1, 3.9, 6.0]}))
        >>> jx.fit(problem, method=jx.SingleShooting(max_iterations=2)).status
        'iteration limit'
    """

    _name: ClassVar[str] = "single shooting"
    _patience: ClassVar[float] = 1.0
    """The share of its iterations that a dear start may spend without a gain."""

    optimizer: OptimiserChoice = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.max_iterations is not None:
            require_count("max_iterations", self.max_iterations)
        choose_optimiser(self.optimizer, self.max_iterations)

    def search(self, objective: Objective, starts: Start, batch: Batch) -> End:
        if batch.deadline.has_cut_short:  # Another problem would first have to be traced.
            return End.not_begun(starts)
        packed, optimiser = objective.packed, choose_optimiser(self.optimizer, self.max_iterations)
        # optax needs only the gradient. Reverse mode gives that exactly where nothing is integrated.
        is_exact = packed.settings.derivatives == AUTOMATIC and not objective.dynamics.is_integrated
        if isinstance(optimiser, OptaxDescent) and is_exact:
            packed = with_settings(packed, derivatives=REVERSE)
        cost = cost_for(packed)
        if isinstance(optimiser, TrustRegion) and objective.dynamics.is_integrated:
            # A learnt curvature needs many iterations, however well the search is going.
            share = 1.0 if cost is QuasiNewtonCost else self._patience
            limit = optimiser.max_iterations
            optimiser = PacedTrustRegion(limit, np.asarray(share * limit))
        return End(*minimise(cost, packed, optimiser, starts, batch))

    def among_many(self) -> Method:
        return _BriefShooting() if self == SingleShooting() else self

    def conclude(self, objective: Objective, best: End) -> Conclusion:
        packed, optimiser = objective.packed, choose_optimiser(self.optimizer, self.max_iterations)
        evaluation = evaluate(packed, packed.box.to_natural(best.x))
        return Conclusion(evaluation, f"{self._name}, {optimiser.name}")

    def unused_options(self, objective: Objective) -> Iterator[str]:
        if isinstance(self.optimizer, NelderMead):
            yield from unused_derivatives(objective, "Nelder-Mead uses no derivatives")
        elif self.optimizer is None and not dynamics_of(objective.packed.layout).has_states:
            yield from unused_derivatives(objective, "the predictions need no solve")

    @property
    def regularises(self) -> bool:
        return hasattr(self.optimizer, "update")

    def storable(self) -> Method:
        return dataclasses.replace(self, optimizer=None) if self.regularises else self


class _BriefShooting(SingleShooting):
    _patience = 0.1
