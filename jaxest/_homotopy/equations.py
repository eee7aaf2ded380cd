"""One equation for each measured value: the model's prediction, less the value.

A state that the data give is a number in the next step. Any other is carried along as an
expression in the unknowns.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from .._dynamics import calls
from .._dynamics.kinds import dynamics_of
from .._errors import InputError
from .._model.layout import Layout
from .expressions import Expression, ExpressionGraph, in_order
from .groups import ObservedSeries, ProblemGroup
from .rewriting import isolate
from .tracing import AppliedTerm, KnownTerm, TracedTerm, UnsupportedTerm, as_terms, read


class Equation(NamedTuple):
    residual: Expression
    scale: np.ndarray
    """The typical size of the output in each lane."""
    label: str
    step: int


def build_equations(group: ProblemGroup) -> list[Equation]:
    """The equations in order of time, but those that go through unobserved states last."""
    traced, graph = _TracedMap(group), ExpressionGraph()
    equations, moment = [], 0
    for index, (series, values) in enumerate(zip(group.shape.series, group.by_series())):
        linked = {slot: graph.unknown(unknown) for slot, unknown in series.links}
        parameters = {
            term: linked.get(slot) or graph.constant(group.fixed[:, index, slot])
            for slot, term in traced.parameters.items()
        }
        equations += _series_equations(series, values, _MapStep(traced, graph, parameters, moment))
        moment += len(series.span)
    return sorted(equations, key=lambda equation: (equation.residual.depth, equation.step))


class _TracedMap:
    """The model's three functions as terms."""

    def __init__(self, group: ProblemGroup):
        shape, layout = group.shape, group.shape.layout
        model = layout.build(layout.zeros())
        self.outputs = calls.output_names(layout)
        self.increments = calls.increment_names(model)
        self.states = [TracedTerm() for _ in calls.state_names(model)]
        self.parameters = {slot: TracedTerm() for slot in shape.slots}
        self.moments = sum(len(series.span) for series in shape.series)
        arrays, steps = _known_numbers(group)
        for slot, term in self.parameters.items():
            index = next(i for i, field in enumerate(layout.fields) if slot in field.slots)
            arrays[index] = as_terms(arrays[index])
            arrays[index].flat[slot - layout.fields[index].offset] = term
        arguments = [*arrays, steps, np.array(self.states, dtype=object)[:, None]]
        self.initial, self.step, self.observe = (
            list(as_terms(read(jaxpr, arguments)[0]).flat) for jaxpr in _jaxprs(layout)
        )
        measured = sorted({output for series in shape.series for _, output in series.measured})
        _require_analytic(layout, "step", self.step)
        _require_analytic(layout, "initial_state", self.initial)
        _require_analytic(layout, "observe", [self.observe[output] for output in measured])

    def state_equal_to(self, output: int) -> int | None:
        """The state that an output simply is.

        It is read from the trace, which holds at every step and compiles nothing, where
        `plain_states` tries the model at one step.
        """
        plain = self.observe[output] in self.states and self.outputs[output] not in self.increments
        return self.states.index(self.observe[output]) if plain else None


class _MapStep(NamedTuple):
    """One step of one experiment."""

    traced: _TracedMap
    graph: ExpressionGraph
    parameters: dict[TracedTerm, Expression]
    moment: int
    """Its position among the steps of all experiments."""

    def nodes(self, terms: Sequence[TracedTerm], states: Sequence[Expression]) -> list[Expression]:
        nodes = self.parameters | dict(zip(self.traced.states, states))
        for term in in_order(terms):
            if isinstance(term, AppliedTerm):
                nodes[term] = term.function(*(nodes[arg] for arg in term.args))
            elif isinstance(term, KnownTerm):
                by_step = term.values.reshape(min(len(term.values), self.traced.moments), -1)
                nodes[term] = self.graph.constant(by_step[min(self.moment, len(by_step) - 1)])
        return [nodes[term] for term in terms]

    def outputs(self, wanted: Sequence[int], states: Sequence[Expression]) -> dict[int, Expression]:
        return dict(zip(wanted, self.nodes([self.traced.observe[j] for j in wanted], states)))


