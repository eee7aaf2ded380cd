"""The reports of the Fisher information and of derived quantities."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.information.fisher import Fisher
from ..._analysis.information.propagate import Propagation
from ..._errors import listing
from .document import Block, Heading, Paragraph, Table, report_of, span
from .sensitivities import unreadable

_STRONG_CORRELATION = 0.9


@report_of(Fisher)
def describe(fisher: Fisher) -> Iterator[Block]:
    if notice := unreadable("Fisher information", fisher, fisher.parameter_values):
        yield notice
        return
    if int(fisher.rank) < 0:
        yield Paragraph("There is no Fisher information: the solve or the noise gave NaN.", True)
        return
    yield Heading(f"Fisher information: rank {int(fisher.rank)} of {len(fisher.parameters)}")
    frame = fisher.to_frame()
    rows = [
        (name, value, *error_cells(error, value)) for name, value, error, _ in frame.itertuples()
    ]
    yield Table(("parameter", "value", "std. error", "of value"), rows)
    singular = np.asarray(fisher.singular_values)
    yield Table.of_facts(
        {
            "outputs": fisher.outputs,
            "noise": fisher.noise,
            "singular values": f"{singular[0]:.4g} down to {singular[-1]:.4g} (relative)",
        }
    )
    matrix, names = fisher.correlations.to_numpy(), fisher.parameters
    strong = np.argwhere(np.tril(np.abs(matrix) > _STRONG_CORRELATION, -1))
    if pairs := [(names[j], names[i], round(float(matrix[i, j]), 4)) for i, j in strong]:
        pairs.sort(key=lambda pair: -abs(pair[2]))
        yield Table((), pairs, f"Correlations beyond ±{_STRONG_CORRELATION}", most=10)
    yield from (Paragraph(text, warning=True) for text in explanations(fisher))
    yield from map(Paragraph, fisher.warnings)


@report_of(Propagation)
def describe_propagation(result: Propagation) -> Iterator[Block]:
    yield Heading("Derived quantities")
    rows = [
        (name, value, float(f"{error:.4g}"), span(lower, upper))
        if np.isfinite(error)
        else (name, value, np.nan, "not determined" if np.isinf(error) else "unknown")
        for name, value, error, lower, upper in result.to_frame().itertuples()
    ]
    yield Table(("quantity", "value", "std. error", f"{100 * result.level:g}% interval"), rows)
    yield from map(Paragraph, result.warnings)


def error_cells(error: float, value: float) -> tuple[float, str]:
    """A standard error, and its size beside the value."""
    if not np.isfinite(error):
        return np.nan, "not determined"
    return float(f"{error:.4g}"), f"{100 * error / abs(value):.3g}%" if value else ""


def explanations(fisher: Fisher) -> Iterator[str]:
    """What is not determined and why, and what is determined poorly."""
    directions = fisher.null_directions
    if idle := [group[0] for group in fisher.confounded if len(group) == 1]:
        yield f"{listing(idle)} {'have' if idle[1:] else 'has'} no effect on these measurements."
    for group in (group for group in fisher.confounded if len(group) > 1):
        own = [direction for direction in directions if next(iter(direction)) in group]
        moves = [", ".join(f"{name} {x:+.3g}%" for name, x in d.items()) for d in own[:3]]
        more = f" (and {len(own) - 3} more such changes)" * (len(own) > 3)
        yield (
            f"{listing(group)} cannot be told apart. "
            f"Nothing changes with {'; or with '.join(moves)}"
            f"{more}.{_product(group, own)} Fix {len(own)} of them, or measure something else."
        )
    errors = fisher.to_frame()["relative_error"]
    if vague := [name for name, error in errors.items() if 1 < error < np.inf]:
        yield f"Poorly determined, with an error above the value: {listing(vague)}."


def _product(group: tuple[str, ...], directions: list[dict[str, float]]) -> str:
    """The one product of powers that is left, if its powers are whole."""
    if len(group) - len(directions) != 1:
        return ""
    powers = np.linalg.svd([[d.get(name, 0.0) for name in group] for d in directions])[2][-1]
    if np.abs(powers).min() < 0.1:
        return ""
    powers = powers / np.abs(powers).min() * np.sign(powers[0])
    if not np.allclose(powers, np.round(powers), atol=1e-5):
        return ""
    factors = [
        f"{'*' if power > 0 else '/'} {name}" + (f"^{abs(power)}" if abs(power) > 1 else "")
        for name, power in zip(group, np.round(powers).astype(int))
    ]
    return f" Near these values, only {' '.join(factors)[2:]} is determined."
