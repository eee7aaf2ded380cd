"""Continuous shooting on the second simulation study of Chung, Krueger and Pop, and on larger ones.

Every contender minimises the paper's objective at its λ and α, without a polish, from starts in
r ∈ [-5, 5] and A ∈ [-1, 1]. The peers take the first few of the same starts.
"""

from functools import cache, partial

import numpy as np

from .harness import ONE_THREAD, Comparison, Contender, Job, Target, Verdict, leanness, pooled
from .peers.splines import Study, casadi_ipopt, dense_gauss_newton
from .problems import chung

NOISE = 0.1
PEERS = {"NumPy": dense_gauss_newton, "CasADi": casadi_ipopt}


@cache
def study(knots: int = 1, experiments: int = 1, communities: int = 1) -> Study:
    """Multiples of the paper's sizes. Further communities and experiments start from other states."""
    times = chung.TIMES if communities == 1 else np.linspace(0, 10, 60)
    factors = np.random.default_rng(0).uniform(0.6, 1.4, (experiments, communities, 4))
    factors[0, 0] = 1
    states = [
        np.hstack([chung.accurate_states(y0=chung.Y0 * own, times=times) for own in experiment])
        for experiment in factors
    ]
    data = chung.noisy(np.array(states), NOISE, seed=0)
    equation_weight, sparsity = chung.STUDIES[NOISE]
    return Study(times, data, chung.KNOTS * knots, chung.POINTS * knots, equation_weight, sparsity)


def starts(species: int, count: int) -> np.ndarray:
    """The first of a Latin hypercube of 1,000."""
    rng, reach = np.random.default_rng(1), np.repeat([5.0, 1.0], [species, species**2])
    cells = rng.permuted(np.tile(np.arange(1000), (reach.size, 1)), axis=1).T
    return (reach * (2 * (cells + rng.random(cells.shape)) / 1000 - 1))[:count]


def with_jaxest(sizes: dict, count: int, units: int = 1, *, executor=None) -> Job:
    import jaxest as jx

    own = study(**sizes)
    experiments, times, n = own.data.shape
    model = jx.models.GeneralizedLotkaVolterra(np.zeros(n), np.zeros((n, n)), np.ones(n))
    columns = dict(zip(model.states, own.data.reshape(-1, n).T))
    labels = np.repeat(np.arange(experiments), times)
    problem = jx.Problem(
        model,
        jx.Data(np.tile(own.times, experiments), columns, experiment=labels),
        estimate={"r": None, "A": None, "y0": jx.Param(per_experiment=True)},
        noise={name: jx.Normal(sigma) for name, sigma in zip(model.states, own.sigmas)},
        penalties=[jx.Sparsity("A", weight=own.weights[1], threshold=own.threshold)],
    )
    method = jx.ContinuousShooting(
        weight=own.equation_weight, knots=own.knots, points=own.points, polish=False
    )
    points = [{"r": start[:n], "A": start[n:].reshape(n, n)} for start in starts(n, count)]
    constant = experiments * times * np.sum(np.log(own.sigmas * np.sqrt(2 * np.pi)))

    def run() -> np.ndarray:
        table = jx.fit(
            problem, method=method, starts=points, executor=executor, progress=False
        ).starts
        estimates = table[list(problem.parameters[: n + n * n])]
        return np.column_stack([table["objective"] - constant, estimates])

    return Job(run, count * units)


def with_peer(name: str, sizes: dict, count: int) -> Job:
    own = study(**sizes)
    solve_all, points = pooled(PEERS[name](own)), starts(own.data.shape[2], count)
    return Job(lambda: np.array(solve_all(points)), count)


def best_of(answer: np.ndarray) -> np.ndarray:
    return answer[np.nanargmin(answer[:, 0])]


def check(name: str, answers) -> Verdict:
    """Right if its best objective and estimates are those of the best contender."""
    own, best = answers[name], best_of(np.vstack(list(answers.values())))
    reached = int(np.sum(own[:, 0] < best[0] + 1e-4 * abs(best[0])))
    right = reached > 0 and np.allclose(best_of(own)[1:], best[1:], atol=5e-3)
    return Verdict(bool(right), f"{reached} of {len(own)} reach {best[0]:.6g}", reached)


def check_alone(name: str, answers) -> Verdict:
    own = answers[name][:, 0]
    reached = int(np.sum(own < np.nanmin(own) + 1e-3))
    return Verdict(reached >= 0.9 * own.size, f"{reached} of {own.size} reach the best value")


def against_peers(name: str, title: str, sizes: dict, ours: int, theirs: int) -> Comparison:
    repeats = 1 if sizes else 3
    contenders = [Contender("jaxest", partial(with_jaxest, sizes, ours), repeats=repeats)]
    for peer in PEERS:
        job, requires = partial(with_peer, peer, sizes, theirs), ["casadi"] * (peer == "CasADi")
        contenders.append(Contender(peer, job, requires, ONE_THREAD, repeats=0 if sizes else 3))
    targets = [Target("the better of NumPy and CasADi", 10, list(PEERS))]
    return Comparison(name, title, "Starts", contenders, check, targets)


def scaling(count: int, factors: tuple[int, ...]) -> Comparison:
    """A unit is a start times the problem's size, so that linear time means an equal rate."""
    contenders, targets = [Contender("jaxest", partial(with_jaxest, {}, count))], []
    for what in ("knots", "experiments"):
        for factor in factors:
            name = f"jaxest, {factor}× the {what}"
            job = partial(with_jaxest, {what: factor}, count, factor)
            contenders.append(Contender(name, job, repeats=1))
            targets += [
                Target(f"linear time in {what}: rate at {factor}×", 0.8, ["jaxest"], name),
                Target(
                    f"linear memory in {what}: peak at 1× over {factor}×",
                    1 / factor,
                    ["jaxest"],
                    name,
                    leanness,
                ),
            ]
    title = "Continuous shooting as the problem grows"
    return Comparison("w4-scaling", title, "Starts × size", contenders, check_alone, targets)


def comparisons(quick: bool) -> list[Comparison]:
    base = against_peers("w4-species-4", "Four species", {}, *((20, 4) if quick else (1000, 40)))
    if quick:
        return [base]
    return [
        base,
        against_peers("w4-knots", "Ten times the knots", {"knots": 10}, 100, 2),
        against_peers("w4-experiments", "Ten experiments", {"experiments": 10}, 100, 2),
        against_peers("w4-species-20", "Twenty species", {"communities": 5}, 4, 2),
        scaling(100, (10, 40)),
    ]
