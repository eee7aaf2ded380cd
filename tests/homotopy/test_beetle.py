"""The flour beetle of Berman et al., and the real counts of Dennis et al."""

import functools
import itertools
import json

import numpy as np
import pandas as pd
import pytest

import jaxest as jx
from jaxest.models import LPA

BASE = {
    "b": 6.598,
    "c_el": 0.01209,
    "c_ea": 0.01155,
    "c_pa": 0.0047,
    "mu_l": 0.2055,
    "mu_a": 0.007629,
}
WIDE = {"b": (0.1, 100), "mu_l": (0, 1), "mu_a": (0, 1)} | dict.fromkeys(
    ("c_el", "c_ea", "c_pa"), (1e-5, 0.2)
)
COUNTS = np.array([(107, 73, 214), (33, 86, 240), (67, 27, 267), (36, 54, 273)])


def trajectory(steps, b, c_el, c_ea, c_pa, mu_l, mu_a):
    rows = [(250.0, 5.0, 100.0)]
    for _ in range(steps):
        larvae, pupae, adults = rows[-1]
        born = b * adults * np.exp(-c_el * larvae - c_ea * adults)
        rows.append(
            (born, larvae * (1 - mu_l), pupae * np.exp(-c_pa * adults) + adults * (1 - mu_a))
        )
    return np.array(rows)


def beetle_problem(counts, bounds, **options):
    data = jx.Data(np.arange(len(counts)), dict(zip("LPA", counts.T)))
    return jx.Problem(LPA(y0=options.pop("y0", counts[0])), data, estimate=bounds, **options)


@functools.cache
def draws(spread, count=100, **other_bounds):
    bounds = {name: (value * (1 - spread), value * (1 + spread)) for name, value in BASE.items()}
    truths = np.random.default_rng(0).uniform(*np.transpose(list(bounds.values())), (count, 6))
    return truths, [
        beetle_problem(trajectory(3, *truth), bounds | other_bounds) for truth in truths
    ]


def errors_of(results, truths):
    """The relative error of each parameter; 1, as in the paper, where its block has no root."""
    errors = pd.DataFrame(1.0, index=range(len(truths)), columns=list(BASE))
    for draw, (result, truth) in enumerate(zip(results, truths)):
        for block in result.blocks:
            columns = [list(BASE).index(name) for name in block.parameters]
            if len(block.admissible):
                errors.iloc[draw, columns] = abs(block.admissible / truth[None, columns] - 1).min(
                    axis=0
                )
    return errors


def test_all_eight_roots_of_the_worked_example(reference_data):
    path = reference_data.parent / "reference" / "reference.json"
    if not path.exists():
        pytest.skip("no reference values")
    reference = json.loads(path.read_text())["flour_beetle"]
    # Wide enough for every root, with the same middles, so that the series are the paper's.
    bounds = {"c_el": (0.004, 0.02), "c_ea": (0.0031, 0.02), "c_pa": (0.0014, 0.008)}
    bounds |= {"b": (0, 20), "mu_l": (0, 1), "mu_a": (-1, 1)}
    result = jx.solve_all(beetle_problem(COUNTS, bounds), degree=2)
    assert result.complete and len(result.solutions) == 8
    for larval, adult in itertools.product(reference["larval_block"], reference["adult_block"]):
        root = {name: value[0] for name, value in (larval | adult).items()}
        root["mu_l"] = reference["mu_l"]
        assert sum(s == pytest.approx(root, rel=1e-10) for s in result.solutions) == 1


def test_the_papers_bounds_keep_one_root_of_the_papers_equations():
    bounds = {"c_el": (0.01, 0.014), "c_ea": (0.0097, 0.0134), "c_pa": (0.0032, 0.0062)}
    result = jx.solve_all(
        beetle_problem(COUNTS, bounds | dict.fromkeys(("b", "mu_l", "mu_a"))), degree=2
    )
    equations = {block.equations for block in result.blocks}
    assert equations == {("L(1)", "L(2)", "L(3)"), ("P(1)",), ("A(1)", "A(2)")}
    assert sorted(len(block.roots) for block in result.blocks) == [1, 2, 4]
    (solution,) = result.solutions
    assert solution["mu_l"] == pytest.approx(21 / 107)
    assert solution["mu_a"] == pytest.approx(-0.002, abs=5e-4)
    assert not result.exact and result.verified == (False,)


# The median errors of b in the paper's Table 5, by degree.
@pytest.mark.parametrize(
    ("spread", "published"),
    [
        (0.05, {1: 1.51e-3, 2: 4.59e-5, 4: 2.31e-8, 6: 5.56e-12}),
        (0.2, {1: 2.6e-2, 3: 4.3e-4, 6: 2.43e-7, 9: 2.72e-11}),
        (0.5, {3: 9.29e-3, 5: 2.88e-4, 8: 6.41e-7, 10: 5.63e-9}),
    ],
)
def test_errors_without_polish_match_the_papers_tables(spread, published):
    truths, problems = draws(spread)
    adult = []
    for degree, expected in published.items():
        results = jx.solve_all(problems, degree=degree)
        medians = errors_of(results, truths).median()
        assert all(result.complete for result in results)
        # The paper's draws are not ours, so only the order of magnitude can be compared.
        assert expected / 10 < medians["b"] < expected * 10
        assert medians["mu_l"] < 1e-14
        adult.append(medians["mu_a"])
    assert adult == sorted(adult, reverse=True)
    assert adult[-1] < 1e-9  # Table 6 ends at 2.6e-10 for the widest range.


