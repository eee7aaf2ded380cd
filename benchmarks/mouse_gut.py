"""How well the mouse-gut data of Stein et al. can be predicted: `python -m benchmarks.mouse_gut`.

Each sample after the first day is left out in turn. The weight of the penalty is chosen by
cross-validation on the other samples alone, so that the held-out one plays no part in its prediction.
"""

from typing import TYPE_CHECKING

import numpy as np

import jaxest as jx

from .harness import Unavailable, reference_data

if TYPE_CHECKING:
    import pandas as pd

FIRST_DAY = 1
WEIGHTS = (10.0, 100.0, 1000.0)
METHOD = jx.SingleShooting(max_iterations=100)


def samples() -> tuple["pd.DataFrame", list[str]]:
    """The table, and the seven taxa that all three mice have at all times."""
    import pandas as pd

    table = pd.read_csv(reference_data("stein2013_population1.csv"))
    return table, [name for name in table.columns[3:] if (table[name] > 0).all()]


def community(taxa: list[str]) -> jx.ODE:
    class Community(jx.ODE):
        """Generalized Lotka-Volterra about its equilibrium K, so that B has no units.

        With B = 0, each taxon returns to its own level. So a heavy penalty on B leaves a stable
        model, where one on the usual matrix A leaves exponential growth.
        """

        states = tuple(taxa)
        K: np.ndarray
        rate: np.ndarray
        B: np.ndarray
        y0: np.ndarray

        def vector_field(self, t, y):
            excess = y / self.K - 1
            return y * self.rate * (self.B @ excess - excess)

    ones = np.ones(len(taxa))
    return Community(ones, 0.1 * ones, np.zeros((len(taxa), len(taxa))), ones)


def problem(model: jx.ODE, table: "pd.DataFrame", weight: float) -> jx.Problem:
    estimate = {
        "K": (1e-4, 10),
        # Samples about a week apart cannot show changes that are much faster or slower.
        "rate": jx.Param(1e-3, 10, prior=jx.Prior.lognormal(0.1, 1.0)),
        "B": None,
        "y0": jx.Param(1e-4, 10, per_experiment=True),
    }
    return jx.Problem(
        model,
        jx.Data(table["day"], table[list(model.states)], experiment=table["mouse"]),
        estimate=estimate | {f"B[{i},{i}]": jx.Param(fixed=True) for i in range(len(model.states))},
        noise=jx.LogNormal(0.7),
        penalties=[jx.Ridge("B", weight=weight)],
        t0=FIRST_DAY,
        rtol=1e-6,
    )


def predicted(model: jx.ODE, known: "pd.DataFrame", mouse: str, day: float) -> np.ndarray:
    choice = jx.cross_validate(
        problem(model, known, WEIGHTS[-1]),
        penalty_weights=WEIGHTS,
        folds=4,
        method=METHOD,
        progress=False,
    )
    fit = jx.fit(problem(model, known, choice.best["penalty"]), method=METHOD)
    print(f"mouse {mouse}, day {day}: weight {choice.best['penalty']:g}, {fit.status}", flush=True)
    return np.asarray(jx.simulate(fit.models[mouse], [day], t0=FIRST_DAY).states[0])


def main() -> None:
    try:
        table, taxa = samples()
    except Unavailable as reason:
        raise SystemExit(str(reason)) from None
    model, held_out, rows = community(taxa), table[table["day"] > FIRST_DAY], []
    for index, mouse, day in held_out[["mouse", "day"]].itertuples():
        known = table.drop(index)
        values = known[taxa].to_numpy()
        means = values.mean(axis=0), np.exp(np.log(values).mean(axis=0))
        rows.append([predicted(model, known, str(mouse), day), *means])
    ratios = np.swapaxes(rows, 0, 1) / held_out[taxa].to_numpy()
    squares = np.mean(np.log(ratios) ** 2, axis=2)
    for name, own, by_sample in zip(("model", "mean", "geometric mean"), ratios, squares):
        excess, errors = by_sample - squares[0], np.abs(own - 1)
        print(
            f"{name}: rms of log ratios {np.sqrt(by_sample.mean()):.3f}, relative error "
            f"{errors.mean():.3f}, median {np.median(errors):.3f}; mean square above the model's "
            f"{excess.mean():.3f} ± {excess.std(ddof=1) / np.sqrt(excess.size):.3f}"
        )


if __name__ == "__main__":
    main()
