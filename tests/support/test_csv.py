"""CSV files give the same table however they were saved, or say why they cannot."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spice_pyomo.errors import InputError
from spice_pyomo.support.csv_table import read_table
from spice_pyomo.support.times import read_times, time_columns, written

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=120)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("csv") / "data.csv"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return read_table(path, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "bus,mw\n4,0.5\n7,-1250\n",
        " BUS , Mw \r\n4 , .5\r\n7, -1.25E+03",
        "bus;mw\n4;0,5\n7;-1250\n",
        "bus;mw\n4;0,5\n7;-1.250,0\n",
        "bus\tmw\n4\t0,5\n7\t−1\xa0250\n",
        "bus|mw\n4|0.5\n7|-1250\n",
        "# bus mw\n4   0.5\n7   -1250\n",
        '"bus","mw"\n"4","0,5"\n"7","-1250"\n',
        'bus,mw\n4,0.5\n7,"-1,250.0"\n',
        "sep=:\nbus:mw\n4:0.5\n7:-1250\n",
        "Loads\nbus,mw\n4,0.5\n7,-1250\n",
        "Loads,\n,\nbus,mw\n4,0.5\n7,-1250\n",
        "Loads of the north, in winter\nbus,mw\n4,0.5\n7,-1250\n",
        "Loads, north, 2024\nSaved by Ann\n\nbus,mw\n4,0.5\n7,-1250\n",
        "Loads, north\nbus;mw\n4;0,5\n7;-1250\n",
        "\n\nbus,mw,,\n\n4,0.5,,\n,,,\n7,-1250,,\n\n",
        ",bus,mw\n,4,0.5\n,7,-1250\n",
        "bus,mw\n4,0.5\n# checked, twice, by Ann\n7,-1250\n",
    ],
)
def test_every_way_of_saving_gives_the_same_numbers(table, text):
    read = table(text)
    assert [name.lower() for name in read.names] == ["bus", "mw"]
    assert read.numbers("bus").tolist() == [4, 7]
    assert read.numbers("MW").tolist() == [0.5, -1250]
    assert time_columns(read.cells) == []


@pytest.mark.parametrize(
    "text",
    ["mw\n0.5\n2\n", "mw\n0,5\n2\n", "mw\n0,5\n2,0\n", "Wind farm\nmw\n0,5\n2,0\n", "0.5\n2\n"],
)
def test_one_column(table, text):
    read = table(text)
    assert len(read.names) == 1
    assert read.numbers(0).tolist() == [0.5, 2]


@pytest.mark.parametrize(
    "moment",
    ["2024-01-02", "2024-01-02T03:00:00+01:00", "02.01.2024 03:00", "1/2/24 3:00 AM", "03:00"],
)
def test_times_are_kept_as_labels(table, moment):
    read = table(f"when,4,7\n{moment},0.1,0.2\n")
    assert (time_columns(read.cells), read.names) == (["when"], ("when", "4", "7"))
    assert read.text("when") == (moment,)


def test_other_forms_of_timestamp(table):
    assert time_columns(table("Hour,load\n1,0.9\n2,0.8\n").cells) == ["Hour"]
    assert time_columns(table(",a\n0,0.9\n1,0.8\n").cells) == ["column 1"]
    read = table("date,time,a\n2024-01-02,03:00,0.9\n")
    assert time_columns(read.cells) == ["date", "time"]
    assert read.names == ("date", "time", "a")
    assert written(read_times(read.cells, "table")[0].seconds[0]) == "2024-01-02 03:00"


def test_first_rows_of_numbers(table):
    assert table("4,7\n0.1,0.2\n").names == ("4", "7")
    assert table("Errors\n4,7\n0.1,0.2\n").names == ("4", "7")
    assert table(",4,7\n4,1,0.2\n7,0.2,1\n").names == ("column 1", "4", "7")
    matrix = table("1,0.2\n0.2,1\n")
    assert not matrix.has_header
    assert matrix.numbers(1).tolist() == [0.2, 1]
    assert table("4,1\n7,2\n", header=False).numbers(0).tolist() == [4, 7]
    assert table("4\n0.5\n", header=True).names == ("4",)


def test_other_numbers_settle_the_decimal_mark(table):
    assert table("a,b\n1.234,2\n").numbers("a") == 1.234
    assert table("a;b\n1,234;2\n").numbers("a") == 1.234
    assert table("a;b\n1.234;0.5\n").numbers("a") == 1.234
    assert table("a;b\n1.234;1.000,5\n").numbers("a") == 1234


def test_rows_know_their_lines(table):
    read = table('sep=,\nTitle\n\nbus,area\n4,"North, upper"\n\n7,Süd\n', "cp1252")
    assert read.lines == (5, 7)
    assert read.text("area") == ("North, upper", "Süd")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1;2\n1.234;2\n", "line 3, column 'a': '1.234' could be 1.234 or 1234"),
        ("a;b\n1.234;0,5\n", "could be 1.234 or 1234"),
        ('a,b\n"1,234",2\n', "could be 1.234 or 1234"),
        ("a,b\n1,2\n,3\n", "line 3, column 'a': the cell is empty"),
        ("a,b\nn/a,n/a\n1,2\n", "line 2.*'n/a' is not a finite number"),
        ("a,b\n1,2\n#N/A,2\n", "line 3.*'#N/A'"),
        ("a,b\nkW,kW\n1,2\n", "line 2.*'kW'"),
        ("a,b\nnan,2\n", "not a finite number"),
        ("a,b\n1e999,2\n", "not a finite number"),
        ("a,b\n1_0,2\n", "not a finite number"),
        ("a,b\n5%,2\n", "no unit or %"),
        ("a,b\n0,5,0,7\n1,5,2,5\n", "line 2: 4 cells, but line 1 has 2"),
        ("a,A\n1,2\n", "two columns are named 'a'"),
        ('a,b\n1,"x\n2,y\n', "line 2: a quote is never closed"),
        ("x,y\n1,2\n", "no column 'a'. Its columns are 'x', 'y'"),
        ("0.1,0.2\n1,2\n", "Add a header line"),
        ("1\n0.9\n", "column names or data"),
        ("4,1\n7,2\n", "column names or data"),
        ("t,a\n2024-01-02,1\nTotal,1\n", "line 3: a 'total' row is not data"),
        ("NaN,0.2\n0.1,0.3\n", "Add a header line"),
        ("a,b\n", "no rows of data"),
        ("", "no rows of data"),
    ],
)
def test_doubtful_files_are_refused(table, text, message):
    with pytest.raises(InputError, match=message):
        table(text).numbers("a")


@SEEDED
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3), min_size=1, max_size=6),
    width=st.integers(1, 3),
    style=st.sampled_from([",.", ";,", "\t."]),
    title=st.sampled_from(["", "Forecast errors\n", "Errors, in MW\n\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_numbers_survive_any_style(table, rows, width, style, title, ending, encoding):
    values = np.array(rows)[:, :width]
    lines = [style[0].join(map(repr, row)).replace(".", style[1]) for row in values.tolist()]
    text = title + "\n".join([style[0].join("abc"[:width]), *lines])
    read = table(text.replace("\n", ending), encoding)
    assert np.array_equal(np.column_stack([read.numbers(name) for name in "abc"[:width]]), values)


@SEEDED
@given(st.text('012.,,;; \t\n\n\n"#-:ea', max_size=40))
def test_any_text_gives_a_table_or_an_input_error(table, text):
    try:
        read = table(text)
        for name in read.names:
            assert len(read.numbers(name)) == len(read.lines)
    except InputError:
        pass
