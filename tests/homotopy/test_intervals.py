"""Enclosures hold the exact values, and series are the Taylor series."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxest._homotopy.boxes import branch_and_prune
from jaxest._homotopy.evaluation import ExpressionSystem
from jaxest._homotopy.expressions import ExpressionGraph
from jaxest._homotopy.functions import Arctan, Cos, CubeRoot, Exp, Log, Power, Sin, Tanh
from jaxest._homotopy.intervals import Interval
from jaxest._homotopy.polish import Roots, verify

FUNCTIONS = [
    (Exp(), np.exp),
    (Log(), np.log),
    (Power(-1.7), lambda z: z**-1.7),
    (CubeRoot(), lambda z: z ** (1 / 3)),
    (Sin(), np.sin),
    (Cos(), np.cos),
    (Tanh(), np.tanh),
    (Arctan(), np.arctan),
]
numbers = st.floats(-1e6, 1e6)
triples = st.tuples(numbers, numbers, numbers).map(sorted)


@pytest.fixture(autouse=True, scope="module")
def quiet_floats():
    with np.errstate(all="ignore"):
        yield


def between(lower, upper):
    return Interval(np.float64(lower), np.float64(upper))


@given(triples, triples)
def test_arithmetic_encloses_the_exact_rational_result(first, second):
    a, b = between(first[0], first[2]), between(second[0], second[2])
    x, y = Fraction(first[1]), Fraction(second[1])
    pairs = [(a + b, x + y), (a - b, x - y), (a * b, x * y), (a**2, x**2), (a**5, x**5)]
    if y:
        pairs += [(b**-1, 1 / y), (a.divided_within(b, between(-math.inf, math.inf)), x / y)]
    for enclosure, exact in pairs:
        assert float(enclosure.lower) <= exact <= float(enclosure.upper)


@pytest.mark.parametrize(("function", "plain"), FUNCTIONS)
def test_series_match_cauchys_integral(function, plain):
    centre, radius = np.float64(1.3), 0.5
    circle = centre + radius * np.exp(2j * np.pi * np.arange(64) / 64)
    expected = (np.fft.fft(plain(circle)).real / 64 / radius ** np.arange(64))[1:9]
    np.testing.assert_allclose(function.series(centre, function(centre), 8), expected, atol=1e-12)


@pytest.mark.parametrize("function", [function for function, _ in FUNCTIONS])
def test_ranges_enclose_values_coefficients_and_arguments(function):
    ends = np.random.default_rng(0).uniform(max(function.domain.lower, -9), 9, (3, 2000))
    lower, x, upper = np.sort(ends, axis=0)
    box = Interval(lower, upper)
    pairs = [(function(box), function(x))]
    pairs += zip(function.series(box, function(box), 4), function.series(x, function(x), 4))
    if (arguments := function.inverse(function(box))) is not None:
        pairs.append((arguments, x))
    for enclosure, value in pairs:
        assert np.all((enclosure.lower <= value) & (value <= enclosure.upper))


@given(st.integers(0, 2**32 - 1))
def test_splitting_never_drops_a_planted_root(seed):
    random = np.random.default_rng(seed)
    root, graph = random.uniform(0.2, 3, (1, 2)), ExpressionGraph()
    x, y = graph.unknown(0), graph.unknown(1)
    first, second = (FUNCTIONS[index][0] for index in random.integers(len(FUNCTIONS), size=2))
    sides = [(x * y + 0.1).call(first) + y**2, (x / y).call(second) * x - y**3]
    values = ExpressionSystem(sides, 2).residuals(root, np.zeros(1, int))[0]
    system = ExpressionSystem([side - value for side, value in zip(sides, values)], 2)
    boxes = branch_and_prune(
        system, Interval(np.full((1, 2), 0.1), np.full((1, 2), 4.0)), 1e-6, 4, 20
    )
    assert np.any(np.all((boxes.lower - 1e-12 <= root) & (root <= boxes.upper + 1e-12), axis=1))


def test_the_interval_test_proves_simple_roots_only():
    x = ExpressionGraph().unknown(0)
    system = ExpressionSystem([(x**2 - 2) * (x - 3) ** 2], 1)
    points = np.array([[math.sqrt(2)], [math.sqrt(2) + 1e-6], [3.0]])
    roots = Roots(np.zeros(3, int), points, np.full((3, 1), 1e-15))
    assert verify(system, roots).tolist() == [True, False, False]
