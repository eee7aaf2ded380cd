"""The report of `fit_many`."""

from collections.abc import Iterator

from ..._fit.many import Fits
from .document import Block, Heading, Paragraph, Table, counted, report_of


@report_of(Fits)
def describe(fits: Fits) -> Iterator[Block]:
    success = fits.outcomes["success"].to_numpy()
    yield Heading(f"Fits of {fits.settings['model']} to {counted(len(success), 'data set')}")
    if success.any():
        summary = fits.estimates[success].agg(["min", "median", "max", "mean", "std"]).T
        caption = f"Estimates over the {counted(int(success.sum()), 'fit')} that converged"
        yield Table.of_frame(summary.rename_axis("parameter"), caption)
    if not success.all():
        causes = fits.outcomes["status"][~success].value_counts()
        tally = ", ".join(f"{status}: {count:,}" for status, count in causes.items())
        yield Paragraph(f"Some fits did not converge ({tally}). See `.outcomes`.", warning=True)
