"""The report of a design."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.design.result import Design
from .document import Block, Heading, Paragraph, Table, counted, report_of
from .fisher import error_cells, explanations


@report_of(Design)
def describe(design: Design) -> Iterator[Block]:
    added = f", added to {len(design.existing_times):,}" * bool(len(design.existing_times))
    yield Heading(f"{design.criterion}-optimal design: {counted(len(design.times), 'time')}{added}")
    yield Table.of_frame(design.to_frame())
    yield Table.of_facts(_facts(design))
    even = design.even_fisher.standard_errors
    rows = [
        (name, value, *error_cells(error, value), *error_cells(even[name], value))
        for name, value, error, _ in design.fisher.to_frame().itertuples()
    ]
    yield Table(
        ("parameter", "value", "std. error", "of value", "if evenly spaced", "of value"), rows
    )
    if len(design.alternatives) > 1:
        caption = "The choices of outputs, each at its own best times"
        yield Table(("outputs", "efficiency"), list(design.alternatives.items()), caption, most=10)
    yield from (Paragraph(text, warning=True) for text in explanations(design.fisher))
    yield from map(Paragraph, design.warnings)


def _facts(design: Design) -> dict[str, object]:
    facts: dict[str, object] = {"measure": design.outputs, "noise": design.fisher.noise}
    facts["efficiency"] = (
        f"{design.efficiency:.4g} times that of even spacing"
        if np.isfinite(design.efficiency)
        else "infinite: even spacing does not determine what is asked for"
    )
    if (gains := design.efficiencies).size > 1:
        facts[f"over {gains.size} draws"] = f"from {gains.min():.4g} to {gains.max():.4g}"
    if errors := design.target_errors:
        facts["error of the target"] = f"{errors[0]:.4g}, against {errors[1]:.4g} if evenly spaced"
    return facts
