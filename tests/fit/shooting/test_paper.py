"""The simulation studies of Chung, Krueger and Pop, with their settings."""

import numpy as np
import pytest

import jaxest as jx
from benchmarks.chung_studies import Outcome, paper_method, simulation_problem, study
from benchmarks.peers.splines import Study, dense_gauss_newton
from benchmarks.problems import chung


def test_the_objective_and_its_optimum_are_the_papers():
    weight, alpha = chung.STUDIES[0.1]
    problem, measured = simulation_problem(0.1, seed=0)
    fit = jx.fit(problem, method=paper_method(0.1, polish=False), starts=20)
    own = Study(chung.TIMES, measured[None], chung.KNOTS, chung.POINTS, weight, alpha)
    dense = dense_gauss_newton(own)(np.zeros(20))
    constant = 20 * np.sum(np.log(own.sigmas * np.sqrt(2 * np.pi)))
    assert fit.starts["objective"].min() - constant == pytest.approx(dense[0], abs=1e-4)
    assert list(fit.estimates.values())[:20] == pytest.approx(dense[1:], abs=1e-3)
    # One of these starts converges to another local optimum, which is worse by 472.
    assert fit.starts_at_best >= 19
    assert (fit.details.knots, fit.details.points) == (50, 100)
    assert fit.details.weight == pytest.approx(weight)


@pytest.mark.parametrize(
    ("level", "before", "after", "pattern"),
    [(0.0, 0.0331, 1e-4, 1), (0.1, 0.0926, 0.02, 0.75), (0.25, 0.1511, 0.05, 0.75)],
)
def test_medians_over_twenty_draws(level, before, after, pattern):
    """`before` is the paper's error. Its zero patterns, 100%, 87.5% and 62.5% right, are each of one
    draw of the noise; an independent NumPy version has medians of 75% and 81% for the noisy levels.

    `after` is for a polish without the sparsity. With it, the penalty's bias raises the median error
    at the highest noise from 0.047 to 0.060.
    """
    seeds = range(20 if level else 1)
    median = Outcome(*np.median([study(level, seed, starts=2) for seed in seeds], axis=0))
    assert median.error <= before and median.polished_error < after
    assert median.pattern >= pattern
    assert np.median([pattern_after_sparse_polish(level, seed) for seed in seeds]) >= pattern


def pattern_after_sparse_polish(level, seed):
    problem, _ = simulation_problem(level, seed)
    fit = jx.fit(problem, method=paper_method(level, polish=True), starts=2, seed=seed)
    return np.mean(jx.interactions(fit, "A").pattern == (chung.INTERACTIONS != 0))
