"""Which of a model's fields a computation depends on, read from its trace."""

from collections.abc import Callable, Sequence

import jax
from jax.extend.core import Jaxpr, Literal, Var

from .._model.layout import Arrays, Layout

Sources = frozenset[int]


def fields_used(layout: Layout, function: Callable[[Arrays], object]) -> tuple[bool, ...]:
    """For each field, whether the result of `function(arrays)` may depend on it."""
    arrays = layout.zeros()
    jaxpr = jax.make_jaxpr(function)(arrays).jaxpr
    used = frozenset().union(*follow(jaxpr, [frozenset([i]) for i in range(len(arrays))]))
    return tuple(index in used for index in range(len(arrays)))


def follow(jaxpr: Jaxpr, inputs: Sequence[Sources]) -> list[Sources]:
    """The sources of each output."""
    known = {id(var): sources for var, sources in zip(jaxpr.invars, inputs)}

    def read(variables: Sequence[Var | Literal]) -> list[Sources]:
        return [known.get(id(var), frozenset()) for var in variables]

    for equation in jaxpr.eqns:
        operands, name = read(equation.invars), equation.primitive.name
        if name == "jit":
            inner = equation.params["jaxpr"]
            results = follow(getattr(inner, "jaxpr", inner), operands)
        else:
            results = [frozenset().union(*operands)] * len(equation.outvars)
        known.update(zip(map(id, equation.outvars), results))
    return read(jaxpr.outvars)
