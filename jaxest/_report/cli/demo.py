"""Writes an example for a new user to edit."""

from pathlib import Path

import numpy as np

from ..._simulate.simulate import simulate
from ...models import GeneralizedLotkaVolterra

_SCRIPT = '''\
"""A predator and its prey. Change the model, the data or the bounds, and run `jaxest fit` on it."""

from pathlib import Path

import jaxest as jx


class PredatorPrey(jx.ODE):
    states = ("prey", "predator")

    # Every number is a parameter. Those left out of `estimate` keep these values.
    growth: float = 0.5
    predation: float = 0.02
    death: float = 0.5
    conversion: float = 0.02
    y0: tuple = (30.0, 5.0)

    def vector_field(self, t, y):
        prey, predator = y
        return (
            prey * (self.growth - self.predation * predator),
            predator * (self.conversion * prey - self.death),
        )


# The data were simulated with growth 0.6, predation 0.03, death 0.9, conversion 0.025,
# y0 (35, 6), and 10% noise.
problem = jx.Problem(
    PredatorPrey(),
    jx.read_data(Path(__file__).with_name("data.csv"), time="year"),
    noise=jx.LogNormal(),
    estimate={
        "growth": (0.05, 5),
        "predation": (0.001, 0.5),
        "death": (0.05, 5),
        "conversion": (0.001, 0.5),
        "y0": (1, 100),
    },
)
'''


def write_demo(folder: Path) -> tuple[Path, str]:
    """The script's path, and what was done. Files that exist may hold edits, so they are kept."""
    script, table = folder / "problem.py", folder / "data.csv"
    folder.mkdir(parents=True, exist_ok=True)
    done = []
    for path, content in ((script, lambda: _SCRIPT), (table, _simulated_table)):
        done.append(f"{'Kept' if path.exists() else 'Wrote'} {path}.")
        if not path.exists():
            path.write_text(content(), encoding="utf-8")
    return script, " ".join(done)


def _simulated_table() -> str:
    years = np.arange(21.0)
    model = GeneralizedLotkaVolterra(r=(0.6, -0.9), A=((0, -0.03), (0.025, 0)), y0=(35, 6))
    counts = np.asarray(simulate(model, years).outputs)
    counts = counts * np.exp(0.1 * np.random.default_rng(1).standard_normal(counts.shape))
    rows = (
        f"{year:g},{prey:.1f},{predator:.1f}\n" for year, (prey, predator) in zip(years, counts)
    )
    return "year,prey,predator\n" + "".join(rows)
