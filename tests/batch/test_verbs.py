"""Every verb that runs batches takes `executor=`, and runs none of them anywhere else."""

import inspect

import numpy as np
import pytest

import jaxest as jx
from jaxest._batch import automatic
from jaxest._batch.job import Executor

pytestmark = pytest.mark.usefixtures("quick_compilation")

# These solve the model once, or not at all.
WITHOUT_BATCHES = """simulate steady_state sensitivities fisher gsf select_subsets propagate compare
interactions read_data read_petab read_sbml write_petab_parameters load write_csv"""


class Line(jx.Curve):
    slope: float = 1.0

    def observe(self, t):
        return {"y": self.slope * t}


class Growth(jx.Map):
    states = ("x",)
    a: float = 0.5
    y0: tuple = (1.0,)

    def step(self, n, y):
        return self.a**3 * y + self.a


class Counted(Executor):
    items = 0

    def _run(self, job, pending, deliver):
        self.items += len(pending)
        jx.Threads(1)._run(job, pending, deliver)


DATA = jx.Data([1, 2, 3, 4], {"y": [2.1, 3.9, 6.0, 8.2]})
PROBLEM = jx.Problem(Line(), DATA, estimate={"slope": (0, 5)})
MAP = jx.Problem(Growth(), jx.Data([0, 1], {"x": [1.0, 10.0]}), estimate={"a": (-5, 5)})


def fitted():
    return jx.fit(PROBLEM, executor=jx.Threads(1))


def bands(**options):
    fit = fitted()
    samples = jx.bootstrap(fit, n=40, executor=jx.Threads(1))
    return jx.predict(fit, [5.0], bootstrap=samples, **options)


CALLS = {
    "fit": lambda **options: jx.fit(PROBLEM, starts=3, **options),
    "fit_many": lambda **options: jx.fit_many(PROBLEM, [DATA, DATA], **options).standard_errors,
    "profile": lambda **options: jx.profile(fitted(), **options),
    "bootstrap": lambda **options: jx.bootstrap(fitted(), n=40, **options),
    "predict": bands,
    "cross_validate": lambda **options: jx.cross_validate(PROBLEM, folds=2, **options),
    "recovery_study": lambda **options: jx.recovery_study(
        Line(), times=np.arange(1.0, 5), sigma=0.1, **options
    ),
    "design": lambda **options: jx.design(Line(), n=1, window=(0, 1), sigma=0.1, **options),
    "equilibria": lambda **options: jx.equilibria(Growth(), bounds={"x": (0, 2)}, **options),
    "solve_all": lambda **options: jx.solve_all(MAP, **options),
}


def test_no_verb_is_left_out():
    verbs = {name: getattr(jx, name) for name in jx.__all__}
    verbs = {name: verb for name, verb in verbs.items() if inspect.isfunction(verb)}
    assert set(verbs) == {*CALLS, *WITHOUT_BATCHES.split()}
    assert set(CALLS) == {n for n in verbs if "executor" in inspect.signature(verbs[n]).parameters}


@pytest.mark.parametrize("verb", CALLS)
def test_every_batch_runs_on_the_given_executor(verb, monkeypatch):
    monkeypatch.setattr(automatic.BySize, "_run", lambda *_: pytest.fail("It ran elsewhere."))
    executor = Counted()
    CALLS[verb](executor=executor)
    assert executor.items
