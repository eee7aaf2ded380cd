"""How often 95% intervals hold the truth, over many data sets simulated from logistic growth.

Run it with `python -m benchmarks.coverage`.
"""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd

import jaxest as jx

TRUTH = {"r": 0.8, "K": 100.0, "y0[0]": 5.0}
BOUNDS = {"r": (0.05, 5), "K": (10, 1000), "y0": (0.1, 50)}
SIGMA = 3.0
LAST_TIME = 10.0


def datasets(count: int, values: int, seed: int) -> list[jx.Data]:
    """From the closed form, so that the solver has no part in the truth."""
    r, capacity, first = TRUTH.values()
    times = np.linspace(0, LAST_TIME, values)
    exact = capacity / (1 + (capacity / first - 1) * np.exp(-r * times))
    noise = SIGMA * np.random.default_rng(seed).standard_normal((count, values))
    return [jx.Data(times, {"x": exact + row}) for row in noise]


def coverage(
    count: int = 1000,
    *,
    values: int = 80,
    replicates: int = 79,
    threshold: Any = "chi2",
    seed: int = 0,
) -> pd.DataFrame:
    """The share of data sets whose interval holds the true value, by method and parameter."""
    hits: dict[str, list[list[bool]]] = {}
    for index, data in enumerate(datasets(count, values, seed)):
        fit = jx.fit(jx.Problem(jx.models.Logistic(), data, estimate=BOUNDS))
        results = {
            "Wald": fit,
            "profile": jx.profile(fit, threshold=threshold),
            "bootstrap": jx.bootstrap(fit, n=replicates, seed=index),
        }
        for method, result in results.items():
            ends = [(*result.intervals[name], true) for name, true in TRUTH.items()]
            hits.setdefault(method, []).append([low <= true <= high for low, high, true in ends])
    shares = {method: np.mean(rows, axis=0) for method, rows in hits.items()}
    return pd.DataFrame(shares, index=pd.Index(list(TRUTH))).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=1000)
    parser.add_argument("--values", type=int, default=80, help="in each data set")
    parser.add_argument("--replicates", type=int, default=79, help="in each bootstrap")
    parser.add_argument("--threshold", choices=["chi2", "F"], default="chi2", help="of profiles")
    parser.add_argument("--seed", type=int, default=0)
    options = vars(parser.parse_args())
    count = options.pop("datasets")
    shares = coverage(count, **options)
    print((100 * shares).round(1))
    error = 100 * np.sqrt(0.95 * 0.05 / count)
    print(f"Per cent, each ± {error:.1f} by chance. {time.process_time():.0f} s of CPU.")


if __name__ == "__main__":
    main()
