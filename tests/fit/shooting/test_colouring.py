"""Compressed Jacobians must give the normal equations that dense ones give."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxest as jx
from jaxest._arrays import rows_of
from jaxest._fit.shooting.colouring import colouring_of
from jaxest._fit.shooting.linearisation import linearise_mesh
from jaxest._fit.shooting.mesh import LocalProblem
from jaxest._fit.shooting.meshed import with_mesh
from jaxest._fit.shooting.normal_equations import JacobianRows, normal_equations
from jaxest._fit.shooting.restarts import rising_weight
from jaxest._linalg.products import map_rows
from jaxest._problem.problem import objective_of

SIZE = 12


class Ring(jx.ODE):
    states = tuple(f"x{index}" for index in range(SIZE))
    k: np.ndarray
    half: np.ndarray
    y0: np.ndarray
    loss: float = 0.1

    def vector_field(self, t, y):
        flux = self.k * y / (self.half + y)
        return jnp.roll(flux, 1) - flux - self.loss * y


class Mixed(Ring):
    def vector_field(self, t, y):
        return -jnp.sum(self.k * self.half) * y


def problem(kind):
    """With a tie, an unknown of each experiment, and one that a condition replaces."""
    rng = np.random.default_rng(0)
    values = dict(zip(kind.states, rng.uniform(1, 2, (SIZE, 8))))
    data = jx.Data(np.tile(np.arange(4.0), 2), values, experiment=["a"] * 4 + ["b"] * 4)
    estimate = dict.fromkeys(["k", "half", "y0"])
    estimate |= {"loss": jx.Param(per_experiment=True), "k[1]": jx.Param(same_as="half[1]")}
    model = kind(*rng.uniform(1, 2, (3, SIZE)))
    return objective_of(jx.Problem(model, data, estimate=estimate, conditions={"b": {"k[5]": 3.0}}))


@pytest.mark.parametrize(("kind", "colours"), [(Ring, 5), (Mixed, None)])
def test_colours_are_as_few_as_an_equation_reads(kind, colours):
    packed = problem(kind).packed
    experiment = rows_of(packed.experiments, 0)
    found = colouring_of(LocalProblem(packed, experiment, jnp.ones(experiment.unknowns.size)))
    assert colours == (None if found is None else found.slots.shape[1])


def test_compact_normal_equations_are_the_dense_ones():
    objective = problem(Ring)
    meshers = jx.ContinuousShooting(knots=6, points=9)._meshers(objective)
    mesh = meshers.splines(objective.packed)
    packed = with_mesh(objective.packed, mesh, meshers.traits, rising_weight(1.0))
    later = np.random.default_rng(1).uniform(1, 2, (2, 5, SIZE))

    @eqx.filter_jit
    def normal(packed, values, compact):
        found = linearise_mesh(packed, values, later, values, jnp.ones(SIZE), compact=compact)
        assert (found.defects.columns is not None) == compact
        parts = [
            JacobianRows(own.first, own.jacobian, own.value**2, own.value, 4 * SIZE, own.columns)
            for own in (found.signals, found.defects)
        ]
        return map_rows(lambda own, y0: normal_equations(own, 6, y0), parts, found.initial_jacobian)

    for compact, dense in zip(*(normal(packed, objective.nominal, flag) for flag in (True, False))):
        np.testing.assert_allclose(compact, dense, atol=1e-12 * np.abs(dense).max())
