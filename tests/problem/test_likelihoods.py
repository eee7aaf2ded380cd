"""Each noise model against SciPy's densities, and each fit against an independent optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.linspace(0, 3, 30)


class Decay(jx.Curve):
    a: float = 40.0
    k: float = 0.5
    floor: float = 1.0

    def observe(self, t):
        y = self.a * jnp.exp(-self.k * t)
        return {"y": y, "twice": 2 * y, "spread": self.floor + 0.1 * y}


def mean(a=40.0, k=0.5):
    return a * np.exp(-k * TIMES)


COUNTS = np.random.default_rng(0).negative_binomial(5, 5 / (5 + mean(50, 0.6))) + 1.0
DENSITIES = {
    "normal": (jx.Normal, lambda y, m, s: stats.norm.logpdf(y, m, s)),
    "lognormal": (jx.LogNormal, lambda y, m, s: stats.lognorm.logpdf(y, s, scale=m)),
    "proportional": (jx.Proportional, lambda y, m, s: stats.norm.logpdf(y, m, s * m)),
    "laplace": (jx.Laplace, lambda y, m, s: stats.laplace.logpdf(y, m, s)),
    "negative binomial": (
        jx.NegativeBinomial,
        lambda y, m, s: stats.nbinom.logpmf(y, 1 / s, 1 / (1 + s * m)),
    ),
}


def problem_with(noise, data=None, estimate=("a", "k")):
    return jx.Problem(
        Decay(), data or jx.Data(TIMES, {"y": COUNTS}), estimate=estimate, noise=noise
    )


def polished(objective, start):
    options = {"xatol": 1e-10, "fatol": 1e-12, "maxfev": 5000}
    return optimize.minimize(objective, start, method="Nelder-Mead", options=options)


def hessian_errors(objective, at):
    steps = 1e-4 * np.diag(at)

    def bend(u, v):
        corners = [objective(at + i * u + j * v) * i * j for i in (1, -1) for j in (1, -1)]
        return sum(corners) / (4 * u.sum() * v.sum())

    return np.sqrt(np.diag(np.linalg.inv([[bend(u, v) for u in steps] for v in steps])))


@pytest.mark.parametrize("name", DENSITIES)
@given(a=st.floats(10, 90), k=st.floats(0.1, 1), level=st.floats(0.5, 5))
def test_nll_is_the_density_with_its_constants(name, a, k, level):
    noise, density = DENSITIES[name]
    value = problem_with(noise(level)).nll({"a": a, "k": k})
    assert value == pytest.approx(-density(COUNTS, mean(a, k), level).sum(), rel=1e-10)


@pytest.mark.parametrize("name", DENSITIES)
def test_fit_with_an_estimated_level_is_the_joint_maximum(name):
    noise, density = DENSITIES[name]
    fit = jx.fit(problem_with(noise()))
    found = [*fit.estimates.values(), *fit.noise_levels.values()]
    best = polished(lambda p: -density(COUNTS, mean(*p[:2]), p[2]).sum(), np.multiply(found, 1.02))
    assert fit.success
    assert fit.nll == pytest.approx(best.fun, abs=1e-6)
    assert found == pytest.approx(best.x, rel=1e-4)
    assert np.isfinite(list(fit.standard_errors.values())).all()


def test_poisson_fit_and_errors_with_zero_counts():
    counts = np.random.default_rng(1).poisson(mean(20, 1.5))
    assert (counts == 0).any()
    fit = jx.fit(problem_with(jx.Poisson(), jx.Data(TIMES, {"y": counts})))

    def objective(p):
        return -stats.poisson.logpmf(counts, mean(*p)).sum()

    best = polished(objective, [20, 1.5])
    assert fit.nll == pytest.approx(best.fun, abs=1e-9)
    assert list(fit.standard_errors.values()) == pytest.approx(
        hessian_errors(objective, best.x), rel=1e-4
    )


def test_censored_values_enter_by_their_tail_probability():
    side = np.select([COUNTS < 10, COUNTS > 50], [-1, 1])
    limited = np.clip(COUNTS, 10, 50)
    assert set(side) == {-1, 0, 1}
    data = jx.Data(TIMES, {"y": limited}, censored={"y": side})

    def objective(p):
        law = stats.lognorm(p[2], scale=mean(*p[:2]))
        return -np.choose(
            side + 1, [law.logcdf(limited), law.logpdf(limited), law.logsf(limited)]
        ).sum()

    fit, best = jx.fit(problem_with(jx.LogNormal(), data)), polished(objective, [50, 0.6, 0.4])
    assert fit.nll == pytest.approx(best.fun, abs=1e-8)
    assert [*fit.estimates.values(), fit.noise_levels["sigma"]] == pytest.approx(best.x, rel=1e-5)
    assert list(fit.standard_errors.values()) == pytest.approx(
        hessian_errors(objective, best.x)[:2], rel=0.1
    )

    law = stats.laplace(mean(), 7)
    expected = np.choose(side + 1, [law.logcdf(limited), law.logpdf(limited), law.logsf(limited)])
    assert problem_with(jx.Laplace(7), data).nll() == pytest.approx(-expected.sum())


def test_known_errors_for_each_point_however_they_are_given():
    errors = 1 + TIMES
    values, matrix = optimize.curve_fit(
        lambda _, a, k: mean(a, k), TIMES, COUNTS, (40, 0.5), errors, True, ftol=1e-15, xtol=1e-15
    )
    for problem in (
        problem_with(jx.Normal(errors)),
        problem_with(jx.Normal("sd"), jx.Data(TIMES, {"y": COUNTS, "sd": errors})),
        problem_with(None, jx.Data(TIMES, {"y": COUNTS}, errors={"y": errors})),
    ):
        fit = jx.fit(problem)
        assert list(fit.estimates.values()) == pytest.approx(values, rel=1e-6)
        assert fit.covariance == pytest.approx(matrix, rel=1e-5)
        assert fit.rss == pytest.approx(np.sum((COUNTS - mean(*values)) ** 2), rel=1e-6)


def test_a_model_output_can_be_the_noise_level():
    fit = jx.fit(
        problem_with(jx.Normal("spread"), estimate={"a": (1, 99), "k": (0, 9), "floor": (0.1, 99)})
    )
    best = polished(
        lambda p: -stats.norm.logpdf(COUNTS, mean(*p[:2]), p[2] + 0.1 * mean(*p[:2])).sum(),
        [50, 0.6, 5],
    )
    assert list(fit.estimates.values()) == pytest.approx(best.x, rel=1e-5)


def test_one_object_is_one_level_and_a_dict_gives_each_its_own():
    data = jx.Data(TIMES, {"y": COUNTS, "twice": COUNTS[::-1]})
    first, second = COUNTS - mean(), COUNTS[::-1] - 2 * mean()

    def concentrated(residuals):
        return -stats.norm.logpdf(residuals, 0, np.sqrt(np.mean(residuals**2))).sum()

    shared = problem_with(jx.Normal(), data)
    assert shared.nll() == pytest.approx(concentrated(np.concatenate([first, second])))
    assert shared.nll({"sigma": 3}) == pytest.approx(
        -stats.norm.logpdf([first, second], 0, 3).sum()
    )
    apart = problem_with({"y": jx.Normal(), "twice": jx.Normal()}, data)
    assert apart.nll() == pytest.approx(concentrated(first) + concentrated(second))
    mixed = problem_with({"y": jx.Poisson(), "twice": jx.Normal()}, data)
    assert mixed.nll() == pytest.approx(
        concentrated(second) - stats.poisson.logpmf(COUNTS, mean()).sum()
    )


def test_priors_move_the_estimate_to_the_posterior_mode():
    estimate = {
        "a": jx.Param(1, 99, prior=jx.Prior.lognormal(30, 0.1)),
        "k": jx.Param(prior=(0.3, 0.05)),
    }
    problem = problem_with(jx.Normal(8), estimate=estimate)

    def log_prior(a, k):
        return stats.lognorm.logpdf(a, 0.1, scale=30) + stats.norm.logpdf(k, 0.3, 0.05)

    fit = jx.fit(problem)
    best = polished(
        lambda p: -stats.norm.logpdf(COUNTS, mean(*p), 8).sum() - log_prior(*p), [40, 0.4]
    )
    assert list(fit.estimates.values()) == pytest.approx(best.x, rel=1e-6)
    assert fit.objective == pytest.approx(best.fun)
    assert fit.nll == pytest.approx(best.fun + log_prior(*best.x), abs=1e-5)
    assert fit.starts["nll"][0] == pytest.approx(fit.nll)
    assert fit.standard_errors["k"] < 0.05
    assert problem.log_prior() == pytest.approx(log_prior(40, 0.5))
    assert problem.log_prior({"a": 100}) == -np.inf


def test_second_derivatives_follow_a_level_that_has_no_closed_form():
    problem = problem_with(jx.NegativeBinomial())
    slope = jax.jit(jax.grad(lambda k: problem.nll({"k": k})))
    assert jax.grad(slope)(0.5) == pytest.approx(
        float(slope(0.5001) - slope(0.4999)) / 2e-4, rel=1e-5
    )
