import datetime
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxest as jx

CLEAN = "day,hare,lynx\n0,1500,4.25\n1,-47.2,\n2.5,70.2,9.8\n"
VALUES = {"hare": [1500, -47.2, 70.2], "lynx": [4.25, np.nan, 9.8]}
FRAME = pd.DataFrame({"day": [0, 1, 2.5]} | VALUES)


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return jx.read_data(io.BytesIO(content), **options)


def assert_table(data, times=(0, 1, 2.5), values=VALUES):
    assert_array_equal(data.times, times)
    assert list(data.values) == list(values)
    for name, column in values.items():
        assert_array_equal(data.values[name], column)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


ROWS = [["day", "hare", "lynx"], [0, 1500, 4.25], [1, -47.2, None], [2.5, 70.2, "9.8"]]
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": ("Lièvres à 20 °C\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'day,hare,lynx\n0,1500,"4,25"\n1,"-47,2",\n"2,5","70,2","9,8"',
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "day   hare  lynx\n  0   1500  4.25\n  1  -47.2    NA\n2.5   70.2   9.8\n",
    "spaces, commas": "Day by day\nday hare lynx\n0 1500 4,25\n1 -47,2 n/a\n2,5 70,2 9,8\n",
    "commented header": "# counts\n# day hare lynx\n0 1500 4.25\n1 -47.2 nan\n2.5 70.2 9.8\n",
    "title": "Pelts, by day, 1900\n\nTemperature,20\n" + CLEAN,
    "comments": '# a,"b\n' + CLEAN.replace("\n1,", "\n\n# wet, 3 traps\n,,\n1,") + "# end",
    "notes": CLEAN.replace("\n1,", "\nSecond visit\n1,") + "\nSource: Hewitt, 1921\nSee, too\n",
    "trailing comment": CLEAN.replace("4.25", "4.25  # unsure"),
    "units": CLEAN.replace("\n0,", "\nd,pelts,pelts\n0,"),
    "repeated header": CLEAN.replace("\n1,", "\nday,hare,lynx\n1,"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("day", " DAY"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "exponent": CLEAN.replace("1500", "1.5E+03"),
    "grouped": CLEAN.replace("1500", '"1,500.0"'),
    "separator hint": "sep=:\n" + CLEAN.replace(",", ":"),
    "remarks": 'day,hare,lynx,notes\n0,1500,4.25,"two\nlines"\n1,-47.2,,3\n2.5,70.2,9.8,ok',
    "short remarks": "day,hare,lynx,weather\n0,1500,4.25,wet\n1,-47.2,\n2.5,70.2,9.8\n",
    "pandas index": FRAME.to_csv(),
    "xlsx": workbook(about=[["Read me"]], data=[["Pelts"], [], *([None, *row] for row in ROWS)]),
}


@pytest.mark.parametrize("time", [None, "Day "])
@pytest.mark.parametrize("form", SAME)
def test_saved_forms_read_like_the_clean_file(form, time):
    assert_table(read(SAME[form], time=time))


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ('t,x\n0,"1,234"', "row 2, column 'x'.*decimal=", {"decimal": ","}, [1.234]),
        ('t,x\n0,0.5\n1,"1,234"', "row 3, column 'x'.*decimal=", {"decimal": "."}, [0.5, 1234]),
        ("t;x\n0;0,5\n1;1.234", "row 3, column 'x'.*decimal=", {"decimal": ","}, [0.5, 1234]),
        ("t;x\n0;0,5\n1;1.5", "row 3, column 'x'.*row 2", {"skip_rows": [3]}, [0.5]),
        ("t,x\n0,1\n1,ND", "row 3, column 'x'.*missing=", {"missing": "nd"}, [1, np.nan]),
        ("t,x\n0,1\n1,10²", "row 3, column 'x'", {"skip_rows": [3]}, [1]),
        ("t,x\n0,1\n1,1_0", "row 3, column 'x'", {"skip_rows": [3]}, [1]),
        ("t,x\n0,1\n1,1e999", "row 3, column 'x'.*infinite", {"skip_rows": [3]}, [1]),
        ("t,x,y\n0,1,2\n1,2,a", "row 3, column 'y'.*ignore=", {"ignore": "Y"}, [1, 2]),
        ("t,x,x\n0,1,2", "row 1: columns 2 and 3", {"headers": ["t", "x", "y"]}, [1]),
        ("0,1\n1,2", "row 1.*headers=", {"headers": ["t", "x"]}, [1, 2]),
        ("t,x\n0,1\nTotal,1", r"row 3, column 't'.*skip_rows=\[3", {"skip_rows": [3]}, [1]),
        ("t,x\n0,1\n,2\n2,3", "row 3, column 't'", {"skip_rows": [3]}, [1, 3]),
        ("t,x\nO,1\n1,2", "row 2, column 't'", {"skip_rows": [2]}, [2]),
        ("t,x\n0,1\n#N/A,2", "row 3, column 't'", {"skip_rows": [3]}, [1]),
        ("t,x\n0,1\n<1,2", "row 3, column 't'", {"skip_rows": [3]}, [1]),
        ("t,x,y\n0,1,2\nt,y,x\n1,2,1", "row 3", {"skip_rows": [3, 4]}, [1]),
        ("t,x\n0,1\n1,2,5", "row 3.*past the last column", {"skip_rows": [3]}, [1]),
        ("t,x,y\n0,1,2\n1,2", "row 3.*before column 'y'", {"skip_rows": [3]}, [1]),
        ('t,x,by\n0,1,"\n1,2,"\n2,3,a', "row 2.*row 3", {"skip_rows": [2, 3]}, [3]),
        ("age,x\n0,1", "'age', 'x' with time=", {"time": "age"}, [1]),
        ("day,hour,x\n0,0,1", "'day', 'hour' with time=", {"time": "hour"}, [1]),
        ("t,x,、\n0,1,2".encode("shift_jis"), "row 1.*encoding=", {"encoding": "shift_jis"}, [1]),
        ("t~x\n0~1", "separator=", {"separator": "~"}, [1]),
        (workbook(a=ROWS, b=[["t", "x"], [0, 1]]), "'a', 'b' with sheet=", {"sheet": "B"}, [1]),
        (workbook(a=[["t", "x"], [0, 1], [1, "=1+1"]]), "row 3.*formula", {"skip_rows": [3]}, [1]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_ambiguity_is_located_and_an_option_settles_it(content, message, options, expected):
    with pytest.raises(jx.InputError, match=message):
        read(content)
    assert_array_equal(read(content, **options).values["x"], expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no table"),
        ("t,x\n", {}, "no rows of data"),
        ("t,x\n0,5 mg", {}, "row 2, column 'x'"),
        (CLEAN, {"time": "dya"}, "Did you mean 'day'"),
        (CLEAN, {"columns": {"hares": "prey"}}, "Did you mean 'hare'"),
        (CLEAN, {"columns": {"prey": "hare"}}, "Write {'hare': 'prey'}"),
        (CLEAN, {"columns": {"hare": "lynx"}}, "all be named 'lynx'"),
        (CLEAN, {"experiment": "lynx"}, "row 3, column 'lynx'.*experiment"),
        (CLEAN, {"experiment": "day"}, "both time= and experiment="),
        (CLEAN, {"errors": {"hare": "lynx"}}, "row 3, column 'lynx'.*positive"),
        (CLEAN, {"sheet": 0}, "does not apply"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN, {"encoding": "nonesuch"}, "no encoding"),
        (CLEAN, {"time_unit": "hour"}, "does not convert"),
        (CLEAN, {"max_bytes": 10}, "max_bytes="),
        (b"\xd0\xcf\x11\xe0", {}, "xls"),
        (b"t,x\n0,1\n\0\0", {}, "row 3 holds binary"),
        (SAME["xlsx"][:-50], {}, "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_explained(content, options, message):
    with pytest.raises(jx.InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (SAME["units"], "row 2, 'd, pelts, pelts'"),
        (SAME["repeated header"], "row 3, 'day, hare, lynx'"),
        (SAME["notes"], "row 7, 'Source: Hewitt, 1921'"),
        (SAME["windows-1252"], "Windows-1252"),
        ("t,x\n0,1\n#1,2\n", "row 3"),
        ("t,mouse,x\n0,a,1\n1,a,2\n0,b,3\n1,b,4", "experiment='mouse'"),
        ("t,experiment,x\n0,a,1\n0,A,2", "'a', 'A'"),
        ("t,x,y\n0,1,5 mg", "'5 mg'"),
    ],
)
def test_what_is_passed_over_is_reported(content, notice, caplog):
    read(content)
    assert notice in caplog.text


@pytest.mark.parametrize(
    ("source", "options", "notice"),
    [
        (CLEAN, {"encoding": "cp1252"}, "encoding= has no effect"),
        (CLEAN, {"date_order": "ymd"}, "date_order= has no effect"),
        (CLEAN, {"ignore": "day"}, "'day' is in ignore=, but was read as the time"),
        (CLEAN, {"skip_rows": [0, 40]}, "no row 0, 40 to skip. Its first row is 1"),
        (FRAME, {"skip_rows": [3]}, "no row 3 to skip. Its first row is 0"),
    ],
)
def test_an_option_without_effect_is_reported(source, options, notice, caplog):
    source = io.StringIO(source) if isinstance(source, str) else source
    assert_table(jx.read_data(source, **options))
    assert notice in caplog.text


def test_columns_errors_censoring_and_provenance(caplog):
    data = read(
        "# assay\nT,Time (h),Dose,Conc,SD,date\n37,0,1.0,<0.05,0.1,2020-01-01\n\n"
        "37,1,1,-999,,2020-01-01\n37,1,2,≥ 100,3,2020-01-02\n",
        experiment="dose",
        columns={" conc": "c", "dose": "dose"},
        errors={"c": "sd"},
        missing=-999,
    )
    assert_table(data, [0, 1, 1], {"T": [37] * 3, "c": [0.05, np.nan, 100], "dose": [1, 1, 2]})
    assert_array_equal(data.censored["c"], [-1, 0, 1])
    assert_array_equal(data.errors["c"], [0.1, np.nan, 3])
    assert data.experiment.tolist() == ["1", "1", "2"]
    assert data.row_numbers.tolist() == [3, 5, 6]
    assert (data.optional, data.time_name, caplog.text) == ({"T"}, "Time (h)", "")


def test_a_units_row_is_not_taken_for_the_header():
    assert_table(read("time,x\nday,mg\n0,1\n"), [0], {"x": [1]})


def test_a_label_may_span_lines_and_encodings():
    content = b'id,t,x\n"\xe9\nb",0,1\n"\xc3\xa9\nb",1,2'
    data = read(content, experiment="id")
    assert (data.experiments, data.row_numbers.tolist()) == (["é\nb"], [2, 4])


def test_columns_may_rename_the_time():
    assert read(CLEAN, columns={"DAY": "t"}).time_name == "t"


def test_labels_may_start_with_a_hash():
    assert read("id,t,x\n#1,0,1\n#2,0,2", experiment="id").experiments == ["#1", "#2"]


@pytest.mark.parametrize(
    ("output", "value", "options"),
    [
        ("variable", "value", {}),
        ("species", "count", {}),
        ("what", "n", {}),
        ("group", "n", {"output": "group"}),
        ("group", "n", {"value": "n"}),
        ("group", "n", {"columns": {"HARE": "hare"}}),
    ],
)
def test_long_tables_read_like_wide_ones(output, value, options):
    long = FRAME.melt("day", var_name=output, value_name=value).dropna()
    assert_table(read(long.to_csv(index=False), **options))


def test_long_tables_keep_replicates_conditions_errors_and_censoring():
    data = read(
        "t,mouse,dose,analyte,conc,sd\n0,a,5,x,1,.1\n0,a,5,x,2,.2\n0,a,5,y,<3,.3\n0,b,7,y,4,.4",
        experiment="mouse",
        errors={"conc": "sd"},
    )
    assert_table(data, [0, 0, 0], {"x": [1, 2, np.nan], "y": [3, np.nan, 4], "dose": [5, 5, 7]})
    assert_array_equal(data.errors["y"], [0.3, np.nan, 0.4])
    assert_array_equal(data.censored["y"], [-1, 0, 0])
    assert data.experiment.tolist() == ["a", "a", "b"]


def test_a_replicate_number_is_not_the_value_of_a_long_table():
    data = read("t,replicate,species,n\n0,1,x,5\n0,2,y,6\n0,2,x,7")
    assert_table(data, [0, 0], {"x": [5, 7], "y": [np.nan, 6], "replicate": [1, 2]})


def test_asking_for_the_value_column_keeps_a_table_wide():
    data = read("t,tank,od\n0,a,1\n1,a,2\n0,b,3\n1,b,4", columns=["od"])
    assert_table(data, [0, 1, 0, 1], {"od": [1, 2, 3, 4]})


def times_of(cells, header="time", **options):
    return read(f"{header};x\n" + "".join(f"{cell};1\n" for cell in cells), **options).times


@pytest.mark.parametrize(
    ("cells", "options", "hours"),
    [
        (["2020-03-01", "2020-02-28"], {}, [48, 0]),
        (["2020-02-28"], {"time_origin": datetime.date(2020, 2, 27)}, [24]),
        (["12/04/2020", "13/04/2020"], {}, [0, 24]),
        (["4/12/2020 11:30 PM", "4/13/2020 12:30 AM"], {}, [0, 1]),
        (["03/04/2020", "04/04/2020"], {"date_order": "mdy"}, [0, 31 * 24]),
        (["31.12.99", "01.01.00"], {"date_order": "dmy"}, [0, 24]),
        (["3 Apr 2020", "April 4, 2020"], {}, [0, 24]),
        (["2020-03-29T01:00+01:00", "2020-03-29 03:00+0200", "2020-03-29T02:00Z"], {}, [0, 1, 2]),
        (["09:00", "10:30:00"], {}, [0, 1.5]),
        (["0:30", "1:00"], {"time_origin": "0:00"}, [0.5, 1]),
        (["-0:30", "12:00", "36:00"], {}, [-0.5, 12, 36]),
        (["30:00", "90:00"], {"header": "time (mm:ss)"}, [0.5, 1.5]),
    ],
)
def test_dates_and_clock_times(cells, options, hours):
    assert_array_equal(times_of(cells, time_unit="hours", **options), hours)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["03/04/2020", "04/04/2020"], "row 2, column 'time'.*date_order="),
        (["13/04/2020", "04/13/2020"], "row 3.*no such date"),
        (["2020-01-01", "5"], "row 3"),
        (["5", "2020-01-01"], "row 3"),
        (["2020-01-01 10:00", "2020-01-01 11:00Z"], "row 3.*time zone"),
        (["0:30", "1:00"], "row 2.*time_origin="),
        (["23:00", "00:30"], "row 3.*next day"),
        (["10:75"], "row 2.*out of range"),
    ],
)
def test_doubtful_times_are_refused(cells, message):
    with pytest.raises(jx.InputError, match=message):
        times_of(cells, time_unit="hour")


