"""Reads scalar expressions from a traced function.

Whatever depends only on known numbers is computed, whatever it is. The rest becomes *terms*,
from which nodes are made once for each step of the map. Terms cannot be nodes themselves, since a
node simplifies by the values of its constants, and those differ from step to step.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .._arrays import Tree
from .._primitives import ARRAY, CALLS
from .expressions import Expression
from .primitives import ANALYTIC, FAMILIAR_NAMES, KNOWN_ONLY, LINEAR

_order = itertools.count()


class TracedTerm:
    """A leaf, such as a state, whose node is supplied."""

    args: tuple["TracedTerm", ...] = ()

    def __init__(self) -> None:
        self.order = next(_order)

    def __add__(self, other: "TracedTerm | float") -> "TracedTerm":
        return AppliedTerm(operator.add, self, other)

    def __mul__(self, other: "TracedTerm | float") -> "TracedTerm":
        return AppliedTerm(operator.mul, self, other)

    def __pow__(self, other: "TracedTerm | float") -> "TracedTerm":
        return AppliedTerm(operator.pow, self, other)


class KnownTerm(TracedTerm):
    """One number, or one for each step of each problem."""

    def __init__(self, values: np.ndarray | float):
        super().__init__()
        self.values = np.asarray(values, dtype=float).reshape(-1)


class AppliedTerm(TracedTerm):
    def __init__(self, function: Callable[..., Expression], *args: TracedTerm | float):
        self.function = function
        self.args = tuple(arg if isinstance(arg, TracedTerm) else KnownTerm(arg) for arg in args)
        super().__init__()


class UnsupportedTerm(TracedTerm):
    """The result of an operation that is not analytic. It is an error only if it is used."""

    def __init__(self, operation: str):
        super().__init__()
        self.operation = operation


def as_terms(array: np.ndarray) -> np.ndarray:
    if array.dtype == object:
        return array
    terms = [KnownTerm(row) for row in array.reshape(-1, array.shape[-1])]
    return np.array(terms, dtype=object).reshape(*array.shape[:-1], 1)


def read(
    closed: ClosedJaxpr | Jaxpr, arguments: Sequence[np.ndarray], within: str = ""
) -> list[np.ndarray]:
    """Run a jaxpr on arrays of known numbers or of terms, each with one more axis at the end."""
    jaxpr = closed.jaxpr if isinstance(closed, ClosedJaxpr) else closed
    constants = [np.asarray(value)[..., None] for value in getattr(closed, "consts", ())]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments]))

    def value_of(variable: Var | Literal) -> np.ndarray:
        if isinstance(variable, Literal):
            return np.asarray(variable.val, _type(variable).dtype)[..., None]
        return values[variable]

    for equation in jaxpr.eqns:
        operands = [_numbers_if_known(value_of(v), _type(v)) for v in equation.invars]
        symbolic = any(operand.dtype == object for operand in operands)
        results = _build(equation, operands, within) if symbolic else _compute(equation, operands)
        values.update(zip(equation.outvars, results))
    return [value_of(variable) for variable in jaxpr.outvars]


def _numbers_if_known(array: np.ndarray, aval: ShapedArray) -> np.ndarray:
    if array.dtype != object or not all(isinstance(term, KnownTerm) for term in array.flat):
        return array
    rows = np.broadcast_arrays(np.zeros(1), *(term.values for term in array.flat))
    return np.array(rows[1:], aval.dtype).reshape(*array.shape[:-1], len(rows[0]))


def _compute(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    """The results of an equation whose operands are all known."""
    name, operands = equation.primitive.name, _equally_long(operands)
    if name in ARRAY:
        results = _listed(ARRAY[name](*operands, **equation.params))
    elif name in ANALYTIC or name in KNOWN_ONLY:
        results = [(KNOWN_ONLY.get(name) or ANALYTIC[name][1])(*operands)]
    else:
        results = _compiled(equation, ())(operands)
    return [np.asarray(result, _type(v).dtype) for result, v in zip(results, equation.outvars)]


def _build(equation: JaxprEqn, operands: list[np.ndarray], within: str) -> list[np.ndarray]:
    """The results of an equation with terms among its operands. `within` names its caller."""
    name, params = equation.primitive.name, equation.params
    symbolic = tuple(i for i, operand in enumerate(operands) if operand.dtype == object)
    if name in CALLS:
        body = params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"]
        name = params.get("name") or getattr(body, "jaxpr", body).debug_info.func_name
        if name not in ("logaddexp", "hypot"):  # JAX writes these two with branches.
            return read(body, operands, within or name.lstrip("_"))
    if name in ANALYTIC:
        function = np.frompyfunc(
            functools.partial(AppliedTerm, ANALYTIC[name][0]), len(operands), 1
        )
        return [np.asarray(function(*map(as_terms, operands)))]
    if name in ARRAY:
        return _listed(ARRAY[name](*map(as_terms, operands), **params))
    if name == "convert_element_type" and np.dtype(params["new_dtype"]).kind == "f":
        return operands
    if name in LINEAR and all(map(LINEAR[name], symbolic)):
        return [_linear(equation, operands, symbolic)]
    if name == "scan":
        return _unroll(equation, operands, within)
    if name == "cond" and 0 not in symbolic:
        branches = [read(branch, operands[1:], within) for branch in params["branches"]]
        taken = [as_terms(operands[0] == index) for index in range(len(branches))]
        weighted = ([w * as_terms(c) for w, c in zip(taken, cases)] for cases in zip(*branches))
        return [functools.reduce(operator.add, parts) for parts in weighted]
    return _refuse(equation, operands, within)


def _refuse(equation: JaxprEqn, operands: list[np.ndarray], within: str) -> list[np.ndarray]:
    name = equation.primitive.name
    notes = [FAMILIAR_NAMES.get(name), within and f"inside `{within}`"]
    label = f"`{name}`" + (f" ({', '.join(filter(None, notes))})" if any(notes) else "")
    earlier = (t for operand in operands for t in operand.flat if isinstance(t, UnsupportedTerm))
    term = next(earlier, UnsupportedTerm(label))
    return [np.full((*_type(variable).shape, 1), term, object) for variable in equation.outvars]


def _linear(
    equation: JaxprEqn, operands: list[np.ndarray], symbolic: tuple[int, ...]
) -> np.ndarray:
    """Indexing and the like, as a matrix that JAX works out. It may change from step to step."""
    numbers = [np.zeros(x.shape) if x.dtype == object else x for x in operands]
    offset, *matrices = map(np.asarray, _compiled(equation, symbolic)(_equally_long(numbers)))
    result = as_terms(offset)
    flat = result.reshape(-1)
    for position, matrix in zip(symbolic, matrices):
        terms = operands[position].reshape(-1)
        weights = matrix.reshape(len(flat), len(terms), -1)
        for row, column in np.argwhere(weights.any(axis=2)):
            flat[row] = flat[row] + terms[column] * KnownTerm(weights[row, column])
    return result


def _unroll(equation: JaxprEqn, operands: list[np.ndarray], within: str) -> list[np.ndarray]:
    """A `scan`, step by step. Its operands are constants, the carry, then those that are sliced."""
    body, steps = equation.params["jaxpr"], range(equation.params["length"])
    inner = getattr(body, "jaxpr", body)
    whole = sum(_type(a).shape == _type(b).shape for a, b in zip(inner.invars, equation.invars))
    carried = sum(_type(a).shape == _type(b).shape for a, b in zip(inner.outvars, equation.outvars))
    fixed, carry, rows = operands[: whole - carried], operands[whole - carried : whole], {}
    for step in reversed(steps) if equation.params["reverse"] else steps:
        results = read(body, [*fixed, *carry, *(x[step] for x in operands[whole:])], within)
        carry, rows[step] = results[:carried], map(as_terms, results[carried:])
    return [*carry, *map(np.stack, zip(*(rows[step] for step in steps)))]


@functools.lru_cache(maxsize=1024)
def _compiled(
    equation: JaxprEqn, symbolic: tuple[int, ...]
) -> Callable[[list[np.ndarray]], list[Array]]:
    """The results of one equation, followed by their derivatives by the operands `symbolic`."""
    primitive = equation.primitive

    def bind(*operands: Array) -> list[Array]:
        return _listed(primitive.bind(*operands, **primitive.get_bind_params(equation.params)))

    def run(operands: list[Array]) -> list[Array]:
        return [*bind(*operands), *(jax.jacfwd(bind, i)(*operands)[0] for i in symbolic)]

    return jax.jit(
        lambda operands: jax.vmap(run, -1, -1, axis_size=None if operands else 1)(operands)
    )


def _type(variable: Var | Literal) -> ShapedArray:
    assert isinstance(variable.aval, ShapedArray)
    return variable.aval


def _equally_long(arrays: list[np.ndarray]) -> list[np.ndarray]:
    length = max((array.shape[-1] for array in arrays), default=1)
    return [np.broadcast_to(array, (*array.shape[:-1], length)) for array in arrays]


def _listed(results: Tree | list[Tree] | tuple[Tree, ...]) -> list[Tree]:
    return list(results) if isinstance(results, list | tuple) else [results]
