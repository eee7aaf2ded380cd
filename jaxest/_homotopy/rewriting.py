"""Exact rearrangements that make equations simpler before anything is approximated."""

import functools
import operator

import numpy as np

from .evaluation import ExpressionSystem
from .expressions import Expression, Op, in_order
from .functions import Log
from .intervals import EPS
from .lanes import common_choice


def isolate(node: Expression, target: Expression, wanted: Expression) -> Expression | None:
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


def invert_outer_functions(exact: ExpressionSystem, lanes: int) -> ExpressionSystem:
    """Equations with the same real roots, and with their outermost functions undone.

    So `b * exp(g) = y` becomes `log(b) + g = log(y)`, whose series converges on far wider bounds.
    They get slack for the rounding of the data, which can move a root just past a bound.
    """
    forms = [
        [form(residual) for residual in exact.outputs] for form in (_undo_outer, _isolate_exponent)
    ]
    outputs = min(forms, key=lambda form: ExpressionSystem(form, exact.count).inside_calls.sum())
    sizes = np.zeros((lanes, len(outputs)))
    for column, (new, old) in enumerate(zip(outputs, exact.outputs)):
        after, before = (ExpressionSystem([node], exact.count).calls for node in (new, old))
        # What a function is undone to, such as a logarithm, has no units.
        sizes[:, column] = _added_constants(new) + (after != before)
    return ExpressionSystem(outputs, exact.count, 64 * EPS * sizes)


def _added_constants(node: Expression) -> np.ndarray | float:
    """The summed sizes of the constant terms of a sum."""
    total, terms = 0.0, [node]
    while terms:
        term = terms.pop()
        if term.op is Op.ADD:
            terms += term.args
        elif term.is_constant:
            total = total + abs(term.datum)
    return total


def _isolate_exponent(residual: Expression) -> Expression:
    """`exp(g) + h = y` as `g = log(y - h)`, which is better if `h` has fewer unknowns."""
    node, target = residual, residual.graph.constant(0)
    while node.op in (Op.ADD, Op.MULTIPLY):
        places = [index for index, arg in enumerate(node.args) if arg.transcendental]
        if len(places) != 1 or (node.op is Op.MULTIPLY and not node.args[0].is_constant):
            break
        other, scaled = node.args[1 - places[0]], node.op is Op.MULTIPLY
        node, target = node.args[places[0]], target / other if scaled else target - other
    if node.is_exponential and not target.is_constant:
        return node.args[0] - target.call(Log())
    return _undo_outer(residual)


def _undo_outer(residual: Expression) -> Expression:
    """Move operations to the data's side, for as long as only one argument holds unknowns."""
    node, target = residual, residual.graph.constant(0)
    while node.transcendental:
        places = [index for index, arg in enumerate(node.args) if not arg.is_constant]
        undone = _undo(node, places[0], target) if len(places) == 1 else None
        if undone is None:
            return _take_logarithms(node, target)
        node, target = node.args[places[0]], undone
    return node - target


def _undo(node: Expression, place: int, target: Expression) -> Expression | None:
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
        if argument is not None and common_choice(np.isfinite(argument)):
            return node.graph.constant(argument)
    return None


def _take_logarithms(node: Expression, target: Expression) -> Expression:
    """`h * exp(g) = y` as `log(h) + g = log(y)`. Any other equation stays as it is."""
    exponents, rest, pending, quotient = [], [], [node], target
    while pending:
        factor = pending.pop()
        if factor.op is Op.MULTIPLY:
            pending += factor.args
        elif factor.is_exponential:
            exponents.append(factor.args[0])
        elif factor.is_constant:
            quotient = quotient / factor
        else:
            rest.append(factor)
    if not exponents or any(f.transcendental for f in rest) or not _never_zero(quotient):
        return node - target
    sign = node.graph.constant(np.sign(quotient.datum))
    product = functools.reduce(operator.mul, rest, sign)
    if product.is_constant and common_choice(product.datum < 0):
        return node - target
    return sum(exponents, product.call(Log())) - (sign * quotient).call(Log())


def _never_zero(node: Expression) -> bool:
    return node.is_constant and bool(common_choice(node.datum != 0))
