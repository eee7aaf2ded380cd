import json

import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks import publish
from benchmarks.harness import Measurement, Target, Verdict, cold_speed, latin_hypercube
from benchmarks.harness.runner import take_ratio
from benchmarks.problems import gause

WORKLOAD = """
import os
from benchmarks.harness import *

def squares(power):
    each = pooled(lambda x: x**power)
    return Job(lambda: (each(range(4)), os.environ.get("MARK")), 4)

def comparisons(quick):
    contenders = [
        Contender("jaxest", lambda: squares(2), env={"MARK": "ours"}),
        Contender("right", lambda: squares(2)),
        Contender("wrong", lambda: squares(3)),
        Contender("absent", lambda: squares(2), requires=["a_package_that_is_not_installed"]),
        Contender("broken", lambda: 1 / 0),
    ]
    check = lambda name, answers: Verdict(answers[name][0] == [0, 1, 4, 9], str(answers[name][1]))
    targets = [Target(each.name, 1, [each.name]) for each in contenders[1:]]
    return [Comparison("w0", "squares", "Squares", contenders, check, targets)]
"""


def measured(count, seconds, *, right=True, useful=None):
    return Measurement(count, seconds, 10 * seconds, 1, Verdict(right, useful=useful))


def test_a_ratio_compares_useful_work_with_the_best_peer_that_is_right():
    measurements = {
        "jaxest": measured(1000, 1, useful=300),
        "slow": measured(100, 10, useful=50),
        "fast": measured(100, 2, useful=20),
        "wrong": measured(100, 0.001, right=False),
    }
    ratio = take_ratio(Target("", 31, ["slow", "fast", "wrong"]), measurements)
    assert (ratio.value, ratio.met) == (pytest.approx(30), False)
    assert "against fast" in ratio.note and "no right answer from wrong" in ratio.note
    assert take_ratio(Target("", 1, ["slow"], by=cold_speed), measurements).value == 10
    assert take_ratio(Target("", 1, ["slow"], subject="wrong"), measurements).value is None


def test_only_right_answers_get_a_ratio_and_the_rest_are_reported(tmp_path, monkeypatch, capsys):
    (tmp_path / "squares_workload.py").write_text(WORKLOAD)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    namespace = {}
    exec(WORKLOAD, namespace)
    found = [("squares_workload", *namespace["comparisons"](False))]
    monkeypatch.setattr(command, "discover", lambda quick: found)
    saved = tmp_path / "run.json"

    assert command.main(["--json", str(saved)]) == 1
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("WRONG", "not installed", "ZeroDivisionError"))
    (comparison,) = json.loads(saved.read_text())["comparisons"]
    assert [each["label"] for each in comparison["ratios"] if each["value"]] == ["right"]
    marks = [each["verdict"]["note"] for each in comparison["contenders"].values()]
    assert marks == ["ours", "None", "None"]

    publish.main([str(saved), "--plot", str(tmp_path / "ratios.png")])
    assert "| W0" in capsys.readouterr().out
    assert (tmp_path / "ratios.png").stat().st_size > 0


@pytest.mark.parametrize("quick", [False, True])
def test_every_target_names_contenders_of_its_comparison(quick):
    for _, comparison in command.discover(quick):
        names = {contender.name for contender in comparison.contenders}
        assert all({target.subject, *target.peers} <= names for target in comparison.targets)


def test_the_hypercube_has_one_point_in_each_cell_of_each_axis():
    cells = np.floor(np.log10(latin_hypercube([1, 1e-3], [1e8, 1e5], 8)))
    np.testing.assert_array_equal(np.sort(cells, axis=0).T, [range(8), range(-3, 5)])


@pytest.mark.parametrize("model", [("holling", 1), ("holling", 2), ("ivlev", 1), ("ivlev", 2)])
def test_the_equations_given_to_scipy_match_complex_steps(model):
    z = np.random.default_rng(0).uniform(1, 9, size=(2, 7))
    stepped = z[:, :1] + 1e-30j * z[:, 1:], gause.TRUTH[:, None] + 1e-30j * np.eye(6)
    rates = np.array(gause.rates(*stepped, *model))
    expected = np.column_stack([rates.real[:, 0], rates.imag / 1e-30])
    derived = gause.derived_field(*model)(z.ravel(), 0, *gause.TRUTH)
    np.testing.assert_allclose(derived, expected.ravel(), rtol=1e-10)
