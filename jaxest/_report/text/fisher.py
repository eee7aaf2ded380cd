"""The reports of the Fisher information, of derived quantities and of subset selection."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.information.fisher import Fisher
from ..._analysis.information.propagate import Propagation
from ..._analysis.subsets.result import SubsetRanking
from ..._errors import listing
from .correlations import strong_correlations
from .document import Alert, Heading, Report, Table, report_of
from .sensitivities import traced_or_batched
from .wording import counted, percent, rounded, span

_LONGEST_NAMES = 60


@report_of(Fisher)
def describe(fisher: Fisher) -> Report:
    if notice := traced_or_batched("Fisher information", fisher, fisher.parameter_values):
        yield notice
        return
    if int(fisher.rank) < 0:
        yield Alert("There is no Fisher information: the solve or the noise gave NaN.")
        return
    yield Heading(f"Fisher information: rank {int(fisher.rank)} of {len(fisher.parameters)}")
    table = fisher.to_frame().itertuples()
    rows = [(name, value, *error_cells(error, value)) for name, value, error, _ in table]
    yield Table(("parameter", "value", "std. error", "of value"), rows)
    singular = np.asarray(fisher.singular_values)
    extremes = f"{singular[0]:.4g} down to {singular[-1]:.4g} (relative)"
    facts = {"outputs": fisher.outputs, "noise": fisher.noise, "singular values": extremes}
    yield Table.of_facts(facts)
    yield from strong_correlations(fisher.parameters, fisher.correlations.to_numpy(), decimals=4)
    yield from map(Alert, explanations(fisher))
    yield from fisher.warnings


@report_of(Propagation)
def describe_propagation(result: Propagation) -> Report:
    yield Heading("Derived quantities")
    rows = [
        (name, value, rounded(error), span(lower, upper))
        if np.isfinite(error)
        else (name, value, np.nan, "not determined" if np.isinf(error) else "unknown")
        for name, value, error, lower, upper in result.to_frame().itertuples()
    ]
    yield Table(("quantity", "value", "std. error", f"{percent(result.level)} interval"), rows)
    yield from result.warnings


def error_cells(error: float, value: float) -> tuple[float, str]:
    """A standard error, and its size beside the value."""
    if not np.isfinite(error):
        return np.nan, "not determined"
    return rounded(error), f"{100 * error / abs(value):.3g}%" if value else ""


def explanations(fisher: Fisher) -> Iterator[str]:
    """What is not determined and why, and what is determined poorly."""
    directions = fisher.null_directions
    if idle := [group[0] for group in fisher.confounded if len(group) == 1]:
        yield f"{listing(idle)} {'have' if idle[1:] else 'has'} no effect on these measurements."
    for group in (group for group in fisher.confounded if len(group) > 1):
        own = [direction for direction in directions if next(iter(direction)) in group]
        moves = [", ".join(f"{name} {x:+.3g}%" for name, x in d.items()) for d in own[:3]]
        more = f" (and {len(own) - 3} more such changes)" if len(own) > 3 else ""
        yield (
            f"{listing(group)} cannot be told apart. "
            f"Nothing changes with {'; or with '.join(moves)}"
            f"{more}.{_product(group, own)} Fix {len(own)} of them, or measure something else."
        )
    errors = fisher.to_frame()["relative_error"]
    if vague := [name for name, error in errors.items() if 1 < error < np.inf]:
        yield f"Poorly determined, with an error above the value: {listing(vague)}."


def _product(group: tuple[str, ...], directions: list[dict[str, float]]) -> str:
    """The one product of powers that the data do determine, if its powers are whole.

    The directions are relative changes, so the powers are the vector orthogonal to all of them.
    """
    if len(group) - len(directions) != 1:
        return ""
    powers = np.linalg.svd([[d.get(name, 0.0) for name in group] for d in directions])[2][-1]
    if np.abs(powers).min() < 0.1:  # Powers as unequal as this make no readable product.
        return ""
    powers = powers / np.abs(powers).min() * np.sign(powers[0])
    if not np.allclose(powers, np.round(powers), atol=1e-5):
        return ""
    factors = [
        f"{'*' if power > 0 else '/'} {name}" + (f"^{abs(power)}" if abs(power) > 1 else "")
        for name, power in zip(group, np.round(powers).astype(int))
    ]
    return f" Near these values, only {' '.join(factors)[2:]} is determined."


@report_of(SubsetRanking)
def describe_subsets(ranking: SubsetRanking) -> Report:
    table = ranking.table
    yield Heading(f"Subsets of parameters: {ranking.search} search among {ranking.count:,}")
    usable = table.loc[np.isfinite(table["score"].to_numpy(float))]
    size_count = usable["size"].nunique()
    shown = 10 if size_count == 1 else 3 if size_count <= 12 else 1
    rows = []
    for size, subsets in usable.groupby("size"):
        for best in subsets.nsmallest(shown, "score").itertuples():
            names = ", ".join(best.parameters)
            if len(names) > _LONGEST_NAMES:
                names = names[: _LONGEST_NAMES - 3] + "..."
            rows.append((size, rounded(best.score), rounded(best.condition_number), names))
    if rows:
        header = ("size", "score", "condition number", "parameters")
        yield Table(header, rows, "The best of each size")
    deficient = len(table) - len(usable)
    yield Table.of_facts(
        {"noise": ranking.noise, "rows": f"{len(table):,}, of which {deficient:,} lack full rank"}
    )
    if ranking.search == "greedy":
        yield Alert(
            f"With {counted(ranking.count, 'subset')}, the search was greedy, and may have missed "
            "the best. Narrow `sizes`, or raise `max_subsets`."
        )
    yield from ranking.warnings
