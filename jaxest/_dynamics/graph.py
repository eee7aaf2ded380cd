"""A traced function as a flat graph, in which equal parts are one node and parts can be replaced."""

import dataclasses
import enum
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array, PyTree

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr", "closed_call": "call_jaxpr"}
"""Primitives that merely call another jaxpr, and the parameter that holds it."""

# fmt: off
MONOTONE_LINEAR = frozenset({
    "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum",
    "dynamic_slice", "dynamic_update_slice", "gather", "pad", "reduce_sum", "reshape", "rev",
    "scatter", "scatter-add", "select_n", "slice", "split", "squeeze", "stack", "stop_gradient",
    "tile", "transpose", "unstack",
})
"""Sums and rearrangements: linear in their floating-point operands, and rising with each."""
_PARTIAL = frozenset({"acos", "acosh", "asin", "atanh", "div", "log", "log1p", "pow", "rsqrt", "sqrt"})
# fmt: on


class Trait(enum.Flag):
    """How a value varies while every switch is held. A node inherits the traits of its inputs."""

    NONE = 0
    TIME = enum.auto()
    """It varies continuously with the time."""
    STATE = enum.auto()
    """It varies continuously with the state."""
    CURVED = enum.auto()
    """It is not an affine function of the time."""
    PERIODIC = enum.auto()
    """It may repeat for ever."""
    SWITCHED = enum.auto()
    """It depends on a switch."""
    PARTIAL = enum.auto()
    """It may be NaN outside some domain, as a root or a logarithm is."""
    INFINITE = enum.auto()
    """It may be infinite where the model as a whole is finite, as (K / x) ** n is at x = 0."""


