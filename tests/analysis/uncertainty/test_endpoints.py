"""The search for an interval's end, on profiles that are given as formulas."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxest._analysis.uncertainty.profile.endpoints import (
    Ending,
    EndpointSearch,
    ProfileAxis,
    ProfilePoint,
)

THRESHOLD = 1.92


def search(rise, *, start=0.0, step=0.5, bound=math.inf, sign=1):
    lower, upper = -bound, bound
    axis = ProfileAxis(lower, upper, False, False, step, np.ones(1))
    steps = EndpointSearch(axis, ProfilePoint(start, 0.0, np.array([start])), sign, THRESHOLD).run()
    request = next(steps)
    try:
        while True:
            value = rise(request.position)
            point = ProfilePoint(
                request.position, value, np.array([request.position]), value < math.inf
            )
            request = steps.send(point)
    except StopIteration as stop:
        return stop.value


@settings(max_examples=150)
@given(st.floats(0.3, 12), st.floats(-6, 6), st.floats(-3, 3), st.sampled_from([-1, 1]))
def test_the_end_is_found_whatever_the_shape_and_first_step(power, size, misjudged, sign):
    end = 10**size
    side = search(lambda x: THRESHOLD * abs(x / end) ** power, step=end * 10**misjudged, sign=sign)
    assert side.ending == Ending.CROSSED
    assert side.end == pytest.approx(sign * end, rel=1e-4)


@given(st.floats(1.001, 3))
def test_a_plateau_just_above_the_threshold_is_crossed(height):
    side = search(lambda x: height * THRESHOLD * x**2 / (1 + x**2))
    assert side.end == pytest.approx((height - 1) ** -0.5, rel=1e-4)


def test_a_plateau_below_the_threshold_is_open():
    for bound in (math.inf, 1e9, 0.3):
        side = search(lambda x: 1.9 * x**2 / (1 + x**2), bound=bound)
        assert (side.ending, side.end) == (Ending.OPEN, bound)


def test_a_jump_is_an_end_but_a_failure_is_not():
    assert search(lambda x: 0.1 * x if x < 3 else 50.0).end == pytest.approx(3, rel=1e-4)
    lost = search(lambda x: 0.1 * x if x < 3 else math.inf)
    assert (lost.ending, lost.end) == (Ending.FAILED, math.inf)
    assert lost.last.position == pytest.approx(3, rel=1e-4)


def test_a_wall_near_zero_is_not_leapt_from_far_out():
    side = search(lambda x: THRESHOLD * (5 / x) ** 2, start=1e12, step=1e20, sign=-1)
    assert side.end == pytest.approx(5, rel=1e-4)


def test_fits_that_end_too_high_do_not_close_the_interval():
    calls = []

    def rise(x):
        calls.append(x)
        return 40.0 if len(calls) in (2, 3) else 0.5 * x**2

    assert search(rise).end == pytest.approx(math.sqrt(2 * THRESHOLD), rel=1e-4)
