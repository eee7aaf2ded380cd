"""Dates and durations take the unit and origin of the data, or are refused."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

DAYS = np.array([0, 2, 3, 7, 10])
DATES = np.datetime64("2020-02-27") + DAYS
VALUES = {"y": [1.1, 4.9, 7.2, 14.8, 21.0]}
FORMS = {
    "numpy days": DATES,
    "numpy nanoseconds": DATES.astype("M8[ns]"),
    "date": DATES.tolist(),
    "datetime": DATES.astype("M8[us]").tolist(),
    "index": pd.DatetimeIndex(DATES),
    "zoned series": pd.Series(DATES).dt.tz_localize("Asia/Tokyo"),
    "numpy durations": list((DATES - DATES[0]).astype("m8[ns]")),
    "timedelta": (DATES - DATES[0]).tolist(),
    "pandas durations": pd.Series(DATES - DATES[0]),
}


class Line(jx.Curve):
    a: float = 1.0
    b: float = 1.0

    def observe(self, t):
        return {"y": self.a + self.b * t}


class Dosed(jx.ODE):
    states = ("x",)
    y0: float = 0.0
    when: object = None

    def vector_field(self, t, y):
        return -y

    def doses(self):
        return [jx.Dose(self.when, "x", 1.0)]


@pytest.fixture(scope="module")
def undated():
    return jx.fit(jx.Problem(Line(), jx.Data(DAYS, VALUES)))


@pytest.mark.parametrize("form", FORMS)
def test_a_fit_converts_times_as_its_data_did(form, undated):
    times = FORMS[form]
    data = jx.Data(times, VALUES, time_unit="day")
    assert_array_equal(data.times, DAYS)
    fit, later = jx.fit(jx.Problem(Line(), data.select(slice(None)))), times[2:]
    assert jx.predict(fit, later).to_frame().equals(jx.predict(undated, DAYS[2:]).to_frame())
    assert_array_equal(jx.sensitivities(fit, later).times, DAYS[2:])


@pytest.mark.parametrize("form", FORMS)
def test_without_a_unit_they_are_refused_everywhere(form, undated):
    times, model = FORMS[form], jx.models.Logistic()
    one = times[1]
    for call in (
        lambda: jx.Data(times, VALUES),
        lambda: jx.Data(DAYS, {"y": times}),
        lambda: jx.Input(times, DAYS),
        lambda: jx.Input(DAYS, DAYS)(one),
        lambda: jx.simulate(model, times),
        lambda: jx.simulate(model, DAYS, t0=one),
        lambda: jx.simulate(Dosed(when=one), DAYS),
        lambda: jx.sensitivities(model, times),
        lambda: jx.steady_state(model, t=one),
        lambda: jx.equilibria(model, bounds={"x": (0, 200)}, t=one),
        lambda: jx.predict(undated, times),
        lambda: jx.Problem(Line(), undated.problem.data, t0=one),
        lambda: jx.Problem(Line(), undated.problem.data, conditions={"": {"a": one}}),
        lambda: jx.design(undated, n=2, candidates=times),
        lambda: jx.design(undated, n=2, window=(0, 9), spacing=one),
        lambda: jx.design(model, n=3, window=(0, 9), existing=times),
        lambda: jx.design(model, n=3, window=(0, 9), t0=one),
        lambda: jx.recovery_study(Line(), times=times, sigma=1),
        lambda: jx.ContinuousShooting(knots=times),
    ):
        with pytest.raises(jx.InputError, match="unit"):
            call()


def test_a_duration_is_no_parameter_or_bound():
    hour = np.timedelta64(3600 * 10**9, "ns")
    with pytest.raises(jx.InputError, match="'a'.*unit"):
        jx.simulate(Line(a=hour), DAYS)
    with pytest.raises(jx.InputError, match="unit"):
        jx.Problem(Line(), jx.Data(DAYS, VALUES), estimate={"a": (0 * hour, hour)})


def test_t0_and_designs_take_dates():
    data = jx.Data(DATES, {"x": VALUES["y"]}, time_unit="week", time_origin="2020-02-20")
    model = jx.models.Logistic()
    dated, plain = (jx.Problem(model, data, t0=t0) for t0 in (pd.Timestamp("2020-02-13"), -1))
    assert dated.nll() == plain.nll()
    line = jx.Problem(Line(), jx.Data(DATES, VALUES, time_unit="day"), noise=jx.Normal(1))
    window, gap = (DATES[-1], datetime.date(2020, 3, 18)), np.timedelta64(48, "h")
    assert_allclose(jx.design(line, n=2, window=window, spacing=gap).times, [18, 20])


@given(st.lists(st.datetimes(), min_size=1, max_size=5), st.datetimes())
def test_times_are_python_differences(dates, origin):
    expected = [(date - origin) / datetime.timedelta(hours=1) for date in dates]
    for times in (dates, np.array(dates, "M8[us]"), [date.isoformat() for date in dates]):
        data = jx.Data(times, {"y": expected}, time_unit="hour", time_origin=origin)
        assert data.times.tolist() == data.select([0]).elapsed(times).tolist() == expected


def test_a_table_passes_its_clock_on():
    text = "date,y\n2020-03-28T12:00:00.123456789+01:00,1\n2020-03-29T12:00+02:00,2\n"
    data = jx.read_data(io.StringIO(text), time_unit="hour")
    start = pd.Timestamp("2020-03-28T11:00:00.123456789Z")
    assert data.elapsed([start, start + pd.Timedelta(days=1), np.inf]).tolist() == [0, 24, np.inf]
    with pytest.raises(jx.InputError, match="time zone"):
        data.elapsed(np.datetime64("2020-03-29"))


def test_experiments_that_start_apart_need_a_choice():
    def data(origin):
        labels = list("aabbb")
        return jx.Data(DATES, VALUES, experiment=labels, time_unit="day", time_origin=origin)

    with pytest.raises(jx.InputError, match="'b' starts later"):
        data(None)
    assert data("first").times.tolist() == DAYS.tolist()
    assert data("experiment").times.tolist() == [0, 2, 0, 4, 7]
    assert data("experiment").elapsed(datetime.timedelta(hours=12)) == 0.5
    with pytest.raises(jx.InputError, match="no single date"):
        data("experiment").elapsed(DATES)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (np.append(DATES[:4], np.datetime64("NaT", "D")), {"time_unit": "day"}, "needs a time"),
        ([DATES[0] - DATES[0], 1, 2, 3, 4], {"time_unit": "day"}, "neither"),
        (DAYS.astype("m8[M]"), {"time_unit": "day"}, "no fixed length"),
        (DATES, {"time_unit": "month"}, "time_unit must be"),
        (DATES, {"time_unit": "day", "time_origin": 3}, "time_origin must be"),
        (DAYS, {"time_origin": "2020-01-01"}, "needs `time_unit=`"),
    ],
)
def test_unusable_dates_are_refused(times, options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.Data(times, VALUES, **options)