def _series_equations(
    series: ObservedSeries, values: np.ndarray, at: _MapStep
) -> Iterator[Equation]:
    traced, where = at.traced, f" in {series.label}" if series.label else ""
    outputs = np.array([output for _, output in series.measured], int)
    scales = {
        output: _typical_size(values[:, outputs == output]) for output in set(outputs.tolist())
    }
    increments = [output for output in scales if traced.outputs[output] in traced.increments]
    at_step: dict[int, list[tuple[int, Expression]]] = {step: [] for step in series.span}
    for (step, output), value in zip(series.measured, values.T):
        at_step[step].append((output, at.graph.constant(value)))

    states = at.nodes(traced.initial, ())
    earlier = at.outputs(increments, states)
    for step, measured in at_step.items():
        states = [state.as_state() for state in states]
        for output, residual in _observe(at, measured, states, earlier):
            label = f"{traced.outputs[output]}({step}){where}"
            yield Equation(residual, scales[output], label, step - series.span.start)
        if step in series.schedule:
            earlier = at.outputs(increments, states)
        states = at.nodes(traced.step, states)
        at = at._replace(moment=at.moment + 1)


def _observe(
    at: _MapStep,
    measured: list[tuple[int, Expression]],
    states: list[Expression],
    earlier: dict[int, Expression],
) -> Iterator[tuple[int, Expression]]:
    """The residuals of one step. Each of `states` that a value determines is replaced."""
    predicted, state_of = list(states), at.traced.state_equal_to
    for output, value in sorted(measured, key=lambda pair: (state_of(pair[0]) is None, pair[0])):
        if (shown := state_of(output)) is not None:
            state, states[shown] = predicted[shown], value
            yield output, (state if state.is_constant else state.args[0]) - value
            continue
        prediction = at.outputs([output], states)[output] - earlier.get(output, 0)
        yield output, prediction - value
        for index, state in enumerate(states):  # As from `log(x)`, or `c * x`.
            if state is predicted[index] and not state.is_constant:
                solved = isolate(prediction, value, state)
                if solved is not None:
                    states[index] = solved
                    break


def _typical_size(values: np.ndarray) -> np.ndarray:
    sizes = abs(values).mean(axis=1)
    return np.where(sizes > 0, sizes, 1)


def _known_numbers(group: ProblemGroup) -> tuple[list[np.ndarray], np.ndarray]:
    """The fields and `n`, with a last axis over steps and lanes that is 1 long where it can be."""
    fixed = group.fixed.T
    fixed = fixed[..., :1] if np.all(fixed == fixed[..., :1]) else fixed
    spans = [series.span for series in group.shape.series]
    arrays = []
    for field in group.shape.layout.fields:
        values = fixed[field.slots.start : field.slots.stop]
        same = np.all(values == values[:, :1, :1])
        values = values[:, :1, :1] if same else values.repeat(list(map(len, spans)), axis=1)
        arrays.append(values.reshape(*field.shape, values.shape[1] * values.shape[2]))
    return arrays, np.concatenate(spans).repeat(fixed.shape[2])


@functools.lru_cache(maxsize=128)
def _jaxprs(layout: Layout) -> list[ClosedJaxpr]:
    arrays = layout.zeros()
    y = np.zeros(len(calls.state_names(layout.build(arrays))))
    functions = (
        lambda arrays, n, y: calls.initial_state(layout.build(arrays)),
        lambda arrays, n, y: dynamics_of(layout).rule(layout.build(arrays), n, y),
        lambda arrays, n, y: calls.observe(layout.build(arrays), n, y),
    )
    return [jax.make_jaxpr(function)(arrays, np.zeros((), int), y) for function in functions]


def _require_analytic(layout: Layout, method: str, terms: Sequence[TracedTerm]) -> None:
    for term in in_order(terms):
        if isinstance(term, UnsupportedTerm):
            raise InputError(
                f"solve_all cannot handle {term.operation}, which {layout.kind.__name__}.{method} "
                "applies to a state or an estimated parameter. It handles sums, products, "
                "quotients, powers, exp, log, and trigonometric and hyperbolic functions. Use "
                "`jx.fit(problem, starts=...)` for this model."
            )
