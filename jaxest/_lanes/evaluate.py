"""Evaluates one lane's jaxpr for all lanes at once. Its loops and conditions run in lock-step."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool

from . import jaxprs
from .reuse import listed, stored
from .rules import ACCELERATOR_RULES, CPU_RULES, RULES, Value, where

_CHEAP_BRANCH = 16
"""A branch that computes no more numbers than this costs less than the test for skipping it."""
_MOST_UNROLLED_TURNS, _MOST_UNROLLED_OPERATIONS = 16, 20_000
"""On an accelerator, each turn of a loop launches kernels, which XLA can merge only if unrolled."""


@dataclasses.dataclass(frozen=True)
class Evaluator:
    active: Bool[Array, " lanes"]
    """The other lanes hold any values at all. They must not prolong a loop or reach a callback."""
    on_cpu: bool

    def __call__(self, traced: jaxprs.Traced, inputs: Sequence[Value]) -> list[Value]:
        listing = listed(traced)
        values = {node: Value(constant) for node, constant in listing.constants.items()}
        values.update(zip(listing.inputs, inputs, strict=True))
        for equation, operands, results in listing.operations:
            found = self._operation(equation, [values[operand] for operand in operands])
            for node, (array, varies) in zip(results, found, strict=True):
                stores = node.is_stored and varies and self.on_cpu
                values[node] = Value(stored(array) if stores else array, varies)
        return [values[output] for output in listing.outputs]

    def _operation(self, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        if not any(operand.varies for operand in operands):
            return [Value(x) for x in jaxprs.bind(equation, *(each.array for each in operands))]
        control = {"while": self._while, "scan": self._scan, "cond": self._cond}
        if name in control:
            return control[name](equation, operands)
        rule = (CPU_RULES if self.on_cpu else ACCELERATOR_RULES).get(name)
        found = rule(equation, operands, len(self.active)) if rule else None
        return [
            Value(x, True) for x in (self._vmap(equation, operands) if found is None else found)
        ]

    def _vmap(self, equation: JaxprEqn, operands: list[Value]) -> list[Array]:
        arrays = [operand.array for operand in operands]
        if equation.primitive.name not in RULES:  # Let idle lanes repeat the work of an active one.
            lane = jnp.argmax(self.active)
            arrays = [
                where(self.active, x, Value(x[..., lane]).spread(len(self.active))) if varies else x
                for x, varies in operands
            ]
        axes = tuple(-1 if operand.varies else None for operand in operands)
        return jax.vmap(functools.partial(jaxprs.bind, equation), axes, -1)(*arrays)

    def _arrays(self, values: Sequence[Value], varying: Sequence[bool]) -> list[Array]:
        pairs = zip(values, varying, strict=True)
        return [x.spread(len(self.active)) if varies else x.array for x, varies in pairs]

    def _cond(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        index, inputs, branches = operands[0], operands[1:], equation.params["branches"]
        varying = _varying_results(equation, [operand.varies for operand in operands])

        def run(branch: jaxprs.Traced, evaluate: Evaluator) -> list[Array]:
            return self._arrays(evaluate(branch, inputs), varying)

        if not index.varies:
            choices = [functools.partial(run, branch, self) for branch in branches]
            if platforms := equation.params.get("branches_platforms"):
                named = {p: c for own, c in zip(platforms, choices) for p in own or ["default"]}
                found = lax.platform_dependent(**named)
            else:
                found = lax.switch(index.array, choices)
            return list(map(Value, found, varying))

        def update(branch: jaxprs.Traced, chosen: Array, others: list[Array]) -> list[Array]:
            found = run(branch, Evaluator(chosen, self.on_cpu))
            return [where(chosen, *pair) for pair in zip(found, others)]

        shapes, lanes = map(jaxprs.shape_of, equation.outvars), len(self.active)
        found = [jnp.zeros((*shape.shape, lanes), shape.dtype) for shape in shapes]
        costs = [jaxprs.cost_of(branch, by_size=True) for branch in branches]
        for number in sorted(range(len(branches)), key=costs.__getitem__):
            branch, chosen = branches[number], self.active & (index.array == number)
            # On an accelerator, each test is a wait for the host.
            is_cheap = costs[number] <= _CHEAP_BRANCH or not self.on_cpu
            if is_cheap and all(map(jaxprs.is_harmless, jaxprs.opened(branch).eqns)):
                found = update(branch, chosen, found)
            else:
                change = functools.partial(update, branch, chosen)
                found = lax.cond(chosen.any(), change, lambda same: same, found)
        return [Value(array, True) for array in found]

    def _while(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        given = equation.params
        middle, end = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
        varying = _varying_results(equation, [operand.varies for operand in operands])

        def goes_on(arrays: list[Array], evaluate: Evaluator) -> Value:
            inputs = [*operands[:middle], *map(Value, arrays, varying)]
            return evaluate(given["cond_jaxpr"], inputs)[0]

        def advance(arrays: list[Array], evaluate: Evaluator) -> list[Array]:
            inputs = [*operands[middle:end], *map(Value, arrays, varying)]
            return self._arrays(evaluate(given["body_jaxpr"], inputs), varying)

        def masked(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            running, old = carry
            evaluate = Evaluator(running, self.on_cpu)
            new = [where(running, *pair) for pair in zip(advance(old, evaluate), old)]
            return running & goes_on(new, evaluate).array, new

        first = self._arrays(operands[end:], varying)
        running = goes_on(first, self)
        if running.varies:
            carry = self.active & running.array, first
            last = lax.while_loop(lambda carry: carry[0].any(), masked, carry)[1]
        else:
            last = lax.while_loop(
                lambda x: goes_on(x, self).array, lambda x: advance(x, self), first
            )
        return list(map(Value, last, varying))

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        given, parts = equation.params, jaxprs.scan_parts(equation)
        varying = _varying_results(equation, [operand.varies for operand in operands])
        stacks = operands[parts.rows]

        def turn(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
            inputs = [*operands[parts.constants], *map(Value, carry, varying)]
            inputs += [Value(row, stack.varies) for row, stack in zip(rows, stacks)]
            found = self._arrays(self(given["jaxpr"], inputs), varying)
            return found[: parts.carried], found[parts.carried :]

        first = self._arrays(operands[parts.carry], varying[: parts.carried])
        options = {name: given[name] for name in ("length", "reverse", "unroll")}
        if not self.on_cpu and _is_short(given["jaxpr"], given["length"]):
            options["unroll"] = True
        last, stacked = lax.scan(turn, first, [stack.array for stack in stacks], **options)
        return list(map(Value, [*last, *stacked], varying))


def _is_short(body: jaxprs.Traced, turns: int) -> bool:
    operations = turns * jaxprs.cost_of(body, by_size=False)
    return turns <= _MOST_UNROLLED_TURNS and operations <= _MOST_UNROLLED_OPERATIONS


def _varying(traced: jaxprs.Traced, inputs: Sequence[bool]) -> list[bool]:
    return jaxprs.interpret(traced, inputs, lambda _: False, _varying_results)


def _varying_results(equation: JaxprEqn, operands: Sequence[bool]) -> list[bool]:
    """Which results differ between lanes. A loop's counter does not, so it indexes whole vectors."""
    name, given, count = equation.primitive.name, equation.params, len(equation.outvars)
    if name == "cond" and not operands[0]:
        return [any(each) for each in zip(*(_varying(b, operands[1:]) for b in given["branches"]))]
    if name not in ("while", "scan") or not any(operands):
        return [any(operands)] * count
    if name == "scan":
        parts, body = jaxprs.scan_parts(equation), given["jaxpr"]
        before, carry, after = (
            operands[parts.constants],
            operands[parts.carry],
            operands[parts.rows],
        )
    else:
        middle, body = given["cond_nconsts"], given["body_jaxpr"]
        before, carry, after = (
            operands[middle : len(operands) - count],
            operands[len(operands) - count :],
            [],
        )
    while True:
        found = _varying(body, [*before, *carry, *after])
        grown = [old or new for old, new in zip(carry, found)]
        if grown == list(carry):
            break
        carry = grown
    if (
        name == "while"
        and _varying(given["cond_jaxpr"], [*operands[: given["cond_nconsts"]], *grown])[0]
    ):
        return [True] * count
    return [*grown, *found[len(grown) :]]
