"""`max_time` in every verb. The tests move the deadline themselves, so that no speed matters."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxest as jx
from jaxest._batch import job, sharing
from jaxest._fit import stiff_starts

from ..batch.tasks import Expiring, Watched

pytestmark = pytest.mark.usefixtures("quick_compilation")

LONG = 1e4
TIMES = np.linspace(0, 4, 9)
VALUES = 10 * np.exp(-0.5 * TIMES) + np.random.default_rng(0).normal(0, 0.1, TIMES.size)
DATA, BOUNDS = jx.Data(TIMES, {"x": VALUES}), {"k": (0.05, 5), "y0": (1, 50)}


class Exponential(jx.Curve):
    k: float = 3.0
    y0: float = 40.0

    def observe(self, t):
        return {"x": self.y0 * jnp.exp(-self.k * t)}


class Decay(jx.ODE):
    states = ("x",)
    k: float = 3.0
    y0: float = 40.0

    def vector_field(self, t, y):
        return -self.k * y


CURVE = jx.Problem(Exponential(), DATA, estimate=BOUNDS)


@pytest.fixture(autouse=True)
def one_iteration_in_each_call(monkeypatch):
    monkeypatch.setattr(job, "SLICE_SECONDS", 0.0)
    monkeypatch.setattr(sharing, "_MOST_FIRST_STEPS", 1)


def expiring(**when):
    return {"max_time": LONG, "executor": Expiring(jx.Threads(1), **when)}


def test_a_running_start_gives_its_best_point():
    fit = jx.fit(CURVE, starts=[{}, {"k": 1.0}], **expiring(calls=6))
    assert (fit.status, fit.success) == ("out of time", False)
    assert jx.fit(CURVE).nll + 1 < fit.nll < CURVE.nll()
    assert fit.nll == pytest.approx(CURVE.nll(fit.estimates))
    assert fit.starts["status"].tolist() == ["out of time"] * 2
    assert fit.starts.iloc[1][["nll", "k", "y0"]].isna().all()
    assert "0 had ended, 1 were stopped on their way, and 1 had no value" in fit.warnings[0]
    assert "starts out of time" in str(fit)


def test_a_checkpoint_goes_on_to_the_result_without_a_limit(tmp_path):
    first = jx.fit(CURVE, starts=6, checkpoint=tmp_path, **expiring(finished=2, calls=4))
    assert first.starts["status"].tolist()[2:] == ["out of time"] * 4
    assert first.starts["iterations"][2] > 0
    assert "goes on from the checkpoint" in first.warnings[0]
    watched = Watched()
    resumed = jx.fit(CURVE, starts=6, checkpoint=tmp_path, executor=watched, max_time=LONG)
    assert watched.ran == [2, 3, 4, 5]
    whole = jx.fit(CURVE, starts=6)
    pd.testing.assert_frame_equal(resumed.starts, whole.starts)
    assert resumed.warnings == whole.warnings


@pytest.mark.parametrize(
    "call",
    [
        lambda **limit: jx.fit(CURVE, starts=3, **limit),
        lambda **limit: jx.fit_many(CURVE, [DATA, DATA], **limit),
        lambda **limit: jx.bootstrap(jx.fit(CURVE), n=5, **limit),
        lambda **limit: jx.profile(jx.fit(CURVE), **limit),
        lambda **limit: jx.cross_validate(CURVE, **limit),
        lambda **limit: jx.recovery_study(CURVE, n=5, **limit),
    ],
)
def test_with_nothing_ready_the_error_says_so(call):
    with pytest.raises(jx.FitError, match=r"The time ran out \(max_time=1e-09\) before"):
        call(max_time=1e-9)
    with pytest.raises(jx.InputError, match="max_time must be"):
        call(max_time=-1)


def test_a_data_set_is_unfinished_until_all_its_starts_have_ended():
    fits = jx.fit_many(CURVE, [DATA] * 3, starts=2, **expiring(finished=3))
    assert fits.outcomes["status"].tolist() == ["converged", "out of time", "out of time"]
    assert fits.estimates["k"].notna().tolist() == [True, True, False]
    assert "2 of 3 fits are unfinished" in fits.warnings[-1]


def test_summaries_leave_out_unfinished_fits():
    fit, when = jx.fit(CURVE), {"finished": 3, "calls": 3}
    samples, whole = jx.bootstrap(fit, n=8, **expiring(**when)), jx.bootstrap(fit, n=8)
    pd.testing.assert_frame_equal(samples.samples.dropna(), whole.samples[:3])
    assert samples.failures == {"out of time": 5}
    study = jx.recovery_study(fit, n=8, **expiring(**when))
    assert study.estimates["k"].notna().tolist() == [True] * 3 + [False] * 5
    folds = jx.cross_validate(CURVE, folds=8, **expiring(**when))
    assert folds.failures == 5
    for result in (samples, study, folds):
        assert "5 of 8 fits are unfinished" in result.warnings[0]


def test_a_profile_gives_no_end_that_it_has_not_found(tmp_path):
    fit = jx.fit(CURVE)
    early = jx.profile(fit, "k", checkpoint=tmp_path, **expiring(skipped=3, calls=2))
    assert early.shapes == {"k": "unfinished"}
    assert np.isnan(early.intervals["k"]).all()
    assert "The profile of 'k' lacks an end" in str(early)
    whole = jx.profile(fit, "k", checkpoint=tmp_path)
    assert whole.intervals == jx.profile(fit, "k").intervals
    assert len(early.curves["k"]) == 5
    assert early.curves["k"]["rise"].isin(whole.curves["k"]["rise"]).all()
    assert early.plot().axes


def test_exact_constraints_hold_at_the_point_of_the_last_round():
    fixed = jx.Constraint(lambda m: m.k * m.y0 - 5.2)
    problem = jx.Problem(Exponential(), DATA, estimate=BOUNDS, penalties=[fixed])
    fit = jx.fit(problem, **expiring(skipped=1))
    assert fit.status == "out of time"
    assert fit.estimates["k"] * fit.estimates["y0"] == pytest.approx(5.2, rel=1e-9)


def test_stiff_starts_take_turns_with_the_others(monkeypatch, tmp_path):
    class Follower(jx.ODE):
        states = ("x",)
        k: float = 1.0
        y0: float = 10.0

        def vector_field(self, t, y):
            return -1e6 * (y - self.y0 * jnp.exp(-self.k * t))

    monkeypatch.setattr(stiff_starts, "_EXPLICIT_SHARE", 0.0)
    monkeypatch.setattr(stiff_starts, "_FEWEST_TO_PAUSE", 2)
    problem = jx.Problem(Follower(), DATA, estimate=BOUNDS)
    first = jx.fit(problem, starts=7, checkpoint=tmp_path, **expiring(skipped=2))
    assert first.starts["status"].tolist() == ["converged"] * 2 + ["out of time"] * 5
    watched = Watched()
    resumed = jx.fit(problem, starts=7, checkpoint=tmp_path, executor=watched)
    assert watched.ran == [2, 3, 4, 5, 6] * 2
    pd.testing.assert_frame_equal(resumed.starts, jx.fit(problem, starts=7).starts)
    pd.testing.assert_frame_equal(resumed.starts, jx.fit(problem, starts=7, max_time=LONG).starts)


@pytest.mark.parametrize("method", [jx.ContinuousShooting(), jx.MultipleShooting()])
@pytest.mark.parametrize("when", [{"calls": 8}, {"finished": 1}, {"skipped": 1, "calls": 3}])
def test_a_shooting_method_gives_what_it_has(method, when):
    problem = jx.Problem(Decay(), DATA, estimate=BOUNDS)
    fit = jx.fit(problem, method=method, starts=[{}, {"k": 1.0}], **expiring(**when))
    assert fit.starts["status"].tolist() == ["out of time"] * 2
    assert fit.nll < problem.nll()
    assert "The time ran out" in str(fit)
