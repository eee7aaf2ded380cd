"""Tells a real optimum from a plateau, or from a fit worse than the mean, and searches on from those.

An optimiser stops wherever the slope vanishes, and it does so also where the model predicts zero
everywhere. Only `fit` and `fit_many` review their ends. A profile or a bootstrap needs the optimum
near its start, however poor that is.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from .._arrays import rows_of
from .._batch import Batch
from .._inference.baseline import chance_margin, nll_of_means, nll_of_means_by_patch
from .._inference.freedom import noise_unknowns
from .._optimise.cost import Stop
from .._problem.evaluate import Evaluation, evaluate, fisher_root
from .._problem.exact import exact_terms, penalty_terms
from .._problem.objective import Objective
from .._problem.packed import PackedProblem, reduce_by_unknown
from .._problem.patches import Patch, patched
from .._problem.priors import Priors
from .evaluations import penalties
from .methods import Method, SingleShooting
from .optimisers import NelderMead
from .refit import refit, without_unfinished
from .result import SAME_OPTIMUM
from .search import End, put_rows
from .starts import scattered_points
from .summary import natural_values

_NO_EFFECT = 1e-8
"""An unknown has none if a change by its own size moves no prediction by this share of the misfit."""
_NEAR_ZERO = 1e-3
"""A prediction below this share of the largest measured value counts as zero."""
_PROBES = 12
"""At so many other points, an unknown without effect is tried for one."""
_RESTARTS, _COSTLY_RESTARTS = 64, 8
_LARGEST_CHEAP_JACOBIAN = 20_000
_RESTART_ITERATIONS = 300
"""A restart that needs more has not been lucky. The best one is then finished without this limit."""


@dataclasses.dataclass(frozen=True)
class Review:
    """Judges the ends of one search. `origin` is a start from which it set out."""

    objective: Objective
    method: Method
    origin: np.ndarray
    batch: Batch

    def verdict(self, end: End, evaluation: Evaluation, patch: Patch | None = None) -> Stop | None:
        """`PLATEAU` or `WORSE_THAN_THE_MEAN`, if one row of the ends is that."""
        failed = np.any(evaluation.outcome.status) or not np.isfinite(evaluation.nll)
        if failed or not self.method.reaches_optimum:
            return None
        packed = patched(self.objective.packed, patch)
        at_bound = (end.x <= packed.box.lower) | (end.x >= packed.box.upper)
        excess = float(evaluation.nll) - nll_of_means(packed, evaluation.signals)
        worse = excess > SAME_OPTIMUM and excess > chance_margin(packed)
        if self._has_lost_effects(packed, end.x, evaluation, at_bound, excess):
            return Stop.PLATEAU
        # A penalty is there to make the fit worse.
        if not worse or not all(isinstance(term, Priors) for term in penalty_terms(packed.terms)):
            return None
        # So may bounds, priors and constraints be. But only of a linear model is it certain that
        # they hide no better optimum.
        if (at_bound.any() or packed.terms) and self._is_linear(packed, evaluation):
            return None
        if _predicts_zero(packed, evaluation):
            return Stop.PLATEAU
        return None if exact_terms(packed.terms) else Stop.WORSE_THAN_THE_MEAN

    def deserves_restart(self, stop: int, verdict: Stop | None) -> bool:
        """Solves are costly, so an ODE is restarted only from a plateau, where nothing is learnt."""
        if self.method != SingleShooting() or stop == Stop.OUT_OF_TIME:
            return False
        if self.objective.dynamics.is_integrated:
            return verdict == Stop.PLATEAU
        return verdict is not None or stop != Stop.CONVERGED

    def restart(self, ends: End, rows: np.ndarray, patches: Patch | None = None) -> np.ndarray:
        """Replace these rows by the best of many scattered starts, where that is clearly better.

        `patches` has a row for each of `rows`. Returns the rows that were replaced.
        """
        objective, batch = self.objective, self.batch.stage("restarts")
        size = len(objective.measurements) * len(objective.unknowns)
        cheap = not objective.dynamics.is_integrated and size <= _LARGEST_CHEAP_JACOBIAN
        points = self._scattered(_RESTARTS if cheap else _COSTLY_RESTARTS)
        brief = SingleShooting(max_iterations=_RESTART_ITERATIONS)
        found = refit(objective, brief, np.tile(points, (rows.size, 1, 1)), patches, batch)
        ends.iterations[rows] += found.iterations
        reached = found
        found = refit(objective, self.method, found.x[:, None], patches, batch.stage("finish"))
        late = (found.stop == Stop.OUT_OF_TIME) & np.isnan(found.objective)
        found.objective[late] = reached.objective[late]
        better = found.objective < np.nan_to_num(ends.objective[rows], nan=np.inf) - SAME_OPTIMUM
        ends.iterations[rows] += found.iterations
        put_rows(ends[:3], rows[better], rows_of(found[:3], better))
        return rows[better]

    def finish_slow(self, ends: End, row: int) -> None:
        """Let the best start go on with more patience, if it was stopped among the others."""
        if ends.stop[row] == Stop.TOO_SLOW:
            start = ends.x[row][None, None]
            found = refit(self.objective, self.method, start, None, self.batch.stage("slow"))
            ends.iterations[row] += found.iterations[0]
            if not np.isnan(found.objective[0]):
                put_rows(ends[:3], np.array([row]), found[:3])

    def seek_constraints(self, ends: End, rows: np.ndarray, patches: Patch | None = None) -> None:
        """The search for values that meet exact constraints is local too, so restart these rows."""
        if rows.size and self.method == SingleShooting():
            dataclasses.replace(self, batch=self.batch.stage("unmet")).restart(ends, rows, patches)

    def mark_others(
        self, ends: End, evaluation: Evaluation, best: int, at_best: np.ndarray
    ) -> None:
        """Correct the status of the other starts, as far as their objectives tell."""
        if ends.stop[best] in (Stop.PLATEAU, Stop.WORSE_THAN_THE_MEAN):
            ends.stop[at_best & (ends.stop == Stop.CONVERGED)] = ends.stop[best]
        packed, others = self.objective.packed, ~at_best & (ends.stop == Stop.CONVERGED)
        if not (others.any() and self.method.reaches_optimum):
            return
        means = nll_of_means(packed, evaluation.signals)
        excess = self._nll(ends, None) - means
        if np.any(others & (excess > SAME_OPTIMUM)):
            margin = max(chance_margin(packed), SAME_OPTIMUM)
            ends.stop[others & (excess > margin)] = Stop.WORSE_THAN_THE_MEAN
        # It is no chance that a fit is exactly as good as the mean: its curve has gone flat.
        ends.stop[others & (np.abs(excess) < SAME_OPTIMUM**2)] = Stop.PLATEAU

    def revise_many(self, ends: End, patches: Patch) -> np.ndarray:
        """Review an end for each patch, in place, and return their negative log-likelihoods.

        Only those that fail to beat the mean are evaluated.
        """
        packed, quiet = self.objective.packed, Batch.minor(self.batch.executor)
        unmet = np.flatnonzero(ends.stop == Stop.CONSTRAINTS_NOT_MET)
        self.seek_constraints(ends, unmet, rows_of(patches, unmet))
        doubtful, nll = ~np.isnan(without_unfinished(ends).objective), self._nll(ends, patches)
        if packed.experiments.output.shape[-1] == 1:
            means = nll_of_means_by_patch(packed, patches, len(ends.x))
            unfinished = (ends.stop != Stop.CONVERGED) & self.deserves_restart(Stop.STALLED, None)
            doubtful &= (nll > means - SAME_OPTIMUM) | unfinished
        verdicts = dict(self._verdicts(ends, patches, np.flatnonzero(doubtful), quiet))
        again = [row for row, own in verdicts.items() if self.deserves_restart(ends.stop[row], own)]
        if (rows := np.array(again, int)).size:
            improved = self.restart(ends, rows, rows_of(patches, rows))
            verdicts |= self._verdicts(ends, patches, improved, quiet)
            nll = self._nll(ends, patches)
        for row, own in verdicts.items():
            ends.stop[row] = revised_stop(ends.stop[row], own)
        return nll

    def _verdicts(
        self, ends: End, patches: Patch, rows: np.ndarray, batch: Batch
    ) -> Iterable[tuple[int, Stop | None]]:
        if rows.size:
            found = self.method.evaluations(self.objective, *rows_of((ends, patches), rows), batch)
            for row, evaluation in zip(rows.tolist(), found):
                yield row, self.verdict(rows_of(ends, row), evaluation, rows_of(patches, row))

    def _nll(self, ends: End, patches: Patch | None) -> np.ndarray:
        values = natural_values(self.objective, ends.x)
        return ends.objective - penalties(self.objective.packed, values, patches, self.batch)

    def _scattered(self, count: int) -> np.ndarray:
        return scattered_points(self.objective.packed.box, self.origin, count)

    def _has_lost_effects(
        self,
        packed: PackedProblem,
        x: np.ndarray,
        evaluation: Evaluation,
        at_bound: np.ndarray,
        excess: float,
    ) -> bool:
        """`excess` is how far the negative log-likelihood lies above that of the mean."""
        of_model, no_better = ~noise_unknowns(packed, evaluation), excess > -SAME_OPTIMUM
        idle = self._without_effect(packed, x, evaluation) & of_model
        # Nelder-Mead also fits models that change in steps, whose slopes are zero everywhere.
        by_slopes = not isinstance(getattr(self.method, "optimizer", None), NelderMead)
        if not idle.any() or not (by_slopes or no_better):
            return False
        if (idle | ~of_model | (at_bound & (excess > SAME_OPTIMUM))).all():
            return True
        # A bound or a penalty may rightly switch off a part of the model, and the large models
        # that are published as files nearly always have such parts.
        if at_bound.any() or packed.terms or self.objective.published:
            return False
        return no_better or self._has_effect_elsewhere(packed, idle)

    def _without_effect(
        self, packed: PackedProblem, x: np.ndarray, evaluation: Evaluation
    ) -> np.ndarray:
        # An estimate may be near zero by chance. Its start then tells what a real change would be.
        linear = np.maximum(np.abs(x), np.where(self.origin != 0, np.abs(self.origin), 1))
        sizes = np.where(packed.box.is_log, packed.box.to_natural(x), linear)
        with np.errstate(all="ignore"):
            effects = (
                reduce_by_unknown(packed, np.maximum, fisher_root(packed, evaluation)[0]) * sizes
            )
        return effects < _NO_EFFECT * np.abs(evaluation.standardised).max()

    def _has_effect_elsewhere(self, packed: PackedProblem, idle: np.ndarray) -> bool:
        """If not, the parameter plays no part in these data, wherever a search may go."""
        return any(
            np.any(idle & ~self._without_effect(packed, x, found))
            for x, found in self._probes(packed)
        )

    def _is_linear(self, packed: PackedProblem, evaluation: Evaluation) -> bool:
        there = [found.jacobian for _, found in self._probes(packed)]
        return bool(there) and np.allclose(np.array(there), np.asarray(evaluation.jacobian), atol=0)

    def _probes(self, packed: PackedProblem) -> Iterable[tuple[np.ndarray, Evaluation]]:
        """Evaluations elsewhere. Far from its start, an ODE may take long to solve."""
        far = [] if self.objective.dynamics.is_integrated else self._scattered(_PROBES)
        for x in (self.origin, *far):
            found = evaluate(packed, packed.box.to_natural(x))
            if not np.any(found.outcome.status) and np.isfinite(found.nll):
                yield x, found


def revised_stop(stop: int, verdict: Stop | None) -> int:
    """A verdict explains a stall as well. Other causes of a stop say more than it does."""
    return verdict if verdict is not None and stop in (Stop.CONVERGED, Stop.STALLED) else stop


def _predicts_zero(packed: PackedProblem, evaluation: Evaluation) -> bool:
    present = np.asarray(packed.likelihood.present)
    predicted, observed = np.asarray(evaluation.signals)[..., 0], packed.likelihood.observed
    return bool(np.abs(predicted[present]).max() < _NEAR_ZERO * np.abs(observed[present]).max())
