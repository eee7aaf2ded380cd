"""The verb `design`."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, get_args

import numpy as np

from ..._dynamics import calls
from ..._errors import InputError, listing, require_count, unknown_name
from ..._fit.result import Fit
from ..._inference.information import resolution
from ..._inference.spectrum import Spectrum
from ..._keywords import renamed
from ..._model.base import Model
from ..._problem.overrides import override
from ..._problem.problem import Problem
from ..information.fisher import Fisher, fisher_of
from ..information.rows import Weighted, unknown_sizes
from .criteria import Criterion
from .probe import Probe
from .result import Design
from .schedule import Schedule, make_schedule
from .search import Goal, Search
from .setup import Setting, parameter_draws, setting_of, target_gradients

_MOST_CHOICES = 30
Tried = dict[tuple[int, ...], tuple[np.ndarray, float]]
"""For each choice of outputs, its best times on the grid and their loss."""


@renamed(model="source", wrt="parameters")
def design(
    source: Model | Problem | Fit,
    *,
    n: int,
    window: tuple[float, float] | None = None,
    parameters: str | Iterable[str] | None = None,
    sigma: Any = None,
    criterion: Criterion = "D",
    target: Any = None,
    relative: bool = True,
    noise: Any = None,
    outputs: str | Iterable[str] | None = None,
    choose_outputs: int | None = None,
    spacing: float = 0.0,
    candidates: Any = None,
    existing: Any = None,
    experiment: str | None = None,
    robust: Any = None,
    draws: int = 16,
    t0: float | None = None,
    seed: int = 0,
) -> Design:
    """Choose `n` times at which to measure, so that the parameters are best determined.

    Args:
        source: A model; or a `Problem` or `Fit`, to add measurements to its data.
        n: How many times to choose. Without `spacing`, some may be replicates.
        window: The first and last time allowed.
        parameters: The parameters to be estimated. By default all, or all that the problem estimates.
        sigma, noise, outputs: As for `fisher`, with one noise level for each output.
        criterion: What to make small. "D": the volume of the confidence region. "A": the sum of the
            variances. "E": the largest variance in any direction. "c": the variance of `target`.
        target: A parameter's name, a function of the model, or a weight for each parameter.
        relative: Whether "A" and "E" count each error relative to its parameter's value.
        choose_outputs: Measure only this many of the outputs, and choose which.
        spacing: The least distance between two times, existing ones included.
        candidates: The only times allowed. They make `window` optional.
        existing: Times that are measured anyway. For a problem or a fit these are its data, unless
            this is `()`.
        experiment: The label of the experiment to add to. By default, the first.
        robust: Ranges of parameters, such as `{"k": (0.5, 2)}`, or a list of dicts of values. The
            design is then the best on average over them, by the log of the criterion.
        draws: How many points stand for those ranges.
        t0: The time of a model's initial state, 0 by default.
        seed: Decides the draws and the search's starts.
    """
    _check_criterion(criterion, target)
    setting = setting_of(
        source, parameters=parameters, sigma=sigma, noise=noise, outputs=outputs, existing=existing,
        experiment=experiment, t0=t0,
    )  # fmt: skip
    rng = np.random.default_rng(require_count("seed", seed, 0))
    drawn = [{}] if robust is None else parameter_draws(robust, draws, seed, setting.problem)
    schedule = _schedule(setting, require_count("n", n), window, spacing, candidates)
    points = [setting.nominal | point for point in drawn]
    goal = _goal(setting, schedule, points, criterion, target, relative)
    outputs_chosen, tried = _choose(goal, setting, choose_outputs, rng)
    search, times = Search(goal, outputs_chosen), tried[outputs_chosen][0]
    times = search.polish(times) if schedule.continuous else times
    if robust is not None:
        goal = _goal(setting, schedule, [setting.nominal], criterion, target, relative)
    return _conclude(search, Search(goal, outputs_chosen), setting, times, tried)


def _check_criterion(criterion: str, target: Any) -> None:
    if criterion not in get_args(Criterion):
        raise unknown_name("criterion", criterion, get_args(Criterion))
    if (criterion == "c") != (target is not None):
        raise InputError(
            'criterion="c" and `target` go together. The target is a parameter\'s name, or a '
            "function "
            "of the model such as `lambda m: m.beta / m.gamma`."
        )


def _schedule(setting: Setting, count: int, window: Any, spacing: Any, candidates: Any) -> Schedule:
    problem, existing = setting.problem, setting.existing_times
    names = calls.output_names(problem.packed.layout)
    counts = {names[i] for i in setting.templates.output} & set(
        calls.increment_names(problem.model)
    )
    t0 = problem.experiments[setting.experiment].t0
    schedule = make_schedule(
        problem.model, t0, count, window, spacing, candidates, existing, bool(counts)
    )
    if counts and existing.size and existing[-1] > schedule.window[0]:
        raise InputError(
            f"{listing(counts)} is already counted up to time {existing[-1]:g}, and a count cannot "
            "be split afterwards. Start the window there or later, or plan afresh with "
            "`existing=()`."
        )
    return schedule


def _goal(
    setting: Setting,
    schedule: Schedule,
    points: Sequence[Mapping[str, Any]],
    criterion: Criterion,
    target: Any,
    relative: bool,
) -> Goal:
    problem, columns = setting.problem, setting.columns
    capacity = max(schedule.grid.size + 1, 3 * schedule.count)
    probe = Probe(problem, setting.experiment, setting.templates, columns, points, capacity)
    vectors = [override(problem, problem.packed, point).values for point in points]
    sizes = np.array([unknown_sizes(problem, vector)[columns] for vector in vectors])
    if target is None:
        targets = np.eye(len(columns)) / (sizes if relative else np.ones_like(sizes))[:, None, :]
    else:
        targets = target_gradients(target, setting, points)
    origin = schedule.grid[0]
    if probe.increments.any():
        origin = schedule.existing.max(initial=problem.experiments[setting.experiment].t0)
    readings = probe.read(np.append(origin, schedule.grid))
    return Goal(
        probe=probe,
        schedule=schedule,
        criterion=criterion,
        targets=targets,
        sizes=sizes,
        resolution=resolution(problem.packed),
        known=np.array([setting.known_root(point) for point in points]),
        grid=readings.at(np.arange(1, schedule.grid.size + 1)),
        origin=readings.at(np.zeros(1, dtype=int)),
    )


def _choose(
    goal: Goal, setting: Setting, count: int | None, rng: np.random.Generator
) -> tuple[tuple[int, ...], Tried]:
    """Try every choice of outputs. If they are many, first drop the least useful output in turn."""
    pool = tuple(range(len(goal.probe.outputs)))
    count = len(pool) if count is None else require_count("choose_outputs", count)
    if count > len(pool):
        raise InputError(
            f"choose_outputs is {count}, but the outputs are {listing(goal.probe.outputs)}."
        )
    _require_determined(Search(goal, pool), setting)

    def spread_loss(outputs: tuple[int, ...]) -> float:
        search = Search(goal, outputs)
        usable = search.determines_targets(search.everywhere).all()
        return float(search.loss(np.eye(len(setting.columns))[None, None])[0]) if usable else np.inf

    while math.comb(len(pool), count) > _MOST_CHOICES:
        pool = min(itertools.combinations(pool, len(pool) - 1), key=spread_loss)
    tried: Tried = {}
    for outputs in itertools.combinations(pool, count):
        usable = spread_loss(outputs) < np.inf
        tried[outputs] = Search(goal, outputs).exchange(rng) if usable else (np.zeros(0), np.inf)
    best = min(tried, key=lambda outputs: tried[outputs][1])
    if tried[best][1] == np.inf:
        raise InputError(
            f"No {count} of the outputs were found that determine {listing(setting.names)}. Choose "
            "more outputs, or name fewer parameters in `parameters`."
        )
    return best, tried


def _require_determined(search: Search, setting: Setting) -> None:
    determined = search.determines_targets(search.everywhere)
    if not determined.all():
        spectrum = Spectrum._make(part[np.argmin(determined)] for part in search.everywhere)
        groups = [[setting.names[index] for index in group] for group in spectrum.groups()]
        reasons = [
            listing(g) + (" cannot be told apart" if g[1:] else " has no effect") for g in groups
        ]
        raise InputError(
            f"No times in this window determine the parameters: {'; '.join(reasons)}. Name fewer "
            "in `parameters`, or measure other outputs."
        )


def _conclude(
    search: Search, nominal: Search, setting: Setting, times: np.ndarray, tried: Tried
) -> Design:
    goal, schedule = nominal.goal, nominal.goal.schedule
    found, even = search.root_at(times), search.root_at(schedule.even)
    if not search.determines_targets(search.spectrum(*found)).all():
        raise InputError(
            f"With n = {times.size}, no design was found that determines {listing(setting.names)}. "
            "Raise n, or name fewer parameters in `parameters`."
        )
    gains = search.losses(even[0]) - search.losses(found[0])
    gains[~search.determines_targets(search.spectrum(*even))] = np.inf
    names, chosen = goal.probe.outputs, list(search.outputs)
    fishers = [_fisher(nominal, setting, each) for each in (times, schedule.even)]
    errors = [math.sqrt(f._spectrum.propagate(goal.targets[0])[0, 0]) for f in fishers]
    return Design(
        times=times,
        outputs=tuple(names[index] for index in chosen),
        efficiency=float(np.exp(gains.mean())),
        efficiencies=np.exp(gains),
        criterion=goal.criterion,
        even_times=schedule.even,
        existing_times=schedule.existing,
        fisher=fishers[0],
        even_fisher=fishers[1],
        target_errors=(errors[0], errors[1]) if goal.criterion == "c" else None,
        alternatives={
            tuple(names[index] for index in outputs): math.exp(tried[search.outputs][1] - loss)
            for outputs, (_, loss) in sorted(tried.items(), key=lambda item: item[1][1])
        },
        warnings=(*setting.warnings, *_warnings(search, tried)),
        _curve_times=schedule.grid,
        _curve=goal.grid.signals[0, :, :, 0][:, chosen],
        _labels=tuple(
            f"cumulative {names[i]}" if goal.probe.increments[i] else names[i] for i in chosen
        ),
    )


def _fisher(search: Search, setting: Setting, times: np.ndarray) -> Fisher:
    goal, problem = search.goal, setting.problem
    matrix, floors = search.with_known(*search.root_at(times))
    values = override(problem, problem.packed, setting.nominal).values[setting.columns]
    outputs = tuple(goal.probe.outputs[index] for index in search.outputs)
    weighted = Weighted(matrix[0], floors[0], goal.resolution, setting.names, values, goal.sizes[0])
    return fisher_of(weighted, outputs, setting.noise, ())


def _warnings(search: Search, tried: Tried) -> Iterator[str]:
    if len(tried) < math.comb(len(search.goal.probe.outputs), len(search.outputs)):
        yield "There are many choices of outputs, so the least useful were dropped first."
    if not search.goal.schedule.allows(search.goal.schedule.even):
        yield "The evenly spaced times, with which this is compared, do not keep the spacing."
