"""Meshes over doses and switches. For linear equations, one linear solve makes the defects vanish."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxest as jx
from jaxest._arrays import rows_of
from jaxest._fit.shooting import timetable
from jaxest._fit.shooting.mesh import LocalProblem
from jaxest._fit.shooting.segments import SegmentMesher
from jaxest._fit.shooting.spline_mesher import SplineMesher
from jaxest._fit.shooting.traits import probe_timing
from jaxest._problem.problem import objective_of

pytestmark = pytest.mark.usefixtures("quick_compilation")

# Its middle is -2e-16, so that what falls at 0 is there only within rounding.
TIMES = np.arange(-1, 1.05, 0.1)


class Fed(jx.ODE):
    states = ("x",)
    k: float = 1.5
    amount: float = 2.0
    when: tuple = (-1.0, 0.0, 0.3, 1.0)
    lasting: tuple = (0.0, 0.0, 0.0, 0.0)
    onset: float = 0.5
    period: float = 0.7
    y0: float = 0.0

    def doses(self):
        return [jx.Dose(self.when, "x", self.amount, self.lasting)]

    def vector_field(self, t, y):
        return -self.k * y + (t > self.onset) + 1e5 * (t % self.period < 1e-6)


def exact(model):
    def infusion(start, length):
        since, given = np.maximum(TIMES - start, 0), np.clip(TIMES - start, 0, length)
        return np.exp(-model.k * (since - given)) * -np.expm1(-model.k * given) / model.k

    def dose(start, length):
        bolus = (start < TIMES + 1e-14) * np.exp(-model.k * (TIMES - start))
        return infusion(start, length) / length if length > 1e-12 else bolus

    pulses = model.period * np.arange(np.ceil(-1 / model.period), 1 / model.period)
    x = infusion(model.onset, 9) + 1e5 * sum(infusion(start, 1e-6) for start in pulses)
    return x + model.amount * sum(map(dose, model.when, model.lasting))


def objective_for(model, estimate=("k", "amount")):
    data = jx.Data(TIMES, {"x": np.ones(TIMES.size)})
    return objective_of(jx.Problem(model, data, estimate=estimate, t0=-1))


@eqx.filter_jit
def _at_zero_nodes(packed, mesh, values):
    local = LocalProblem(packed, rows_of(packed.experiments, 0), values)
    nodes = jnp.zeros((mesh.node_times.shape[1], 1))
    return rows_of(mesh, 0).evaluate(local, jnp.ones(values.size + 1), nodes)


def solved(objective, mesh):
    """The states at the data, from the nodes with the least defects; and their derivatives."""
    found = _at_zero_nodes(objective.packed, mesh, objective.nominal)

    def split(windowed):
        """The Jacobian by all nodes but the first, and the value beside that by the unknowns."""
        jacobian = np.asarray(windowed.jacobian[:, 0])
        columns = (np.asarray(windowed.first)[:, None] + np.arange(mesh.window)).ravel()
        entries = (
            jacobian[:, : mesh.window].ravel(),
            (np.arange(columns.size) // mesh.window, columns),
        )
        by_nodes = sparse.csr_matrix(entries, (len(jacobian), mesh.node_times.shape[1]))
        return by_nodes[:, 1:], np.hstack([windowed.value, jacobian[:, mesh.window :]])

    (left, right), (to_states, direct) = split(found.defects), split(found.states)
    weighted = left.T @ sparse.diags(mesh.quadrature[0] * np.asarray(mesh.weight_shares(1e4)))
    return direct - to_states @ spsolve((weighted @ left).tocsc(), weighted @ right)


def splines(objective, knots=None, points=None, intervals=None):
    timing = probe_timing(objective.packed, objective.nominal)
    return SplineMesher(knots, points, True, timing, intervals)(objective.packed)


def random_model(seed):
    rng = np.random.default_rng(seed)
    when = np.where(rng.random(4) < 0.6, rng.choice([-1, 0, 0.3, 1], 4), rng.uniform(-1, 1.2, 4))
    return Fed(when=when, lasting=rng.choice([0, 0, 1e-13, 1e-5, 0.3, 5], 4) * (when != 1))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(
    ("knots", "points", "intervals"), [(None, None, 200), (40, None, 100), (40, 101, 100)]
)
def test_splines_follow_any_schedule(seed, knots, points, intervals):
    model = random_model(seed)
    objective = objective_for(model)
    found = solved(objective, splines(objective, knots, points, intervals))
    more = eqx.tree_at(lambda m: m.amount, model, model.amount + 1)
    assert found[:, 0] == pytest.approx(exact(model), abs=1e-4)
    assert found[:, 2] == pytest.approx(exact(more) - exact(model), abs=1e-4)


def test_splines_miss_none_of_a_thousand_pulses():
    model = Fed(period=0.00213)
    objective = objective_for(model)
    assert solved(objective, splines(objective))[:, 0] == pytest.approx(exact(model), rel=1e-5)


def test_too_many_switches_are_noticed():
    objective = objective_for(Fed(period=1e-5))
    (table,) = probe_timing(objective.packed, objective.nominal).timetables(objective.packed)
    assert not table.is_complete and table.switches.size < 2 * timetable.MOST_SWITCHES


@pytest.mark.parametrize("lasting", [(0, 0, 0, 0), (0.25, 0.3, 0.45, 0)])
def test_segments_pass_what_falls_on_a_node_once(lasting):
    model = Fed(lasting=lasting)
    objective = objective_for(model, ("amount", "onset"))
    found = solved(objective, SegmentMesher()(objective.packed))
    more = eqx.tree_at(lambda m: m.amount, model, model.amount + 1)
    assert found[:, 0] == pytest.approx(exact(model), abs=1e-6)
    assert found[:, 1] == pytest.approx(exact(more) - exact(model), abs=1e-6)
    by_onset = -np.exp(-model.k * (TIMES - 0.5)) * (TIMES > 0.49)
    assert found[:, 2] == pytest.approx(by_onset, abs=1e-6)


def test_defects_do_not_jump_when_a_bolus_moves_across_a_node():
    def defects(when):
        objective = objective_for(Fed(when=(when, -1, -1, -1)), ("amount", "when[0]"))
        mesh = SegmentMesher(anticipates=True)(objective.packed)
        return jax.device_get(_at_zero_nodes(objective.packed, mesh, objective.nominal).defects)

    assert defects(0.3 - 1e-9).value == pytest.approx(defects(0.3 + 1e-9).value, abs=1e-6)
    slopes = (defects(0.34 + 1e-4).value - defects(0.34 - 1e-4).value) / 2e-4
    assert defects(0.34).jacobian[..., -1] == pytest.approx(slopes, abs=1e-3)


class Reset(jx.ODE):
    states = ("x",)
    gain: float = 2.0
    y0: float = 0.0

    def events(self):
        return [jx.Event(lambda t, y: t - TIMES[13], lambda t, y: self.gain * y)]

    def vector_field(self, t, y):
        return jnp.ones(1)


def test_an_event_on_a_node_fires_once():
    objective = objective_for(Reset(), ("gain",))
    found = solved(objective, SegmentMesher()(objective.packed))
    assert found[:, 0] == pytest.approx(TIMES + 1 + 1.3 * (TIMES > 0.29), abs=1e-9)


class Lit(jx.ODE):
    states = ("x",)
    light: jx.Input
    k: float = 1.5
    delay: float = 0.0123
    y0: float = 0.0

    def vector_field(self, t, y):
        return self.light(t - self.delay) - self.k * y


def test_a_long_table_gets_an_edge_at_each_shifted_row_and_leaves_its_delay_free():
    rows = np.linspace(-0.9, 0.9, 400)
    objective = objective_for(Lit(jx.Input(rows, np.arange(400) % 7)), ("k", "delay"))
    edges = splines(objective).edges[0] - 1
    assert np.abs(edges[:, None] - (rows + 0.0123)).min(axis=0).max() < 1e-12
    assert edges.size < 500
    assert not probe_timing(objective.packed, objective.nominal).moves_jumps.any()
