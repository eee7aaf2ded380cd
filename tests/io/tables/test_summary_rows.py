"""Totals and means never become data, while whatever is merely called 'total' does."""

import io

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxest as jx

MICE = "experiment,t,x\na,0,1.5\na,1,2.5\na,2,7.25\nb,0,3.5\nb,1,8.5\nb,2,11.5\n"
LONG = "t,species,n\n0,hare,30\n0,lynx,4\n1,hare,47\n1,lynx,6\n2,hare,70\n2,lynx,10\n"
WIDE = "t,x,y\n0,1.5,4\n1,2.5,6\n2,7.25,11\n4,9.5,20\n"


def frame_of(text):
    return pd.read_csv(io.StringIO(text))


def as_workbook(frame, index=False):
    frame.to_excel(file := io.BytesIO(), index=index)
    return io.BytesIO(file.getvalue())


FORMS = {
    "csv": io.StringIO,
    "decimal commas": lambda text: io.StringIO(text.replace(",", ";").replace(".", ",")),
    "frame": frame_of,
    "xlsx": lambda text: as_workbook(frame_of(text)),
}


def assert_reads_as(source, clean, **options):
    expected = jx.read_data(io.StringIO(clean)).to_frame()
    assert_frame_equal(jx.read_data(source, **options).to_frame(), expected)


def interposed(text, **rows):
    """With rows put in after some lines: `after3="..."`."""
    lines = enumerate(text.splitlines(keepends=True), 1)
    return "".join(line + rows.get(f"after{number}", "") for number, line in lines)


