"""What the rest of this folder needs to know about a traced program."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array, ArrayLike

T = TypeVar("T")
Traced = ClosedJaxpr | Jaxpr

ITERATIONS, STEPS = "jaxest_iterations", "jaxest_steps"
"""The marks of loops that lanes need not leave together: an optimiser's, and a solver's."""

_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "one_lane": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
"""Primitives that merely call another jaxpr, and the parameter that holds it."""
_VMAP_AWARE = {"unvmap_all", "unvmap_any", "unvmap_max", "nonbatchable", "select_if_vmap"}
"""Equinox's primitives that look across a `vmap`. A lane must behave as if it were alone."""
VIEWS = {"broadcast_in_dim", "reshape", "slice", "squeeze", "stop_gradient", "transpose"}
_USUAL_TURNS = 2
"""Those of a `while` loop that is not marked, such as a Newton iteration."""


class ScanParts(NamedTuple):
    """Where a scan's inputs divide. Its outputs are the carry, and then the stacked ones."""

    constants: slice
    carry: slice
    rows: slice
    carried: int


def marked(mark: str) -> contextlib.AbstractContextManager[object]:
    """Marks the loops that are traced directly within it, but not the loops in their bodies."""
    return jax.named_scope(mark)


def mark_of(equation: JaxprEqn) -> str | None:
    if equation.primitive.name not in ("while", "scan"):
        return None
    scopes = str(equation.source_info.name_stack)
    return next((mark for mark in (STEPS, ITERATIONS) if mark in scopes), None)


def opened(traced: Traced) -> Jaxpr:
    return traced.jaxpr if isinstance(traced, ClosedJaxpr) else traced


def called(equation: JaxprEqn) -> Traced | None:
    """The jaxpr that may stand in place of this operation, if there is one."""
    name = equation.primitive.name
    if name in _VMAP_AWARE:
        alone = functools.partial(equation.primitive.impl, **equation.params)
        return jax.make_jaxpr(alone)(*(shape_of(variable) for variable in equation.invars))
    return equation.params[_CALLS[name]] if name in _CALLS else None


def bind(equation: JaxprEqn, *operands: ArrayLike, **changes: object) -> list[Array]:
    """The operation on other operands, with some of its parameters changed."""
    primitive = equation.primitive
    found = primitive.bind(*operands, **primitive.get_bind_params({**equation.params, **changes}))
    return list(found) if primitive.multiple_results else [found]


def interpret(
    traced: Traced,
    inputs: Sequence[T],
    constant: Callable[[Array], T],
    operation: Callable[[JaxprEqn, list[T]], Sequence[T]],
) -> list[T]:
    """Walk through a jaxpr and the jaxprs that it calls, with values of any kind."""
    jaxpr = opened(traced)
    constants = [constant(value) for value in getattr(traced, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variable: Var | Literal) -> T:
        if isinstance(variable, Literal):
            return constant(np.asarray(variable.val, shape_of(variable).dtype))  # pyright: ignore[reportArgumentType]
        return known[variable]

    for equation in jaxpr.eqns:
        operands, inner = [read(variable) for variable in equation.invars], called(equation)
        if inner is None:
            results = operation(equation, operands)
        else:
            results = interpret(inner, operands, constant, operation)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def shape_of(variable: Var | Literal) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)  # pyright: ignore[reportAttributeAccessIssue]


def scan_parts(equation: JaxprEqn) -> ScanParts:
    """Read from the shapes, since JAX's versions store it in different ways."""

    def unstacked(outer: Sequence[Var | Literal], inner: Sequence[Var | Literal]) -> int:
        return sum(shape_of(a).ndim == shape_of(b).ndim for a, b in zip(outer, inner, strict=True))

    body = opened(equation.params["jaxpr"])
    carried, end = (
        unstacked(equation.outvars, body.outvars),
        unstacked(equation.invars, body.invars),
    )
    return ScanParts(slice(end - carried), slice(end - carried, end), slice(end, None), carried)


def equations_in(traced: Traced) -> Iterator[JaxprEqn]:
    """Every operation of a jaxpr, at any depth."""
    for equation in opened(traced).eqns:
        yield from equations_from(equation)


def equations_from(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """An operation, and all within it."""
    yield equation
    for inner in jaxprs_in_params(equation.params):
        yield from equations_in(inner)


def is_harmless(equation: JaxprEqn) -> bool:
    """Whether it ends, and has no effect, even on values that the program would never give it."""
    return not any(
        each.effects or each.primitive.name in ("while", "pure_callback", "linear_map")
        for each in equations_from(equation)
    )


def cost_of(traced: Traced, by_size: bool) -> float:
    """Roughly, the numbers that one lane computes, or else the operations."""
    total = 0.0
    for equation in opened(traced).eqns:
        name = equation.primitive.name
        inner = [cost_of(jaxpr, by_size) for jaxpr in jaxprs_in_params(equation.params)]
        if name == "cond":
            total += sum(inner) / len(inner)
        elif inner:
            turns = equation.params["length"] if name == "scan" else 1
            total += sum(inner) * (_USUAL_TURNS if name == "while" else turns)
        elif name not in VIEWS:
            touched = equation.invars if name.startswith(("reduce", "dot")) else equation.outvars
            touched = equation.invars[1:2] if name == "dynamic_update_slice" else touched
            total += sum(math.prod(shape_of(each).shape) for each in touched) if by_size else 1
    return total
