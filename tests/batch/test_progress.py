import io
import sys
import threading

import numpy as np
import pytest

from jaxest._batch import progress
from jaxest._batch.progress import Progress

from .tasks import COLLATZ, run_batch


class Screen(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        self.written.set()
        return super().write(text)


def test_long_work_shows_by_itself_and_says_when_it_is_compiling(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    monkeypatch.setattr(progress, "DELAY", 0)
    with Progress(None, "starts", 10, "compiling") as shown:
        assert screen.written.wait(60)
        shown.add(10)
    assert "starts: compiling" in screen.getvalue() and "10/10" in screen.getvalue()


@pytest.mark.parametrize(("show", "delay"), [(None, 600), (False, 0)])
def test_short_or_silenced_work_shows_nothing(monkeypatch, show, delay):
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    monkeypatch.setattr(progress, "DELAY", delay)
    run_batch(COLLATZ, np.arange(1, 9), progress=show)
    assert screen.getvalue() == ""


def test_a_log_gets_a_few_whole_lines(capsys):
    run_batch(COLLATZ, np.arange(1, 9), progress=True, label="starts")
    output, log = capsys.readouterr()
    assert output == "" and "\r" not in log and len(log.splitlines()) <= 3
    assert log.splitlines()[-1].startswith("starts:") and "8/8" in log
