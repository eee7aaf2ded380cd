"""The files that `jaxest fit` leaves behind."""

import itertools
from pathlib import Path

from ..._fit.result import Fit
from ..._io.storage import write_csv

_PLOTS = ("fit", "residuals", "waterfall")


def unused_folder(folder: Path) -> Path:
    """`folder`, or the first numbered variant of it that does not exist, so no result is lost."""
    numbered = (folder.with_name(f"{folder.name}-{number}") for number in itertools.count(2))
    return next(path for path in itertools.chain([folder], numbered) if not path.exists())


def write_results(fit: Fit, folder: Path) -> list[str]:
    """Write the result first and the plots last, and return the names of the files."""
    import matplotlib.pyplot as plt

    folder.mkdir(parents=True, exist_ok=True)
    fit.save(folder / "fit.jaxest")
    (folder / "report.txt").write_text(f"{fit}\n", encoding="utf-8")
    tables = {"estimates": fit.to_frame(), "starts": fit.starts, "residuals": fit.residuals}
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    for kind in _PLOTS:
        figure = fit.plot(kind)
        figure.savefig(folder / f"{kind}.png", dpi=150)
        plt.close(figure)
    names = [f"{name}.csv" for name in tables] + [f"{kind}.png" for kind in _PLOTS]
    return ["report.txt", "fit.jaxest", *names]
