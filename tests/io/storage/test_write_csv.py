import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxest as jx


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "table.csv"

    def rows(frame):
        jx.write_csv(frame, path)
        with path.open(newline="", encoding="utf-8-sig") as file:
            return list(csv.reader(file))

    return rows


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@SUM(A1)", "\ta", "\ra", " =1"])
def test_formulas_become_text_in_cells_headers_and_the_index(text, exported):
    frame = pd.DataFrame({text: [text], "x": [-1.5]}, index=pd.Index([text], name=text))
    assert exported(frame) == [["'" + text] * 2 + ["x"], ["'" + text] * 2 + ["-1.5"]]


texts = st.lists(st.sampled_from('ab=-é ,;"\n\r'), min_size=1).map("".join)


@given(text=texts, number=st.floats(allow_nan=False))
def test_text_and_numbers_survive(text, number, exported):
    _, (cell, digits) = exported(pd.DataFrame({"name": [text], "value": [number]}))
    assert cell in (text, "'" + text) and not cell.lstrip().startswith(("=", "-"))
    assert float(digits) == number


def test_missing_and_compound_cells(exported):
    frame = pd.DataFrame({"x": [None, (np.float64(1), "a"), {"k": np.int64(-2)}, -3]})
    assert exported(frame) == [["x"], [""], ["(1.0, 'a')"], ["{'k': -2}"], ["-3"]]
