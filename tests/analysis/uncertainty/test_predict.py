import numpy as np
import pytest
from scipy import stats

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = [12.0, -1.0, 3.5]
ROWS = [(1, t) for t in TIMES]


def band(frame, prefix=""):
    return frame[[f"{prefix}lower", f"{prefix}upper"]].to_numpy()


def test_the_bands_of_linear_regression(line, estimated):
    frame = jx.predict(estimated, TIMES, level=0.9).to_frame()
    reach = stats.t.ppf(0.95, 6) * line.s
    expected = line.intervals(reach, ROWS)
    np.testing.assert_array_equal(frame["time"], TIMES)
    np.testing.assert_allclose(band(frame), expected)
    wider = np.hypot(np.diff(expected) / 2, reach) * [-1, 1]
    np.testing.assert_allclose(band(frame, "prediction_"), expected.mean(1)[:, None] + wider)


def test_a_bootstrap_replaces_the_delta_method(line, known, assert_ends):
    samples = jx.bootstrap(known, n=9999)
    frame = jx.predict(known, TIMES, bootstrap=samples).to_frame()
    curves = samples.samples.to_numpy() @ np.transpose(ROWS)
    np.testing.assert_allclose(frame["standard_error"], curves.std(axis=0, ddof=1))
    assert_ends(band(frame), line.intervals(1.96 * line.sigma, ROWS), 0.035)
    delta = jx.predict(known, TIMES).to_frame()
    assert_ends(band(frame, "prediction_"), band(delta, "prediction_"), 0.035)
    with pytest.raises(jx.InputError, match="another fit"):
        jx.predict(
            line.fit(noise=jx.Normal(1.0), estimate={"a": (0, 1), "b": None}), bootstrap=samples
        )


def test_confounded_parameters_can_still_predict(product):
    fit = product()
    frame = jx.predict(fit).to_frame()
    assert (frame["time"].min(), frame["time"].max(), len(frame)) == (0, 5, 201)

    def slope(times):
        return 10 * times * np.exp(-fit.estimates["a"] * fit.estimates["b"] * times)

    expected = 0.2 * slope(frame["time"]) / np.linalg.norm(slope(fit.residuals["time"]))
    np.testing.assert_allclose(frame["standard_error"], expected, rtol=1e-6)


def test_what_depends_on_a_flat_direction_has_no_finite_band(product):
    found = jx.predict(product(), conditions={"a": 2.0})
    assert np.isinf(band(found.to_frame())[1:]).all()
    assert "not identifiable" in found.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [-1.0]}, "before t0"),
        ({"times": []}, "non-empty"),
        ({"times": "soon"}, "must be numbers"),
        ({"conditions": {"c": 1.0}}, "no parameter 'c'"),
        ({"conditions": {"a": np.nan}}, "finite"),
        ({"conditions": ["a"]}, "values by name"),
        ({"experiment": "other"}, "no experiment"),
        ({"experiments": "other"}, "no experiment"),
        ({"experiment": []}, "no experiment"),
        ({"bootstrap": True}, "jx.bootstrap"),
    ],
)
def test_bad_input(product, options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.predict(product(), **options)


def test_an_executor_without_a_bootstrap_is_mentioned(known):
    assert "had no effect" in jx.predict(known, TIMES, executor=jx.Threads(1)).warnings[0]


def test_a_failed_solve_raises(product):
    with pytest.raises(jx.SolveError, match="solve stopped"):
        jx.predict(product(), conditions={"a": -1e3, "b": 1.0})