@pytest.mark.parametrize(
    ("degree", "c_pa", "mu_a"),
    [(3, 2.36e-3, 1.91e-2), (6, 9.11e-7, 2.1e-5), (10, 1.06e-11, 2.55e-10)],
)
def test_table_six_is_near_the_errors_of_series_about_zero(degree, c_pa, mu_a):
    """Its errors are far above those of series about the middle. These bounds centre them on 0."""
    truths, problems = draws(0.5, c_pa=(-0.0075, 0.0075))
    medians = errors_of(jx.solve_all(problems, degree=degree), truths).median()
    assert c_pa / 10 < medians["c_pa"] < c_pa * 10
    assert mu_a / 30 < medians["mu_a"] < mu_a * 10


@pytest.mark.parametrize("spread", [0.05, 0.1, 0.2, 0.25, 0.5])
def test_with_polish_no_draw_is_lost(spread):
    truths, problems = draws(spread)
    results = jx.solve_all(problems)
    assert all(r.complete and r.exact and r.verified == (True,) for r in results)
    errors = abs(np.array([list(r.solutions[0].values()) for r in results]) / truths - 1)
    assert np.median(errors, axis=0).max() < 1e-12 and errors.max() < 1e-8


@pytest.mark.parametrize("degree", [1, 2, 7])
def test_polish_loses_no_draw_at_any_degree(degree):
    truths, problems = draws(0.5, count=30)
    for result, truth in zip(jx.solve_all(problems, degree=degree, polish=True), truths):
        assert result.solutions == [pytest.approx(dict(zip(BASE, truth)), rel=1e-8)]


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
def test_tolerance_sets_the_error_without_polish(tolerance):
    problem = beetle_problem(trajectory(3, **BASE), WIDE)
    result = jx.solve_all(problem, tolerance=tolerance, polish=False)
    assert any(s == pytest.approx(BASE, rel=10 * tolerance) for s in result.solutions)


@pytest.mark.parametrize("missing", [[], [(1, 0)], [(2, 2), (3, 1)], [(0, 0), (0, 1), (0, 2)]])
def test_wide_bounds_missing_values_and_an_estimated_start(missing):
    counts = trajectory(8, **BASE)
    for cell in missing:
        counts[cell] = np.nan
    result = jx.solve_all(beetle_problem(counts, WIDE | {"y0": (1, 1000)}, y0=(1.0, 1.0, 1.0)))
    truth = BASE | {"y0[0]": 250, "y0[1]": 5, "y0[2]": 100}
    assert result.complete and result.exact
    assert sum(s == pytest.approx(truth, rel=1e-8) for s in result.solutions) == 1


def test_only_larvae_and_adults_counted():
    counts = trajectory(8, **BASE)
    counts[1:, 1] = np.nan
    result = jx.solve_all(beetle_problem(counts, WIDE))
    assert result.complete and result.solutions == [pytest.approx(BASE, rel=1e-8)]


def test_roots_of_noisy_data_start_a_fit():
    counts = trajectory(12, **BASE)
    counts[1:] *= np.random.default_rng(0).lognormal(0, 0.01, counts[1:].shape)
    problem = beetle_problem(counts, WIDE | {"mu_a": (-0.5, 1)}, noise=jx.LogNormal())
    result = jx.solve_all(problem)
    assert result.solutions and not result.exact
    assert "not exact fits" in str(result)
    assert jx.solve_all(problem, max_misfit=1e-8).solutions == []
    fit = jx.fit(problem, starts=result.solutions)
    assert fit.nll == pytest.approx(jx.fit(problem, starts=[BASE]).nll, abs=1e-5)
    assert fit.estimates["b"] == pytest.approx(BASE["b"], rel=0.05)


def test_one_step_fit_of_the_real_counts(reference_data):
    table = pd.read_csv(reference_data / "lpa_dennis2001.csv").query("week <= 80")
    data = jx.Data(table.week / 2, table[["L", "P", "A"]], experiment=table.replicate)
    # The three controls had nothing imposed, so c_pa and mu_a are estimated from them alone.
    imposed = {
        row.replicate: {"c_pa": row.c_pa_imposed, "mu_a": row.mu_a_imposed}
        for row in table.dropna(subset="c_pa_imposed").itertuples()
    }
    problem = jx.Problem(LPA(), data, estimate=WIDE, conditions=imposed)
    fit = jx.fit(problem, method=jx.OneStep(transform="sqrt"))
    expected = {"b": 10.465, "c_el": 0.017286, "c_ea": 0.013107, "mu_l": 0.2000}
    assert fit.success
    assert {name: fit.estimates[name] for name in expected} == pytest.approx(expected, rel=2e-4)