def test_dates_need_a_unit_and_staggered_experiments_an_origin():
    text = "date,time,experiment,x\n2020-01-01,23:00,a,1\n2020-01-02,01:00,a,1\n2020-01-03,0:00,b,1"
    with pytest.raises(jx.InputError, match="time_unit="):
        read(text)
    with pytest.raises(jx.InputError, match="row 4.*time_origin="):
        read(text, time_unit="h")
    assert_array_equal(read(text, time_unit="h", time_origin="first").times, [0, 2, 25])
    assert_array_equal(read(text, time_unit="h", time_origin="experiment").times, [0, 2, 0])


def test_workbook_dates():
    rows = [["date", "x"], [datetime.date(2020, 4, 3), 1], [datetime.datetime(2020, 4, 4, 12), 2]]
    assert_array_equal(read(workbook(a=rows), time_unit="day").times, [0, 1.5])


def test_frames():
    indexed = FRAME.set_index("day")
    for frame in (FRAME, FRAME.convert_dtypes(), indexed, indexed.rename_axis(None)):
        assert_table(jx.read_data(frame))
    elapsed = pd.to_timedelta([1, 2, 3.5], unit="D")
    assert_table(jx.read_data(indexed.set_axis(elapsed), time_unit="day"), [1, 2, 3.5])
    dated = indexed.set_axis(pd.Timestamp("2020-01-01", tz="UTC") + elapsed)
    assert_table(jx.read_data(dated, time_unit="day"))
    assert_table(jx.read_data(pd.DataFrame(VALUES), time="index"), [0, 1, 2])
    with pytest.raises(jx.InputError, match="which column is the time"):
        jx.read_data(pd.DataFrame(VALUES))
    with pytest.raises(jx.InputError, match="row 1, column 'day'"):
        jx.read_data(FRAME.assign(day=[0, None, 2]))


def test_large_and_absent_files_are_refused(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(60_000_000)
    with pytest.raises(jx.InputError, match="too large"):
        jx.read_data(tmp_path / "large.csv")
    with pytest.raises(jx.InputError, match="Did you mean 'large.csv'"):
        jx.read_data(tmp_path / "lagre.csv")
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(100_000))
    with pytest.raises(jx.InputError, match="unpacked, is too large"):
        jx.read_data(tmp_path / "packed.xlsx", max_bytes=10_000)


def test_a_csv_file_needs_neither_pandas_nor_openpyxl(monkeypatch):
    for name in ("pandas", "openpyxl"):
        monkeypatch.setitem(sys.modules, name, None)  # Importing it now fails.
    assert_table(read(CLEAN))


def test_public_data_sets_match_pandas(reference_data):
    paths = [path for path in reference_data.glob("*.csv") if "parameters" not in path.name]
    assert paths
    for path in paths:
        frame = pd.read_csv(path).select_dtypes("number")
        assert_table(jx.read_data(path), frame.iloc[:, 0], dict(frame.iloc[:, 1:].items()))
