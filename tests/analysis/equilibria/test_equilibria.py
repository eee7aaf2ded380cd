"""Equilibria, their stability and their errors, against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

GAUSE_BOUNDS = {"prey": (0, 400), "predator": (0, 100)}


class Cubic(jx.ODE):
    states = ("x",)
    c: tuple = (0.0, 1.0, 0.0, -1.0)
    forcing: float = 0.0

    def vector_field(self, t, y):
        return jnp.polyval(self.c[::-1], y) + self.forcing * jnp.sin(t)


class Ricker(jx.Map):
    states = ("x",)
    r: float = 1.5
    K: float = 50.0
    y0: tuple = (5.0,)

    def step(self, n, y):
        return y * jnp.exp(self.r * (1 - y / self.K))


class Exchange(jx.ODE):
    """Concentrations in two volumes, so that the conserved total depends on a parameter."""

    states = ("a", "b", "exposure")
    k: float = 0.3
    volume: float = 4.0
    y0: tuple = (10.0, 0.0, 0.0)

    def vector_field(self, t, y):
        flow = self.k * (y[0] - y[1])
        return -flow, flow / self.volume, y[0]


@pytest.mark.parametrize(("trophic", "k"), list(itertools.product(["holling", "ivlev"], [1, 2])))
def test_gause(trophic, k):
    share = 4 / (0.7 * 15)
    prey = ((share / (1 - share) if trophic == "holling" else -np.log(1 - share)) / 0.01) ** (1 / k)
    inner = [prey, 0.7 * prey * 5 * (1 - prey / 300) / 4]
    found = jx.equilibria(jx.models.Gause(trophic=trophic, k=k), bounds=GAUSE_BOUNDS)
    assert isinstance(found, list)
    np.testing.assert_allclose(
        [each.state for each in found], [[0, 0], inner, [300, 0]], rtol=1e-12
    )
    assert [each.stable for each in found] == [False, k == 2, False]
    assert found[0].eigenvalues == pytest.approx([5, -4]) and found[0].kind == "saddle"


def test_the_gause_reference(reference, presented):
    for key, expected in reference["gause"].items():
        found = jx.equilibria(
            jx.models.Gause(trophic=key[:-5], k=int(key[-1])), bounds=GAUSE_BOUNDS
        )
        assert found[1].state == pytest.approx(expected["equilibrium"], rel=1e-10)
        assert found[1].eigenvalues.sum() == pytest.approx(expected["trace"], rel=1e-9)
        assert found[1].stable is expected["stable"]
    assert "stable focus" in presented(found)


@settings(max_examples=8)
@given(st.sets(st.integers(-40, 40), min_size=3, max_size=3), st.sampled_from([1e-6, 1.0, 1e6]))
def test_all_roots_of_a_cubic_in_any_units(roots, unit):
    roots = unit * np.sort(list(roots))
    found = jx.equilibria(Cubic(c=-np.poly(roots)[::-1]), bounds={"x": (-50 * unit, 50 * unit)})
    np.testing.assert_allclose([each["x"] for each in found], roots, rtol=1e-9)
    assert [each.stable for each in found] == [True, False, True]


@pytest.mark.parametrize("c", [(1, -2, 1, 0), (0, 0, 0, -1), (1, -3, 3, -1)])
def test_a_multiple_root_is_one_marginal_equilibrium(c):
    (only,) = jx.equilibria(Cubic(c=c), bounds={"x": (-3, 4)})
    assert only["x"] == pytest.approx(c[0], abs=1e-4)
    assert (only.kind, only.stable, only.isolated) == ("marginal", False, True)


def test_none_is_invented(presented):
    found = jx.equilibria(Cubic(c=(1e-8, 0, 1, 0)), bounds={"x": (-3, 4)})
    assert found == [] and "None lies within" in presented(found)
    assert jx.equilibria(Cubic(), bounds={"x": (1.001, 4)}) == []


def test_a_centre_is_not_called_stable():
    found = jx.equilibria(
        jx.models.GeneralizedLotkaVolterra(), bounds={"x1": (0, 1e6), "x2": (0, 1e6)}
    )
    assert [each.kind for each in found] == ["saddle", "marginal"]
    assert found[1].eigenvalues == pytest.approx([1j, -1j])


def test_every_subcommunity_is_found():
    alpha = 0.1 + 0.9 * np.eye(5)
    model = jx.models.Competition(
        r=np.arange(1.0, 6), alpha=alpha, K=np.full(5, 100.0), y0=np.ones(5)
    )
    found = jx.equilibria(model, bounds=dict.fromkeys(model.states, (0, 200)))
    assert len({tuple(each.state > 0) for each in found}) == len(found) == 32
    (stable,) = (each for each in found if each.stable)
    assert stable.state == pytest.approx(np.full(5, 100 / 1.4))


@pytest.mark.parametrize(("r", "stable"), [(1.5, True), (2.0, False), (2.5, False)])
def test_fixed_points_of_a_map(r, stable, presented):
    _, inner = jx.equilibria(Ricker(r=r), bounds={"x": (0, 200)})
    assert (inner["x"], *inner.eigenvalues) == pytest.approx((50, 1 - r))
    assert inner.stable is stable and "Fixed point" in presented(inner)


def test_a_line_of_equilibria_is_marked():
    found = jx.equilibria(jx.models.SIR(), bounds=dict.fromkeys("SIR", (0, 1000)))
    assert len(found) == 5 and not any(each.isolated or each.stable for each in found)
    assert [(each["I"], each.state.sum()) for each in found] == [pytest.approx((0, 1000))] * 5


def test_a_conserved_total_keeps_its_value_and_gives_errors(presented):
    fisher = jx.fisher(
        jx.sensitivities(Exchange(), [1.0, 2, 5, 9], parameters=["k", "volume", "y0[0]"]), sigma=0.1
    )
    found = jx.equilibria(Exchange(), bounds={"a": (0, 20), "b": (0, 20)}, fisher=fisher)
    (only,), gradient = found, np.array([0, -10 / 25, 1 / 5])
    np.testing.assert_allclose(only.state, [2, 2, np.nan])
    assert only.stable and only.eigenvalues == pytest.approx([-0.3 * 1.25])
    assert only.standard_errors["b"] == pytest.approx(
        (gradient @ fisher.covariance @ gradient) ** 0.5
    )
    assert only.follow(Exchange(volume=9.0))[:2] == pytest.approx([1, 1])
    assert "conserves 1" in presented(found)


def test_a_fit_gives_errors_and_an_equilibrium_can_be_followed():
    steps = np.arange(12)
    values = jx.simulate(Ricker(), steps).outputs[:, 0] + np.random.default_rng(0).normal(size=12)
    fit = jx.fit(jx.Problem(Ricker(), jx.Data(steps, {"x": values}), estimate=["r", "K"]))
    zero, inner = jx.equilibria(fit, bounds={"x": (0, 200)})
    assert zero.standard_errors == {"x": 0}
    assert inner.standard_errors["x"] == pytest.approx(fit.standard_errors["K"])
    assert jax.grad(lambda K: inner.follow(Ricker(K=K))[0])(55.0) == pytest.approx(1)
    study = jx.recovery_study(fit, n=20, derived={"rest": inner.follow})
    np.testing.assert_allclose(study.estimates["rest[0]"], study.estimates["K"])
    np.testing.assert_allclose(study.standard_errors["rest[0]"], study.standard_errors["K"])
    one_step = jx.recovery_study(fit, n=5, sigma=1e-3, method=jx.OneStep())
    np.testing.assert_allclose(one_step.estimates["K"], fit.estimates["K"], rtol=1e-3)


def test_a_brief_pulse_counts_as_forcing():
    class Pulsed(jx.ODE):
        states = ("x",)
        height: float = 5.0

        def vector_field(self, t, y):
            return 1 + self.height * ((t > 41.3) & (t < 41.4)) - y

    with pytest.raises(jx.InputError, match="change with time"):
        jx.equilibria(Pulsed(), bounds={"x": (0, 5)})
    assert jx.equilibria(Pulsed(height=0.0), bounds={"x": (0, 5)})[0]["x"] == pytest.approx(1)


def test_forcing_must_be_frozen():
    model, bounds = Cubic(c=(0, -1, 0, 0), forcing=2.0), {"x": (-3, 4)}
    with pytest.raises(jx.InputError, match="change with time"):
        jx.equilibria(model, bounds=bounds)
    assert jx.equilibria(model, bounds=bounds, t=1.0)[0]["x"] == pytest.approx(2 * np.sin(1))


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"prey": (0, 1)}, "no entry for 'predator'"),
        ({"pray": (0, 1)}, "Did you mean 'prey'"),
        ({"prey": (0, np.inf), "predator": (0, 1)}, "must be finite"),
        ([(0, 1), (0, 1)], "dict by state"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(jx.InputError, match=message):
        jx.equilibria(jx.models.Gause(), bounds=bounds)
