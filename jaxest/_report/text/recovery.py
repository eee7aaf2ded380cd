"""The report of a recovery study."""

from collections.abc import Iterator

import numpy as np

from ..._analysis.recovery.verb import Recovery
from ..._errors import listing
from .document import Block, Heading, Paragraph, Table, counted, report_of

_SHOWN = ("truth", "bias", "spread", "predicted_error", "median_error", "coverage")


@report_of(Recovery)
def describe(study: Recovery) -> Iterator[Block]:
    success, summary, settings = (
        study.outcomes["success"].to_numpy(),
        study.to_frame(),
        study.settings,
    )
    good = int(success.sum())
    yield Heading(f"Recovery study of {settings['model']}: {counted(success.size, 'data set')}")
    rows = [
        (
            name,
            truth,
            *(float(f"{x:.3g}") for x in rest),
            "-" if np.isnan(share) else f"{share:.1%}",
        )
        for name, truth, *rest, share in summary[list(_SHOWN)].itertuples()
    ]
    yield Table(("quantity", *(name.replace("_", " ") for name in _SHOWN)), rows)
    chance = 2 * np.sqrt(study.level * (1 - study.level) / max(good, 1))
    yield Table.of_facts(
        {
            "true noise": settings["noise"],
            "fits": f"{good:,} converged",
            "starts": settings["starts"],
            "intended coverage": f"{study.level:.1%}, give or take {chance:.1%} by chance",
        }
    )
    if good < success.size:
        causes = study.outcomes["status"][~success].value_counts()  # pyright: ignore
        tally = ", ".join(f"{status}: {count:,}" for status, count in causes.items())
        yield Paragraph(f"Fits that did not converge are left out ({tally}).", warning=True)
    if lacking := [
        f"{name} in {good - n:,}" for name, n in summary["intervals"].items() if n < good
    ]:
        yield Paragraph(
            "Some fits give no interval, as for a parameter at a bound, and do not count towards "
            f"coverage: {', '.join(lacking)}.",
            warning=True,
        )
    if len(low := summary.index[summary["coverage"] < study.level - 1.5 * chance]):
        yield Paragraph(f"The intervals of {listing(low)} miss the truth too often.", warning=True)
    yield from map(Paragraph, study.warnings)
