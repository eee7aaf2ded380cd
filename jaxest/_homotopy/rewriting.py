"""Exact rearrangements that make equations simpler before anything is approximated."""

import numpy as np

from .evaluation import Program
from .expressions import Node, Op, in_order
from .functions import Exp, Log
from .intervals import EPS
from .lanes import agreed


def isolate(node: Node, target: Node, wanted: Node) -> Node | None:
    """Solve `node = target` for `wanted`, if it appears once and each step can be undone."""
    holds = {wanted}
    for other in in_order([node]):
        if not holds.isdisjoint(other.args):
            holds.add(other)
    while node is not wanted:
        places = [index for index, arg in enumerate(node.args) if arg in holds]
        undone = _undo(node, places[0], target) if len(places) == 1 else None
        if undone is None:
            return None
        node, target = node.args[places[0]], undone
    return target


def straighten(exact: Program, lanes: int) -> Program:
    """Equations with the same real roots, and with their outermost functions undone.

    So `b * exp(g) = y` becomes `log(b) + g = log(y)`, whose series converges on far wider bounds.
    They get slack for the rounding of the data, which can move a root just past a bound.
    """
    forms = [[form(residual) for residual in exact.outputs] for form in (_peel, _free_exponent)]
    outputs = min(forms, key=lambda form: Program(form, exact.count).inside_calls.sum())
    sizes = np.zeros((lanes, len(outputs)))
    for column, pair in enumerate(zip(outputs, exact.outputs)):
        after, before = (Program([node], exact.count).calls for node in pair)
        # What a function is undone to, such as a logarithm, has no units.
        sizes[:, column] = _added_constants(pair[0]) + (after != before)
    return Program(outputs, exact.count, 64 * EPS * sizes)


def _added_constants(node: Node) -> np.ndarray | float:
    """The summed sizes of the constant terms of a sum."""
    total, terms = 0.0, [node]
    while terms:
        term = terms.pop()
        if term.op is Op.ADD:
            terms += term.args
        elif term.is_constant:
            total = total + abs(term.datum)
    return total


def _free_exponent(residual: Node) -> Node:
    """`exp(g) + h = y` as `g = log(y - h)`, which is better if `h` has fewer unknowns."""
    node, target = residual, residual.graph.constant(0)
    while node.op in (Op.ADD, Op.MULTIPLY):
        places = [index for index, arg in enumerate(node.args) if arg.transcendental]
        if len(places) != 1 or (node.op is Op.MULTIPLY and not node.args[0].is_constant):
            break
        other, scaled = node.args[1 - places[0]], node.op is Op.MULTIPLY
        node, target = node.args[places[0]], target / other if scaled else target - other
    if node.op is Op.CALL and node.datum == Exp() and not target.is_constant:
        return node.args[0] - target.call(Log())
    return _peel(residual)


def _peel(residual: Node) -> Node:
    node, target = residual, residual.graph.constant(0)
    while node.transcendental:
        places = [index for index, arg in enumerate(node.args) if not arg.is_constant]
        undone = _undo(node, places[0], target) if len(places) == 1 else None
        if undone is None:
            return _take_logarithms(node, target)
        node, target = node.args[places[0]], undone
    return node - target


def _undo(node: Node, place: int, target: Node) -> Node | None:
    """What the argument at `place` must be for `node` to equal `target`."""
    if node.op is Op.STATE:
        return target
    if node.op is Op.ADD:
        return target - node.args[1 - place]
    if node.op is Op.MULTIPLY:
        factor = node.args[1 - place]
        return target / factor if factor.is_constant or _never_zero(target) else None
    if node.op is Op.RECIPROCAL:
        return target.reciprocal() if _never_zero(target) else None
    if node.op is Op.CALL and target.is_constant:
        argument = node.datum.inverse(target.datum)
        if argument is not None and agreed(np.isfinite(argument)):
            return node.graph.constant(argument)
    return None


def _take_logarithms(node: Node, target: Node) -> Node:
    exponents, rest, pending, quotient = [], [], [node], target
    while pending:
        factor = pending.pop()
        if factor.op is Op.MULTIPLY:
            pending += factor.args
        elif factor.op is Op.CALL and factor.datum == Exp():
            exponents.append(factor.args[0])
        elif factor.is_constant:
            quotient = quotient / factor
        else:
            rest.append(factor)
    if not exponents or any(f.transcendental for f in rest) or not _never_zero(quotient):
        return node - target
    sign = node.graph.constant(np.sign(quotient.datum))
    product = sign
    for factor in rest:
        product = product * factor
    if product.is_constant and agreed(product.datum < 0):
        return node - target
    return sum(exponents, product.call(Log())) - (sign * quotient).call(Log())


def _never_zero(node: Node) -> bool:
    return node.is_constant and bool(agreed(node.datum != 0))
