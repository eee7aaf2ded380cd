"""The reports of traditional and generalized sensitivities."""

import numpy as np
from jaxtyping import ArrayLike

from ..._analysis.information.gsf import GeneralizedSensitivities
from ..._arrays import is_traced
from ..._errors import listing
from ..._integrate.status import Status
from ..._simulate.results import Sensitivities
from .document import Alert, Heading, Report, Table, report_of
from .wording import counted

_MOST_WINDOWS = 3


def traced_or_batched(name: str, result: object, vector: ArrayLike) -> str | None:
    """What stands for the report of a traced or batched result; `vector` is 1-D in a single one."""
    if is_traced(result):
        return f"{name}, under a JAX transform"
    shape = np.shape(vector)[:-1]
    return f"{name}, a batch of shape {shape}" if shape else None


@report_of(Sensitivities)
def describe(sens: Sensitivities) -> Report:
    if notice := traced_or_batched("Sensitivities", sens, sens.times):
        yield notice
        return
    times, scaled = np.asarray(sens.times), np.abs(sens.scaled)
    yield Heading(
        f"Sensitivities of {counted(len(sens.outputs), 'output')} to "
        f"{counted(len(sens.parameters), 'parameter')} at {counted(times.size, 'time')}"
    )
    if status := int(sens.status):
        yield Alert(f"The solve failed: {Status(status).explanation}")
        return
    totals, rows = np.fmax.reduce(sens.cumulative, axis=0), []
    for index, (name, value) in enumerate(zip(sens.parameters, np.asarray(sens.parameter_values))):
        own = scaled[..., index] if value else np.abs(np.asarray(sens.values)[..., index])
        time, output = np.unravel_index(np.argmax(own), own.shape)
        where = (sens.outputs[output], times[time]) if own.any() else (None, np.nan)
        rows.append((name, value, totals[index], scaled[time, output, index], *where))
    header = ("parameter", "value", "cumulative", "largest |p dy/dp|", "in output", "at time")
    yield Table(header, rows)


@report_of(GeneralizedSensitivities)
def describe_generalized(gsf: GeneralizedSensitivities) -> Report:
    if notice := traced_or_batched("Generalized sensitivities", gsf, gsf.times):
        yield notice
        return
    yield Heading(f"Generalized sensitivities at {counted(len(gsf.times), 'time')}")
    windows, final, rows = gsf.windows(), np.asarray(gsf.by_output)[np.argmax(gsf.times)], []
    for name, shares in zip(gsf.parameters, final.T):
        own = windows.loc[windows["parameter"] == name].itertuples(index=False)
        spans = [_window(start, end, share) for _, start, end, share, _ in own]
        if spans:
            text = ", ".join(spans[:_MOST_WINDOWS])
            if len(spans) > _MOST_WINDOWS:
                text += f" and {len(spans) - _MOST_WINDOWS} more"
            rows.append((name, gsf.outputs[np.argmax(shares)], text))
    if rows:
        caption = "Where each function moves most, with the share of its movement"
        yield Table(("parameter", "main output", "windows"), rows, caption)
    if lost := [name for name in gsf.parameters if name not in set(windows["parameter"])]:
        yield Alert(f"These measurements do not determine {listing(lost)}. `jx.fisher` says why.")


def _window(start: float, end: float, share: float) -> str:
    times = f"{start:.4g} to {end:.4g}" if end > start else f"{start:.4g}"
    return f"{times} ({share:.0%})"
