"""The studies of Chung, Krueger and Pop at full size: `python -m benchmarks.chung_studies`.

The mouse data are `stein2013_population1.csv` in the folder JAXEST_REFERENCE_DATA.
"""

import argparse
from typing import NamedTuple

import numpy as np

import jaxest as jx
from jaxest.models import GeneralizedLotkaVolterra

from .harness import Unavailable, reference_data
from .problems import chung

BOUNDS = {"r": (-5, 5), "A": (-1, 1), "y0": (0.1, 10)}


class Outcome(NamedTuple):
    error: float
    polished_error: float
    """After a polish without the sparsity, which at the largest α biases the fit."""
    pattern: float
    starts_at_best: float


def simulation_problem(
    level: float, seed: int, sparse: bool = True
) -> tuple[jx.Problem, np.ndarray]:
    """The paper's weights W are one over sigma, and its α is a weight for each value."""
    measured = chung.noisy(chung.accurate_states(), level, seed)
    model = GeneralizedLotkaVolterra(np.zeros(4), np.zeros((4, 4)), np.ones(4))
    sigmas = measured.std(axis=0, ddof=1) / 10
    problem = jx.Problem(
        model,
        jx.Data(chung.TIMES, dict(zip(model.states, measured.T))),
        estimate=BOUNDS,
        noise={name: jx.Normal(sigma) for name, sigma in zip(model.states, sigmas)},
        penalties=[jx.Sparsity("A", weight=sparse * measured.size * chung.STUDIES[level][1])],
    )
    return problem, measured


def paper_method(level: float, *, polish: bool) -> jx.ContinuousShooting:
    weight = chung.STUDIES[level][0]
    return jx.ContinuousShooting(
        weight=weight, knots=chung.KNOTS, points=chung.POINTS, polish=polish
    )


def relative_error(fit: jx.Fit) -> float:
    return chung.relative_error(*fit.residuals[["predicted", "observed"]].to_numpy().T)


def study(level: float, seed: int, starts: int) -> Outcome:
    problem, _ = simulation_problem(level, seed)
    rough = jx.fit(problem, method=paper_method(level, polish=False), starts=starts, seed=seed)
    plain, _ = simulation_problem(level, seed, sparse=False)
    polished = jx.fit(plain, method=paper_method(level, polish=True), starts=[rough.estimates])
    right = np.mean(jx.interactions(rough, "A").pattern == (chung.INTERACTIONS != 0))
    return Outcome(
        relative_error(rough), relative_error(polished), right, rough.starts_at_best / starts
    )


def mouse_problem(sparsity: float) -> jx.Problem:
    """The seven taxa that all three mice have at all times, with an initial state for each mouse."""
    import pandas as pd

    table = pd.read_csv(reference_data("stein2013_population1.csv"))
    taxa = [name for name in table.columns[3:] if (table[name] > 0).all()]
    count = len(taxa)
    model = GeneralizedLotkaVolterra(
        np.zeros(count), np.zeros((count, count)), np.ones(count), tuple(taxa)
    )
    return jx.Problem(
        model,
        jx.Data(table["day"], table[taxa], experiment=table["mouse"], time_name="day"),
        estimate={"r": (-10, 10), "A": (-200, 200), "y0": jx.Param(1e-4, 10, per_experiment=True)},
        noise=jx.LogNormal(0.2),
        penalties=[jx.Sparsity("A", weight=sparsity)],
        t0=1,
    )


def mice(weights: list[float]) -> None:
    for weight in weights:
        problem = mouse_problem(weight)
        method = jx.ContinuousShooting(weight=100, knots=30, polish="single", max_iterations=200)
        fit = jx.fit(problem, method=method)
        folds = jx.cross_validate(problem, method=method, folds="leave-one-out")
        errors = np.abs(folds.held_out["predicted"] / folds.held_out["observed"] - 1).fillna(np.inf)
        print(
            f"mice, sparsity {weight:g}: e_r {relative_error(fit):.3f} ({fit.status}), "
            f"{jx.interactions(fit, 'A').pattern.sum()} interactions; held out: e_r "
            f"{folds.relative_error:.3f}, median {errors.median():.3f}, {folds.failures} folds failed",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--starts", type=int, default=10)
    parser.add_argument("--sparsities", type=float, nargs="*", default=[1])
    options = parser.parse_args()
    for level in chung.STUDIES if options.draws else ():
        draws = np.array([study(level, seed, options.starts) for seed in range(options.draws)])
        median = Outcome(*np.median(draws, axis=0))._replace(starts_at_best=draws[:, -1].mean())
        print(
            f"noise {level}:",
            ", ".join(f"{k} {v:.4g}" for k, v in median._asdict().items()),
            flush=True,
        )
    try:
        mice(options.sparsities)
    except Unavailable as reason:
        print(f"mice: {reason}")


if __name__ == "__main__":
    main()
