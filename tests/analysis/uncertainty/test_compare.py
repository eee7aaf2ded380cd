import dataclasses
import math

import numpy as np
import pytest
from scipy import stats

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.fixture(scope="module")
def slope_only(line):
    return line.fit(estimate=["b"])


def test_criteria_and_ratio_match_least_squares(line, estimated, slope_only):
    found = jx.compare({"slope": slope_only, "line": estimated})
    rss = {"line": 6 * line.s**2, "slope": np.linalg.lstsq(line.design[:, 1:], line.y - 1)[1][0]}
    for name, k in (("line", 3), ("slope", 2)):
        deviance, row = 8 * (math.log(2 * math.pi * rss[name] / 8) + 1), found.criteria.loc[name]
        assert row["aic"] == pytest.approx(deviance + 2 * k)
        assert row["aicc"] == pytest.approx(deviance + 2 * k * 8 / (8 - k - 1))
        assert row["bic"] == pytest.approx(deviance + k * math.log(8))
    statistic = 8 * math.log(rss["slope"] / rss["line"])
    (test,) = found.likelihood_ratios.itertuples(index=False)
    assert test == pytest.approx(("slope", "line", statistic, 1, stats.chi2.sf(statistic, 1)))
    assert found.best == "line"
    assert found.criteria["weight"].iloc[0] == pytest.approx(1 / (1 + math.exp(1 - statistic / 2)))


def test_fits_of_one_class_get_distinct_names(estimated, slope_only):
    for found in jx.compare(slope_only, estimated), jx.compare([slope_only, estimated]):
        assert list(found.to_frame().index) == ["Line 2", "Line 1"]


def test_a_richer_model_that_fits_worse_has_no_p_value(estimated, slope_only):
    worse = dataclasses.replace(estimated, nll=slope_only.nll + 1, objective=slope_only.nll + 1)
    found = jx.compare(slope_only, worse)
    assert found.likelihood_ratios["p_value"].isna().all()
    assert "not nested" in found.warnings[0]


def test_priors_are_mentioned(known, with_prior):
    assert "priors" in jx.compare(known, with_prior[0]).warnings[0]


def test_what_cannot_be_compared(regression, estimated):
    with pytest.raises(jx.InputError, match="different values"):
        jx.compare(estimated, regression(seed=1).fit())
    with pytest.raises(jx.InputError, match="two or more"):
        jx.compare(estimated)
    roots = estimated.settings | {"noise": "normal on the sqrt scale"}
    with pytest.raises(jx.InputError, match="sqrt scale"):
        jx.compare(estimated, dataclasses.replace(estimated, settings=roots))


def test_every_result_prints_plots_and_survives_saving(known, estimated, tmp_path):
    import matplotlib.pyplot as plt

    results = (
        jx.profile(known),
        jx.bootstrap(known, n=50),
        jx.predict(known, [1.0, 2.0, 3.0]),
        jx.compare({"<known>": known, "estimated": estimated}),
    )
    for result in results:
        result.save(tmp_path / "result.jaxest")
        loaded = jx.load(tmp_path / "result.jaxest")
        assert str(loaded) == str(result)
        assert loaded.to_frame().equals(result.to_frame())
        assert "<table>" in loaded._repr_html_() and "<known>" not in loaded._repr_html_()
        figure = loaded.plot()
        assert figure.legends and all(panel.get_xlabel() for panel in figure.axes)
        plt.close(figure)
