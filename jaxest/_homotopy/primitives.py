"""What each JAX primitive means: as an expression, and in NumPy where its inputs are known.

Arrays here have one axis more than in the trace, the last. Known numbers vary along it.
"""

import math
import operator
from collections.abc import Callable

import numpy as np

from .expressions import Expression
from .functions import Arctan, Cos, CubeRoot, Exp, Log, Sin, Tanh


def _exp(x: Expression) -> Expression:
    return x.call(Exp())


def _log(x: Expression) -> Expression:
    return x.call(Log())


def _arcsin(x: Expression) -> Expression:
    """The half-angle formula, which has no pole at 1 or -1."""
    return 2 * (x / (1 + (1 - x**2) ** 0.5)).call(Arctan())


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.trunc(a / b) if a.dtype.kind in "iu" else a / b


# Each entry: the function of nodes, then that of known numbers.
ANALYTIC: dict[str, tuple[Callable[..., Expression], Callable[..., np.ndarray]]] = {
    "add": (operator.add, np.add),
    "add_any": (operator.add, np.add),
    "sub": (operator.sub, np.subtract),
    "mul": (operator.mul, np.multiply),
    "div": (operator.truediv, _divide),
    "neg": (Expression.__neg__, np.negative),
    "pow": (operator.pow, np.power),
    "square": (lambda x: x**2, np.square),
    "sqrt": (lambda x: x**0.5, np.sqrt),
    "rsqrt": (lambda x: x**-0.5, lambda x: x**-0.5),
    "cbrt": (lambda x: x.call(CubeRoot()), np.cbrt),
    "hypot": (lambda x, y: (x**2 + y**2) ** 0.5, np.hypot),
    "exp": (_exp, np.exp),
    "exp2": (lambda x: _exp(x * math.log(2)), np.exp2),
    "expm1": (lambda x: _exp(x) - 1, np.expm1),
    "log": (_log, np.log),
    "log2": (lambda x: _log(x) / math.log(2), np.log2),
    "log1p": (lambda x: _log(1 + x), np.log1p),
    "logaddexp": (lambda x, y: _log(_exp(x) + _exp(y)), np.logaddexp),
    "logistic": (lambda x: (1 + _exp(-x)).reciprocal(), lambda x: 1 / (1 + np.exp(-x))),
    "sin": (lambda x: x.call(Sin()), np.sin),
    "cos": (lambda x: x.call(Cos()), np.cos),
    "tan": (lambda x: x.call(Sin()) / x.call(Cos()), np.tan),
    "asin": (_arcsin, np.arcsin),
    "acos": (lambda x: math.pi / 2 - _arcsin(x), np.arccos),
    "atan": (lambda x: x.call(Arctan()), np.arctan),
    "sinh": (lambda x: (_exp(x) - _exp(-x)) / 2, np.sinh),
    "cosh": (lambda x: (_exp(x) + _exp(-x)) / 2, np.cosh),
    "tanh": (lambda x: x.call(Tanh()), np.tanh),
    "asinh": (lambda x: _log(x + (x**2 + 1) ** 0.5), np.arcsinh),
    "acosh": (lambda x: _log(x + (x**2 - 1) ** 0.5), np.arccosh),
    "atanh": (lambda x: _log((1 + x) / (1 - x)) / 2, np.arctanh),
}

# These spare compiling the commonest work on known numbers.
KNOWN_ONLY: dict[str, Callable[..., np.ndarray]] = {
    "abs": np.abs,
    "and": np.bitwise_and,
    "convert_element_type": np.asarray,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "ne": np.not_equal,
    "or": np.bitwise_or,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}

# Linear in the operands that are not indices or conditions, given where those stand.
LINEAR: dict[str, Callable[[int], bool]] = {
    "cumsum": lambda position: True,
    "pad": lambda position: True,
    "tile": lambda position: True,
    "select_n": lambda position: position > 0,
    "dynamic_slice": lambda position: position == 0,
    "dynamic_update_slice": lambda position: position < 2,
    "gather": lambda position: position == 0,
    "scatter": lambda position: position != 1,
    "scatter-add": lambda position: position != 1,
    "scatter-sub": lambda position: position != 1,
}

# What the user wrote, for messages about primitives that are named otherwise.
FAMILIAR_NAMES = {
    "max": "maximum",
    "min": "minimum",
    "rem": "remainder",
    "lgamma": "gammaln",
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), "a comparison, as in where"),
}
