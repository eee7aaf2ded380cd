"""Formulas in tables and in MathML, against Python's own arithmetic."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxest as jx
from jaxest._dynamics.powers import with_regular_powers
from jaxest._io.petab.expressions import TIME, leaf, number, substitution
from jaxest._io.petab.formulas import parse_formula
from jaxest._io.petab.tape import Tape
from jaxest._io.petab.vector_field import MatrixForm

pytestmark = pytest.mark.usefixtures("quick_compilation")

INPUTS = {"x": leaf("state", 0), "y": leaf("state", 1), "a": leaf("slot", "a"), "t": TIME}


def value(text, **symbols):
    numbers = {leaf("symbol", name): number(x) for name, x in symbols.items()}
    return substitution(numbers)(parse_formula(text)).value


def with_inputs(text):
    return substitution({leaf("symbol", k): v for k, v in INPUTS.items()})(parse_formula(text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 - 2 - 3", -4),
        ("8 / 4 / 2", 1),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1 * 4", 2),
        ("1e-2 + .5 + 2.E1", 20.51),
        ("1 / 2", 0.5),
        ("log(10)", math.log(10)),
        ("log(8, 2) + log2(8) + log10(100) + ln(1)", 8),
        ("pow(2, 3) + sqrt(9) + abs(-1) + sign(-4)", 11),
        ("min(1, 2) + max(1, 2, 5)", 6),
        ("piecewise(1, 2 < 1, 2, 1 <= 1, 3)", 2),
        ("piecewise(1, false, 3)", 3),
        ("(1 > 0 && 2 != 2) + 2 * (0 || 5) + 4 * !0 + 8 * (1 == 1) + 16 * (1 >= 2)", 14),
        ("arcsec(2) + coth(1)", math.acos(0.5) + 1 / math.tanh(1)),
    ],
)
def test_table_formulas(text, expected):
    assert value(text) == pytest.approx(expected)


def test_names_that_mean_something_elsewhere_are_plain_symbols():
    assert value("lambda + E + I + pi + gamma", **{"lambda": 1}, E=2, I=3, pi=4, gamma=5) == 15


def test_a_long_sum_needs_no_deep_recursion():
    assert value(" + ".join(["x"] * 3000), x=2) == 6000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a +", "got the end"),
        ("2 a", "'a' at character 3"),
        ("(a", r"'\)'"),
        ("a.real", r"'\.'"),
        ("a[0]", r"'\['"),
        ("print(1)", "no function 'print'"),
        ("open('file')", "Expected a number"),
        ("expo(1)", "Did you mean 'exp'"),
        ("exp(1, 2)", "cannot take 2 arguments"),
        ("(" * 500 + "1" + ")" * 500, "too deeply"),
    ],
    ids=lambda text: text[:12],
)
def test_anything_but_arithmetic_is_refused(text, message):
    with pytest.raises(jx.InputError, match=message):
        parse_formula(text)


def test_mathml_functions(sbml, model_of):
    x = 0.4
    expected = {
        "log(2, x) + log10(x) + ln(x)": math.log2(x) + math.log10(x) + math.log(x),
        "root(3, -x) + sqrt(x)": -(x ** (1 / 3)) + math.sqrt(x),
        "ceil(x) + 10 * floor(-x) + factorial(5 * x + 1)": 1 - 10 + 6,
        "quotient(-7, 5 * x) + 10 * rem(-7, 5 * x)": -3 - 10,
        "xor(x > 0, x < 1, true) + 2 * implies(x > 1, false) + 4 * lt(0, x, 0.3)": 3,
        "arccot(x) + sech(x) + arcsinh(x)": math.atan(1 / x) + 1 / math.cosh(x) + math.asinh(x),
        "pi * exponentiale * avogadro * 1e-23 * x": math.pi * math.e * 6.02214179 * x,
        "max(x, 0.1, 0.7) - min(x, 2) + plus() + times()": 1.3,
    }
    model = sbml()
    model.parameters(x=None, **{f"f{n}": None for n in range(len(expected))})
    for n, text in enumerate(expected):
        model.assign(f"f{n}", text)
    ode = model_of(model, *(f"f{n}" for n in range(len(expected))), x=x)
    outputs = jax.jit(lambda ode: list(ode.observe(0.0, np.zeros(1)).values()))(ode)
    np.testing.assert_allclose(outputs, list(expected.values()), rtol=1e-13)


def test_the_derivatives_of_powers_at_zero_and_below():
    program = with_regular_powers(Tape.of([with_inputs("x^a")], {"a": 0}))
    slopes = jax.jit(jax.jacfwd(lambda y, a: program(0.0, y, a)[0], (0, 1)))
    for x, a, by_x, by_a in [
        (0, 0.5, np.inf, 0),
        (0, 1, 1, 0),
        (-1, 2, -2, 0),
        (2, 3, 12, 8 * math.log(2)),
    ]:
        found = slopes(np.array([x], float), np.array([a], float))
        np.testing.assert_allclose(np.ravel(found), [by_x, by_a])


formulas = st.recursive(
    st.sampled_from(["x", "y", "a", "t", "2", "0.5"]),
    lambda part: (
        st.builds("({} {} {})".format, part, st.sampled_from("+-**"), part)
        | st.builds("({} / (1 + {}^2))".format, part, part)
        | st.builds("({} / {})".format, part, st.sampled_from(["a", "x", "(2 * a * y)"]))
        | st.builds("{}({})".format, st.sampled_from(["-", "sin"]), part)
    ),
    max_leaves=12,
)


@given(formulas, formulas)
def test_the_matrix_form_equals_the_formulas(first, second):
    field = MatrixForm.of([with_inputs(first), with_inputs(second)], {"a": 0})
    found = field(0.3, jax.device_put(np.array([1.3, -0.7])), jax.device_put(np.array([1.9])))
    expected = [value(text, x=1.3, y=-0.7, a=1.9, t=0.3) for text in (first, second)]
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
