"""Mistakes get an error that names the row or name, and the fix."""

import numpy as np
import pytest

import jaxest as jx

MODEL = jx.models.Gause()
DATA = jx.Data([0, 1, 2], {"prey": [9, 0, 5], "predator": [2, 3, 4]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": jx.LogNormal()}, r"'prey' is 0 in row 1 \(time 1\).*Poisson"),
        ({"estimate": {"r": (2, 1)}}, "bounds of 'r'.*lower must be below"),
        ({"estimate": {"r": (1, 1)}}, "leave it out of `estimate`"),
        ({"estimate": {"r": (np.nan, 1)}}, "bounds of 'r'"),
        ({"estimate": {"r": 0.5}}, "must be bounds"),
        ({"estimate": {"r": jx.Param(-1, 1, scale="log")}}, "must not be negative"),
        ({"estimate": ["kapa"]}, "Did you mean 'kappa'"),
        ({"estimate": ["y0[2]"]}, r"from 'y0\[0\]' to 'y0\[1\]'"),
        ({"estimate": ["k"]}, "static"),
        ({"estimate": {"y0": ([1, 2, 3], 9)}}, "2 entries"),
        ({"noise": jx.Normal}, r"jx.Normal\(\)"),
        ({"noise": {"prey": jx.Normal()}}, "no entry"),
        ({"noise": {"pray": jx.Normal()}}, "Did you mean 'prey'"),
        ({"noise": jx.Normal([1, 2])}, "each of the 3 rows"),
        ({"conditions": ["dose"]}, "no data column"),
        ({"t0": "start"}, "t0 must be a number"),
        ({"solver": "LSODA"}, "diffrax solver"),
        ({"rtol": -1}, "rtol"),
    ],
)
def test_problem_options(options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.Problem(MODEL, DATA, **{"estimate": ["r"]} | options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jx.Data([0, 1], {"x": [1]}), "1 values for 2 times"),
        (lambda: jx.Data([0, np.nan], {"x": [1, 2]}), "row 1"),
        (lambda: jx.Data([0, 1], {"x": [1, np.inf]}), "row 1"),
        (lambda: jx.Data([0, 1], {"x": ["1", "high"]}), "must hold numbers"),
        (lambda: jx.Data([0, 1], np.ones((2, 2))), "dict of columns"),
        (lambda: jx.Data([0, 1], {"x": [1, 2]}, errors={"x": [1, 0]}), "must be positive"),
        (lambda: jx.Normal(0), "positive"),
        (lambda: jx.Problem(jx.models.SEIRS(), jx.Data([0], {"incidence": [3]})), "covers no time"),
        (lambda: jx.Problem(jx.models.Gause, DATA), "instance"),
        (lambda: jx.Problem(MODEL, DATA.to_frame()), "read_data"),
        (lambda: jx.Problem(MODEL, jx.Data([0], {"prey": [1], "predtor": [1]})), "'predator'"),
        (lambda: jx.Problem(MODEL, jx.Data([0], {"prey": [np.nan]})), "missing"),
        (lambda: jx.Problem(MODEL, jx.Data([0], {"prey": [1.5]}), noise=jx.Poisson()), "whole"),
        (
            lambda: jx.Problem(
                MODEL, jx.Data([0, 1], {"prey": [1, 2], "r": [1, 2]}), conditions=["r"]
            ),
            "changes.*experiment=",
        ),
        (lambda: jx.Problem(MODEL, DATA, estimate=["r"]).nll({"R": 1}), "Did you mean 'r'"),
        (lambda: jx.Problem(MODEL, DATA, estimate=["r"]).nll([1.0]), "dict"),
    ],
)
def test_data_and_models(make, message):
    with pytest.raises(jx.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("estimate", "options", "message"),
    [
        (None, {}, r"fewer measured values \(6\) than parameters \(8\)"),
        ([], {}, "estimates nothing"),
        (["r"], {"starts": 8}, "'r' lacks finite"),
        ({"r": (6, 9)}, {}, "model's value r = 5 lies outside"),
        ({"r": (1, 9)}, {"starts": [{"r": 10}]}, "start r = 10 lies outside"),
        ({"r": (1, 9)}, {"starts": [{"K": 10}]}, "'K' is not estimated"),
        ({"r": (1, 9)}, {"starts": 0}, "at least 1"),
        ({"r": (1, 9)}, {"starts": [1.0, 2.0]}, "list of dicts"),
        ({"r": (1, 9)}, {"method": "lm"}, "method object"),
        ({"r": (1, 9)}, {"method": jx.OneStep()}, "jx.Map"),
    ],
)
def test_fit_options(estimate, options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.fit(jx.Problem(MODEL, DATA, estimate=estimate), **options)
