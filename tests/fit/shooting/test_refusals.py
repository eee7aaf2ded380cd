import numpy as np
import pytest

import jaxest as jx
from jaxest._fit.shooting.spline_mesher import SplineMesher
from jaxest._problem.problem import objective_of

METHODS = [jx.ContinuousShooting(), jx.MultipleShooting()]
DATA = jx.Data([0, 1, 2, 3], {"x": [1.0, 0.6, 0.4, 0.2]})


class Decay(jx.ODE):
    states = ("x",)
    k: float = 0.5
    y0: tuple = (1.0,)

    def vector_field(self, t, y):
        return -self.k * y


class Lagged(Decay):
    def doses(self):
        return [jx.Dose(self.k, "x", 1.0)]


class Infused(Decay):
    def doses(self):
        return [jx.Dose(1.0, "x", 1.0, self.k)]


class Late(Decay):
    """At the model's own value, the switch lies after the data."""

    def vector_field(self, t, y):
        return -y * (t < 10 * self.k)


class Delayed(Decay):
    feed = jx.Input([0, 1, 2], [0, 1, 0], interpolation="previous")

    def vector_field(self, t, y):
        return self.feed(t - self.k) - y


class Reset(Decay):
    def events(self):
        return [jx.Event(lambda t, y: 0.1 - y[0], lambda t, y: y + 1)]


class Switched(Decay):
    def jump_times(self):
        return [self.k]


class Line(jx.Curve):
    k: float = 1.0

    def observe(self, t):
        return {"x": self.k * t}


@pytest.mark.parametrize("method", METHODS)
def test_only_an_ode_is_fitted(method):
    with pytest.raises(jx.InputError, match=f"{type(method).__name__} fits a jx.ODE"):
        jx.fit(jx.Problem(Line(), DATA, estimate=["k"]), method=method)


def test_splines_refuse_events():
    with pytest.raises(jx.InputError, match="ContinuousShooting.*events.*MultipleShooting"):
        jx.fit(jx.Problem(Reset(), DATA, estimate=["k"]), method=jx.ContinuousShooting())


@pytest.mark.parametrize("model", [Switched, Lagged, Infused, Late, Delayed])
def test_a_jump_time_needs_the_polish(model):
    with pytest.raises(jx.InputError, match="jump time.*'k'"):
        jx.fit(
            jx.Problem(model(), DATA, estimate=["k"]), method=jx.ContinuousShooting(polish=False)
        )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weight": 0}, "positive number"),
        ({"weight": "1"}, "positive number"),
        ({"weight": np.nan}, "positive number"),
        ({"knots": 3}, "at least 5"),
        ({"knots": 20.5}, "whole number"),
        ({"knots": [0, 2, 1, 3, 4]}, "must increase"),
        ({"points": [0, 1, 2, 3, np.inf]}, "list of at least 5 times"),
        ({"polish": "singel"}, "Did you mean 'single'"),
        ({"segments": 0}, "segments must be"),
        ({"max_iterations": -1}, "max_iterations must be"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(jx.InputError, match=words):
        jx.ContinuousShooting(**options)


@pytest.mark.parametrize(
    ("knots", "points", "words"),
    [
        ((0, 0.5, 1, 1.5, 2), None, "must run from t0 = 0 to"),
        (5, (0, 1, 2, 3, 4), "must lie between"),
        (20, 10, "twice as many points"),
    ],
)
def test_a_mesh_must_suit_the_data(knots, points, words):
    with pytest.raises(jx.InputError, match=words):
        SplineMesher(knots, points, True)(objective_of(jx.Problem(Decay(), DATA)).packed)
