"""Pink's simulation study: four models, three noise levels, one fit to each simulated data set.

Every fit starts from the true values, under lognormal noise and the paper's bounds. The two
parameters with a positive lower bound, r and K, are on a log scale.
"""

import warnings
from functools import cache, partial

import numpy as np

from .harness import ONE_THREAD, Comparison, Contender, Job, Target, Verdict, leanness, pooled
from .problems import gause
from .problems.gause import NAMES, TIMES, TRUTH

MODELS = (("holling", 1), ("holling", 2), ("ivlev", 1), ("ivlev", 2))
VARIATIONS = (0.2, 0.3, 0.4)
LOWER = np.array([0.1, 5, 0, 0, 0, 0])
UPPER = np.array([15, 1000, 30, 10, 1, 15])
LOGGED = LOWER > 0


@cache
def simulated(model: tuple[str, int], count: int) -> np.ndarray:
    """Data sets × times × 2. A smaller count gives the first of the same data sets."""
    sigma = np.sqrt(np.log1p(np.resize(VARIATIONS, count) ** 2))[:, None, None]
    noise = np.random.default_rng(MODELS.index(model)).normal(size=(count, len(TIMES), 2))
    return gause.accurate_states(TRUTH[None], *model) * np.exp(sigma * noise - sigma**2 / 2)


def with_jaxest(count: int) -> Job:
    import jaxest as jx

    bounds = dict(zip(NAMES, zip(LOWER.tolist(), UPPER.tolist())))

    def study(model):
        sets = [
            jx.Data(TIMES, {"prey": counts[:, 0], "predator": counts[:, 1]})
            for counts in simulated(model, count // len(MODELS))
        ]
        start = gause.jaxest_model(*model)
        return jx.Problem(start, sets[0], estimate=bounds, noise=jx.LogNormal()), sets

    studies = [study(model) for model in MODELS]
    return Job(lambda: np.array([jx.fit_many(*s).estimates[list(NAMES)] for s in studies]), count)


def with_scipy(count: int) -> Job:
    from scipy.integrate import odeint
    from scipy.optimize import least_squares

    warnings.simplefilter("ignore")

    def to_scale(theta):
        return np.where(LOGGED, np.log(theta), theta)

    def from_scale(x):
        return np.where(LOGGED, np.exp(x), x)

    def fit(task):
        model, counts = task
        field, observed = gause.derived_field(*model), np.log(counts).ravel()
        latest = {}

        def residuals(x):  # Nearly every step is accepted, so one solve serves the Jacobian too.
            theta = from_scale(x)
            z = odeint(field, gause.DERIVED_Y0, TIMES, tuple(theta.tolist()), rtol=1e-8, atol=1e-8)
            z = z.reshape(-1, 7)
            latest["jacobian"] = z[:, 1:] / z[:, :1] * np.where(LOGGED, theta, 1)
            return np.log(z[:, 0]) - observed

        bounds = to_scale(LOWER), to_scale(UPPER)
        found = least_squares(
            residuals, to_scale(TRUTH), lambda x: latest["jacobian"], bounds, x_scale="jac"
        )
        return from_scale(found.x)

    tasks = [(model, one) for model in MODELS for one in simulated(model, count // len(MODELS))]
    fit_all = pooled(fit)
    return Job(lambda: np.reshape(fit_all(tasks), (len(MODELS), -1, len(NAMES))), count)


def rss(estimates: np.ndarray) -> np.ndarray:
    """Each fit's sum of squared log residuals, recomputed here. Infinite for a failed fit."""
    failed = ~np.isfinite(estimates).all(axis=-1, keepdims=True)
    sums = []
    for model, thetas in zip(MODELS, np.where(failed, TRUTH, estimates)):
        states = gause.accurate_states(thetas, *model, tolerance=1e-10)
        sums.append((np.log(states / simulated(model, len(thetas))) ** 2).sum(axis=(1, 2)))
    return np.where(failed[..., 0], np.inf, sums)


def check(name: str, answers) -> Verdict:
    """A fit counts if it beats the true values, and is as good as any rival's fit of that set."""
    own = rss(answers[name])
    good = own < rss(np.broadcast_to(TRUTH, answers[name].shape))
    for rival in answers.keys() - {name}:
        shared = min(own.shape[1], answers[rival].shape[1])
        good[:, :shared] &= own[:, :shared] <= rss(answers[rival][:, :shared]) * (1 + 1e-4)
    note = f"{good.sum():,} as good as the best known fit"
    return Verdict(bool(good.mean() >= 0.95), note, int(good.sum()))


def comparisons(quick: bool) -> list[Comparison]:
    few, many = (24, 240) if quick else (240, 10_000)
    large = f"jaxest, {many:,}"
    contenders = [
        Contender("jaxest", partial(with_jaxest, few), repeats=21),
        Contender(large, partial(with_jaxest, many), repeats=1),
        Contender("SciPy", partial(with_scipy, few), env=ONE_THREAD, repeats=2, ready=True),
    ]
    targets = [
        Target(f"SciPy, {few} fits", 50, ["SciPy"]),
        Target(f"SciPy, {many:,} fits", 100, ["SciPy"], subject=large),
        Target(f"linear time: rate at {many:,} over rate at {few}", 0.8, ["jaxest"], large),
        Target(
            f"flat memory: peak at {few} over peak at {many:,}", 0.8, ["jaxest"], large, leanness
        ),
    ]
    return [Comparison("w3", "Pink's simulation study", "Fits", contenders, check, targets)]
