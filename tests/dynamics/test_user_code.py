"""Habits from NumPy, SciPy and MATLAB that JAX would let pass, or report obscurely."""

import dataclasses

import pytest

import jaxest as jx


def model_with(base, **methods):
    fields = {"states": ("a", "b"), "y0": (1.0, 2.0), "__annotations__": {"y0": tuple}}
    rules = {"vector_field": lambda self, t, y: -y, "step": lambda self, n, y: y / 2}
    return type("Slip", (base,), fields | rules | methods)()


@pytest.mark.parametrize(
    ("base", "methods", "message"),
    [
        (jx.ODE, {"vector_field": lambda self, y, t: (-y, -y)}, "the time comes first"),
        (jx.ODE, {"observe": lambda self, y, time: {"a": y}}, "the time comes first"),
        (jx.Map, {"step": lambda self, y, t: (y, y)}, r"def step\(self, n, y\)"),
        (jx.ODE, {"vector_field": lambda self, t, y, args: y}, "read parameters from `self`"),
        (jx.ODE, {"vector_field": lambda t, y: y}, r"takes \(t, y\)"),
        (jx.Curve, {"observe": lambda self, t, y: {"a": t}}, r"def observe\(self, t\)"),
        (jx.ODE, {"vector_field": lambda self, t, y: (y[1], y[2])}, "(?s)line.*start at 0"),
        (jx.ODE, {"initial_state": lambda self: (self.y0[-3], 1)}, "out of bounds"),
        (jx.Map, {"observe": lambda self, n, y: {"b": y[2]}}, "out of bounds"),
    ],
)
def test_a_slip_is_named(base, methods, message):
    with pytest.raises(jx.InputError, match=message):
        jx.simulate(model_with(base, **methods), [1.0])


def test_other_names_and_optional_arguments_are_free():
    model = model_with(jx.Map, step=lambda self, generation, n, factor=3: factor * n)
    assert jx.simulate(model, [1]).states.tolist() == [[3, 6]]


def test_changing_a_model_says_how_to_copy_it():
    with pytest.raises(dataclasses.FrozenInstanceError, match=r"replace\(model, r=\.\.\.\)"):
        jx.models.Logistic().r = 2
