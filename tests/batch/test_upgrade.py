"""Checkpoints whose inputs or names an upgrade has changed."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
import pytest

import jaxest as jx
from jaxest._batch import ITEMS, Apply, Batch, fingerprint
from jaxest._batch.digest import digests
from jaxest._stored import Record, stored_as

from .tasks import Watched, run_batch

NUMBERS = np.arange(1.0, 21)
ROUNDED = np.nextafter(NUMBERS, 0)
ALL = list(range(20))


def multiply(factor, x):
    return factor * x


@pytest.fixture
def upgrade(monkeypatch):
    return lambda: monkeypatch.setattr(fingerprint, "_libraries", lambda: {"jax": "99"})


def call(path, first=NUMBERS, second=NUMBERS, factor=2.0, computed=()):
    """Run and check a call of two batches. Returns the positions that each had to compute."""
    executor, ran = Watched(), []
    batch = Batch(executor, path, computed=computed)
    for stage, items in [(batch, first), (batch.stage("polish"), second)]:
        found = stage.run(Apply(multiply, np.array(factor)), items)
        np.testing.assert_array_equal(found, factor * items)
        ran.append(executor.ran)
        executor.ran = []
    return ran


@pytest.mark.parametrize("second", [ROUNDED, NUMBERS[:5] + 1])
def test_a_later_batch_that_differs_is_run_again_and_then_kept(tmp_path, upgrade, second):
    call(tmp_path)
    with pytest.raises(jx.InputError, match="change in the items"):
        call(tmp_path, second=second)
    upgrade()
    assert call(tmp_path, second=second) == [[], ALL[: len(second)]]
    assert call(tmp_path, second=second) == [[], []]
    assert call(tmp_path) == [[], []]


def test_inputs_that_the_user_gave_must_stay_exact(tmp_path, upgrade):
    call(tmp_path)
    upgrade()
    with pytest.raises(jx.InputError, match="change in the items"):
        call(tmp_path, first=ROUNDED)


def test_computed_inputs_may_change_by_rounding_alone(tmp_path, upgrade):
    call(tmp_path, computed=(ITEMS,))
    upgrade()
    for change, message in [
        ({"first": NUMBERS * 1.01}, "items"),
        ({"first": NUMBERS[:-1]}, "items"),
        ({"factor": np.nextafter(2, 3)}, "data"),
    ]:
        with pytest.raises(jx.InputError, match=f"change in the {message}"):
            call(tmp_path, computed=(ITEMS,), **change)
    assert call(tmp_path, first=ROUNDED, computed=(ITEMS,)) == [ALL[:8] + ALL, []]


class Before(NamedTuple):
    value: np.ndarray
    inner: dict


@stored_as(objective="value")
class After(NamedTuple):
    objective: np.ndarray
    inner: dict


class Undeclared(NamedTuple):
    objective: np.ndarray
    inner: dict


@pytest.mark.parametrize(("record", "expected"), [(After, []), (Undeclared, ALL)])
def test_results_are_reused_under_their_stored_names(tmp_path, upgrade, record, expected):
    def task(record):
        class Packs(Apply):
            def result(self, state):
                return record(state, {"a": (2 * state, None)})

            def identity(self):
                return "the same"

        return Packs(multiply, None)

    run_batch(task(Before), NUMBERS, checkpoint=tmp_path)
    assert '"inner.a.0"' in next(tmp_path.glob("*/stage.json")).read_text()
    upgrade()
    executor = Watched()
    found = run_batch(task(record), NUMBERS, checkpoint=tmp_path, executor=executor)
    np.testing.assert_array_equal(found.objective, NUMBERS)
    assert executor.ran == expected


def own(target):
    target.__module__ = "jaxest._examples"
    return target


def test_renamed_and_reshaped_classes_keep_their_digests():
    @own
    class Term(eqx.Module):
        form: float
        mode: str

    @stored_as(packed="form")
    @own
    class Base(eqx.Module):
        packed: float

    @own
    @dataclasses.dataclass(frozen=True)
    class Forward:
        def __identity__(self):
            return "forward"

    @stored_as("Term")
    @own
    class Renamed(Base):
        mode: Forward

    @own
    class Reshaped(eqx.Module):
        both: tuple

        def __identity__(self):
            return Record("Term", form=self.both[0], mode=self.both[1])

    released = digests(Term(1.0, "forward"))
    assert digests(Renamed(1.0, Forward())) == digests(Reshaped((1.0, "forward"))) == released
    assert digests(Renamed(2.0, Forward())) != released
    assert digests(Renamed) == digests(Term) != digests(Reshaped)


def test_a_misspelt_field_is_refused():
    with pytest.raises(TypeError, match="no field .*'valu'"):
        stored_as(valu="x")(Before)
