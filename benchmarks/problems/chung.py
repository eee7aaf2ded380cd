"""The simulation study of Chung, Krueger and Pop: generalized Lotka-Volterra with four species."""

import numpy as np

GROWTH = np.array([2.0, 1.0, 0.0, -3.0])
INTERACTIONS = np.array(
    [[0, -0.6, 0, -0.2], [0.6, 0, -0.6, -0.2], [0, 0.6, 0, -0.2], [0.2, 0.2, 0.2, 0]]
)
Y0 = np.array([5.0, 4.0, 3.0, 2.0])
TIMES = np.linspace(0, 10, 20)
KNOTS, POINTS = 50, 100
STUDIES = {0.0: (1.1416, 0.01261), 0.1: (5.5098, 0.04584), 0.25: (23.8228, 0.87599)}
"""The paper's λ and α for each level of noise."""


def accurate_states(growth=GROWTH, interactions=INTERACTIONS, y0=Y0, times=TIMES) -> np.ndarray:
    """NaN if the solution does not last."""
    from scipy.integrate import solve_ivp

    def field(t, y):
        return y * (growth + interactions @ y)

    found = solve_ivp(field, times[[0, -1]], y0, "DOP853", times, rtol=1e-11, atol=1e-13)
    return found.y.T if found.success else np.full((len(times), len(y0)), np.nan)


def noisy(states: np.ndarray, level: float, seed: int) -> np.ndarray:
    return states * (1 + level * (np.random.default_rng(seed).beta(2, 2, states.shape) - 0.5))


def relative_error(predicted: np.ndarray, measured: np.ndarray) -> float:
    """The paper's e_r."""
    return float(np.mean(np.abs(predicted / measured - 1)))
