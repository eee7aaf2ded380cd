"""A pathway of eight steps whose product represses the first: 8 states and 15 parameters.

It is an oscillator of Goodwin's kind. The first five steps saturate, and the others are linear.
"""

import numpy as np

STATES = tuple(f"x{index}" for index in range(8))
NAMES = ("v", "K", *(f"k{index}" for index in range(8)), *(f"M{index}" for index in range(5)))
TRUTH = np.array([2, 0.5, 1.2, 0.9, 1.5, 1.1, 0.8, 1.3, 1, 0.7, 4, 5, 3, 6, 4.5])
Y0 = (1.0, 0.8, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1)
TIMES = np.linspace(0, 40, 75)


def rates(y, theta):
    """For floats, complex numbers, arrays and symbols alike."""
    v, threshold, speeds, limits = theta[0], theta[1], theta[2:10], theta[10:]
    flows = [speeds[index] * y[index] for index in range(8)]
    flows[:5] = [flows[index] / (1 + y[index] / limits[index]) for index in range(5)]
    made = v / (1 + (y[7] / threshold) ** 4)
    return [gain - loss for gain, loss in zip([made, *flows], flows)]


def accurate_states(thetas: np.ndarray) -> np.ndarray:
    """The states (rows of `thetas` × times × 8), from one integration of all rows together."""
    from scipy.integrate import solve_ivp

    def field(t, y):
        return np.concatenate(rates(y.reshape(8, -1), thetas.T))

    y0 = np.repeat(Y0, len(thetas)).astype(thetas.dtype)
    solution = solve_ivp(field, TIMES[[0, -1]], y0, "DOP853", TIMES, rtol=1e-13, atol=1e-13)
    return solution.y.reshape(8, len(thetas), -1).transpose(1, 2, 0)


def jaxest_model():
    import jaxest as jx

    class Pathway(jx.ODE):
        states = STATES
        theta: np.ndarray
        y0: tuple = Y0

        def vector_field(self, t, y):
            return rates(y, self.theta)

    return Pathway(TRUTH)
