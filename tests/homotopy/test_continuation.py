"""The polynomial solver alone, on systems whose roots are known."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxest._batch import Batch
from jaxest._homotopy import continuation
from jaxest._homotopy.continuation import PathStatus, TooManyPaths
from jaxest._homotopy.polynomials import Polynomial

seeds = st.integers(0, 2**32 - 1)


def polynomial(terms):
    coefficients = np.array(list(terms.values()), float).reshape(len(terms), -1)
    return Polynomial(np.array(list(terms)), coefficients)


def with_roots(roots):
    return {(power,): c for power, c in enumerate(np.poly(roots)[::-1].real)}


def solve(*system, most_paths=1000):
    system = [p if isinstance(p, Polynomial) else polynomial(p) for p in system]
    with np.errstate(all="ignore"):
        return continuation.find_roots(system, most_paths, Batch(progress=False))


def statuses(paths):
    return {kind: count for kind in PathStatus if (count := np.sum(paths.status == kind))}


def assert_same_points(found, expected, tolerance):
    distances = abs(np.asarray(found)[:, None] - np.asarray(expected)[None]).max(axis=2)
    assert len(found) == len(expected)
    assert distances.min(axis=0).max() < tolerance
    assert distances.min(axis=1).max() < tolerance


@given(seeds, st.integers(1, 4), st.integers(1, 4))
def test_finds_a_planted_grid_of_roots(seed, first_degree, second_degree):
    """Products of lines, in coordinates and equations that are then mixed."""
    random = np.random.default_rng(seed)
    turn = np.linalg.qr(random.normal(size=(2, 2)))[0]
    levels = [np.arange(d) - 1.5 + random.uniform(0, 0.6, d) for d in (first_degree, second_degree)]
    products = []
    for (a, b), offsets in zip(turn, levels):
        product = polynomial({(0, 0): 1})
        for offset in offsets:
            product *= polynomial({(1, 0): a, (0, 1): b, (0, 0): -offset})
        products.append(product)
    low, high = sorted(products, key=lambda p: p.degree)
    paths = solve(low, high + low * polynomial({(0, 0): random.normal()}))
    assert statuses(paths) == {PathStatus.REGULAR: first_degree * second_degree}
    assert_same_points(paths.x, np.array(list(itertools.product(*levels))) @ turn, 1e-9)


@given(seeds, st.integers(2, 3), st.floats(-6, 6))
def test_finds_a_root_planted_in_a_sparse_system_in_any_units(seed, count, decades):
    random = np.random.default_rng(seed)
    units = 10.0 ** (decades * random.uniform(-1, 1, count))
    root = random.uniform(0.3, 2, count) * random.choice([-1, 1], count)
    system = []
    for index in range(count):
        exponents = random.integers(0, 3, (4, count))
        exponents[:, index] += 1
        terms = {tuple(row): random.normal() for row in exponents}
        terms[(0,) * count] = -sum(c * np.prod(root**row) for row, c in terms.items())
        system.append({row: c / np.prod(units**row) for row, c in terms.items()})
    paths = solve(*system)
    assert PathStatus.FAILED not in statuses(paths)
    assert np.min(abs(paths.x[paths.at_root] / units - root).max(axis=1)) < 1e-8


def test_lanes_with_the_same_shape_each_get_all_their_roots():
    coefficients = np.random.default_rng(0).normal(size=(8, 200))
    paths = solve(Polynomial(np.arange(8)[:, None], coefficients))
    assert statuses(paths) == {PathStatus.REGULAR: 7 * 200}
    for lane, column in enumerate(coefficients.T):
        assert_same_points(paths.x[paths.lane == lane], np.roots(column[::-1])[:, None], 1e-8)


def test_the_random_start_system_is_solved_once_for_a_shape(monkeypatch):
    solve(with_roots([1, 2, 3, 4, 5]))
    monkeypatch.setattr(continuation, "_random_system", lambda *_: pytest.fail("solved again"))
    solve(with_roots([-1, 7, 0.3, 2, 9]))


@pytest.mark.parametrize("multiplicity", [2, 3, 5])
def test_paths_to_a_multiple_root_are_singular_and_accurate(multiplicity):
    paths = solve(with_roots([1] * multiplicity + [-2]))
    assert statuses(paths) == {PathStatus.REGULAR: 1, PathStatus.SINGULAR: multiplicity}
    np.testing.assert_allclose(paths.x[paths.status == PathStatus.SINGULAR], 1, atol=1e-6)


def test_roots_of_very_different_sizes():
    paths = solve(with_roots([1e-6, 1, 1e6]))
    np.testing.assert_allclose(np.sort(paths.x.real.ravel()), [1e-6, 1, 1e6], rtol=1e-12)


def test_circles_lose_two_roots_to_infinity():
    circle = {(2, 0): 1, (0, 2): 1, (0, 0): -1}
    paths = solve(circle, {(2, 0): 1, (0, 2): 1, (1, 0): -2})
    assert statuses(paths) == {PathStatus.REGULAR: 2, PathStatus.DIVERGED: 2}
    crossings = [(0.5, 0.75**0.5), (0.5, -(0.75**0.5))]
    assert_same_points(paths.x[paths.status == PathStatus.REGULAR], crossings, 1e-12)
    assert statuses(solve(circle, circle | {(0, 0): -2})) == {PathStatus.DIVERGED: 4}


def test_cyclic_three_roots_are_the_permuted_cube_roots_of_one():
    paths = solve(
        {(1, 0, 0): 1, (0, 1, 0): 1, (0, 0, 1): 1},
        {(1, 1, 0): 1, (0, 1, 1): 1, (1, 0, 1): 1},
        {(1, 1, 1): 1, (0, 0, 0): -1},
    )
    expected = list(itertools.permutations(np.exp(2j * np.pi * np.arange(3) / 3)))
    assert_same_points(paths.x, expected, 1e-12)


def test_paths_that_stop_short_are_counted_as_failed(monkeypatch):
    track = continuation._track

    def stop_one_short(*arguments):
        ends = track(*arguments)
        ends.t[:, 0] = 0.5
        return ends

    solve(with_roots([1, 2, 3]))
    monkeypatch.setattr(continuation, "_track", stop_one_short)
    assert statuses(solve(with_roots([1, 2, 4]))) == {PathStatus.REGULAR: 2, PathStatus.FAILED: 1}


def test_a_path_that_jumps_is_noticed_and_tracked_again(monkeypatch):
    track, calls = continuation._track, []

    def jump_once(*arguments):
        calls.append(ends := track(*arguments))
        if len(calls) == 1:
            ends.x[:, 0] = ends.x[:, 1]
        return ends

    solve(with_roots([1, 2, 3]))
    monkeypatch.setattr(continuation, "_track", jump_once)
    assert_same_points(solve(with_roots([1, 2, 4])).x, [[1], [2], [4]], 1e-12)


def test_too_many_paths():
    with pytest.raises(TooManyPaths):
        solve(with_roots([1, 2, 3]), most_paths=2)
