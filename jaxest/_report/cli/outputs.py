"""What the command line prints, and the files that `jaxest fit` leaves behind."""

import contextlib
import io
import itertools
import os
import sys
from pathlib import Path
from typing import TextIO

from ..._console import printable
from ..._fit.result import Fit
from ..._io.storage import write_csv

_PLOTS = ("fit", "residuals", "waterfall")


def unused_folder(folder: Path) -> Path:
    """`folder`, or the first numbered variant of it that does not exist, so no result is lost."""
    numbered = (folder.with_name(f"{folder.name}-{number}") for number in itertools.count(2))
    return next(path for path in itertools.chain([folder], numbered) if not path.exists())


def show(text: str, stream: TextIO | None) -> None:
    """Print a line. A stream that is closed or full, as after `| head`, is no reason to stop."""
    if stream is None:
        return
    try:
        print(printable(text, stream), file=stream, flush=True)
    except (OSError, ValueError):
        # Python flushes the stream again at exit, and a failure there would set the exit status.
        with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def write_results(fit: Fit, folder: Path) -> list[str]:
    """Write the result first and the plots last, and return the names of the files."""
    folder.mkdir(parents=True, exist_ok=True)
    fit.save(folder / "fit.jaxest")
    with contextlib.redirect_stdout(io.StringIO()):  # The file keeps what stdout cannot encode.
        report = f"{fit}\n"
    (folder / "report.txt").write_text(report, encoding="utf-8")
    tables = {"estimates": fit.to_frame(), "starts": fit.starts, "residuals": fit.residuals}
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    names = ["report.txt", "fit.jaxest", *(f"{name}.csv" for name in tables)]
    for kind in _PLOTS:
        try:
            _write_plot(fit, kind, folder / f"{kind}.png")
        except Exception as error:  # Matplotlib can fail on a name, a font or a backend.
            show(f"jaxest: {kind}.png could not be drawn: {error}", sys.stderr)
        else:
            names.append(f"{kind}.png")
    return names


def _write_plot(fit: Fit, kind: str, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure = fit.plot(kind)
    try:
        figure.savefig(path, dpi=150)
    finally:
        plt.close(figure)
