"""Subset selection, against a plain search over all subsets."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxest as jx
from jaxest._analysis.subsets import search
from jaxest._simulate.results import Sensitivities

pytestmark = pytest.mark.usefixtures("quick_compilation")


def made_up(count, seed=0, rows=40):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rows, 1, count)) + rng.normal(size=(rows, 1, 1))
    names, sizes = tuple(f"p{i}" for i in range(count)), rng.uniform(0.5, 2, count)
    return Sensitivities(
        np.arange(1.0 * rows), values, np.ones((rows, 1)), sizes, 1e-10, 0, names, ("y",)
    )


def by_hand(sens, size, always=(), sigma=1.0):
    matrix, rows = sens.values[:, 0] / np.reshape(sigma, (-1, 1)), []
    for subset in map(list, itertools.combinations(range(len(sens.parameters)), size)):
        if set(always) <= set(subset):
            own = matrix[:, subset]
            score = np.linalg.norm(
                np.sqrt(np.diag(np.linalg.inv(own.T @ own))) / sens.parameter_values[subset]
            )
            rows.append((score, np.linalg.cond(own), tuple(f"p{i}" for i in subset)))
    return sorted(rows)


@given(
    st.integers(0, 99),
    st.sets(st.integers(0, 7), max_size=2),
    st.sets(st.integers(2, 8), min_size=1),
    st.sampled_from([2, None]),
)
def test_the_search_is_exhaustive(seed, always, sizes, keep):
    sens, sigma = made_up(8, seed), np.linspace(0.5, 2, 40)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_NUMBERS_IN_A_BLOCK", 300)
        table = jx.select_subsets(
            sens, sigma=sigma, always=[f"p{i}" for i in always], sizes=sizes, keep=keep
        )
    assert table["score"].is_monotonic_increasing and set(table["size"]) == sizes
    for size in sizes:
        scores, conditions, names = zip(*by_hand(sens, size, always, sigma)[:keep])
        own = table[table["size"] == size]
        assert tuple(own["parameters"]) == names
        np.testing.assert_allclose(
            own[["score", "condition_number"]], np.c_[scores, conditions], rtol=1e-9
        )


def test_dependent_subsets_come_last(presented):
    sens = made_up(4)
    sens.values[..., 3] = 1e6 * sens.values[..., 0]
    table = jx.select_subsets(sens, sigma=1.0)
    assert isinstance(table, pd.DataFrame) and len(table) == 15
    assert list(table.columns) == ["parameters", "size", "rank", "condition_number", "score"]
    last = table.iloc[-4:]
    assert all({"p0", "p3"} <= set(names) for names in last["parameters"])
    assert (last["rank"] == last["size"] - 1).all() and np.isinf(last["score"]).all()
    assert "4 lack full rank" in presented(table)
    presented(table, size=2)


def test_a_million_subsets_fit_in_little_memory():
    sens = made_up(20)
    tracemalloc.start()
    table = jx.select_subsets(sens, sigma=1.0, keep=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert (table.attrs["search"], table.attrs["count"]) == ("exhaustive", 2**20 - 1)
    for size in (3, 18):
        assert list(table[table["size"] == size]["parameters"]) == [
            r[2] for r in by_hand(sens, size)[:3]
        ]


def test_a_greedy_search_says_so(presented):
    sens = made_up(12)
    table = jx.select_subsets(sens, sigma=1.0, always="p7", sizes=[3, 7], max_subsets=100)
    assert table.attrs["search"] == "greedy" and "may have missed the best" in presented(table)
    for size in (3, 7):
        assert table[table["size"] == size]["parameters"].iloc[0] == by_hand(sens, size, [7])[0][2]


def test_a_greedy_search_says_when_it_cannot_list_as_many_as_asked():
    table = jx.select_subsets(made_up(12), sigma=1.0, sizes=6, keep=600, max_subsets=100)
    assert len(table) == 500 and "at most 500" in table.attrs["warnings"][0]


@pytest.mark.parametrize(
    "options",
    [
        {"always": ["p9"]},
        {"sizes": [5]},
        {"sizes": []},
        {"always": ["p0", "p1"], "sizes": 1},
        {"keep": 0},
    ],
)
def test_bad_input_is_refused(options):
    with pytest.raises(jx.InputError):
        jx.select_subsets(made_up(4), sigma=1.0, **options)


def test_the_seirs_reference(reference):
    expected, times = reference["seirs"], np.arange(1, 261) / 52
    sens = jx.sensitivities(jx.models.SEIRS(), times)
    singular = jx.fisher(sens, sigma=1.0).singular_values
    np.testing.assert_allclose(
        singular, expected["singular_values_of_relative_sensitivities"], rtol=1e-5
    )
    table = jx.select_subsets(sens, sigma=500**0.5, always=["beta0", "a1", "b1"], sizes=range(4, 9))
    for size, rows in expected["three_best_subsets_by_size"].items():
        own = table[table["size"] == int(size)].head(3)
        assert [list(names) for names in own["parameters"]] == [row["parameters"] for row in rows]
        for column in ("score", "condition_number"):
            np.testing.assert_allclose(own[column], [row[column] for row in rows], rtol=1e-5)
    data, best = jx.Data(times, {"incidence": sens.predictions[:, 0]}), table["parameters"][0]
    assert jx.Problem(jx.models.SEIRS(), data, estimate=best, t0=0).parameters == best
