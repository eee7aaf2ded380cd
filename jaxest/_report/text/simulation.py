"""The report of a simulation."""

import numpy as np

from ..._arrays import is_traced
from ..._integrate.status import Status
from ..._simulate.results import Simulation
from .document import Alert, Heading, Report, Table, report_of
from .wording import counted


@report_of(Simulation)
def describe(result: Simulation) -> Report:
    yield Heading(f"Simulation at {counted(np.shape(result.times)[-1], 'time')}")
    if is_traced(result):
        yield "Its values are being traced by JAX."
    elif np.ndim(result.times) > 1:
        statuses, counts = np.unique(np.asarray(result.status), return_counts=True)
        rows = [(Status(status).label, count) for status, count in zip(statuses, counts)]
        yield Table(("status", "solves"), rows, f"A batch of {counted(counts.sum(), 'solve')}")
    else:
        if status := Status(int(result.status)):
            yield Alert(f"The solve failed: {status.explanation}")
        yield Table.of_frame(result.to_frame(), most=20)
