"""Work that would delay a first answer is left out, or done only once."""

import gc

import jax
import pytest

import jaxest as jx
from jaxest._collector import collecting_rarely, making_lasting_objects
from jaxest._derivatives import controlled


@pytest.fixture
def solves(monkeypatch):
    """The number of columns of each solve that is traced."""
    columns, solve = [], controlled.solve

    def counted(system, *others):
        columns.append(system.columns)
        return solve(system, *others)

    monkeypatch.setattr(controlled, "solve", counted)
    return columns


def new_problem():
    class Decay(jx.ODE):
        states = ("x",)
        k: float = 0.3
        y0: tuple = (1.0,)

        def vector_field(self, t, y):
            return -self.k * y

    return jx.Problem(Decay(), jx.Data([0, 1, 2], {"x": [1.0, 0.7, 0.5]}), estimate=["k"])


def test_a_compiled_gradient_traces_no_plain_solve_and_a_second_use_traces_nothing(solves):
    gradient = jax.grad(new_problem().nll)
    jax.make_jaxpr(lambda k: (gradient({"k": k}), gradient({"k": 2 * k})))(0.3)
    assert solves == [2]


@pytest.mark.parametrize("first", [0, 700, 10**6])
def test_the_collector_is_left_as_the_user_set_it(first):
    before = gc.get_threshold()
    gc.set_threshold(first, 7, 8)
    try:
        with pytest.raises(KeyError), collecting_rarely():
            with collecting_rarely():
                inner = gc.get_threshold()
            assert gc.get_threshold() == inner == (first and max(first, 100_000), 7, 8)
            raise KeyError
        assert gc.get_threshold() == (first, 7, 8)
    finally:
        gc.set_threshold(*before)


def test_a_pause_of_the_collector_ends_and_thaws_nothing():
    gc.freeze()
    with making_lasting_objects():
        assert not gc.isenabled()
    assert gc.isenabled() and gc.get_freeze_count()
