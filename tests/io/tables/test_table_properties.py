import csv
import io

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxest as jx

finite = st.floats(allow_nan=False, allow_infinity=False)
measured = st.tuples(st.sampled_from(["", "<", ">"]), finite) | st.none()


@settings(max_examples=60)
@given(
    rows=st.lists(st.tuples(finite, measured, measured), min_size=1, max_size=6),
    separator=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    filler=st.sampled_from(["", "\n", "# a remark\n"]),
)
def test_every_dialect_gives_back_the_exact_numbers(
    rows, separator, decimal, encoding, line_end, quoting, filler
):
    def spell(number):
        return repr(number).replace(".", decimal)

    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\n")
    writer.writerow(["time", "é", "y"])
    for time, *cells in rows:
        text.write(filler)
        writer.writerow([spell(time), *(c[0] + spell(c[1]) if c else "NA" for c in cells)])
    content = text.getvalue().replace("\n", line_end).encode(encoding)

    data = jx.read_data(io.BytesIO(content), decimal="," if decimal == "," else None)

    assert_array_equal(data.times, [row[0] for row in rows])
    for index, name in enumerate(["é", "y"], 1):
        cells = [row[index] or ("", np.nan) for row in rows]
        assert_array_equal(data.values[name], [number for _, number in cells])
        sides = [{"<": -1, "": 0, ">": 1}[side] for side, _ in cells]
        assert_array_equal(data.censored.get(name, 0), sides)


@given(
    st.lists(
        st.tuples(st.integers(0, 2), st.sampled_from("ab"), st.sampled_from("xy"), finite),
        min_size=1,
    )
)
def test_a_long_table_loses_and_invents_nothing(rows):
    lines = ["time,experiment,variable,value", *(",".join(map(str, row)) for row in rows)]
    data = jx.read_data(io.StringIO("\n".join(lines)))
    found = [
        (time, label, name, value)
        for name, column in data.values.items()
        for time, label, value in zip(data.times, data.experiment, column)
        if not np.isnan(value)
    ]
    assert sorted(found) == sorted(rows)


PIECES = [*'01,,;\t \n\n\n".-:/#<e', "time", "x", "NA", "2020-01-02", "1,234", "value", "name"]


@settings(max_examples=200)
@given(
    start=st.sampled_from(["", "time,x\n", "time,x\n0,1\n", "x time\n", "name;time;value\n"]),
    pieces=st.lists(st.sampled_from(PIECES), max_size=25),
    unit=st.sampled_from([None, "day"]),
)
def test_any_text_gives_data_or_an_input_error(start, pieces, unit):
    try:
        data = jx.read_data(io.StringIO(start + "".join(pieces)), time_unit=unit)
    except jx.InputError:
        return
    assert len(data) and not np.isnan(data.times).any()
