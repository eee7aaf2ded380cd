"""Multistart and `fit_many`: what is compiled, and that a batch equals its members."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxest as jx
from jaxest._fit.starts import latin_hypercube

pytestmark = pytest.mark.usefixtures("quick_compilation")

TRACES = []


class Decay(jx.ODE):
    states = ("x",)
    k: float = 0.3
    y0: float = 8.0

    def vector_field(self, t, y):
        TRACES.append(t)
        return -self.k * y


def simulated(seed, count=10, experiments=1):
    times = np.tile(np.linspace(0, 5, count), experiments)
    values = 10 * np.exp(-0.5 * times) + np.random.default_rng(seed).normal(0, 0.1, times.size)
    return jx.Data(times, {"x": values}, experiment=np.repeat(np.arange(experiments), count))


def problem_for(data, upper=100, **values):
    return jx.Problem(Decay(**values), data, estimate={"k": (0.01, 10), "y0": (0.1, upper)})


def test_new_values_bounds_seeds_data_and_starts_trace_nothing():
    jx.fit(problem_for(simulated(0)))
    TRACES.clear()
    jx.fit(problem_for(simulated(1), upper=50, k=1), starts=5, seed=3)
    jx.fit(problem_for(simulated(2)), starts=300)
    assert not TRACES


def test_traces_do_not_grow_with_observations_or_experiments():
    jx.fit(problem_for(simulated(0)))
    counts = []
    for count, experiments in ((4, 2), (60, 30)):
        TRACES.clear()
        jx.fit(problem_for(simulated(0, count, experiments)))
        counts.append(len(TRACES))
    assert counts[1] <= counts[0] < 30


def test_the_seed_decides_the_starts():
    def iterations(seed):
        return jx.fit(problem_for(simulated(0)), starts=16, seed=seed).starts["iterations"].tolist()

    assert iterations(1) == iterations(1) != iterations(2)


@given(count=st.integers(1, 50), dimensions=st.integers(1, 5), seed=st.integers(0, 99))
def test_a_latin_hypercube_has_one_point_in_each_slice(count, dimensions, seed):
    slices = np.sort(np.floor(latin_hypercube(count, dimensions, seed) * count), axis=0)
    assert (slices == np.arange(count)[:, None]).all()


def test_fit_many_equals_separate_fits():
    datasets = [simulated(seed) for seed in range(5)]
    fits = jx.fit_many(problem_for(datasets[0]), datasets, starts=3)
    for row, data in enumerate(datasets):
        fit = jx.fit(problem_for(data))
        assert fits.estimates.loc[row].to_dict() == pytest.approx(fit.estimates, rel=1e-6)
        assert fits.standard_errors.loc[row].to_dict() == pytest.approx(
            fit.standard_errors, rel=1e-5
        )
        assert fits.outcomes["nll"][row] == pytest.approx(fit.nll, abs=1e-5)
        assert fits.noise_levels["rss"][row] == pytest.approx(fit.rss, rel=1e-6)
    assert fits.noise is fits.noise_levels


def test_fit_many_takes_data_sets_of_other_lengths_and_keeps_their_labels(tmp_path):
    datasets = {"short": simulated(0, 4), "long": simulated(1), "middling": simulated(2, 7)}
    fits = jx.fit_many(problem_for(simulated(9)), datasets)
    assert fits.estimates.index.tolist() == list(datasets)
    assert fits.estimates.loc["long"].to_dict() == pytest.approx(
        jx.fit(problem_for(simulated(1))).estimates
    )
    assert fits.estimates["k"].to_numpy() == pytest.approx(0.5, abs=0.05)
    fits.save(tmp_path / "fits.jaxest")
    assert jx.load(tmp_path / "fits.jaxest").to_frame().equals(fits.to_frame())
    assert "3 data sets" in str(fits)


def test_fit_many_names_the_data_set_that_is_wrong():
    wrong = jx.Data([0, 1, 2], {"z": [1, 2, 3]})
    with pytest.raises(jx.InputError, match="Data set 1: .*'z'"):
        jx.fit_many(problem_for(simulated(0)), [simulated(0), wrong])
