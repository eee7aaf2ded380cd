import io
import os
import sys

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import jaxest as jx
from jaxest._report.cli import main

pytestmark = pytest.mark.usefixtures("quick_compilation")

LINE = """
import jaxest as jx

class Line(jx.Curve):
    a: float = 1.0
    b: float = 1.0
    def observe(self, t):
        return {"<y>": self.a + self.b * t}

data = jx.Data([0, 1, 2, 3], {"<y>": [1.1, 2.9, 5.1, 6.9]})
problem = jx.Problem(Line(), data, estimate={"a": (-9, 9), "b": (-9, 9)})
"""


def test_the_demo_recovers_its_parameters_and_keeps_edits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    folder = tmp_path / "jaxest-demo"
    table = pd.read_csv(folder / "problem-results" / "estimates.csv", index_col=0)
    assert table["estimate"].tolist() == pytest.approx([0.6, 0.03, 0.9, 0.025, 35, 6], rel=0.15)
    assert plt.imread(folder / "problem-results" / "fit.png").std() > 0
    assert (folder / "problem-results" / "report.txt").read_text() in capsys.readouterr().out

    (folder / "problem.py").write_text(LINE)
    assert main(["demo"]) == 0
    assert (folder / "problem.py").read_text() == LINE
    assert "growth" in jx.load(folder / "problem-results" / "fit.jaxest").estimates
    assert "b" in jx.load(folder / "problem-results-2" / "fit.jaxest").estimates


def test_fit_takes_starts_a_seed_and_a_folder(tmp_path):
    (tmp_path / "line.py").write_text(LINE)
    out = tmp_path / "deep" / "out"
    assert (
        main(["fit", str(tmp_path / "line.py"), "--starts", "5", "--seed", "7", "-o", str(out)])
        == 0
    )
    fit = jx.load(out / "fit.jaxest")
    assert len(fit.starts) == 5 and fit.settings["seed"] == 7
    assert fit.estimates == pytest.approx({"a": 1.06, "b": 1.96})


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("absent.py", None, "There is no file"),
        ("table.csv", "t,y\n", "neither a Python file"),
        ("other.py", LINE.replace("problem =", "mine ="), "add `problem = mine`"),
        ("method.py", LINE + "\nmethod = 'multiple'", "method object"),
        ("typo.py", LINE.replace('"a":', '"aa":'), "Did you mean 'a'"),
    ],
)
def test_bad_input_is_one_line_and_status_two(tmp_path, capsys, name, text, message):
    if text:
        (tmp_path / name).write_text(text)
    assert main(["fit", str(tmp_path / name)]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.glob("*-results"))


def test_a_time_limit_reaches_the_fit(tmp_path, capsys):
    (tmp_path / "line.py").write_text(LINE)
    assert main(["fit", str(tmp_path / "line.py"), "--max-time", "1e-9"]) == 1
    assert "The time ran out (max_time=1e-09)" in capsys.readouterr().err


def test_a_seed_without_random_starts_is_not_passed_over_in_silence(tmp_path, capsys):
    (tmp_path / "line.py").write_text(LINE)
    assert main(["fit", str(tmp_path / "line.py"), "--seed", "7"]) == 0
    assert "--seed has no effect without --starts" in capsys.readouterr().err


GREEK = LINE.replace("b:", "β:").replace("self.b", "self.β").replace('"b"', '"β"')


def test_names_that_stdout_cannot_encode_are_spelled_out(tmp_path, monkeypatch):
    (tmp_path / "line.py").write_text(f"{GREEK}\nprint(problem, 'γ')", encoding="utf-8")  # noqa: RUF001
    stdout = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", stdout)
    assert main(["fit", str(tmp_path / "line.py")]) == 0
    assert "β" in (tmp_path / "line-results" / "report.txt").read_text(encoding="utf-8")
    rows = stdout.buffer.getvalue().decode("cp1252").splitlines()
    a, beta = (next(row for row in rows if row.startswith(f"  {n} ")) for n in ("a", "beta"))
    assert a.index("1.06") == beta.index("1.96")

    for encoding in ("ascii", "cp437", "shift_jis", "utf-16"):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding=encoding))
        fit = jx.load(tmp_path / "line-results" / "fit.jaxest")
        print(fit, [fit], jx.Data([0], {"濃度 é": [1.0]}), flush=True)
        printed = sys.stdout.buffer.getvalue().decode(encoding)
        assert ("β" if encoding in ("shift_jis", "utf-16") else "beta") in printed


def test_a_closed_pipe_and_a_failed_plot_lose_nothing(tmp_path, monkeypatch, capsys):
    (tmp_path / "line.py").write_text(LINE)
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: 1 / 0)
        assert main(["fit", str(tmp_path / "line.py")]) == 0
    assert jx.load(tmp_path / "line-results" / "fit.jaxest").success
    assert "fit.png could not be drawn" in capsys.readouterr().err


def test_a_fit_that_cannot_be_saved_is_still_printed(tmp_path, capsys):
    (tmp_path / "line.py").write_text(LINE)
    (tmp_path / "out" / "fit.jaxest").mkdir(parents=True)
    assert main(["fit", str(tmp_path / "line.py"), "-o", str(tmp_path / "out")]) == 2
    assert "1.96" in capsys.readouterr().out
