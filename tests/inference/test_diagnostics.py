"""False alarms and detection, on the residuals of least-squares lines."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from jaxest._inference.diagnostics import check_residuals, residual_warnings


def table(observed, predicted=None, deviation=None, **columns):
    count = len(observed)
    times = np.arange(float(count))
    if predicted is None:
        predicted = np.polyval(np.polyfit(times, observed, 1), times)
    residual = observed - predicted
    return {
        "experiment": np.full(count, "", dtype=object),
        "time": times,
        "output": np.full(count, "y", dtype=object),
        "observed": observed,
        "censored": np.zeros(count, dtype=int),
        "predicted": predicted,
        "standardised": residual / (residual.std() if deviation is None else deviation),
    } | columns


def alarm_rate(make, word="", repeats=400):
    rng = np.random.default_rng(0)
    return np.mean([any(word in w for w in residual_warnings(make(rng))) for _ in range(repeats)])


@pytest.mark.parametrize("count", [10, 30, 300])
@pytest.mark.parametrize("noise", ["normal", "laplace"])
def test_right_models_seldom_get_a_warning(count, noise):
    line = np.linspace(1, 50, count)
    assert alarm_rate(lambda rng: table(line + getattr(rng, noise)(size=count))) <= 0.03


def test_counts_that_die_out_seldom_get_a_warning():
    mean = 200 * np.exp(-0.2 * np.arange(100))
    assert alarm_rate(lambda rng: table(rng.poisson(mean) * 1.0, mean, np.sqrt(mean))) <= 0.03


def test_correlated_noise_is_detected():
    def make(rng):
        return table(np.arange(60) + signal.lfilter([1], [1, -0.7], rng.normal(size=60)))

    assert alarm_rate(make, "autocorrelation") > 0.9


def test_a_missing_term_is_detected():
    curve = np.linspace(0, 4, 25) ** 2
    rate = alarm_rate(lambda rng: table(curve + 0.4 * rng.normal(size=25)), "autocorrelation")
    assert rate > 0.95


def test_variance_that_grows_or_shrinks_is_detected():
    mean = np.linspace(1, 100, 80)
    assert alarm_rate(lambda rng: table(mean * rng.normal(1, 0.1, 80)), "grows") > 0.9
    shrinking = alarm_rate(lambda rng: table(mean + rng.normal(size=80), mean, mean), "shrinks")
    assert shrinking > 0.9


def test_outputs_of_different_sizes_under_one_sigma_are_detected():
    mean, outputs = np.repeat([1.0, 100.0], 15), np.repeat(["a", "b"], 15).astype(object)

    def make(rng):
        return table(mean * rng.normal(1, 0.1, 30), mean, output=outputs)

    assert alarm_rate(make, "across the outputs") > 0.95


def test_exact_censored_and_few_values_are_not_judged():
    line, wave = np.arange(40.0), np.sin(np.arange(40) / 5)
    assert residual_warnings(table(line + wave, line))
    assert not residual_warnings(table(line + 1e-7 * wave, line))
    assert not residual_warnings(table(line, line, 1.0))
    assert not residual_warnings(table(line + wave, line, censored=np.ones(40, dtype=int)))
    assert np.isnan(check_residuals(table(line[:5] + wave[:5]))[0].autocorrelation)


@given(st.integers(0, 10_000))
def test_the_statistics_ignore_the_order_of_rows(seed):
    rng = np.random.default_rng(seed)
    labels, times = rng.choice(["a", "b"], 60).astype(object), rng.integers(0, 20, 60) * 1.0
    rows, order = (
        table(rng.normal(size=60), times, experiment=labels, time=times),
        rng.permutation(60),
    )
    (check,), (shuffled,) = (
        check_residuals(rows),
        check_residuals({k: v[order] for k, v in rows.items()}),
    )
    assert shuffled == pytest.approx(check)
    assert check.spread_trend == pytest.approx(stats.spearmanr(abs(rows["standardised"]), times)[0])
