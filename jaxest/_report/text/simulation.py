"""The report of a simulation."""

from collections.abc import Iterator

import numpy as np

from ..._arrays import is_traced
from ..._integrate.status import Status
from ..._simulate.results import Simulation
from .document import Block, Heading, Paragraph, Table, counted, report_of


@report_of(Simulation)
def describe(result: Simulation) -> Iterator[Block]:
    yield Heading(f"Simulation at {counted(np.shape(result.times)[-1], 'time')}")
    if is_traced(result):
        yield Paragraph("Its values are being traced by JAX.")
    elif np.ndim(result.times) > 1:
        statuses, counts = np.unique(np.asarray(result.status), return_counts=True)
        rows = [(Status(status).label, count) for status, count in zip(statuses, counts)]
        yield Table(("status", "solves"), rows, f"A batch of {counted(counts.sum(), 'solve')}")
    else:
        if status := Status(int(result.status)):
            yield Paragraph(f"The solve failed: {status.explanation}", warning=True)
        yield Table.of_frame(result.to_frame(), most=20)
