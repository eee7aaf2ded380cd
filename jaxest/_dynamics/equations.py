"""A model's functions as the solver calls them: traced once, with their switches found."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import util as jax_util
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from .._linalg.sparse import Pattern
from .._model.base import Model
from .._model.layout import Arrays, Layout
from . import calls, jumps
from .graph import Graph, Rewrite, equations_in, evaluate
from .kinds import dynamics_of
from .powers import is_singular, regular_at_zero
from .products import as_sum, is_small_product
from .sparsity import jacobian_entries
from .structure import structure_of
from .switches.detection import find_switches, may_jump
from .switches.held import Switches

Function = Callable[[Arrays, Array, Array], Array]
"""Of the model's numbers, the time and the state."""
_Call = Callable[[Model, Array, Array], Array]

_FEWEST_SPARSE_STATES = 13
"""Below this, a dense inverse is the faster whatever the pattern."""
_INFINITE_IN_RULES = ("log", "pow")
_INFINITE_IN_OUTPUTS = ("div", "log", "pow")
"""Rate laws are full of quotients, and guarding them all would slow every step of a solve."""

# A graph holds the constants that the model read. Like a trace, it must go in `jax.clear_caches()`.
_cached = getattr(jax_util, "cache", functools.lru_cache)(256)


class TracedEquations(NamedTuple):
    rule: Function
    """The slope of an ODE, or the next state of a map, with no switch held."""
    switches: Switches | None
    """`None` for a model that is smooth and has no events."""


@_cached
def equations_of(layout: Layout) -> TracedEquations:
    dynamics, structure = dynamics_of(layout), structure_of(layout)
    if not dynamics.is_integrated:
        return TracedEquations(_rewritten(layout, dynamics.rule, _INFINITE_IN_RULES), None)

    def slope_and_triggers(model: Model, t: Array, y: Array) -> list[Array]:
        events = jumps.events(model)
        return [dynamics.rule(model, t, y), *(jumps.condition(model, e, t, y) > 0 for e in events)]

    traced = _trace(layout, slope_and_triggers)
    rewrites = _rewrites(traced, _INFINITE_IN_RULES)
    rule = _function(layout, dynamics.rule, traced, rewrites)
    if not structure.events and not any(map(may_jump, equations_in(traced.jaxpr))):
        return TracedEquations(rule, None)
    switches = Switches(Graph(traced, [find_switches, *rewrites]))
    declares_jumps = bool(structure.jump_times or structure.events)
    switches.check(f"{layout.kind.__name__}.vector_field", declares_jumps)
    return TracedEquations(rule, switches if switches.count or structure.events else None)


@_cached
def pattern_of(layout: Layout, infused: tuple[int, ...]) -> Pattern | None:
    """Where the Jacobian may be nonzero; `None` if it is better held as a dense matrix."""
    states, switches = (
        len(calls.state_names(layout.build(layout.zeros()))),
        equations_of(layout).switches,
    )
    # Sliding couples all the states that the switch reads to all those that it affects.
    if states < _FEWEST_SPARSE_STATES or (switches and switches.slidable):
        return None
    rows, columns = jacobian_entries(_trace(layout, dynamics_of(layout).rule))
    rows = np.concatenate([rows, np.array(infused, int)])
    columns = np.concatenate([columns, states + np.arange(len(infused))])
    pattern = Pattern(states + len(infused), rows, columns)
    return pattern if pattern.elimination else None


@_cached
def outputs_of(layout: Layout) -> Function:
    """The outputs as a vector, in the order of `output_names`."""
    return _rewritten(layout, calls.observe, _INFINITE_IN_OUTPUTS)


def _rewritten(layout: Layout, call: _Call, infinite: Sequence[str]) -> Function:
    traced = _trace(layout, call, int if call is not calls.observe else float)
    return _function(layout, call, traced, _rewrites(traced, infinite, products=False))


def _trace(layout: Layout, call: Callable[..., object], time: type = float) -> ClosedJaxpr:
    def function(t: Array, y: Array, *arrays: Array) -> object:
        return call(layout.build(arrays), t, y)

    y = np.zeros(len(calls.state_names(layout.build(layout.zeros()))))
    return jax.make_jaxpr(function)(np.zeros((), time), y, *layout.zeros())


def _rewrites(traced: ClosedJaxpr, infinite: Sequence[str], products: bool = True) -> list[Rewrite]:
    equations = list(equations_in(traced.jaxpr))
    rewrites: list[Rewrite] = []
    if any(is_singular(equation, infinite) for equation in equations):
        rewrites.append(regular_at_zero(infinite))
    if products and any(map(is_small_product, equations)):
        rewrites.append(as_sum)
    return rewrites


def _function(
    layout: Layout, call: _Call, traced: ClosedJaxpr, rewrites: Sequence[Rewrite]
) -> Function:
    if not rewrites:
        direct: Function = lambda arrays, t, y: call(layout.build(arrays), t, y)  # noqa: E731
        # A trace that is kept would miss a later change in what Python code reads.
        return jax.jit(direct) if getattr(layout.kind, "is_translated", False) else direct
    graph = Graph(traced, rewrites)

    def replay(arrays: Arrays, t: Array, y: Array) -> Array:
        given = {n: jnp.asarray(x, n.dtype) for n, x in zip(graph.inputs, (t, y, *arrays))}
        return evaluate([graph.outputs[0], *graph.effects], given)[0]

    return jax.jit(replay)