VARYING = Trait.TIME | Trait.STATE


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    index: int
    """Every node comes after those that it reads."""
    name: str
    """A primitive's name, "input", "constant", "switch", or "output" for one of several results."""
    compute: Callable[..., PyTree]
    inputs: tuple["Node", ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    traits: Trait
    equation: JaxprEqn | None = None
    origin: JaxprEqn | None = None
    """The outermost operation that it is part of, which knows the user's line."""
    number: float | None = None
    """The value of a scalar constant."""
    switch: "Node | None" = None
    locked: "Node | None" = None
    """What stands for this node while its `switch` is held."""

    @property
    def is_float(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.floating)

    @property
    def varies(self) -> bool:
        return bool(self.traits & VARYING)


class Rewrite(Protocol):
    def __call__(self, graph: "Graph", equation: JaxprEqn, inputs: list[Node]) -> list[Node] | None:
        """The nodes to use in place of an operation's results, or `None` to keep it."""


class Graph:
    """Its inputs are the time, the state and then the model's fields."""

    def __init__(self, traced: ClosedJaxpr, rewrites: Sequence[Rewrite]):
        self.nodes: list[Node] = []
        self._rewrites = rewrites
        self._known: dict[Hashable, list[Node]] = {}
        self._origin: JaxprEqn | None = None
        traits = [Trait.TIME, Trait.STATE] + [Trait.NONE] * len(traced.jaxpr.invars)
        self.inputs = [
            self.node("input", _unbound, (), variable.aval, trait)
            for variable, trait in zip(traced.jaxpr.invars, traits)
        ]
        self.effects: list[Node] = []
        """Operations such as `jax.debug.print`, which no output reads."""
        self.outputs = self.inline(traced, self.inputs)

    def inline(self, traced: ClosedJaxpr | Jaxpr, inputs: Sequence[Node]) -> list[Node]:
        """Add the operations of a jaxpr, and return its outputs."""
        jaxpr = traced.jaxpr if isinstance(traced, ClosedJaxpr) else traced
        constants = [self.constant(value) for value in getattr(traced, "consts", ())]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs]))

        def read(variable: Var | Literal) -> Node:
            if isinstance(variable, Literal):
                return self.constant(
                    np.asarray(variable.val, getattr(variable.aval, "dtype", None))
                )
            return known[variable]

        outer = self._origin
        for equation in jaxpr.eqns:
            self._origin = outer or equation
            results = self._add(equation, [read(variable) for variable in equation.invars])
            known.update(zip(equation.outvars, results))
        self._origin = outer
        return [read(variable) for variable in jaxpr.outvars]

    def call(self, function: Callable[..., Array], *inputs: Node) -> Node:
        """Add the operations of a JAX function of some nodes."""
        shapes = [jax.ShapeDtypeStruct(node.shape, node.dtype) for node in inputs]
        return self.inline(jax.make_jaxpr(function)(*shapes), inputs)[0]

    def constant(self, value: np.ndarray | Array) -> Node:
        aval = jax.typeof(value)
        if not isinstance(value, np.ndarray) or value.ndim or value.dtype.kind not in "biuf":
            return self.node("constant", lambda: value, (), aval, Trait.NONE)
        node = self.shared(
            (value.dtype, value.tobytes()),
            lambda: [self.node("constant", lambda: value, (), aval, Trait.NONE)],
        )[0]
        node.number = float(value)
        return node

    def keep(self, equation: JaxprEqn, inputs: Sequence[Node]) -> list[Node]:
        """Add one operation as it is."""
        primitive, avals = equation.primitive, [variable.aval for variable in equation.outvars]

        def compute(*operands: Array) -> PyTree:
            return primitive.bind(*operands, **primitive.get_bind_params(equation.params))

        aval = None if primitive.multiple_results else avals[0]
        node = self.node(primitive.name, compute, inputs, aval, _traits(primitive.name, inputs))
        node.equation = equation
        if equation.effects:
            self.effects.append(node)
        if not primitive.multiple_results:
            return [node]
        return [
            self.node("output", lambda results, i=i: results[i], (node,), aval, node.traits)
            for i, aval in enumerate(avals)
        ]

    def node(
        self,
        name: str,
        compute: Callable[..., PyTree],
        inputs: Sequence[Node],
        aval: object,
        traits: Trait,
    ) -> Node:
        shape, dtype = getattr(aval, "shape", ()), getattr(aval, "dtype", np.dtype(float))
        if not jnp.issubdtype(dtype, jnp.inexact):  # Whole numbers and truth values only jump.
            traits &= ~VARYING
        node = Node(len(self.nodes), name, compute, tuple(inputs), shape, dtype, traits)
        node.origin = self._origin
        self.nodes.append(node)
        return node

    def shared(self, key: Hashable, make: Callable[[], list[Node]]) -> list[Node]:
        """The nodes that were made for this key before, or else new ones."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def _add(self, equation: JaxprEqn, inputs: list[Node]) -> list[Node]:
        name = equation.primitive.name
        if name == "convert_element_type":  # So that x > 0 and x > 0.0 are seen to be the same.
            dtype, (source,) = equation.params["new_dtype"], inputs
            if source.dtype == dtype:
                return inputs
            if source.number is not None and dtype == np.float64:
                return [self.constant(np.asarray(source.number))]

        def make() -> list[Node]:
            for rewrite in self._rewrites:
                if (results := rewrite(self, equation, inputs)) is not None:
                    return results
            if name in _CALLS:
                return self.inline(equation.params[_CALLS[name]], inputs)
            return self.keep(equation, inputs)

        key = (name, tuple(inputs), tuple(equation.params.items()))
        try:
            hash(key)
        except TypeError:
            return make()
        return self.shared(key, make)


def ancestors(
    roots: Iterable[Node], inputs_of: Callable[[Node], Iterable[Node]] = lambda node: node.inputs
) -> list[Node]:
    """The roots and all that they read, in an order in which they can be computed."""
    found = set(roots)
    waiting = list(found)
    while waiting:
        new = set(inputs_of(waiting.pop())) - found
        found |= new
        waiting += new
    return sorted(found, key=lambda node: node.index)


def evaluate(roots: Sequence[Node], given: Mapping[Node, PyTree]) -> list[Array]:
    """The values of the roots, with no switch held, from those of the graph's inputs."""
    values = dict(given)
    for node in ancestors(roots):
        if node not in values:
            values[node] = node.compute(*(values[each] for each in node.inputs))
    return [
        jnp.asarray(values[root]) if root.name == "constant" else values[root] for root in roots
    ]


def equations_in(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every operation of a jaxpr, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        yield from equations_under(equation)


def equations_under(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    for inner in jaxprs_in_params(equation.params):
        yield from equations_in(inner)


def _traits(name: str, inputs: Sequence[Node]) -> Trait:
    traits = Trait.NONE
    for node in inputs:
        traits |= node.traits
    timed = [Trait.TIME in node.traits for node in inputs]
    scaled = sum(timed) == 1 and (name in ("mul", "dot_general") or (name == "div" and timed[0]))
    if any(timed) and not (scaled or name in MONOTONE_LINEAR or name in ("sub", "neg")):
        traits |= Trait.CURVED
    if any(timed) and name in ("sin", "cos", "tan"):
        traits |= Trait.PERIODIC
    if traits & VARYING and name in _PARTIAL and (name != "div" or inputs[1].varies):
        traits |= Trait.PARTIAL
    return traits


def _unbound() -> None:
    raise AssertionError("An input of the graph was given no value.")
