"""A straight line through eight points, whose every interval has a closed form."""

import dataclasses

import numpy as np
import pytest

import jaxest as jx


class Line(jx.Curve):
    a: float = 1.0
    b: float = 0.5

    def observe(self, t):
        return {"y": self.a + self.b * t}


class Product(jx.ODE):
    states = ("x",)
    a: float = 1.0
    b: float = 0.4
    y0: tuple = (10.0,)

    def vector_field(self, t, y):
        return -self.a * self.b * y


@dataclasses.dataclass
class Regression:
    seed: int = 0
    sigma: float = 0.3

    def __post_init__(self):
        self.times = np.arange(8.0)
        self.design = np.stack([np.ones(8), self.times], axis=1)
        noise = self.sigma * np.random.default_rng(self.seed).standard_normal(8)
        self.y = self.design @ [2.0, 0.7] + noise
        self.inverse = np.linalg.inv(self.design.T @ self.design)
        self.estimates = self.inverse @ self.design.T @ self.y
        self.s = np.sqrt(np.sum((self.y - self.design @ self.estimates) ** 2) / 6)

    def problem(self, **options):
        return jx.Problem(Line(), jx.Data(self.times, {"y": self.y}), **options)

    def fit(self, **options):
        return jx.fit(self.problem(**options))

    def intervals(self, reach, rows=((1, 0), (0, 1))):
        """Of each linear function, where `reach` is the quantile times sigma."""
        rows = np.array(rows, dtype=float)
        errors = np.sqrt(np.diag(rows @ self.inverse @ rows.T))
        return (rows @ self.estimates)[:, None] + reach * np.outer(errors, [-1, 1])


@pytest.fixture(scope="session")
def regression():
    return Regression


@pytest.fixture(scope="session")
def line():
    return Regression()


@pytest.fixture(scope="session")
def known(line):
    return line.fit(noise=jx.Normal(line.sigma))


@pytest.fixture(scope="session")
def estimated(line):
    return line.fit()


@pytest.fixture(scope="session")
def with_prior(line):
    """A fit with a prior on the slope, and its exact 95% posterior intervals."""
    fit = line.fit(
        noise=jx.Normal(line.sigma), estimate={"a": None, "b": jx.Param(prior=(0.6, 0.03))}
    )
    covariance = np.linalg.inv(np.linalg.inv(line.inverse) / line.sigma**2 + np.diag([0, 0.03**-2]))
    mean = covariance @ (line.design.T @ line.y / line.sigma**2 + [0, 0.6 / 0.03**2])
    return fit, mean[:, None] + 1.959964 * np.outer(np.sqrt(np.diag(covariance)), [-1, 1])


@pytest.fixture(scope="session")
def product():
    """Fits x' = -abx, of which only the product is identifiable."""
    times = np.linspace(0, 5, 12)
    noise = 0.2 * np.random.default_rng(0).standard_normal(12)
    data = jx.Data(times, {"x": 10 * np.exp(-0.5 * times) + noise})
    return lambda bounds=None: jx.fit(
        jx.Problem(Product(), data, estimate={"a": bounds, "b": bounds}, noise=jx.Normal(0.2))
    )


@pytest.fixture(scope="session")
def assert_ends():
    def check(result, expected, share_of_width):
        found = np.array(list(getattr(result, "intervals", {}).values()) or result, dtype=float)
        expected = np.asarray(expected)
        assert found.shape == expected.shape
        assert np.all(np.abs(found - expected) <= share_of_width * np.diff(expected)), found

    return check
