"""The reports of a design and of a recovery study."""

import numpy as np

from ..._analysis.design.result import Design
from ..._analysis.recovery.verb import Recovery
from ..._errors import listing
from .document import Alert, Heading, Report, Table, report_of
from .fisher import error_cells, explanations
from .wording import counted, failures, rounded

_RECOVERY_COLUMNS = ("truth", "bias", "spread", "predicted_error", "median_error", "coverage")


@report_of(Design)
def describe(design: Design) -> Report:
    existing = len(design.existing_times)
    added = f", added to {existing:,}" if existing else ""
    yield Heading(f"{design.criterion}-optimal design: {counted(len(design.times), 'time')}{added}")
    yield Table.of_frame(design.to_frame())
    yield Table.of_facts(_facts(design))
    even = design.even_fisher.standard_errors
    rows = [
        (name, value, *error_cells(error, value), *error_cells(even[name], value))
        for name, value, error, _ in design.fisher.to_frame().itertuples()
    ]
    header = ("parameter", "value", "std. error", "of value", "if evenly spaced", "of value")
    yield Table(header, rows)
    if len(design.alternatives) > 1:
        caption = "The choices of outputs, each at its own best times"
        yield Table(("outputs", "efficiency"), list(design.alternatives.items()), caption, most=10)
    yield from map(Alert, explanations(design.fisher))
    yield from design.warnings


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


@report_of(Recovery)
def describe_recovery(study: Recovery) -> Report:
    summary, settings = study.to_frame(), study.settings
    success = study.outcomes["success"].to_numpy()
    good = int(success.sum())
    yield Heading(f"Recovery study of {settings['model']}: {counted(success.size, 'data set')}")
    rows = []
    for name, truth, *errors, share in summary[list(_RECOVERY_COLUMNS)].itertuples():
        coverage = "-" if np.isnan(share) else f"{share:.1%}"
        rows.append((name, truth, *(rounded(error, 3) for error in errors), coverage))
    yield Table(("quantity", *(name.replace("_", " ") for name in _RECOVERY_COLUMNS)), rows)
    # Two standard deviations of a binomial share. The warning below waits for three.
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
        causes = failures(study.outcomes["status"])
        yield Alert(f"Fits that did not converge are left out ({causes}).")
    lacking = [f"{name} in {good - n:,}" for name, n in summary["intervals"].items() if n < good]
    if lacking:
        yield Alert(
            "Some fits give no interval, as for a parameter at a bound, and do not count towards "
            f"coverage: {', '.join(lacking)}."
        )
    if len(low := summary.index[summary["coverage"] < study.level - 1.5 * chance]):
        yield Alert(f"The intervals of {listing(low)} miss the truth too often.")
    yield from study.warnings
