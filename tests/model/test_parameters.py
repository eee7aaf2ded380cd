import math

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxest as jx
from jaxest._model.layout import flatten, layout_and_arrays


class Growth(eqx.Module):
    r: float = 1


class Everything(jx.Curve):
    A: list = [[1, 2], [3, 4]]
    y0: tuple = (5, 6.0)
    growth: Growth = Growth()
    light: jx.Input = jx.Input([0, 1], [8, 9])
    on: bool = True
    size: int = eqx.field(static=True, default=3)
    constant = 2.0


def test_every_numeric_field_is_named_in_row_major_order():
    layout, arrays = layout_and_arrays(Everything())
    slots = layout.select(None)
    names = ["A[0,0]", "A[0,1]", "A[1,0]", "A[1,1]", "y0[0]", "y0[1]", "growth.r"]
    assert [layout.names[slot] for slot in slots] == names
    assert flatten(arrays)[list(slots)].tolist() == [1, 2, 3, 4, 5, 6, 1]
    assert layout.select(["growth", "A[1, 0]", "y0", "light.values[1]"]) == (6, 2, 4, 5, 10)


def test_values_change_by_name_and_leave_the_layout_alone():
    layout, arrays = layout_and_arrays(Everything())
    replaced = layout.replace(arrays, layout.select(["A[0,1]", "y0"]), np.array([7.0, 0.0, 0.0]))
    changed = layout.to_model(flatten(replaced))
    assert changed.A.tolist() == [[1, 7], [3, 4]]
    assert changed.y0.tolist() == [0, 0]
    assert layout_and_arrays(changed)[0] == layout_and_arrays(Everything())[0]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("growth.R", "Did you mean 'growth.r'"),
        ("A[2,0]", r"shape \(2, 2\)"),
        ("size", "static or not numeric"),
        ("constant", "type annotation"),
    ],
)
def test_an_unknown_name_is_explained(name, message):
    with pytest.raises(jx.InputError, match=message):
        layout_and_arrays(Everything())[0].slots(name)


def test_entries_may_have_labels():
    class Labelled(jx.Curve):
        k: tuple = (1.0, 2.0)

        def entry_labels(self):
            return {"k": ("on", "off")}

    assert layout_and_arrays(Labelled())[0].select(["off", "k"]) == (1, 0)
    with pytest.raises(jx.InputError, match="3 entries, but 2"):
        layout_and_arrays(Labelled((1, 2, 3)))


def branching(y):
    return -y if y[0] > 0 else y


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (lambda y: (y[0], y[0], y[1]), "gave 3 values, but there are 2 states"),
        (lambda y: np.exp(y), r"(?s)line \d+:.*np\.exp\(y\).*jax\.numpy"),
        (lambda y: (math.exp(y[0]), 0), r"(?s)line \d+:.*math\.exp.*jax\.numpy"),
        (branching, r"(?s)line \d+:.*if y\[0\] > 0.*jnp\.where"),
        (lambda y: None, "`return` missing"),
        (lambda y: {"a": 1, "c": 2}, "the states are 'a', 'b'"),
    ],
)
def test_a_slip_in_the_vector_field_is_located(field, message):
    class Slip(jx.ODE):
        states = ("a", "b")
        y0: tuple = (1, 2)

        def vector_field(self, t, y):
            return field(y)

    with pytest.raises(jx.InputError, match=message):
        jx.simulate(Slip(), [1.0])


def test_an_incomplete_model_is_explained():
    class Startless(jx.ODE):
        states = ("a",)

        def vector_field(self, t, y):
            return y

    class Nameless(Startless):
        states = "a"

    for model, message in [
        (Startless, "not the class itself"),
        (Startless(), "no initial state"),
        (Nameless(), "tuple of names"),
    ]:
        with pytest.raises(jx.InputError, match=message):
            jx.simulate(model, [1.0])


def test_an_input_interpolates_and_holds_its_ends():
    ts, times, values = np.linspace(-1, 5, 13), [0, 1, 3], [2, 4, -1]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jx.Input(times, values).__call__))(ts), np.interp(ts, times, values)
    )
    for table, message in [(([0, 0], [1, 2]), "must increase"), (([0, 1], [1, np.nan]), "is nan")]:
        with pytest.raises(jx.InputError, match=message):
            jx.Input(*table)
