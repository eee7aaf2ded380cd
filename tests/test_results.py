"""Every verb's result prints, renders, tabulates, draws and survives a file."""

import functools
import pickle
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxest as jx
from jaxest._report.text.document import report_of
from jaxest._result import Result, draw

pytestmark = pytest.mark.usefixtures("quick_compilation")

SAMPLES = Path(__file__).with_name("samples")
TIMES = np.arange(8.0)
VALUES = np.array([10.2, 5.9, 3.8, 2.1, 1.4, 0.75, 0.55, 0.3])
HOSTILE = "<b>$x_{"


class Decay(jx.Curve):
    a: float = 9.0
    k: float = 0.4

    def observe(self, t):
        return {HOSTILE: self.a * jnp.exp(-self.k * t)}


def problem(**options):
    bounds = {"a": (1, 100), "k": (0.01, 10)}
    return jx.Problem(Decay(), jx.Data(TIMES, {HOSTILE: VALUES}), **{"estimate": bounds} | options)


@functools.cache
def fit():
    return jx.fit(problem(), starts=4)


def sensitivities():
    return jx.sensitivities(Decay(), TIMES)


def beetles():
    counts = np.asarray(jx.simulate(jx.models.LPA(), range(3)).states)
    data = jx.Data(range(3), dict(zip("LPA", counts.T)))
    return jx.Problem(jx.models.LPA(), data, estimate={"mu_l": (0, 1)})


RESULTS = {
    "simulate": lambda: jx.simulate(Decay(), TIMES),
    "sensitivities": sensitivities,
    "fisher": lambda: jx.fisher(sensitivities(), sigma=0.1),
    "gsf": lambda: jx.gsf(sensitivities(), sigma=0.1),
    "design": lambda: jx.design(Decay(), n=3, window=(0, 7), sigma=0.1),
    "equilibria": lambda: jx.equilibria(jx.models.Logistic(), bounds={"x": (0, 200)}),
    "fit": fit,
    "fit_many": lambda: jx.fit_many(problem(), [problem().data] * 3),
    "profile": lambda: jx.profile(fit()),
    "bootstrap": lambda: jx.bootstrap(fit(), n=50),
    "predict": lambda: jx.predict(fit()),
    "propagate": lambda: jx.propagate(fit(), {"half-life": lambda m: jnp.log(2) / m.k}),
    "compare": lambda: jx.compare({"full": fit(), "rate": jx.fit(problem(estimate=["k"]))}),
    "recovery_study": lambda: jx.recovery_study(fit(), n=10),
    "cross_validate": lambda: jx.cross_validate(
        problem(penalties=[jx.Ridge("k", weight=1)]), penalty_weights=[0.1, 1], folds=4
    ),
    "solve_all": lambda: jx.solve_all(beetles()),
}


@pytest.mark.parametrize("verb", RESULTS)
def test_a_result_presents_itself_and_can_be_stored(verb, tmp_path):
    result = RESULTS[verb]()
    assert len(str(result).splitlines()) > 3
    assert "<table" in result._repr_html_() and "<b>$" not in result._repr_html_()
    assert isinstance(result.to_frame(), pd.DataFrame) and len(result.to_frame())
    figure = result.plot()
    assert isinstance(figure, Figure)
    figure.savefig(tmp_path / "plot.png", dpi=30)
    result.save(tmp_path / "result.jaxest")
    loaded = jx.load(tmp_path / "result.jaxest")
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame())
    assert isinstance(loaded.plot(), Figure)


@pytest.mark.parametrize("kind", ["residuals", "waterfall"])
def test_the_other_plots_of_a_fit_label_their_axes(kind):
    assert all(panel.get_xlabel() and panel.get_ylabel() for panel in fit().plot(kind).axes)


@pytest.mark.parametrize(
    "verb", ["sensitivities", "gsf", "fit_many", "profile", "bootstrap", "recovery_study"]
)
def test_plots_by_parameter_all_choose_them_alike(verb):
    result = jx.load(SAMPLES / "format-1" / f"{verb}.jaxest")
    (panel,) = result.plot(parameters="k").axes
    assert "k" in (panel.get_title(), panel.get_xlabel())
    with pytest.raises(jx.InputError, match="no parameter 'q'"):
        result.plot(parameters=["q"])


@pytest.mark.parametrize("keyword", ["outputs", "names"])
def test_the_plot_of_a_simulation_can_show_a_state(keyword):
    simulation = jx.load(SAMPLES / "format-1" / "simulate-ode.jaxest")
    state = simulation.state_names[-1]
    (panel,) = simulation.plot(**{keyword: [state]}).axes
    assert panel.get_ylabel() == state


def test_estimates_that_differ_by_rounding_alone_can_be_plotted():
    fits = jx.load(SAMPLES / "format-1" / "fit_many.jaxest")
    fits.estimates["k"] = [0.5, 0.5, np.nextafter(0.5, 1)]
    assert sum(bar.get_height() for bar in fits.plot().axes[1].patches) == 3


@pytest.mark.parametrize("verb", RESULTS)
def test_a_result_stored_in_format_1_still_opens(verb):
    stored = jx.load(SAMPLES / "format-1" / f"{verb}.jaxest")
    assert len(str(stored).splitlines()) > 3 and len(stored.to_frame())


def test_a_stored_fit_is_whole_and_takes_its_problem_back():
    path = SAMPLES / "format-1" / "fit.jaxest"
    stored = jx.load(path)
    assert stored.estimates == pytest.approx(fit().estimates)
    assert stored.standard_errors == pytest.approx(fit().standard_errors)
    assert len(stored.starts) == 4 and stored.settings["seed"] == 0
    with pytest.raises(jx.InputError, match="problem="):
        _ = stored.model
    assert jx.load(path, problem=problem()).model.k == stored.estimates["k"]
    with pytest.raises(jx.InputError, match="other data"):
        jx.load(path, problem=problem().with_data(jx.Data(TIMES, {HOSTILE: 2 * VALUES})))


def test_a_problem_and_a_fit_can_be_pickled_for_other_processes():
    original = jx.Problem(jx.models.LPA(), beetles().data, estimate=["b"], noise=jx.Normal(1))
    assert pickle.loads(pickle.dumps(original)).nll({"b": 6}) == original.nll({"b": 6})
    assert pickle.loads(pickle.dumps(jx.fit(original))).model.b == pytest.approx(6.598)


def test_a_fit_resumes_from_a_checkpoint_in_format_1(tmp_path):
    copy = shutil.copytree(SAMPLES / "format-1" / "checkpoint", tmp_path / "checkpoint")
    before = sorted(copy.rglob("*"))
    resumed = jx.fit(problem(), starts=4, checkpoint=copy)
    assert resumed.estimates == pytest.approx(fit().estimates)
    assert sorted(copy.rglob("*")) == before


def test_a_new_result_needs_only_its_class_its_report_and_its_plot():
    class Tally(Result):
        count: int

        def to_frame(self):
            return pd.DataFrame({"count": [self.count]})

    with pytest.raises(NotImplementedError, match="Tally has no plot"):
        Tally(3).plot()

    @report_of(Tally)
    def describe(tally):
        yield f"{tally.count} < 4"

    figure = Figure()
    draw.register(Tally, lambda tally: figure)
    assert str(Tally(3)) == "3 < 4" and "3 &lt; 4" in Tally(3)._repr_html_()
    assert Tally(3).plot() is figure