NUMBERED = MICE.replace("\na,", "\n1,").replace("\nb,", "\n2,")
NOTED = "t,x,notes\n0,1.5,\n1,2.5,\n2,7.25,wet\n"
ONE_TIME = "experiment,t,x\na,1,2\nb,1,3\nc,1,5\n"
SUMMARISED = {
    "closing total": (MICE, MICE + "Total,6,34.75\n"),
    "stale total": (MICE, MICE + "TOTAL:,2,99\n"),
    "numbered experiments": (NUMBERED, NUMBERED + "sum,6,34.75\n"),
    "total at each time": (MICE, MICE + "total,0,5\ntotal,1,11\ntotal,2,18.75\n"),
    "rounded average": (MICE, MICE + "Average,0,2.5\nAverage,1,5.5\nAverage,2,9.4\n"),
    "stale means": (MICE, MICE + "Mean (n=3),0,2\nMean (n=3),1,5\n"),
    "mean, SD and n": (
        MICE,
        MICE + "Mean,0,2.5\nS.D.,0,1.41\nn,0,2\nMean,1,5.5\nS.D.,1,4.24\nn,1,2\n",
    ),
    "pivot margins": (MICE, MICE + "All,0,2.5\nAll,1,5.5\nAll,2,9.375\n"),
    "subtotals": (MICE, interposed(MICE, after4="Subtotal,3,11\n", after7="Subtotal,2,23\n")),
    "totals of blocks": (MICE, interposed(MICE, after4="Total,3,11.25\n", after7="Total,2,23.5\n")),
    "named subtotals": (
        MICE,
        interposed(
            MICE, after4="a Total,3,11.25\n", after7="b Total,3,23.5\nGrand Total,6,34.75\n"
        ),
    ),
    "long, closing": (LONG, LONG + "2,Total,167\n"),
    "long, interposed": (
        LONG,
        interposed(LONG, after3="0,Total,34\n", after5="1,Total,53\n", after7="2,Total,80\n"),
    ),
    "beside a real total": (
        "experiment,t,x\ntotal,0,1.5\ntotal,1,2\n",
        "experiment,t,x\ntotal,0,1.5\ntotal,1,2\nGrand total,1,3.5\n",
    ),
    "in the remarks": (NOTED, NOTED + "1,3.75,mean of all\n"),
    "stale, in the remarks": (NOTED, NOTED + "3,12,Total\n"),
    "stale, at the only time": (ONE_TIME, ONE_TIME + "Total,1,11\n"),
    "longer labels": (MICE, MICE + "Total mice,6,34.75\nMean x,1,5.79\n"),
    "totalled again": (MICE, MICE + "Total,6,34.75\nTotal,12,69.5\n"),
    "signs": (MICE, MICE + "Σ,6,34.75\nØ,1,5.79\n"),
    "other languages": (MICE, MICE + "Итого,6,34.75\n合計,6,34.75\n"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", SUMMARISED)
def test_summaries_are_left_out_and_reported(case, form, caplog):
    clean, text = SUMMARISED[case]
    text = text.replace("S.D.", "SD") if form == "decimal commas" else text
    assert_reads_as(FORMS[form](text), clean)
    assert "was not read as data" in caplog.text and "was read as data" not in caplog.text


def test_the_notice_names_the_row(caplog):
    jx.read_data(io.StringIO(MICE + "Total,6,34.75\n"))
    assert "row 8, column 'experiment': 'Total'" in caplog.text


@pytest.mark.parametrize("statistics", [["sum"], ["mean", "std"], "describe"])
@pytest.mark.parametrize(
    "save",
    [
        lambda frame: frame,
        lambda frame: io.StringIO(frame.to_csv()),
        lambda f: as_workbook(f, True),
    ],
    ids=["frame", "csv", "xlsx"],
)
def test_summaries_that_pandas_labels_in_the_index(statistics, save, caplog):
    frame = frame_of(WIDE)
    summary = frame.describe() if statistics == "describe" else frame.agg(statistics)
    assert_reads_as(save(pd.concat([frame, summary])), WIDE)
    assert all(repr(label) in caplog.text for label in summary.index)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("row", ["Total,20.75,41\n", "mean,5.2,10\n"])
def test_a_summary_in_place_of_a_time_is_refused_until_it_is_named(row, form):
    for text in (WIDE + row, interposed(WIDE, after3=row)):
        with pytest.raises(jx.InputError, match="column 't'.*skip_rows="):
            jx.read_data(FORMS[form](text))
        assert_reads_as(FORMS[form](text), WIDE, summary_labels=row.split(",")[0].upper())


REAL = {
    "experiment": MICE + "total,0,4.5\ntotal,1,3\ntotal,2,1.5\n",
    "one of two experiments": MICE.replace("\nb,", "\nTotal,"),
    "the only experiment": "experiment,t,x\nmean,0,1\nmean,1,2\n",
    "strains": MICE.replace("\na,", "\nWistar,").replace("\nb,", "\nSD,"),
    "a dog": MICE + "Max,0,4\n",
    "output": LONG + "0,total,36\n1,total,51\n2,total,85\n",
    "moments": LONG.replace("hare", "mean").replace("lynx", "variance"),
    "a longer name": LONG + "0,total protein,34\n1,total protein,53\n",
    "a longer name, once": LONG + "2,total protein,53\n",
    "a control": MICE + "Media,0,0.25\n",
    "column": WIDE.replace("y", "total"),
    "remark": "t,x,notes\n0,1.5,\n1,2.5,mean of two\n2,7.25,average\n",
    "weather": "t,x,weather\n0,1.5,wet\n1,2.5,average\n2,7.25,dry\n",
    "a dose that adds up": "experiment,dose,t,x\n"
    + "a,1,0,5\na,1,1,6\nb,2,0,7\nb,2,1,9\ntotal,3,0,4\ntotal,3,1,2\n",
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", REAL)
def test_what_is_merely_called_so_is_read(case, form, caplog):
    data = jx.read_data(FORMS[form](REAL[case])).to_frame()
    assert "not read as data" not in caplog.text
    assert set(frame_of(REAL[case]).select_dtypes("number").stack()) <= set(data.stack())


def test_a_doubtful_experiment_is_reported_and_an_option_settles_it(caplog):
    assert jx.read_data(io.StringIO(REAL["experiment"])).experiments == ["a", "b", "total"]
    assert "summary_labels=['total']" in caplog.text
    assert_reads_as(io.StringIO(REAL["experiment"]), MICE, summary_labels=["total", "Suma"])
    assert "no row has the label 'Suma'" in caplog.text


@pytest.mark.parametrize("options", [{"summary_labels": []}, {"columns": ["total"]}])
def test_an_exact_total_can_be_asked_for(options):
    text = SUMMARISED["long, interposed"][1].replace("Total", "total")
    assert jx.read_data(io.StringIO(text), **options).values["total"].tolist() == [34, 53, 80]


def test_means_of_each_output_and_dose():
    clean = "experiment,dose,t,analyte,c\n" + "".join(
        f"{mouse},{dose},{t},{analyte},{dose * (t + 1) * scale + shift}\n"
        for mouse, dose, shift in [("a", 1, 0), ("b", 1, 2)]
        for analyte, scale in [("drug", 3), ("metabolite", 10)]
        for t in (0, 1)
    )
    rows = "Average,1,0,drug,4\nAverage,1,1,drug,7\nAverage,1,0,metabolite,11\n"
    assert_reads_as(io.StringIO(clean + rows), clean)
