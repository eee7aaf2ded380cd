"""Released checkpoints, when what jaxest computes for a batch differs in its last digits."""

import dataclasses

import pytest

import jaxest as jx

from ..samples import cases
from ..samples.write import attributes
from .test_released_files import INCIDENTAL, REPORTED, assert_matches, batches, unpack


def nearby_fit():
    fit = cases.stored_fit()
    estimates = {name: value * (1 + 1e-9) for name, value in fit.estimates.items()}
    return dataclasses.replace(fit, estimates=estimates)


def bootstrap(fit=None, **options):
    return jx.bootstrap(fit or nearby_fit(), **{"n": 12, "derived": cases.HALF_LIFE} | options)


def profile(fit=None, **options):
    return jx.profile(fit or nearby_fit(), "k", derived=cases.HALF_LIFE, **options)


def recovery_study(**options):
    plan = {"n": 8, "times": cases.TIMES, "sigma": 0.1, "estimate": cases.BOUNDS}
    return jx.recovery_study(cases.Decay(), truth={"k": 0.4 + 1e-12}, **plan | options)


CALLS = {
    "bootstrap-prior": bootstrap,
    "profile-derived": profile,
    "recovery_study-model": recovery_study,
}


@pytest.mark.parametrize("name", CALLS)
def test_the_call_goes_on_to_the_right_answer(name, tmp_path):
    before = batches(unpack(name, tmp_path))
    found = attributes(CALLS[name](checkpoint=tmp_path))
    assert_matches(found, REPORTED[name], name, rtol=1e-3, atol=1e-4, skip=INCIDENTAL)
    after = batches(tmp_path)
    assert {folder: after[folder] for folder in before} == before
    CALLS[name](checkpoint=tmp_path)
    assert batches(tmp_path) == after


@pytest.mark.parametrize("name", cases.CORRECTED)
def test_a_study_whose_noise_was_corrected_starts_afresh(name, tmp_path):
    call, before = cases.CORRECTED[name], batches(unpack(name, tmp_path))
    with pytest.raises(jx.InputError, match="another problem"):
        call(checkpoint=tmp_path, n=9)
    assert call(checkpoint=tmp_path).estimates.equals(call().estimates)
    after = batches(tmp_path)
    assert len(after) == 2 and {folder: after[folder] for folder in before} == before
    with pytest.raises(jx.InputError, match="another problem"):
        call(checkpoint=tmp_path, seed=1)


def other_fit():
    own = cases.penalised()
    return jx.fit(own.with_data(jx.Data(cases.TIMES, {"x": cases.VALUES + 0.001})))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("bootstrap-prior", lambda **run: bootstrap(seed=1, **run)),
        ("bootstrap-prior", lambda **run: bootstrap(n=13, **run)),
        ("bootstrap-prior", lambda **run: bootstrap(other_fit(), **run)),
        ("profile-derived", lambda **run: profile(other_fit(), **run)),
        ("profile-derived", lambda **run: profile(starts=2, **run)),
        ("recovery_study-model", lambda **run: recovery_study(seed=1, **run)),
        ("recovery_study-model", lambda **run: recovery_study(sigma=0.2, **run)),
        ("fit-penalised", lambda **run: cases.fit("fit-penalised", seed=1, **run)),
        ("fit-penalised", lambda **run: jx.fit(cases.decay(), starts=4, **run)),
        ("fit-simplex", lambda **run: cases.fit("fit-simplex", method=None, **run)),
    ],
)
def test_another_problem_is_still_refused(name, call, tmp_path):
    before = batches(unpack(name, tmp_path))
    with pytest.raises(jx.InputError, match="another problem"):
        call(checkpoint=tmp_path)
    assert batches(tmp_path) == before
