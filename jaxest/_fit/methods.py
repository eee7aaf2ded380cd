"""What a fitting method is, and the default one."""

import abc
import dataclasses
import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arrays import rows_of
from .._batch.options import Batch
from .._errors import require_count
from .._problem.evaluate import Evaluation, evaluate, with_settings
from .._problem.objective import Objective
from .._problem.patches import patched
from .evaluations import evaluate_many, predict_many
from .optimisers import choose_optimiser
from .search import End, Start, search


@dataclasses.dataclass(frozen=True)
class Conclusion:
    """What a method reports about the best start."""

    evaluation: Evaluation
    """The likelihood and its Jacobian there."""
    description: str
    details: Any = None
    """A result with what else the method found."""
    warnings: tuple[str, ...] = ()


class Method(abc.ABC):
    """A way from starting points to estimates."""

    def prepare(self, problem: Objective) -> Objective:
        """The problem that this method actually fits. It refuses here what it does not support."""
        return problem

    @abc.abstractmethod
    def search(self, problem: Objective, starts: Start, batch: Batch) -> End:
        """Where each start ends. The result may have more fields than `End`, for `conclude`."""

    @abc.abstractmethod
    def conclude(self, problem: Objective, best: Any) -> Conclusion:
        """Examine one row of what `search` returned."""

    def compile_conclusion(self, problem: Objective) -> None:
        """Compile what `conclude` will run. `fit` calls this while the search compiles."""
        packed = with_settings(problem.packed, max_steps=np.asarray(1))
        evaluate(packed, np.array(list(problem.values.values())))
        importlib.import_module("scipy.special")  # The intervals need it, and it is slow to load.

    def evaluations(
        self, problem: Objective, ends: Any, patches: Any, batch: Batch
    ) -> Iterator[Evaluation]:
        """The evaluation of `conclude` for each row of `ends`, each with its patch of the form."""
        for row in range(len(ends.stop)):
            variant = problem.with_packed(patched(problem.packed, rows_of(patches, row)))
            yield self.conclude(variant, rows_of(ends, row)).evaluation

    def predictions(self, objective: Objective, ends: End, batch: Batch) -> np.ndarray:
        """The signals of every measurement at each end, or NaN where there are none."""
        packed = objective.packed
        batch = dataclasses.replace(batch, checkpoint=None)  # One solve each is quick to redo.
        found = predict_many(packed, packed.box.to_natural(np.asarray(ends.x)), batch)
        failed = np.any(found.outcome.status, axis=1) | np.isnan(ends.objective)
        return np.where(failed[:, None, None], np.nan, found.signals[:, *objective.cells])

    @property
    def regularises(self) -> bool:
        """Whether it can fit more parameters than there are values."""
        return False

    def storable(self) -> "Method":
        """This method as a dataclass of plain data, to be saved with a fit."""
        return self


@dataclasses.dataclass(frozen=True, kw_only=True)
class SingleShooting(Method):
    """Solve the model from its initial state, and move the parameters until it meets the data.

    Args:
        optimizer: By default a bounded trust-region Gauss-Newton method. `jx.NelderMead()` needs no
            derivatives. An optax optimiser gets its gradients by reverse mode, which suits models
            with hundreds of parameters.
        max_iterations: The most iterations from one start.
    """

    optimizer: Any = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.max_iterations is not None:
            require_count("max_iterations", self.max_iterations)
        choose_optimiser(self.optimizer, self.max_iterations)

    def search(self, problem: Objective, starts: Start, batch: Batch) -> End:
        optimiser = choose_optimiser(self.optimizer, self.max_iterations)
        return search(problem.packed, optimiser, starts, batch)

    def conclude(self, problem: Objective, best: End) -> Conclusion:
        packed = problem.packed
        optimiser = choose_optimiser(self.optimizer, self.max_iterations)
        evaluation = evaluate(packed, packed.box.to_natural(np.asarray(best.x)))
        return Conclusion(evaluation, f"single shooting, {optimiser.name}")

    def evaluations(
        self, problem: Objective, ends: End, patches: Any, batch: Batch
    ) -> Iterator[Evaluation]:
        return evaluate_many(problem.packed, Start(ends.x, patches), batch)

    @property
    def regularises(self) -> bool:
        return hasattr(self.optimizer, "update")

    def storable(self) -> Method:
        return dataclasses.replace(self, optimizer=None) if self.regularises else self
