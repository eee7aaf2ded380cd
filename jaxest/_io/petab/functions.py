"""The functions of SBML's MathML and of PEtab's formulas, reduced to a few operations."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Sequence

from ..._errors import InputError, unknown_name
from .expressions import ONE, ZERO, Expr, apply, number, where

Function = Callable[..., Expr]
_signature = functools.cache(inspect.signature)


def call(name: str, args: Sequence[Expr]) -> Expr:
    """Apply the function of this name."""
    if name not in _FUNCTIONS:
        raise unknown_name("function", name, _FUNCTIONS)
    try:
        _signature(_FUNCTIONS[name]).bind(*args)
    except TypeError:
        raise InputError(f"The function {name!r} cannot take {len(args)} arguments.") from None
    return _FUNCTIONS[name](*args)


def _unary(kind: str) -> Function:
    return lambda x: apply(kind, x)


def _reciprocal_of(kind: str) -> Function:
    return lambda x: ONE / apply(kind, x)


def _of_reciprocal(kind: str) -> Function:
    return lambda x: apply(kind, ONE / x)


def _chain(compare: Callable[[Expr, Expr], Expr]) -> Function:
    """MathML's comparisons take any number of terms, as in a < b < c."""
    return lambda first, second, *rest: functools.reduce(
        Expr.__and__, itertools.starmap(compare, itertools.pairwise((first, second, *rest)))
    )


def _extreme(kind: str) -> Function:
    return lambda first, *rest: functools.reduce(functools.partial(apply, kind), rest, first)


def _less(a: Expr, b: Expr) -> Expr:
    return apply("less", a, b)


def _log(x: Expr, base: Expr | None = None) -> Expr:
    return apply("log", x) if base is None else apply("log", x) / apply("log", base)


def _root(degree: Expr, x: Expr) -> Expr:
    """An odd root of a negative number is real, though the power 1 / degree of it is not."""
    odd = degree.kind == "number" and degree.value % 2 == 1
    size = apply("power", apply("abs", x) if odd else x, ONE / degree)
    return _sign(x) * size if odd else size


def _sign(x: Expr) -> Expr:
    return _less(ZERO, x) - _less(x, ZERO)


def _quotient(a: Expr, b: Expr) -> Expr:
    """Division rounded towards zero."""
    return where(_less(a / b, ZERO), -ONE, ONE) * apply("floor", apply("abs", a / b))


def _piecewise(first: Expr, *rest: Expr) -> Expr:
    """Value, condition, value, condition, ..., and what holds otherwise: undefined if left out."""
    args = [first, *rest]
    result = args.pop() if len(args) % 2 else number(math.nan)
    while args:
        result = where(args.pop(), args.pop(), result)
    return result


_ANGLES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _ANGLES))
_FUNCTIONS: dict[str, Function] = {
    "plus": lambda *xs: apply("add", *xs),
    "times": lambda *xs: apply("multiply", *xs),
    "minus": lambda a, b=None: -a if b is None else a - b,
    "divide": lambda a, b: a / b,
    **dict.fromkeys(("pow", "power"), lambda a, b: apply("power", a, b)),
    "sqrt": lambda x: apply("power", x, 0.5),
    "root": _root,
    "ln": _unary("log"),
    "log": _log,
    "log2": lambda x: _log(x, number(2)),
    "log10": lambda x: _log(x, number(10)),
    **{name: _unary(name) for name in ("exp", "abs", "floor", *_ANGLES)},
    **{f"{prefix}{name}": _unary(f"a{name}") for name in _ANGLES for prefix in ("a", "arc")},
    **{name: _reciprocal_of(kind) for name, kind in _RECIPROCALS.items()},
    **{f"arc{name}": _of_reciprocal(f"a{kind}") for name, kind in _RECIPROCALS.items()},
    **dict.fromkeys(("ceil", "ceiling"), lambda x: -apply("floor", -x)),
    "factorial": lambda x: apply("gamma", x + 1),
    "sign": _sign,
    "quotient": _quotient,
    "rem": lambda a, b: a - b * _quotient(a, b),
    "min": _extreme("min"),
    "max": _extreme("max"),
    "piecewise": _piecewise,
    "lt": _chain(_less),
    "gt": _chain(lambda a, b: _less(b, a)),
    "leq": _chain(lambda a, b: ~_less(b, a)),
    "geq": _chain(lambda a, b: ~_less(a, b)),
    "eq": _chain(lambda a, b: apply("equal", a, b)),
    "neq": lambda a, b: ~apply("equal", a, b),
    "not": lambda x: ~x,
    "and": lambda *xs: functools.reduce(Expr.__and__, xs, ONE),
    "or": lambda *xs: functools.reduce(Expr.__or__, xs, ZERO),
    "xor": lambda *xs: functools.reduce(lambda a, b: where(a, ~b, ~~b), xs, ZERO),
    "implies": lambda a, b: ~a | b,
}
