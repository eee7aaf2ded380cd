"""The verb `design`."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import get_args

import numpy as np

from ..._arrays import Numbers, rows_of
from ..._batch import Batch, ExecutorLike
from ..._config import own_settings
from ..._dynamics import calls
from ..._errors import InputError, listing, require_count, unknown_name
from ..._fit.result import Fit
from ..._keywords import renamed
from ..._model.base import Model
from ..._problem.clock import Time, Times
from ..._problem.columns import NoiseModels
from ..._problem.data import clock_of
from ..._problem.known_noise import Sigma, describe_noise, noise_of
from ..._problem.problem import Problem
from ..information.fisher import fisher_of
from ..information.source import source_of
from ..information.weighted import WeightedSensitivities
from .criteria import Criterion
from .polish import polish
from .result import Design
from .search import DesignProblem, DesignSearch
from .setup import DesignSetup, Robust, Target, design_setup, parameter_draws
from .space import DesignSpace, design_space

_DRAWS = 16
"""Each draw of a robust design costs a solve over the whole grid."""
# Each choice of outputs costs a whole search of the grid.
_MOST_CHOICES = 30


@own_settings
@renamed(model="source", wrt="parameters")
def design(
    source: Model | Problem | Fit,
    *,
    n: int,
    window: tuple[Time, Time] | None = None,
    parameters: str | Iterable[str] | None = None,
    sigma: Sigma | None = None,
    criterion: Criterion = "D",
    target: Target | None = None,
    relative: bool = True,
    noise: NoiseModels | None = None,
    outputs: str | Sequence[str] | None = None,
    choose_outputs: int | None = None,
    spacing: Time = 0.0,
    candidates: Times | None = None,
    existing: Numbers | None = None,
    experiment: str | None = None,
    robust: "Robust | None" = None,
    draws: int = _DRAWS,
    t0: float | None = None,
    seed: int = 0,
    executor: "ExecutorLike | None" = None,
) -> Design:
    """Choose `n` times at which to measure, so that the parameters are best determined.

    The search exchanges times on a grid from several starts, and then refines the best design off
    the grid. It finds a good design, with no proof that it is the best.

    Args:
        source: A model; or a `Problem` or a `Fit`, to add measurements to its data.
        n: How many times to choose. Without `spacing`, some may be replicates.
        window: The first and the last time allowed. If the problem's data have a `time_unit`, this
            and `candidates` may hold dates, and `spacing` may be a duration.
        parameters: The parameters to be estimated. By default they are all the model's, or all
            that the problem estimates.
        sigma: The standard deviation of the noise, as for `fisher`, with one level for each output.
        criterion: What to make small. "D" is the volume of the confidence region, "A" the sum of
            the variances, "E" the largest variance in any direction, and "c" the variance of
            `target`.
        target: A parameter's name, a function of the model, or a weight for each parameter.
        relative: Whether "A" and "E" count each error relative to its parameter's value. The other
            criteria give the same design in any units.
        noise: Any noise model with its level, or a dict of them by output, in place of `sigma`.
        outputs: The outputs that are measured at each time. By default all are.
        choose_outputs: Measure only this many of the outputs, and choose which.
        spacing: The least distance between two times, existing ones included.
        candidates: The only times allowed. They make `window` optional.
        existing: Times that are measured anyway. For a problem or a fit these are its data, unless
            this is `()`.
        experiment: The label of the experiment to add to. By default it is the first.
        robust: Ranges of parameters, such as `{"k": (0.5, 2)}`, or points, as a list of dicts or a
            DataFrame. The design is then the best on average over them, by the log of the criterion.
        draws: How many points stand for the ranges of `robust`.
        t0: The time of a model's initial state, which is 0 by default.
        seed: The seed of the draws and of the search's starts.
        executor: Where the model is solved for the draws, as for `fit`.

    Returns:
        The times, the standard errors to expect from them, and the gain over even spacing.

    Example:
        >>> import jaxest as jx
        >>> import jax.numpy as jnp
        >>> class Decay(jx.Curve):
        ...     a: float = 30.0
        ...     k: float = 0.5
        ...     def observe(self, t):
        ...         return {"y": self.a * jnp.exp(-self.k * t)}
        >>> plan = jx.design(Decay(), n=4, window=(0, 10), sigma=0.5)
        >>> plan.times.round(2).tolist()
        [0.0, 0.0, 2.0, 2.0]
    """
    _check_criterion(criterion, target)
    given = source_of(source, experiment)
    setup = design_setup(given, parameters, sigma, noise, outputs, existing, t0)
    rng = np.random.default_rng(require_count("seed", seed, 0))
    points = [{}] if robust is None else parameter_draws(robust, draws, seed, setup.objective)
    space = _space(setup, require_count("n", n), window, spacing, candidates)
    batch = Batch.minor(executor)
    problem = DesignProblem(setup, space, points, criterion, target, relative, batch)

    search, times, alternatives = _best_outputs(problem, choose_outputs, rng)
    if space.continuous:
        times = polish(search, times)
    losses = search.losses(times)
    if np.isinf(losses).any():
        raise InputError(
            f"With n = {n}, no design was found that determines {listing(setup.parameters)}. "
            "Raise n, or name fewer in `parameters`."
        )
    gains = search.losses(space.even) - losses

    warnings = list(setup.warnings)
    if draws != _DRAWS and not isinstance(robust, Mapping):
        warnings.append("`draws` has no effect, since `robust` gives no ranges to draw from.")
    if len(alternatives) < math.comb(len(setup.outputs), len(search.outputs)):
        warnings.append(
            "There are many choices of outputs, so the least useful were dropped first."
        )
    if not space.allows(space.even):
        warnings.append(
            "The evenly spaced times, with which this is compared, do not keep the spacing."
        )
    if robust is not None:  # The errors that are reported are those at the nominal values.
        problem = DesignProblem(setup, space, [{}], criterion, target, relative, batch)
        search = DesignSearch(problem, search.outputs)
    best, even = _weighted(search, times), _weighted(search, space.even)
    errors = [each.svd().standard_errors(problem.targets[0])[0] for each in (best, even)]
    chosen = list(search.outputs)
    return Design(
        times=times,
        outputs=best.outputs,
        efficiency=float(np.exp(gains.mean())),
        efficiencies=np.exp(gains),
        criterion=criterion,
        even_times=space.even,
        existing_times=space.existing,
        fisher=fisher_of(best),
        even_fisher=fisher_of(even),
        target_errors=(float(errors[0]), float(errors[1])) if criterion == "c" else None,
        alternatives=alternatives,
        warnings=tuple(warnings),
        plotted_times=space.grid,
        plotted_outputs=problem.on_grid.signals[0, :-1, :, 0][:, chosen],
        plotted_labels=tuple(
            f"cumulative {name}" if counted else name
            for name, counted in zip(best.outputs, problem.predictor.increments[chosen])
        ),
    )


def _check_criterion(criterion: str, target: Target | None) -> None:
    if criterion not in get_args(Criterion):
        raise unknown_name("criterion", criterion, get_args(Criterion))
    if (criterion == "c") != (target is not None):
        raise InputError(
            'criterion="c" and `target` go together. The target is a parameter\'s name, or a '
            "function of the model such as `lambda m: m.beta / m.gamma`."
        )


def _space(
    setup: DesignSetup,
    count: int,
    window: Times | None,
    spacing: Time,
    candidates: Times | None,
) -> DesignSpace:
    objective, existing, t0 = setup.objective, setup.existing_times, setup.source.experiment.t0
    increments = [name for name in setup.outputs if name in calls.increment_names(objective.model)]
    clock = clock_of(objective.data)
    ends, gap, allowed = (clock.without_dates(t) for t in (window, spacing, candidates))
    space = design_space(
        objective.dynamics, t0, count, ends, gap, allowed, existing, bool(increments)
    )
    if increments and existing.size and existing[-1] > space.window[0]:
        raise InputError(
            f"{listing(increments)} is already counted up to time {existing[-1]:g}, and a count "
            "cannot be split afterwards. Start the window there or later, or plan afresh with "
            "`existing=()`."
        )
    return space


def _best_outputs(
    problem: DesignProblem, count: int | None, rng: np.random.Generator
) -> tuple[DesignSearch, np.ndarray, dict[tuple[str, ...], float]]:
    """The search of the best choice of outputs, its times, and the efficiency of each choice.

    If the choices are too many to try, the least useful outputs are first dropped one by one.
    """
    names = problem.setup.outputs
    pool = tuple(range(len(names)))
    count = len(pool) if count is None else require_count("choose_outputs", count)
    if count > len(pool):
        raise InputError(f"choose_outputs is {count}, but the outputs are {listing(names)}.")
    _require_determined(DesignSearch(problem, pool))
    while math.comb(len(pool), count) > _MOST_CHOICES:
        smaller = itertools.combinations(pool, len(pool) - 1)
        pool = min(smaller, key=lambda outputs: DesignSearch(problem, outputs).uniform_loss())
    times, losses = {}, dict.fromkeys(itertools.combinations(pool, count), np.inf)
    for outputs in losses:
        search = DesignSearch(problem, outputs)
        if search.uniform_loss() < np.inf:
            times[outputs], losses[outputs] = search.exchange(rng)
    if not times:
        raise InputError(
            f"No {count} of the outputs were found that determine "
            f"{listing(problem.setup.parameters)}. Choose more outputs, or name fewer in `parameters`."
        )
    ranked = sorted(losses, key=lambda outputs: losses[outputs])
    efficiencies = {
        tuple(names[index] for index in outputs): math.exp(losses[ranked[0]] - losses[outputs])
        for outputs in ranked
    }
    return DesignSearch(problem, ranked[0]), times[ranked[0]], efficiencies


def _require_determined(search: DesignSearch) -> None:
    determined, reasons = search.determines_targets(search.uniform), []
    if determined.all():
        return
    for group in rows_of(search.uniform, int(np.argmin(determined))).groups():
        names = listing(search.problem.setup.parameters[index] for index in group)
        reasons.append(f"{names} {'cannot be told apart' if group[1:] else 'has no effect'}")
    raise InputError(
        f"No times in this window determine the parameters: {'; '.join(reasons)}. Name fewer "
        "in `parameters`, or measure other outputs."
    )


def _weighted(search: DesignSearch, times: np.ndarray) -> WeightedSensitivities:
    """Of a design together with the existing measurements, for a search with a single draw."""
    problem, setup = search.problem, search.problem.setup
    root, floors = search.with_existing(*search.rows_at(times))
    return WeightedSensitivities(
        root=root[0],
        floors=floors[0],
        resolution=problem.resolution,
        parameters=setup.parameters,
        values=setup.source.values[setup.columns],
        sizes=problem.sizes[0],
        outputs=tuple(setup.outputs[index] for index in search.outputs),
        noise=describe_noise(noise_of(setup.templates, setup.objective.output_names)),
    )
