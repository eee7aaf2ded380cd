"""Gause's predator-prey model, with the values of Pink's simulation study."""

import numpy as np

NAMES = ("r", "K", "S", "a", "kappa", "d")
TRUTH = np.array([5, 300, 15, 0.01, 0.7, 4])
Y0 = (9.0, 2.0)
TIMES = np.linspace(0, 4, 75)


def rates(y, theta, form: str = "holling", k: int = 1, exp=np.exp):
    """For floats, complex numbers, arrays and symbols alike."""
    prey, predator = y
    r, capacity, satiety, a, kappa, d = theta
    level = a * prey**k if k != 1 else a * prey
    eaten = satiety * predator * (level / (1 + level) if form == "holling" else 1 - exp(-level))
    return r * prey * (1 - prey / capacity) - eaten, kappa * eaten - d * predator


def accurate_states(thetas: np.ndarray, form: str = "holling", k: int = 1, *, tolerance=1e-13):
    """The states (rows of `thetas` × times × 2), from one integration of all rows together."""
    from scipy.integrate import solve_ivp

    def field(t, y):
        return np.concatenate(rates(y.reshape(2, -1), thetas.T, form, k))

    y0 = np.repeat(Y0, len(thetas)).astype(thetas.dtype)
    solution = solve_ivp(field, (0, 4), y0, "DOP853", TIMES, rtol=tolerance, atol=tolerance)
    return solution.y.reshape(2, len(thetas), -1).transpose(1, 2, 0)


def derived_field(form: str = "holling", k: int = 1):
    """The state and its sensitivity equations for `odeint`: 7 numbers for prey, 7 for predator."""
    from math import exp

    holling = form == "holling"

    def field(z, t, r, capacity, satiety, a, kappa, d):
        x, x0, x1, x2, x3, x4, x5, y, y0, y1, y2, y3, y4, y5 = z.tolist()
        power = x**k
        hunger = 1 / (1 + a * power) if holling else exp(-a * power)
        slope = satiety * y * (hunger * hunger if holling else hunger)
        fed, crowding = 1 - hunger, x / capacity
        by_x, by_y, by_a = slope * a * k * x ** (k - 1), satiety * fed, slope * power
        xx, yx, yy = r * (1 - 2 * crowding) - by_x, kappa * by_x, kappa * by_y - d
        return (
            r * x * (1 - crowding) - by_y * y,
            xx * x0 - by_y * y0 + x * (1 - crowding),
            xx * x1 - by_y * y1 + r * crowding * crowding,
            xx * x2 - by_y * y2 - fed * y,
            xx * x3 - by_y * y3 - by_a,
            xx * x4 - by_y * y4,
            xx * x5 - by_y * y5,
            yy * y,
            yx * x0 + yy * y0,
            yx * x1 + yy * y1,
            yx * x2 + yy * y2 + kappa * fed * y,
            yx * x3 + yy * y3 + kappa * by_a,
            yx * x4 + yy * y4 + by_y * y,
            yx * x5 + yy * y5 - y,
        )

    return field


DERIVED_Y0 = np.column_stack([Y0, np.zeros((2, 6))]).ravel()


def jaxest_model(form: str = "holling", k: int = 1):
    import equinox as eqx
    import jax.numpy as jnp

    import jaxest as jx

    class Gause(jx.ODE):
        states = ("prey", "predator")
        form: str = eqx.field(static=True)
        k: int = eqx.field(static=True)
        r: float = 5.0
        K: float = 300.0
        S: float = 15.0
        a: float = 0.01
        kappa: float = 0.7
        d: float = 4.0
        y0: tuple = Y0

        def vector_field(self, t, y):
            theta = self.r, self.K, self.S, self.a, self.kappa, self.d
            return rates(y, theta, self.form, self.k, jnp.exp)

    return Gause(form, k)
