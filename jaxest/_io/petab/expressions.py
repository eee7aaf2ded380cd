"""Formulas as data: a graph of arithmetic in which equal parts are one object.

Text from a file only ever picks among the operations listed here, so it cannot run code.
"""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Container, Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Operation(NamedTuple):
    on_numbers: Callable[..., float]
    on_arrays: Callable[..., Array]


def _power(base: Array, exponent: Array | float) -> Array:
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 2**31:
        return lax.integer_pow(base, int(exponent))
    return lax.pow(base, exponent)


def _gamma(x: float) -> float:
    return math.gamma(x) if 0 < x < 171 else math.nan  # A little further on, it overflows.


_ELEMENTARY = "exp log abs floor sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"
OPERATIONS: dict[str, Operation] = {
    **{name: Operation(getattr(np, name), getattr(lax, name)) for name in _ELEMENTARY.split()},
    "add": Operation(lambda *xs: sum(xs), lambda *xs: functools.reduce(lax.add, xs)),
    "multiply": Operation(lambda *xs: math.prod(xs), lambda *xs: functools.reduce(lax.mul, xs)),
    "divide": Operation(np.divide, lax.div),
    "power": Operation(np.power, _power),
    "gamma": Operation(_gamma, lambda x: jnp.where(x > 0, lax.exp(lax.lgamma(x)), jnp.nan)),
    "min": Operation(np.minimum, lax.min),
    "max": Operation(np.maximum, lax.max),
    # True is 1 and false is 0, and any number but 0 counts as true.
    "less": Operation(operator.lt, lambda a, b: jnp.less(a, b).astype(float)),
    "equal": Operation(operator.eq, lambda a, b: jnp.equal(a, b).astype(float)),
    "where": Operation(
        lambda test, yes, no: yes if test else no,
        lambda test, yes, no: jnp.where(test != 0, yes, no),
    ),
}


class Expr:
    """An operation on other expressions, or a leaf: a number, a symbol, the time, a state, a slot.

    A slot is an entry of the model's parameter arrays, which PEtab's tables fill.

    Build them with `number`, `leaf` and `apply`; `a is b` then means that the formulas are equal.
    """

    __slots__ = ("__weakref__", "args", "kind", "label", "varies")

    def __init__(self, kind: str, label: float | str, args: tuple["Expr", ...]):
        self.kind, self.label, self.args = kind, label, args
        self.varies: bool = kind in ("time", "state") or any(arg.varies for arg in args)

    @property
    def value(self) -> float:
        """Of a number."""
        return float(self.label)

    @property
    def name(self) -> str:
        """Of a symbol or a slot."""
        return str(self.label)

    def __add__(self, other: "Expr | float") -> "Expr":
        return apply("add", self, other)

    def __sub__(self, other: "Expr | float") -> "Expr":
        return apply("add", self, apply("multiply", -1, other))

    def __neg__(self) -> "Expr":
        return apply("multiply", -1, self)

    def __mul__(self, other: "Expr | float") -> "Expr":
        return apply("multiply", self, other)

    def __truediv__(self, other: "Expr | float") -> "Expr":
        return apply("divide", self, other)

    def __invert__(self) -> "Expr":
        return apply("equal", self, 0)

    def __and__(self, other: "Expr") -> "Expr":
        return where(self, ~~other, 0)

    def __or__(self, other: "Expr") -> "Expr":
        return where(self, 1, ~~other)


_INTERNED: weakref.WeakValueDictionary[tuple[str | int, ...], Expr] = weakref.WeakValueDictionary()


def _intern(kind: str, label: float | str, args: tuple[Expr, ...] = ()) -> Expr:
    return _INTERNED.setdefault((kind, repr(label), *map(id, args)), Expr(kind, label, args))


def number(value: float) -> Expr:
    return _intern("number", float(value) + 0.0)  # Adding zero turns -0.0 into 0.0.


def leaf(kind: str, label: int | str = "") -> Expr:
    return _intern(kind, label)


def symbol(name: str) -> Expr:
    return leaf("symbol", name)


ZERO, ONE, TIME = number(0), number(1), leaf("time")


def apply(kind: str, *operands: Expr | float) -> Expr:
    """An operation, with whatever is known beforehand worked out."""
    args = tuple(x if isinstance(x, Expr) else number(x) for x in operands)
    if all(arg.kind == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[kind].on_numbers(*(np.float64(arg.value) for arg in args)))
    if kind == "multiply" and ZERO in args:
        return ZERO
    if kind in ("add", "multiply"):
        neutral = ZERO if kind == "add" else ONE
        known = apply(kind, *(arg for arg in args if arg.kind == "number"))
        args = tuple(x for x in args if x.kind != "number")
        args = args if known is neutral else (known, *args)
        if len(args) == 1:
            return args[0]
    elif kind in ("divide", "power") and args[1] is ONE:
        return args[0]
    elif kind == "divide" and args[0] is ZERO:
        return ZERO
    elif kind == "where" and (args[0].kind == "number" or args[1] is args[2]):
        return args[2] if args[0] is ZERO else args[1]
    elif kind in ("less", "equal") and args[0] is args[1]:
        return number(kind == "equal")
    return _intern(kind, "", args)


def where(test: Expr, yes: Expr | float, no: Expr | float) -> Expr:
    return apply("where", test, yes, no)


def walk(roots: Iterable[Expr], skip: Container[Expr] = ()) -> list[Expr]:
    """Every part of `roots` once, each after its own parts. Those in `skip` are not entered."""
    done: dict[Expr, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, entered = stack.pop()
        if entered:
            done[node] = None
        elif node not in done and node not in skip:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(done)


def slots_of(roots: Iterable[Expr]) -> list[str]:
    """The names of the slots that some formulas read, in order of appearance."""
    return [node.name for node in walk(roots) if node.kind == "slot"]


def symbols_of(roots: Iterable[Expr]) -> list[str]:
    """The ids that some formulas read, in order of appearance."""
    return [node.name for node in walk(roots) if node.kind in ("symbol", "rate")]


class Rewriter:
    """Rebuilds expressions from the leaves up, passing each rebuilt part through `change`."""

    def __init__(self, change: Callable[[Expr], Expr], done: Mapping[Expr, Expr] | None = None):
        self._change, self._done = change, dict(done or {})

    def __call__(self, root: Expr) -> Expr:
        for node in walk([root], self._done):
            args = [self._done[arg] for arg in node.args]
            self._done[node] = self._change(apply(node.kind, *args) if args else node)
        return self._done[root]


def substitution(replacements: Mapping[Expr, Expr]) -> Rewriter:
    """Replaces some parts, all at once."""
    return Rewriter(lambda node: node, replacements)
