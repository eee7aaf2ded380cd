"""Every option either acts, or is named in a warning."""

import pickle

import numpy as np
import optax
import pytest
from scipy.optimize import curve_fit

import jaxest as jx
from jaxest._batch import Batch
from jaxest._derivatives import CONTROLLED, FORWARD, REVERSE

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.arange(5.0)
VALUES = np.array([10.1, 6.0, 3.8, 2.1, 1.4])
LINE_DATA = jx.Data([1, 2, 3], {"y": [2.1, 3.9, 6.0]})


class Decay(jx.ODE):
    states = ("x",)
    k: float = 0.3
    y0: float = 8.0

    def vector_field(self, t, y):
        return -self.k * y


class Line(jx.Curve):
    slope: float = 1.0

    def observe(self, t):
        return {"y": self.slope * t}


def decay(model=Decay, **options):
    bounds = {"k": (0.01, 10), "y0": (0.1, 100)}
    return jx.Problem(model(), jx.Data(TIMES, {"x": VALUES}), estimate=bounds, **options)


@pytest.fixture
def rules_in_searches(monkeypatch):
    """The rules whose own code is traced while a batch runs."""
    used, searching, run = set(), [], Batch.run

    def watched_run(self, task, items):
        searching.append(task)
        try:
            return run(self, task, items)
        finally:
            searching.pop()

    def watch(rule, name):
        original = getattr(rule, name)

        def watched(self, *arguments):
            if searching:
                used.add(self.name)
            return original(self, *arguments)

        monkeypatch.setattr(rule, name, watched)

    for rule in (CONTROLLED, FORWARD, REVERSE):
        watch(type(rule), "solve")
        watch(type(rule), "linearise")
    monkeypatch.setattr(Batch, "run", watched_run)
    # That compiles the final evaluation, which is always controlled, while the search runs.
    monkeypatch.setattr(jx.SingleShooting.__base__, "compile_conclusion", lambda *_: None)
    return used


LBFGS = jx.SingleShooting(optimizer=optax.lbfgs())


@pytest.mark.parametrize(
    ("method", "derivatives", "expected"),
    [
        (jx.SingleShooting(), None, "controlled"),
        (jx.SingleShooting(), "forward", "forward"),
        (jx.SingleShooting(), "reverse", "reverse"),
        (LBFGS, None, "controlled"),
        (LBFGS, "reverse", "reverse"),
        (LBFGS, "forward", "forward"),
        (jx.MultipleShooting(), "forward", "forward"),
        (jx.ContinuousShooting(polish="multiple"), "reverse", "reverse"),
    ],
)
def test_the_search_uses_the_rule_and_finds_scipys_optimum(
    rules_in_searches, method, derivatives, expected
):
    class NotYetTraced(Decay):
        pass

    fit = jx.fit(decay(NotYetTraced, derivatives=derivatives), method=method)
    assert rules_in_searches == {expected}
    estimates, covariance = curve_fit(lambda t, k, y0: y0 * np.exp(-k * t), TIMES, VALUES)
    assert fit.success and not fit.warnings
    assert list(fit.estimates.values()) == pytest.approx(estimates, rel=1e-5)
    errors = np.sqrt(np.diag(covariance))
    assert list(fit.standard_errors.values()) == pytest.approx(errors, rel=1e-3)


def test_reports_name_what_had_no_effect():
    simplex = jx.SingleShooting(optimizer=jx.NelderMead())
    problem = jx.Problem(Line(), LINE_DATA, derivatives="forward")
    assert "'forward' had no effect" in str(jx.fit(problem, method=simplex))
    fits = jx.fit_many(problem, [LINE_DATA], method=simplex)
    assert "Nelder-Mead uses no derivatives" in " ".join(str(fits).split())
    assert "need no solve" in " ".join(jx.fit(problem).warnings)
    plain = jx.Problem(Line(), LINE_DATA, estimate={"slope": (0, 10)})
    assert "seed=3 had no effect" in str(jx.fit(plain, seed=3))
    assert not jx.fit(plain, method=simplex, starts=2, seed=3).warnings


def test_splines_without_a_polish_use_neither_segments_nor_a_rule():
    method = jx.ContinuousShooting(polish=False, segments=2)
    warnings = " ".join(jx.fit(decay(derivatives="forward"), method=method).warnings)
    assert "segments=2 had no effect" in warnings and "'forward' had no effect" in warnings


def test_every_batch_runs_on_the_given_executor(monkeypatch):
    executors, run = [], Batch.run

    def watched(self, task, items):
        executors.append(self.executor)
        return run(self, task, items)

    monkeypatch.setattr(Batch, "run", watched)
    prior = jx.Param(0, 10, prior=jx.Prior.normal(2, 1))
    problem, executor = jx.Problem(Line(), LINE_DATA, estimate={"slope": prior}), jx.Threads(1)
    jx.fit(problem, executor=executor)
    jx.fit_many(problem, [LINE_DATA], executor=executor).to_frame()
    assert len(executors) == 5 and all(each is executor for each in executors)


def test_errors_outlive_a_dask_client():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**options) as client:
        fits = jx.fit_many(jx.Problem(Line(), LINE_DATA), [LINE_DATA], executor=client)
        copy = pickle.loads(pickle.dumps(fits))
    # The error of a slope through the origin is the root of RSS / (n - 1) / Σt².
    expected = np.sqrt((np.sum(LINE_DATA.values["y"] ** 2) - 27.9**2 / 14) / 2 / 14)
    assert fits.standard_errors["slope"][0] == pytest.approx(expected)
    assert copy.standard_errors["slope"][0] == pytest.approx(expected)


def test_each_data_set_pays_its_own_state_constraint():
    def problem(data):
        below_five = jx.StateConstraint(lambda model, t, y: y[0] - 5, weight=0.01)
        return jx.Problem(Decay(), data, noise=jx.Normal(0.2), penalties=[below_five])

    sets = [jx.Data(TIMES, {"x": VALUES}), jx.Data(TIMES[:3], {"x": VALUES[:3]})]
    fits = jx.fit_many(problem(sets[0]), sets)
    for row, data in enumerate(sets):
        k, y0 = fits.estimates.loc[row]
        residuals = (data.values["x"] - y0 * np.exp(-k * data.times)) / 0.2
        nll = np.sum(0.5 * residuals**2 + np.log(0.2 * np.sqrt(2 * np.pi)))
        assert fits.outcomes["nll"][row] == pytest.approx(nll, abs=1e-4)
