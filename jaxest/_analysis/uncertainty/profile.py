"""The verb `profile`."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._batch.options import Batch
from ..._batch.progress import Progress
from ..._errors import FitError, InputError, require_level, unknown_name
from ..._fit.result import SAME_OPTIMUM, Fit
from ..._fit.starts import starting_points
from ..._fit.summary import natural_values
from ..._model.base import ODE
from ..._problem.evaluate import with_settings
from ..._problem.objective import Objective
from ..derived import Derived
from .axes import choose_axes
from .common import live_parts, refitting_method
from .curves import Profile, Reading
from .holding import FREE, Holder
from .linear import Linearisation
from .survey import BetterOptimum, Key, Survey
from .threshold import Threshold
from .walk import Point, Request, Side

_MOST_RESTARTS = 8
_MOST_KNOWN_STARTS = 200
_SOLVER_NOISE = 1e-3


def profile(
    fit: Fit,
    parameters: str | Iterable[str] | None = None,
    *,
    derived: Any = None,
    level: float = 0.95,
    threshold: Literal["chi2", "F"] = "chi2",
    starts: Any = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Profile:
    """Likelihood intervals: how far each quantity can move, with all else fitted again.

    Args:
        fit: The result of `fit`. Its priors and penalties count as part of the likelihood.
        parameters: The parameters to profile, or whole arrays of them. By default, all.
        derived: More quantities, as functions of the model: `{"R0": lambda m: m.beta / m.gamma}`.
        level: The confidence level.
        threshold: "chi2" ends an interval where `nll` has risen by half the chi-square quantile.
            "F" allows for a noise level that was estimated from few values.
        starts: As for `fit`. They look for a better optimum, and for a better fit at each end.
        seed, checkpoint, executor, progress: As for `fit`.
    """
    live, level = live_parts(fit), require_level(level)
    fitted, quantities = live.fitted, Derived(derived, live.objective, fit._values)
    names = (*fitted.parameters, *quantities.names)
    chosen = [*_chosen(fitted.parameters, parameters), *range(len(fit.estimates), len(names))]
    if not chosen:
        raise InputError("There is nothing to profile. Name some `parameters`, or give `derived`.")
    x = fit._search_point
    extra = [] if starts is None else list(starting_points(fitted, starts, seed))
    batch = Batch(executor, checkpoint, False, "profile")
    with Progress(progress, "profile", 2 * len(chosen), "compiling") as shown:
        linear = Linearisation.of(fitted, x)
        limit = Threshold.of(threshold, level, linear)
        holder = Holder(live.objective, fitted, refitting_method(fit), quantities, batch)
        study = _Study(fit, holder, chosen, limit.rise, extra, shown)
        survey, sides = study.run(x, linear)
    readings = [Reading(names[q], q, sides, survey, fitted) for q in chosen]
    gain = study.fitted_objective - survey.baseline
    better = gain > study.tolerance
    optimum = dict(zip(fitted.parameters, natural_values(fitted, survey.x).tolist()))
    warnings = [
        *([_better_warning(gain, math.isinf(survey.tolerance))] if better else []),
        *(warning for reading in readings for warning in reading.warnings()),
        *limit.warnings(),
        *study.warnings(),
    ]
    return Profile(
        estimates={reading.name: reading.estimate for reading in readings},
        intervals={reading.name: reading.interval for reading in readings},
        shapes={reading.name: reading.shape for reading in readings},
        level=level,
        threshold=limit.rise,
        objective=survey.baseline,
        better_optimum=optimum if better else None,
        warnings=tuple(warnings),
        settings={
            "model": fit.settings["model"],
            "threshold": limit.kind,
            "penalised": bool(fitted.packed.terms),
            "fits": holder.fits,
            "seed": int(seed) if isinstance(starts, int | np.integer) else None,
        },
        _parameters=fitted.parameters,
        _curves={reading.name: reading.curve for reading in readings},
    )


class _Known(NamedTuple):
    objective: float
    x: np.ndarray


class _Study:
    """Surveys the profiles, and begins anew from any better optimum that they come upon."""

    def __init__(
        self,
        fit: Fit,
        holder: Holder,
        chosen: Sequence[int],
        threshold: float,
        extra: Sequence[np.ndarray],
        shown: Progress,
    ):
        self.fitted, self.holder, self.chosen = live_parts(fit).fitted, holder, chosen
        self.threshold, self.extra, self.shown = threshold, extra, shown
        self.known = _good_starts(fit, self.fitted, threshold)
        self.fitted_objective, self.noise = self.known[0].objective, 0.0

    @property
    def tolerance(self) -> float:
        return max(SAME_OPTIMUM, 3 * self.noise)

    def run(self, x: np.ndarray, linear: Linearisation) -> tuple[Survey, dict[Key, Side]]:
        self._tighten_solver(linear)
        best, restarts = self._descend([x, *self.extra]), 0
        while True:
            if best.objective < self.fitted_objective - 1e-3 * self.tolerance - self.noise:
                linear = Linearisation.of(self.fitted, best.x)
            else:  # Along a flat direction, it may have drifted for no gain.
                best = best._replace(x=x)
            survey = self._survey(best, linear, restarts < _MOST_RESTARTS)
            try:
                return survey, survey.run(self.extra)
            except BetterOptimum as found:
                best, restarts = self._descend([found.point.x]), restarts + 1

    def warnings(self) -> Iterator[str]:
        if self.noise > self.threshold:
            yield (
                "The noise in these data is about as small as the error of computing the model, so "
                "the intervals are rough."
            )

    def _tighten_solver(self, linear: Linearisation) -> None:
        """With very precise data, the solver's error would show in the objective."""
        found, packed = linear.evaluation, self.holder.problem.packed
        pull = np.abs(found.standardised * found.signal_factors[..., 0, 0] * found.signals[..., 0])
        integrates = issubclass(packed.layout.kind, ODE)
        rtol = float(packed.settings.rtol) if integrates else 1e-15
        self.noise = rtol * float(pull.sum())
        if integrates and self.noise > _SOLVER_NOISE:
            tighter = min(rtol, max(rtol * _SOLVER_NOISE / self.noise, 1e-12))
            self.holder.problem = self.holder.problem.with_packed(
                with_settings(packed, rtol=np.asarray(tighter))
            )

    def _descend(self, starts: Sequence[np.ndarray]) -> _Known:
        ends = self.holder.fit([(FREE, Request(0.0, [x])) for x in starts], 0.0)
        found = [_Known(end.rise, end.x) for end in ends]
        self.known += found
        best = min(found, key=lambda end: end.objective)
        if math.isinf(best.objective):
            raise FitError("The model could not be fitted again from its estimates.")
        return best if best.objective < found[0].objective - self.tolerance else found[0]

    def _survey(self, best: _Known, linear: Linearisation, may_restart: bool) -> Survey:
        box, derived = self.fitted.packed.box, self.holder.derived
        values = box.to_natural(best.x)
        found = derived.on_host(values) if derived.names else np.zeros(0)
        for name in np.array(derived.names)[~np.isfinite(found)]:
            raise InputError(f"The derived quantity {str(name)!r} is not finite at the estimates.")
        slopes = derived.differences(values) if derived.names else np.zeros((0, values.size))
        axes = choose_axes(box, best.x, linear.spread, found, slopes)
        return Survey(
            self.holder,
            {quantity: axes[quantity] for quantity in self.chosen},
            best.x,
            best.objective,
            self.threshold,
            self.tolerance if may_restart else math.inf,
            [Point(0.0, known.objective - best.objective, known.x) for known in self.known],
            lambda ended: self.shown.add(max(ended - self.shown.computed, 0)),
        )


