"""NIST's certified nonlinear regressions, from both of their starts, at default settings."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


def rational(b, x, split):
    return jnp.polyval(b[:split][::-1], x) / (1 + x * jnp.polyval(b[split:][::-1], x))


def enso(b, x):
    waves = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    phase = 2 * jnp.pi * x
    return b[0] + sum(c * jnp.cos(phase / p) + s * jnp.sin(phase / p) for p, c, s in waves)


def two_peaks(b, x):
    peaks = (b[i] * jnp.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + sum(peaks)


FORMULAS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Chwirut1": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Gauss1": two_peaks,
    "Kirby2": lambda b, x: rational(b, x, 3),
    "Lanczos3": lambda b, x: jnp.sum(b[::2] * jnp.exp(-b[1::2] * x)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Thurber": lambda b, x: rational(b, x, 4),
}


class Formula(jx.Curve):
    name: str
    b: np.ndarray

    def observe(self, t):
        return {"y": FORMULAS[self.name](self.b, t)}


def read(path):
    """The data; and the two starts, certified values and standard deviations."""
    text = path.read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+ =(.*)$", text, re.M)], float)
    y, x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    return jx.Data(x, {"y": y}), *table.T


@pytest.mark.parametrize("name", FORMULAS)
def test_certified_values(name, reference_data):
    data, *starts, certified, deviations = read(reference_data / "nist" / f"{name}.dat")
    for start in starts:
        fit = jx.fit(jx.Problem(Formula(name, start), data, estimate=["b"]))
        assert fit.success
        np.testing.assert_allclose(list(fit.estimates.values()), certified, rtol=1e-6)
        np.testing.assert_allclose(list(fit.standard_errors.values()), deviations, rtol=1e-4)
