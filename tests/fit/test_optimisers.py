"""The optional optimisers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Saturation(jx.Curve):
    top: float = 1.0
    half: float = 1.0

    def observe(self, t):
        return {"y": self.top * t / (self.half + t)}


class Learned(jx.ODE):
    states = ("x",)
    net: eqx.nn.MLP
    y0: float = 0.1

    def vector_field(self, t, y):
        return y * self.net(y)


def saturation(top_bound):
    times = np.linspace(0.2, 10, 20)
    values = 5 * times / (2 + times) + np.random.default_rng(0).normal(0, 0.1, 20)
    bounds = {"top": (0, top_bound), "half": (0.01, 100)}
    return jx.Problem(Saturation(), jx.Data(times, {"y": values}), estimate=bounds)


@pytest.mark.parametrize("top_bound", [50, 4.5])
def test_nelder_mead_finds_the_same_optimum(top_bound):
    problem = saturation(top_bound)
    fit = jx.fit(problem, method=jx.SingleShooting(optimizer=jx.NelderMead()), starts=4)
    assert fit.success and fit.starts_at_best == 4
    assert fit.estimates == pytest.approx(jx.fit(problem).estimates, rel=1e-4)


@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_finds_the_same_optimum(optimizer):
    problem = saturation(50)
    fit = jx.fit(problem, method=jx.SingleShooting(optimizer=optimizer))
    assert fit.success
    assert fit.estimates == pytest.approx(jx.fit(problem).estimates, rel=1e-3)


def test_a_neural_network_learns_logistic_growth():
    def logistic(t):
        return 1 / (1 + 9 * np.exp(-t))

    times = np.linspace(0, 8, 17)
    net = eqx.nn.MLP(1, 1, 8, 1, activation=jnp.tanh, key=jax.random.key(0))
    data = jx.Data(times, {"x": logistic(times)})
    problem = jx.Problem(Learned(net), data, estimate=["net"], noise=jx.Normal(0.01), rtol=1e-6)
    method = jx.SingleShooting(optimizer=optax.adam(0.02), max_iterations=1000)
    fit = jx.fit(problem, method=method)
    assert len(fit.estimates) == 25
    assert np.sqrt(fit.rss / 17) < 0.003
    for x in (0.2, 0.5, 0.8):
        assert fit.model.net(jnp.array([x]))[0] == pytest.approx(1 - x, abs=0.03)


def test_an_unknown_optimiser_is_refused():
    with pytest.raises(jx.InputError, match="NelderMead"):
        jx.SingleShooting(optimizer="Nelder-Mead")


def test_a_simplex_crosses_into_stiff_territory():
    class Follower(jx.ODE):
        states = ("x",)
        k: float = 100.0
        y0: float = 0.0

        def vector_field(self, t, y):
            return -self.k * (y - jnp.cos(t))

    t, k = np.array([5e-6, 1e-5, 2e-5, 5e-5, 1, 10]), 1e5
    exact = k * (k * np.cos(t) + np.sin(t) - k * np.exp(-k * t)) / (k**2 + 1)
    data = jx.Data(t, {"x": exact})
    problem = jx.Problem(Follower(), data, t0=0, estimate={"k": (1, 1e7)}, noise=jx.Normal(0.01))
    fit = jx.fit(problem, method=jx.SingleShooting(optimizer=jx.NelderMead()))
    assert fit.estimates["k"] == pytest.approx(k, rel=1e-3)


class Gompertz(jx.Map):
    states = ("x",)
    a: float = 0.5
    b: float = 0.3
    y0: tuple = (1.0,)

    def step(self, n, y):
        return y * jnp.exp(self.a - self.b * jnp.log(y))


UNEVEN = jx.Data(
    [0, 1, 2, 3, 4, 0, 1, 2], {"x": [1, 1.7, 2.3, 3, 3.5, 2, 2.7, 3.2]}, experiment=list("aaaaabbb")
)


def test_padding_puts_no_nan_into_a_reverse_gradient():
    problem = jx.Problem(Gompertz(), UNEVEN, estimate=["a", "b"])
    fit = jx.fit(problem, method=jx.OneStep(optimizer=optax.adam(0.01)))
    assert fit.estimates == pytest.approx(jx.fit(problem, method=jx.OneStep()).estimates, rel=1e-2)


def test_one_step_refuses_an_output_that_only_shares_the_name_of_a_state():
    class HalfCounted(Gompertz):
        def observe(self, n, y):
            return {"x": 0.5 * y[0]}

    with pytest.raises(jx.InputError, match="unchanged"):
        jx.fit(jx.Problem(HalfCounted(), UNEVEN, estimate=["a", "b"]), method=jx.OneStep())
