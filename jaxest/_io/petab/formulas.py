"""The parser for the formulas in an observable table."""

import math
import re

from ..._errors import InputError
from .expressions import Expr, number, symbol
from .functions import call

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|(?P<name>[A-Za-z_]\w*)"
    r"|(?P<sign>\*\*|&&|\|\||[<>=!]=|[-+*/^(),<>!])|(?P<other>\S))",
    re.ASCII,
)
# From the loosest to the tightest. As in PEtab's grammar, && and || bind equally.
_LEVELS = (
    {"&&": "and", "||": "or"},
    {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"},
    {"+": "plus", "-": "minus"},
    {"*": "times", "/": "divide"},
)
_PREFIXES = {"+": "plus", "-": "minus", "!": "not"}
_LITERALS = {"true": 1.0, "false": 0.0, "inf": math.inf}


def parse_formula(text: str) -> Expr:
    """The expression that `text` spells, with a symbol for each name."""
    parser = _FormulaParser(text)
    try:
        formula = parser.binary()
    except RecursionError:
        raise InputError("The formula is nested too deeply.") from None
    parser.expect("", "an operator")
    return formula


class _FormulaParser:
    def __init__(self, text: str):
        self.text = text
        found = [(match.lastgroup or "", match) for match in _TOKEN.finditer(text)]
        tokens = [(kind, match[kind], match.start(kind)) for kind, match in found]
        self.tokens = [("end", "", len(text)), *reversed(tokens)]

    @property
    def next(self) -> str:
        return self.tokens[-1][1]

    def take(self) -> str:
        return self.tokens.pop()[1]

    def expect(self, sign: str, description: str) -> None:
        if self.next != sign:
            raise self.error(description)
        self.take()

    def error(self, expected: str) -> InputError:
        _, token, position = self.tokens[-1]
        got = f"{token!r} at character {position + 1}" if token else "the end"
        return InputError(f"Expected {expected} in the formula {self.text!r}; got {got}.")

    def binary(self, level: int = 0) -> Expr:
        if level == len(_LEVELS):
            return self.unary()
        left = self.binary(level + 1)
        while self.next in _LEVELS[level]:
            left = call(_LEVELS[level][self.take()], [left, self.binary(level + 1)])
        return left

    def unary(self) -> Expr:
        if self.next in _PREFIXES:
            return call(_PREFIXES[self.take()], [self.unary()])
        base = self.atom()
        if self.next not in ("^", "**"):
            return base
        self.take()
        return call("power", [base, self.unary()])

    def atom(self) -> Expr:
        kind = self.tokens[-1][0]
        if kind == "number":
            return number(float(self.take()))
        if kind == "name":
            name = self.take()
            if self.next == "(":
                return call(name, self.arguments())
            return number(_LITERALS[name]) if name in _LITERALS else symbol(name)
        self.expect("(", "a number, a name or '('")
        inner = self.binary()
        self.expect(")", "an operator or ')'")
        return inner

    def arguments(self) -> list[Expr]:
        args = []
        while not args or self.next == ",":
            self.take()
            args.append(self.binary())
        self.expect(")", "an operator, ',' or ')'")
        return args
