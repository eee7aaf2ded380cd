"""The report of subset selection."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.subsets.result import SubsetRanking
from .document import Block, Heading, Paragraph, Table, counted, report_of

_LONGEST_NAMES = 60


@report_of(SubsetRanking)
def describe(ranking: SubsetRanking) -> Iterator[Block]:
    table = ranking.table
    yield Heading(f"Subsets of parameters: {ranking.search} search among {ranking.count:,}")
    usable = table[np.isfinite(table["score"].to_numpy(float))]
    sizes = sorted(set(usable["size"]))
    shown, rows = 10 if len(sizes) == 1 else 3 if len(sizes) <= 12 else 1, []
    for size in sizes:
        best = usable[usable["size"] == size].nsmallest(shown, "score")  # pyright: ignore
        for names, condition, score in zip(
            best["parameters"], best["condition_number"], best["score"]
        ):
            text = ", ".join(names)
            text = text if len(text) <= _LONGEST_NAMES else text[: _LONGEST_NAMES - 3] + "..."
            rows.append((size, float(f"{score:.4g}"), float(f"{condition:.4g}"), text))
    if rows:
        yield Table(
            ("size", "score", "condition number", "parameters"), rows, "The best of each size"
        )
    deficient = len(table) - len(usable)
    yield Table.of_facts(
        {"noise": ranking.noise, "rows": f"{len(table):,}, of which {deficient:,} lack full rank"}
    )
    if ranking.search == "greedy":
        yield Paragraph(
            f"With {counted(ranking.count, 'subset')}, the search was greedy, and may have missed "
            "the "
            "best. Narrow `sizes`, or raise `max_subsets`.",
            warning=True,
        )
    yield from map(Paragraph, ranking.warnings)
