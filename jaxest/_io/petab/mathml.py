"""From libsbml's syntax trees to expressions."""

import math
from collections.abc import Mapping

import libsbml

from ..._errors import InputError
from .expressions import TIME, Expr, leaf, number, symbol
from .functions import call

_CONSTANTS = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_NAME_AVOGADRO: number(6.02214179e23),  # The value that SBML Level 3 fixes.
    libsbml.AST_CONSTANT_E: number(math.e),
    libsbml.AST_CONSTANT_PI: number(math.pi),
    libsbml.AST_CONSTANT_TRUE: number(1),
    libsbml.AST_CONSTANT_FALSE: number(0),
}
_OPERATORS = {
    libsbml.AST_PLUS: "plus",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "times",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
}


class MathReader:
    """Reads the formulas of one model, writing out calls to its function definitions."""

    def __init__(self, model: libsbml.Model):
        self._definitions = {item.getId(): item for item in model.getListOfFunctionDefinitions()}
        self._calling: list[str] = []

    def read(self, node: libsbml.ASTNode | None, local: Mapping[str, Expr] | None = None) -> Expr:
        """`local` holds the names that hide the model's own."""
        if node is None:
            raise InputError("It has no formula.")
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return number(_value(node))
        if kind == libsbml.AST_NAME:
            return (local or {}).get(node.getName()) or symbol(node.getName())
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise InputError("The function `delay` (a delay equation) is not supported.")
        args = [self.read(child, local) for child in _operands(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._call_definition(node.getName(), args)
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            return _rate_of(args)
        if kind == libsbml.AST_FUNCTION_LOG:  # MathML gives the base first, and means 10 by none.
            return call("log10", args) if len(args) == 1 else call("log", args[::-1])
        if kind == libsbml.AST_FUNCTION_ROOT and len(args) == 1:
            return call("sqrt", args)
        return call(_OPERATORS.get(kind) or str(node.getName()), args)

    def _call_definition(self, name: str, args: list[Expr]) -> Expr:
        if name not in self._definitions:
            raise InputError(f"It calls {name!r}, which has no function definition.")
        if name in self._calling:
            raise InputError(f"The function definition {name!r} calls itself.")
        definition = self._definitions[name]
        names = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        if len(names) != len(args):
            raise InputError(
                f"The function {name!r} takes {len(names)} arguments; got {len(args)}."
            )
        self._calling.append(name)
        body = self.read(definition.getBody(), dict(zip(names, args)))
        self._calling.pop()
        return body


def _value(node: libsbml.ASTNode) -> float:
    if node.getType() == libsbml.AST_REAL_E:  # Through text, so that it is rounded only once.
        mantissa, _, power = f"{node.getMantissa():.17e}".partition("e")
        return float(f"{mantissa}e{int(power or 0) + node.getExponent()}")
    return node.getValue()


def _operands(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """The children. libsbml nests a long sum or product to the left, too deeply for recursion."""
    kind, later = node.getType(), []
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        nests = kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and len(children) > 0
        if not nests or children[0].getType() != kind:
            return children + later
        node, later = children[0], children[1:] + later


def _rate_of(args: list[Expr]) -> Expr:
    if len(args) == 1 and args[0].kind == "number":  # A local parameter.
        return number(0)
    if len(args) != 1 or args[0].kind != "symbol":
        raise InputError("`rateOf` takes the name of one species, parameter or compartment.")
    return leaf("rate", args[0].name)
