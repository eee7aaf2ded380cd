"""Writes docs/data/plasma.csv, the simulated measurements that the tutorial fits."""

from pathlib import Path

import numpy as np

DOSE, KA, KE, V = 100.0, 1.2, 0.2, 25.0
SIGMA, DETECTION_LIMIT = 0.12, 0.05

# The closed form is used, so that the data do not depend on the solver that will fit them.
times = np.repeat([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24], 2)
exact = DOSE * KA / (V * (KA - KE)) * (np.exp(-KE * times) - np.exp(-KA * times))
measured = exact * np.random.default_rng(0).lognormal(0, SIGMA, times.size)

lines = ["time,concentration"]
for time, value in zip(times, measured):
    cell = f"<{DETECTION_LIMIT}" if value < DETECTION_LIMIT else f"{value:.3f}"
    lines.append(f"{time:g},{cell}")
(Path(__file__).parents[1] / "docs" / "data" / "plasma.csv").write_text("\n".join(lines) + "\n")
