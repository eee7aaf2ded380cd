"""Gradients by the adjoint equations, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxest as jx
from jaxest._integrate import recording

pytestmark = pytest.mark.usefixtures("quick_compilation")


def model_of(field, initial, size=1, **methods):
    members = methods | {
        "__annotations__": {"p": tuple},
        "states": tuple(f"x{i}" for i in range(size)),
        "initial_state": lambda self: initial(self),
        "vector_field": lambda self, t, y: field(self.p, t, y),
    }
    return type("Model", (jx.ODE,), members)


def solver_of(kind, times, **options):
    options = {"derivatives": "adjoint"} | options
    return lambda p: jx.simulate(kind(p), times, **options).states


def check(kind, times, exact, p, rtol=1e-6, **options):
    """Compare the gradients of a random weighted sum of the states."""
    p, solved = np.array(p, float), solver_of(kind, times, **options)
    weights = np.random.default_rng(0).uniform(0.5, 2, jax.eval_shape(solved, p).shape)
    found = jax.grad(lambda p: jnp.sum(weights * solved(p)))(p)
    expected = jax.grad(lambda p: jnp.sum(weights * exact(p).reshape(weights.shape)))(p)
    assert_allclose(found, expected, rtol=rtol, atol=1e-3 * rtol * np.abs(expected).max())


Relaxing = model_of(lambda p, t, y: p[0] - p[1] * y, lambda m: m.p[2])


def relaxed(p, t):
    return p[0] / p[1] + (p[2] - p[0] / p[1]) * jnp.exp(-p[1] * t)


@pytest.mark.parametrize("solver", [None, jx.Rodas5P(), jx.BDF()])
def test_a_state_that_never_moves_has_its_gradient_under_control(solver):
    t = np.array([0.0, 1.0, 5.0, 5.0, 50.0])
    check(Relaxing, t, lambda p: relaxed(p, t), [1, 1, 1], solver=solver)


def test_every_transform_works_through_the_adjoint_rule():
    t, p = np.array([1.0, 2.0]), np.array([2.0, 0.5, 1.0])
    solved = solver_of(Relaxing, t, solver=jx.Rodas5P())

    def found(p):
        return jnp.sum(solved(p) ** 2)

    def exact(p):
        return jnp.sum(relaxed(p, t) ** 2)

    def summed(function):
        return jax.grad(lambda p: jnp.sum(jax.vmap(function)(jnp.stack([p, 2 * p]))))

    for transform in (jax.jacfwd, jax.hessian, summed):
        assert_allclose(jax.jit(transform(found))(p), transform(exact)(p), rtol=1e-6)


def test_the_times_and_the_initial_time_have_gradients():
    def found(t0, t):
        return jx.simulate(Relaxing((2, 0.5, 1)), t, t0=t0, derivatives="adjoint").states.sum()

    point = 0.5, np.array([1.0, 2.0])
    expected = jax.grad(lambda t0, t: relaxed((2, 0.5, 1), t - t0).sum(), (0, 1))(*point)
    assert_allclose(np.hstack(jax.grad(found, (0, 1))(*point)), np.hstack(expected), rtol=1e-6)


def test_a_stiff_decay_over_many_decades():
    kind = model_of(
        lambda p, t, y: -p[0] * y**2 + jnp.array([0, 1]) * p[1] * (y[0] - y[1]), lambda m: (1, 1), 2
    )
    t, p = np.array([1e-3, 1e9]), np.array([1e3, 1e6])
    found = jax.grad(lambda p: jnp.log(solver_of(kind, t, atol=1e-22)(p)).sum())(p)
    assert_allclose(found * p, [-2 * np.sum(p[0] * t / (1 + p[0] * t)), 0], atol=1e-6)


def test_doses_and_infusions_with_estimated_times():
    def doses(m):
        return [jx.Dose(m.p[1], "x0", m.p[2]), jx.Dose(0.0, "x0", 3.0, duration=m.p[3])]

    def exact(p):
        infused = 3 / p[3] / p[0] * jnp.expm1(p[0] * p[3]) * jnp.exp(-p[0] * t)
        return p[2] * jnp.exp(-p[0] * (t - p[1])) + infused

    t = np.array([2.0, 4.0])
    check(
        model_of(lambda p, t, y: -p[0] * y, lambda m: 0.0, doses=doses), t, exact, [0.5, 2, 10, 1]
    )


def test_an_event_and_a_slide():
    def field(p, t, y):
        return -p[0] * y[0], jnp.where(y[1] < p[2], 2.0, -1.0)

    def events(m):
        return [jx.Event(lambda t, y: m.p[1] - y[0], lambda t, y: (2.0, y[1]))]

    kind = model_of(field, lambda m: (2.0, 0.0), 2, events=events)
    check(kind, [2.0], lambda p: jnp.array([4 / p[1] * jnp.exp(-2 * p[0]), p[2]]), [0.5, 1, 1])


def test_more_pieces_than_checkpoints(monkeypatch):
    """Each of 600 pulses is cut into several pieces, by a record of two steps."""
    monkeypatch.setattr(recording, "_MOST_STEPS", 2)
    monkeypatch.setattr(recording, "_FEWEST_STEPS", 2)
    kind = model_of(lambda p, t, y: 1.0 * (t % 1 < p[1]) - p[0] * y, lambda m: 0.0)

    def exact(p):
        return jnp.sum(jnp.exp(-p[0] * np.arange(1, 601))) * jnp.expm1(p[0] * p[1]) / p[0]

    check(kind, [600.0], exact, [0.002, 0.25], solver=jx.Rodas5P())


def binding(p, t, y):
    flux = jnp.where(t < 1, p[0], p[2]) * y[0] - p[1] * y[1]
    return -flux, flux


def test_from_one_steady_state_to_another_with_a_conserved_total():
    kind = model_of(binding, lambda m: jx.steady_state(m, start=(m.p[3], 0.0)), 2)

    def exact(p):
        first, last = (p[3] * jnp.array([p[1], on]) / (on + p[1]) for on in (p[0], p[2]))
        return jnp.stack([last + (first - last) * jnp.exp(-0.1 * (p[1] + p[2])), last])

    check(kind, [1.1, np.inf], exact, [2, 1, 8, 3], solver=jx.Rodas5P())


def test_a_root_of_a_state_that_starts_at_zero():
    kind = model_of(lambda p, t, y: (p[0], y[0] ** p[1]), lambda m: (0.0, 0.0), 2)

    def exact(p):
        return jnp.array([3 * p[0], p[0] ** p[1] * 3 ** (p[1] + 1) / (p[1] + 1)])

    check(kind, [3.0], exact, [2, 0.5], rtol=1e-5)


def test_a_model_that_has_no_reverse_mode_falls_back_on_sensitivities():
    def field(p, t, y):
        rate = lax.while_loop(
            lambda x: jnp.abs(x**2 - p[0]) > 1e-14, lambda x: (x + p[0] / x) / 2, 1.0
        )
        return -rate * y

    check(model_of(field, lambda m: 1.0), [2.0], lambda p: jnp.exp(-2 * jnp.sqrt(p[0])), [2])


def test_a_failed_solve_has_no_gradient():
    kind = model_of(lambda p, t, y: p[0] * y**2, lambda m: 1.0)
    assert np.isnan(jax.grad(lambda p: solver_of(kind, [0.1, 1.0])(p).sum())(np.array([5.0])))


def test_a_fit_by_adjoints_finds_the_same_optimum_on_a_bound():
    t = np.linspace(0, 4, 9)
    data = jx.Data(t, {"x0": relaxed((2, 0.5, 1), t) + 0.02 * np.cos(7 * t)})
    bounds = {"p[0]": (0.1, 10), "p[1]": (0.01, 5), "p[2]": (1.1, 3)}
    adjoint, controlled = (
        jx.fit(jx.Problem(Relaxing((5, 2, 2)), data, estimate=bounds, derivatives=rule))
        for rule in ("adjoint", "controlled")
    )
    assert adjoint.status == "converged"
    assert adjoint.estimates["p[2]"] == 1.1
    assert adjoint.estimates == pytest.approx(controlled.estimates, rel=1e-4)


def test_a_gradient_by_many_parameters_takes_the_adjoint_by_itself():
    def uses_adjoint(count):
        kind = model_of(lambda p, t, y: -jnp.mean(p) * y, lambda m: 1.0)
        program = jax.jit(jax.grad(lambda p: jx.simulate(kind(p), [1.0]).states.sum()))
        return "linear_map" in str(program.trace(np.ones(count)).jaxpr)

    assert uses_adjoint(300)
    assert not uses_adjoint(3)
