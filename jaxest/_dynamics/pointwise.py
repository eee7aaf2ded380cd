"""Refuses a model that treats `t` as the array of all times.

A model is called at one time at a time. Code written for SciPy or lmfit may take `t - t.min()` or
`y / y.max()`, which for one number is 0 or 1, without any error. Its trace shows the mistake: a
reduction or a running sum of a single number that changes with time.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array

from .._errors import InputError
from .._model.base import Map, Model
from .._model.layout import Arrays, Layout
from . import calls
from .kinds import dynamics_of
from .user_code import ONE_TIME, traced_line

_ACROSS = {"reduce_min", "reduce_max", "argmin", "argmax", "sort", "rev"}
_ACROSS |= {"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"}
_SUMS = {"reduce_sum", "reduce_prod"}
_NEIGHBOURS = {"roll", "_roll_static", "_roll_dynamic", "gradient", "ediff1d"}
"""Functions of `jax.numpy` that relate neighbouring entries, and leave no primitive of their own."""
_CALLS = {"jit", "cond"}
_RESHAPES = {"reshape", "convert_element_type", "copy"}


class _Source(enum.Flag):
    TIME = enum.auto()
    STATE = enum.auto()
    PARAMETER = enum.auto()


class _Value(NamedTuple):
    """What is known of one variable in the trace."""

    sources: _Source = _Source(0)
    is_number: bool = False
    """Whether it is a scalar, or a flattened one. A list that happens to have one entry is not."""
    is_time: bool = False
    """Whether it is `t` itself, in any shape."""
    is_sum: bool = False
    """Whether it is the sum of one number that changes with time."""

    @property
    def changes(self) -> bool:
        return bool(self.sources & (_Source.TIME | _Source.STATE))


@functools.lru_cache(maxsize=256)
def require_pointwise(layout: Layout, predictors: frozenset[int] = frozenset()) -> None:
    """Raise `InputError` if `observe`, `vector_field` or `step` would combine several times.

    The slots in `predictors` change from row to row, and so count as the time does.
    """
    if layout.kind.__module__.startswith("jaxest."):  # Known to be right, and maybe long to trace.
        return
    time, parameter = _Value(_Source.TIME, True, True), _Value(_Source.PARAMETER)
    fields = [time if not f.shape and f.offset in predictors else parameter for f in layout.fields]
    _check(layout, "observe", calls.observe, [time, _Value(_Source.STATE), *fields])
    if dynamics_of(layout).has_states:
        # No library passes the equations a state for each time, so nobody writes them for that.
        method = "step" if issubclass(layout.kind, Map) else "vector_field"
        _check(layout, method, dynamics_of(layout).rule, [time, parameter, *fields])


def _check(
    layout: Layout,
    method: str,
    call: Callable[[Model, Array, Array], Array],
    inputs: Sequence[_Value],
) -> None:
    def function(t: Array, y: Array, arrays: Arrays) -> Array:
        return call(layout.build(arrays), t, y)

    arrays = layout.zeros()
    states = np.zeros(len(calls.state_names(layout.build(arrays))))
    t = np.zeros((), int if method == "step" else float)
    jaxpr = jax.make_jaxpr(function)(t, states, arrays).jaxpr
    if isinstance(found := _follow(jaxpr, inputs), JaxprEqn):
        raise InputError(
            f"{layout.kind.__name__}.{method} takes a minimum, mean, running sum or the like of a "
            f"single number{traced_line(found)}\n{ONE_TIME}"
        )


def _follow(jaxpr: Jaxpr, inputs: Sequence[_Value]) -> list[_Value] | JaxprEqn:
    """What is known of the outputs; or the first equation that needs several times."""
    known = {id(var): value for var, value in zip(jaxpr.invars, inputs)}

    def read(variables: Sequence[Var | Literal]) -> list[_Value]:
        return [known.get(id(var), _Value()) for var in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if _combines_times(equation, operands):
            return equation
        results = [_result(equation, operands, var) for var in equation.outvars]
        for inner in jaxprs_in_params(equation.params) if equation.primitive.name in _CALLS else ():
            # The first operand of `cond` chooses the branch, and is not passed to it.
            results = _follow(inner, operands[len(operands) - len(inner.invars) :])
            if isinstance(results, JaxprEqn):
                return equation  # The trace inside is cached, and may name another caller's line.
        known.update(zip(map(id, equation.outvars), results))
    return read(jaxpr.outvars)


def _result(equation: JaxprEqn, operands: Sequence[_Value], var: Var) -> _Value:
    name, shape = equation.primitive.name, getattr(var.aval, "shape", None)
    sources = functools.reduce(_Source.__or__, (each.sources for each in operands), _Source(0))
    if name in _RESHAPES:
        return operands[0]._replace(is_number=operands[0].is_number or shape == ())
    if name == "broadcast_in_dim" and shape is not None and np.prod(shape) == 1:
        # `jnp.array([x])` looks the same, so only the time itself still counts as one number.
        return operands[0]._replace(is_number=operands[0].is_time)
    if name == "select_n":  # As where NaN or an infinite time is replaced.
        is_number = shape == () or any(each.is_number for each in operands[1:])
        return _Value(sources, is_number, any(each.is_time for each in operands[1:]))
    if name == "sqrt":  # That of a sum is a norm.
        return operands[0]._replace(is_time=False)
    is_sum = name in _SUMS and operands[0].is_number and operands[0].changes
    return _Value(sources, shape == (), is_sum=is_sum)


def _combines_times(equation: JaxprEqn, operands: Sequence[_Value]) -> bool:
    name = equation.primitive.name
    if name == "div":
        # Code for any number of terms may well sum a single one, so a sum is a mistake only as
        # part of a mean, or where it normalises. A share of the states' total is no mistake.
        divisor = equation.invars[1]
        is_mean = operands[0].is_sum and isinstance(divisor, Literal) and np.all(divisor.val == 1)
        normalises = operands[1].is_sum and _Source.STATE not in operands[1].sources
        return bool(is_mean or (normalises and operands[0].changes))
    if not operands or not (operands[0].is_number and operands[0].changes):
        return False
    if name in _SUMS:
        is_count = jnp.issubdtype(getattr(equation.invars[0].aval, "dtype", float), jnp.integer)
        return operands[0].sources == _Source.TIME and not is_count
    return name in _ACROSS or (name == "jit" and equation.params.get("name") in _NEIGHBOURS)
