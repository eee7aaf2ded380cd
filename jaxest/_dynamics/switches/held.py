"""A model's vector field and event triggers, with the switches that matter held on given sides."""

import collections
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jaxtyping import Array, Bool, Float

from ..._errors import InputError
from ..graph import Graph, Node, Trait, ancestors, evaluate
from .continuity import is_continuous
from .detection import EQUALITIES, is_hidden_switch
from .intervals import Enclosure, bounds, has_bounds
from .thresholds import COMPARISON, Thresholds

Sides = Float[Array, " switches"]
Gaps = Float[Array, "2 switches"]
"""How far each switch lies beyond the lower and the upper bound of its side."""
_Values = Mapping[Node, Array]
_Side = Callable[[Node, Sequence[Array]], Array]
_UNMOVED = 1e-12
"""A gap that changes by less than this share of its number has changed by rounding alone."""


class Switches:
    """Each entry of an array is a switch of its own. Those that the state moves are numbered first,
    and the first of those are the ones that the vector field reads.

    The graph's first output is the vector field, and the others are the triggers of events. Methods
    take the graph's inputs as `point`.
    """

    def __init__(self, graph: Graph):
        self._graph = graph
        self._held = _switches_that_matter(graph)
        in_field = set(self._ancestors(graph.outputs[:1]))
        self._nodes = sorted(
            self._held, key=lambda n: (not self._is_watched(n), n not in in_field, n.index)
        )
        edges = np.cumsum([0, *(math.prod(node.shape) for node in self._nodes)]).tolist()
        self._slices = dict(zip(self._nodes, map(slice, edges, edges[1:])))
        self.count: int = edges[-1]
        self.is_watched = self._mask(self._is_watched)
        """Whether it is looked for along each step. The times of the others are known in advance."""
        self.watched = int(self.is_watched.sum())
        self.slidable = int((self.is_watched & self._mask(in_field.__contains__)).sum())
        """How many of those the state could slide along. The rest only trigger events."""
        self.is_curved = ~self.is_watched & self._mask(lambda n: _reads(n, Trait.CURVED))
        self.is_affine = ~self.is_watched & ~self.is_curved
        self.is_periodic = ~self.is_watched & self._mask(lambda n: Trait.PERIODIC in n.traits)
        self.has_tables = any(node.compute is not COMPARISON for node in self._nodes)
        """Whether some number has many thresholds to pass."""
        operands = self._ancestors([each for node in self._nodes for each in node.inputs])
        self.may_have_poles = any(map(_may_have_pole, operands))
        self.in_triggers = self._mask(set(self._ancestors(graph.outputs[1:])).__contains__)
        # A solve calls these dozens of times. Under `jit`, each is traced and differentiated once.
        self.slope, self.gaps = jax.jit(self._slope), jax.jit(self._gaps)
        self.updated = jax.jit(self._updated)

    def _slope(self, point: Sequence[Array], sides: Sides) -> Array:
        slope = self._graph.outputs[0]
        return self._evaluate([slope, *self._graph.effects], point, self._side_in(sides))[slope]

    def triggers(self, point: Sequence[Array], sides: Sides) -> Bool[Array, " events"]:
        roots = self._graph.outputs[1:]
        values = self._evaluate(roots, point, self._side_in(sides))
        return jnp.array([values[root] for root in roots], bool)

    def _gaps(self, point: Sequence[Array], sides: Sides) -> Gaps:
        values = self._evaluate(self._nodes, point, self._side_in(sides))

        def gaps(node: Node) -> Array:
            side, operands = values[node], _broadcast(node, [values[n] for n in node.inputs])
            if not _reads(node, Trait.PARTIAL):
                return _thresholds(node).gaps(side, *operands)
            # A number that has stopped being NaN must be given a side.
            is_back = jnp.isnan(side) & ~jnp.isnan(node.compute(*operands))
            return jnp.where(is_back[None], 1.0, _thresholds(node).gaps(side, *operands))

        return self._joined([gaps(node) for node in self._nodes])

    def _updated(self, point: Sequence[Array], sides: Sides, old: Gaps) -> tuple[Sides, Array]:
        """The sides after a jump, and which have moved since they had the `old` gaps.

        Only those are judged afresh. Any other may lie on its threshold, where only the way that it
        came can tell its side.
        """
        moved = {}

        def side(node: Node, operands: Sequence[Array]) -> Array:
            held = self._side_in(sides)(node, operands)
            before = old[:, self._slices[node]].reshape(2, *node.shape)
            change = jnp.abs(_thresholds(node).gaps(held, *operands) - before)
            has_changed = change > _UNMOVED * jnp.abs(operands[0][None])
            moved[node] = jnp.isnan(held) | has_changed.any(axis=0)
            return jnp.where(moved[node], node.compute(*operands), held)

        values = self._evaluate(self._nodes, point, side)
        both = self._joined([jnp.stack([values[node], moved[node]]) for node in self._nodes])
        return both[0], both[1] != 0

    def largest_gaps(self, times: Enclosure, point: Sequence[Array], sides: Sides) -> Gaps:
        """Upper bounds on the gaps of the curved switches, over an interval of time."""
        curved = [node for node in self._nodes if self.is_curved[self._slices[node]].any()]
        values: dict[Node, Enclosure | Array] = dict(zip(self._graph.inputs, (times, *point[1:])))
        operands = [each for node in curved for each in node.inputs]
        for node in ancestors(operands, self._held_inputs):
            if node in self._held:
                values[node] = self._side_in(sides)(node, ())
            elif node.switch in self._held and node.locked is not None:
                values[node] = values[node.locked]
            elif node not in values:
                values[node] = bounds(node, [values[each] for each in node.inputs])

        def largest(node: Node) -> Array:
            if node not in curved:
                return jnp.full((2, *node.shape), -jnp.inf)
            side, ranges = self._side_in(sides)(node, ()), [values[each] for each in node.inputs]
            low, high = zip(*(x if isinstance(x, Enclosure) else (x, x) for x in ranges))
            low, high = _broadcast(node, low), _broadcast(node, high)
            below = _thresholds(node).gaps(side, low[0], *high[1:])[0]
            return jnp.stack([below, _thresholds(node).gaps(side, high[0], *low[1:])[1]])

        return self._joined([largest(node) for node in self._nodes])

    def check(self, model: str, declares_jumps: bool) -> None:
        """Refuse jumps that cannot be found, and warn of those that could be missed."""
        hidden = [node for node in self._ancestors(self._graph.outputs) if is_hidden_switch(node)]
        if hidden and not declares_jumps:
            source = hidden[0].inputs[0] if hidden[0].name == "output" else hidden[0]
            raise InputError(
                f"{model} may jump in a way that cannot be followed, in `{source.name}` at "
                f"{_line(source)}. Write it with comparisons, `where`, `%`, `floor` or "
                "`searchsorted`; or declare its times in `jump_times()`, or its thresholds as events."
            )
        for node in self._nodes:
            if not declares_jumps and self._is_watched(node) and not _reads(node, Trait.STATE):
                warnings.warn(
                    f"The times of {model}'s switch at {_line(node)} cannot be worked out in "
                    "advance, so a very brief pulse could be missed. Declare them in `jump_times()`.",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def _evaluate(self, roots: Sequence[Node], point: Sequence[Array], side: _Side) -> _Values:
        """The values of the roots and of all that they read. `side` decides each switch."""
        given = dict(zip(self._graph.inputs, point))
        values = dict(given)
        reads_operands = any(root in self._held for root in roots)
        inputs_of = self._inputs if reads_operands else self._held_inputs
        for node in ancestors(roots, inputs_of):
            operands = [values[each] for each in inputs_of(node)]
            if node in self._held:
                values[node] = side(node, _broadcast(node, operands))
            elif node.switch in self._held:
                values[node] = operands[0]
            elif node not in given:
                values[node] = node.compute(*operands)
            if _may_leave_its_domain(node):
                # A step runs a little past a threshold, where the held branch may be undefined.
                unheld = node.compute(*evaluate(node.inputs[:1], given), *operands[1:])
                values[node] = jnp.where(jnp.isnan(values[node]), unheld, values[node])
        return values

    def _inputs(self, node: Node) -> Sequence[Node]:
        return (node.locked,) if node.locked and node.switch in self._held else node.inputs

    def _held_inputs(self, node: Node) -> Sequence[Node]:
        return () if node in self._held else self._inputs(node)

    def _ancestors(self, roots: Sequence[Node]) -> list[Node]:
        return ancestors(roots, self._inputs)

    def _is_watched(self, switch: Node) -> bool:
        path = ancestors(switch.inputs, self._held_inputs)
        return _reads(switch, Trait.STATE) or not all(map(has_bounds, path))

    def _side_in(self, sides: Sides) -> _Side:
        return lambda node, _: sides[self._slices[node]].reshape(node.shape)

    def _mask(self, test: Callable[[Node], bool]) -> np.ndarray:
        sizes = [math.prod(node.shape) for node in self._nodes]
        return np.repeat(np.array([test(node) for node in self._nodes], bool), sizes)

    @staticmethod
    def _joined(pairs: Sequence[Array]) -> Array:
        return jnp.concatenate(
            [jnp.zeros((2, 0)), *(pair.reshape(2, -1) for pair in pairs)], axis=1
        )


def _switches_that_matter(graph: Graph) -> set[Node]:
    """All but guards, kinks in the state, and tests for equality. A kink in time may be a pulse."""
    live = ancestors(graph.outputs, lambda node: (*node.inputs, *filter(None, [node.switch])))
    readers = collections.defaultdict(list)
    for node in live:
        for source in filter(None, (*node.inputs, node.switch)):
            readers[source].append(node)

    def has_order(switch: Node) -> bool:
        return any(reader.name not in EQUALITIES for reader in readers[switch])

    def may_jump(switch: Node) -> bool:
        if not _reads(switch, Trait.STATE) or switch.compute is not COMPARISON:
            return True
        return not is_continuous(switch, readers, graph.outputs)

    switches = [node for node in live if node.name == "switch" and has_order(node)]
    # A kink that a switch reads is held too. Then |x| < a is seen however fast x passes through it.
    upstream = ancestors(
        filter(may_jump, switches), lambda node: (*node.inputs, *filter(None, [node.switch]))
    )
    return set(switches).intersection(upstream)


def _may_leave_its_domain(node: Node) -> bool:
    if node.name != "select_n" or not node.is_float:
        return False
    return Trait.SWITCHED in node.inputs[0].traits and Trait.PARTIAL in node.traits


def _may_have_pole(node: Node) -> bool:
    if node.name == "integer_pow" and node.equation is not None:
        return node.varies and node.equation.params["y"] < 0
    return node.name in ("div", "tan") and node.inputs[-1].varies


def _reads(node: Node, trait: Trait) -> bool:
    return any(trait in each.traits for each in node.inputs)


def _broadcast(switch: Node, operands: Sequence[Array]) -> list[Array]:
    """The operands as floats, the number with an entry for each switch."""
    floats = [jnp.asarray(operand, float) for operand in operands]
    return [jnp.broadcast_to(number, switch.shape) for number in floats[:1]] + floats[1:]


def _thresholds(switch: Node) -> Thresholds:
    return cast(Thresholds, switch.compute)


def _line(node: Node) -> str:
    return source_info_util.summarize(node.origin.source_info) if node.origin else "an unknown line"
