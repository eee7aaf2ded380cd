"""A checkpoint of a ready-made model holds digests of its class and fields. These must not change."""

import pytest

import jaxest as jx
from jaxest._batch.digest import digests

RELEASED = {
    "Logistic": ("43599a2ab20f", "e3b0c44298fc"),
    "Competition": ("5d417e91c3b8", "e3b0c44298fc"),
    "GeneralizedLotkaVolterra": ("fcaf67aa70a2", "e3b0c44298fc"),
    "Gause": ("6aff6c8026e9", "e3b0c44298fc"),
    "SIR": ("116f86847c2e", "e3b0c44298fc"),
    "SEIRS": ("4e093798b512", "e3b0c44298fc"),
    "LPA": ("aeb7154dd5b1", "e3b0c44298fc"),
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_model_has_the_digests_that_the_release_gave_it(name):
    data, code = digests(getattr(jx.models, name)())
    assert (data[:12], code[:12]) == RELEASED[name]