def _good_starts(fit: Fit, fitted: Objective, threshold: float) -> list[_Known]:
    """Where the fit's own starts ended within the threshold, the best first."""
    table = fit._starts
    objective = table.get("objective", table["nll"])
    rows = np.argsort(objective)[: np.sum(objective < np.nanmin(objective) + threshold)]
    rows = rows[:: math.ceil(rows.size / _MOST_KNOWN_STARTS)]
    columns = [table.get(f"{name} ", table.get(name)) for name in fitted.parameters]
    points = fitted.packed.box.to_search(np.transpose(np.array(columns))[rows])
    return [_Known(*known) for known in zip(objective[rows].tolist(), points)]


def _chosen(names: Sequence[str], wanted: Any) -> list[int]:
    if wanted is None:
        return list(range(len(names)))
    if isinstance(wanted, dict) or not isinstance(wanted, Iterable):
        raise InputError(
            f"parameters must be a name or a list of names; got {wanted!r}. Functions of the model "
            "go in `derived=`."
        )
    chosen = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        key = name if name in names else str(name).replace(" ", "")
        parts = tuple(key + mark for mark in "[.@")
        found = [index for index, own in enumerate(names) if own == key or own.startswith(parts)]
        if not found:
            raise unknown_name("estimated parameter", name, names)
        chosen += found
    return list(dict.fromkeys(chosen))


def _better_warning(gain: float, unsettled: bool) -> str:
    more = " Better ones kept turning up, so there may be more." if unsettled else ""
    return (
        f"A better optimum than the fit's was found, lower by {gain:.4g}. The estimates and "
        "intervals here are about that point. Fit again from it, with "
        f"`jx.fit(problem, starts=[profile.better_optimum])`.{more}"
    )
