"""Every way of saving one small table gives that table, or a message that names the doubt."""

import csv
import datetime
import decimal
import io
import subprocess
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixmod._core.errors import MixmodWarning
from mixmod.io import read_table
from support import ROOT, shared

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = pd.DataFrame(
    {
        "site": ["Orléans", "none", "Orléans", "Nice, port", None, "none"],
        "length": [1.5, 2.25, np.nan, -0.75, 3.0, 12.5],
        "mass": [1200, 950, 13400, 7, 1234567, 80],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="t.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return write_and_read


SAME = {
    "plain": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    "utf16": TEXT.encode("utf-16"),
    "utf16 unmarked": TEXT.encode("utf-16-be"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.rstrip(),
    "blank lines": "\n" + TEXT.replace("\n", "\n\n  \n"),
    "decomposed accent": TEXT.replace("é", "e\u0301", 1),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "pipes": CLEAN.to_csv(index=False, sep="|"),
    "aligned spaces": CLEAN.to_csv(index=False, sep="|", na_rep="NA", quoting=2).replace("|", "   "),
    "decimal commas": EUROPEAN,
    "point thousands": EUROPEAN.replace("1200", "1.200").replace("1234567", "1.234.567"),
    "space thousands": EUROPEAN.replace("1200", "1 200").replace("1234567", "1\u202f234\u202f567"),
    "comma thousands": TEXT.replace("1200", '"1,200"').replace("13400", '"13,400"'),
    "indian grouping": TEXT.replace("1234567", '"12,34,567"'),
    "typographic minus": TEXT.replace("-0.75", "−0.75"),
    "spaces around cells": CLEAN.to_csv(index=False, sep="|", quoting=1).replace("|", " , "),
    "quoted": CLEAN.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "trailing delimiter": TEXT.replace("\n", ",\n"),
    "trailing delimiter in data": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing delimiter in header": HEADER + ",\n" + BODY,
    "sep line": "sep=;\n" + EUROPEAN,
    "commented header": "# " + TEXT,
    **{f"missing as {word}": CLEAN.to_csv(index=False, na_rep=word) for word in ("NA", "NaN", "?", "#N/A")},
    "dash among numbers": TEXT.replace(",,", ",-,"),
}


@pytest.mark.parametrize("form", SAME)
def test_ordinary_forms_read_silently(read, form):
    pd.testing.assert_frame_equal(read(SAME[form]), CLEAN)


NOTICED = {
    "title": ("Survey of 2024\n\n" + TEXT, "above line 3"),
    "title with a comma": ("Survey, 2024\n" + TEXT, "above line 2"),
    "padded title": ("Survey,,\n,,\n" + TEXT, "above line 3"),
    "details": ("Exported,2024-01-05,\nRows,6,\n,,\n" + TEXT, "above line 4"),
    "groups": (",size,size\n" + TEXT, "above line 2"),
    "units": (f"{HEADER}\n,mm,g\n{BODY}", "line 2, taken as units"),
    "total": (TEXT + "Total,18.5,1250204\n", "line 8, a row of totals"),
    "footer": (TEXT + "Source: the survey\n", "first line 8"),
    "padded footer": (TEXT + ",,\nSource: the survey,,\n", "from line 9"),
    "bare delimiters below": (TEXT + ",,\n,,\n", "2 empty rows below"),
    "cp1252": (TEXT.encode("cp1252"), "cp1252, so line 2 has 'Orléans'"),
    "comment": (TEXT.replace("none", "# checked\nnone", 1), "first line 3"),
}


@pytest.mark.parametrize("form", NOTICED)
def test_what_is_skipped_or_presumed_gets_a_notice(read, form):
    content, notice = NOTICED[form]
    with pytest.warns(MixmodWarning, match=notice):
        pd.testing.assert_frame_equal(read(content), CLEAN)


NUMBERS = "".join(f"{index / 4 + 0.1},{index % 3}\n" for index in range(300))
REFUSED = {
    "stray word": ("x,y\n" + NUMBERS + "\nheavy,1\n", r"line 303 has 'heavy' in column 'x'.*categorical="),
    "stray word among counts": ("x,y\n" + NUMBERS + "1,two\n", "line 302 has 'two' in column 'y'"),
    "stray word on top": ("x,y\nheavy,1\n" + NUMBERS, "line 2 has 'heavy'"),
    "only number column": ("kind,x\na,heavy\na,1.5\nb,2.5\na,3\n", "line 2 has 'heavy'"),
    "mostly censored": ("x,y\n" + NUMBERS[:300].rsplit("\n", 1)[0] + "\n<LOD,1" * 50, "'<LOD'"),
    "after a two-line cell": ('a,x\n"b\nc",1.5\nd,2.5\ne,oops\nf,1\ng,2\n', "line 5 has 'oops'"),
    "repeated header": (TEXT + TEXT, "line 8 has 'length'"),
    "comma doubt": ('x,y\n"1,234",1\n"2,500",2\n', r"line 2 has '1,234'.*decimal="),
    "point doubt": ("x;y\n12;1\n2.500;2\n", r"line 3 has '2.500'.*decimal="),
    "two marks": ("x;y\n1,5;1\n2,5;2\n3.5;2\n", "line 4 has '3.5'"),
    "late misplaced separator": ("x;y\n" + "1,5;1\n" * 600 + "12.34,5;1\n", "line 602 has '12.34,5'"),
    "late word among commas": ("x;y\n" + "1,5;1\n" * 600 + "1,2,3;1\n", "line 602 has '1,2,3'"),
    "two units": ("x,y\n" + "".join(f"{i} kg,{i}\n" for i in range(20)) + "3 lb,1\n", "line 22 has '3 lb'"),
    "long row": (TEXT + "Nice, port,1,2\n", "3 columns but line 8 has 4"),
    "short row": (TEXT + "Nice,1\n", "3 columns but line 8 has 2"),
    "unquoted thousands": ("x,y\n1,200,5\n2,300,6\n4,100,7\n", "line 1 has 2 names but line 2 has 3"),
    "open quote": ('x,y\n1,a\n2,"b\n3,c\n4,d\n', "line 3 opens a quote"),
    "code page": ("x,y\nМосква,1\n".encode("cp1251"), "line 2 is not UTF-8.*encoding="),
    "years or data": ("2020,2021\n" + NUMBERS, "line 1.*header=False"),
    "no rows": (HEADER + "\n", "no rows"),
    "nothing": ("", "empty"),
    "blank": ("\n \n", "no data"),
    "binary": (bytes(range(256)) * 4, "not a text table"),
    "web page": ("<!DOCTYPE html>\n<html></html>", "HTML"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(99), "save it as .xlsx"),
    "damaged workbook": (b"PK\x03\x04" + bytes(99), "cannot be read as an xlsx"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_doubts_are_named(read, form):
    content, message = REFUSED[form]
    with pytest.raises(ValueError, match=message) as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_options_settle_the_doubts(read):
    assert read(REFUSED["comma doubt"][0], decimal=",").x.tolist() == [1.234, 2.5]
    assert read(REFUSED["comma doubt"][0], decimal=".").x.tolist() == [1234, 2500]
    assert read(REFUSED["point doubt"][0], decimal=",").x.tolist() == [12, 2500]
    assert read(REFUSED["code page"][0], encoding="cp1251").x[0] == "Москва"
    assert list(read(REFUSED["years or data"][0], header=True)) == ["2020", "2021"]
    assert read(REFUSED["years or data"][0], header=False).iloc[0].tolist() == [2020, 2021]
    assert list(read("a,b\nc,d\n1,2\n3,4\n", header=2)) == ["c", "d"]
    assert read("a:b\n1:2\n", delimiter=":").b[0] == 2
    stray = REFUSED["stray word"][0]
    assert list(read(stray, ignore="x")) == ["y"]
    assert read(stray, categorical=["x"]).x[300] == "heavy"
    assert read(stray, missing="heavy").x.isna().tolist() == [False] * 300 + [True]
    assert read("x,y\n-999.0,-999\n1.5,2\n", missing=[-999]).iloc[0].isna().all()
    with pytest.raises(ValueError, match="line 2 has '1.5'.*decimal=','"):
        read(TEXT, decimal=",")
    with pytest.raises(ValueError, match="no column 'lenght'; did you mean 'length'"):
        read(TEXT, ignore=["lenght"])


def test_other_columns_settle_a_decimal_mark(read):
    assert read("x;y\n1,234;0,5\n2,500;1\n").x.tolist() == [1.234, 2.5]
    assert read("x;y\n1,234;0.5\n2,500;1\n").x.tolist() == [1234, 2500]
    assert read("x,y\n1.234,1\n2.500,2\n").x.tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("content", "first"),
    [
        (BODY, ["Orléans", 1.5, 1200]),
        (EUROPEAN.split("\n", 1)[1], ["Orléans", 1.5, 1200]),
        ("1,5;2,5\n3,5;4\n", [1.5, 2.5]),
        ("1 2.5\n3  4\n", [1, 2.5]),
        ("a,x\nb,y\na,y\nb,x\n", ["a", "x"]),
        ("7,,\n1,2,3\n4,1,6\n", [7]),
        ("4.5\n3\n", [4.5]),
    ],
)
def test_a_first_row_of_data_is_not_lost(read, content, first):
    with pytest.warns(MixmodWarning, match="line 1 is read as data"):
        frame = read(content)
    assert frame.iloc[0].dropna().tolist() == first
    assert frame.columns[0] == "column_1"


@pytest.mark.parametrize("names", [range(3), range(400, 470, 10), ["id", 400.5, 410.2, 421.7]])
def test_numbers_as_names(read, names):
    frame = pd.DataFrame(np.random.default_rng(0).random((20, len(names))), columns=list(map(str, names)))
    with warnings.catch_warnings(action="ignore"):
        pd.testing.assert_frame_equal(read(frame.to_csv(index=False)), frame, check_exact=True)


def test_one_column(read):
    assert read("x\n1,5\n2\n3,25\n").x.tolist() == [1.5, 2, 3.25]
    assert read("body mass\n1 200\n950\n").iloc[:, 0].tolist() == [1200, 950]
    assert read("city\nNew York\nParis\nNew York\n").city.tolist() == ["New York", "Paris", "New York"]
    with pytest.warns(MixmodWarning, match="line 3"):
        np.testing.assert_array_equal(read("x\n1\n\n2\n").x, [1, np.nan, 2])


def test_rows_with_every_cell_missing_keep_their_place(read):
    with pytest.warns(MixmodWarning, match="1 empty row among the data, first at line 3"):
        frame = read("x,y\n1,2\n,\n\n3,4\nNA,NA\n")
    np.testing.assert_array_equal(frame.x, [1, np.nan, 3, np.nan])


def test_a_batch_reads_like_the_fitted_table(read):
    batch = "Note,Body Mass,grade\n3,1.5,1.0\noops,NA,\n4.5,2,02\n"
    frame = read(batch, columns=["grade", "body_mass"], categorical=["grade"], numeric=["body_mass"])
    expected = pd.DataFrame({"grade": ["1", None, "02"], "body_mass": [1.5, np.nan, 2]})
    pd.testing.assert_frame_equal(frame, expected)
    with pytest.raises(ValueError, match="line 2 has 'light'"):
        read("x,y\nlight,1\n", numeric="x")


def test_names_match_loosely_but_keep_their_signs(read):
    wanted = ["sub-caudal", "mass (g)"]
    assert read("Mass （g）,Sub Caudal\n1,2\n", columns=wanted).to_dict("list") == {
        wanted[0]: [2],
        wanted[1]: [1],
    }
    with pytest.raises(ValueError, match="no column 'CD4'"):
        read("CD4-,y\n1,2\n", columns=["CD4"])


def test_types(read):
    frame = read("ok,gap,day,zoned\nTRUE,true,2024-03-01,2024-03-01T12:00+02:00\nFALSE,,,2024-03-02T00:00Z\n")
    assert frame.ok.tolist() == [True, False] and frame.ok.dtype == bool
    assert frame.gap.tolist() == [True, pd.NA]
    assert frame.day.tolist() == [pd.Timestamp(2024, 3, 1), pd.NaT]
    assert frame.zoned[0] == pd.Timestamp(2024, 3, 1, 10)


@pytest.mark.parametrize(
    ("cells", "values", "notice"),
    [
        (["01234", "98765"], ["01234", "98765"], "read as codes"),
        (["$1200.50", "-$3"], [1200.5, -3], r"without its '\$'"),
        (["12%", "0.5%"], [12, 0.5], "without its '%'"),
        (["2", "4", "5more"] * 3, ["2", "4", "5more"] * 3, "levels too"),
        (["Male", "male"], ["Male", "male"], "stay different levels"),
        (["01/02/2024", "03/04/2024"], ["01/02/2024", "03/04/2024"], "day or month first"),
    ],
)
def test_readings_that_get_a_notice(read, cells, values, notice):
    with pytest.warns(MixmodWarning, match=notice):
        assert read("x,y\n" + "".join(f"{cell},1.5\n" for cell in cells)).x.tolist() == values


@pytest.mark.parametrize("layout", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%d-%m-%y"])
def test_dates(read, layout):
    days = [datetime.datetime(2024, 2, 1), datetime.datetime(2024, 1, 31)]
    assert read("day,y\n" + "".join(f"{day:{layout}},1\n" for day in days)).day.tolist() == days


def test_day_first(read):
    assert read("day,y\n01/02/2024,1\n", day_first=True).day[0].month == 2
    assert read("day,y\n01/02/2024,1\n", day_first=False).day[0].month == 1


def test_names(read):
    with pytest.warns(MixmodWarning, match="repeats the name 'x'"):
        assert list(read(",x,x,x_2\n0,1,2,3\n1,5,4,3\n")) == ["column_1", "x", "x_3", "x_2"]
    assert read('"x" "y"\n"1" 1.5 2\n"2" 2.5 3\n').x.tolist() == [1.5, 2.5]


def test_ditto_marks_are_pointed_out(read):
    with pytest.warns(MixmodWarning, match="quoted cell on line 3"):
        read('x,y\n0,a\n1,"\n2,b\n3,"\n4,c\n')


def test_an_unlabelled_total_is_pointed_out(read):
    with pytest.warns(MixmodWarning, match="line 8 sums the rows above"):
        assert len(read(TEXT + ",18.5,1250204\n")) == 7


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


ROWS = [list(CLEAN), *CLEAN.astype(object).where(CLEAN.notna(), None).to_numpy().tolist()]


def test_workbook(read):
    pd.testing.assert_frame_equal(read(workbook(a=ROWS, b=[]), "t.xlsx"), CLEAN)
    shifted = [["Title"], [], *([None, *row] for row in ROWS[:3]), [], *([None, *row] for row in ROWS[3:])]
    with pytest.warns(MixmodWarning) as notices:
        frame = read(workbook(notes=[["Read me"]], data=shifted), "t.xlsx")
    pd.testing.assert_frame_equal(frame, CLEAN)
    for notice, words in zip(notices, ["sheet 'data'", "above row 3", "first row 6"], strict=True):
        assert words in str(notice.message)


def test_sheets(read):
    both = workbook(a=ROWS[:4], b=ROWS)
    with pytest.raises(ValueError, match="'a', 'b'.*sheet="):
        read(both, "t.xlsx")
    assert len(read(both, "t.xlsx", sheet="b")) == len(read(both, "t.xlsx", sheet=2)) == 6
    with pytest.raises(ValueError, match="no sheet 'c'"):
        read(both, "t.xlsx", sheet="c")


def test_stored_numbers_ignore_the_decimal_mark_of_typed_ones(read):
    frame = read(workbook(a=[["x", "y", "z"], [1.234, "0,5", 1.234], [2.345, "1,5", "2,5"]]), "t.xlsx")
    assert frame.to_numpy().tolist() == [[1.234, 0.5, 1.234], [2.345, 1.5, 2.5]]


def test_workbook_faults(read, monkeypatch):
    with pytest.raises(ValueError, match="formula in B8 has no saved result"):
        read(workbook(a=[*ROWS, ["x", "=1+1", 3]]), "t.xlsx")
    monkeypatch.setattr("mixmod.io.tables._workbook.MAX_WORKBOOK_CELLS", 10)
    with pytest.raises(ValueError, match="over 10 cells"):
        read(workbook(a=ROWS), "t.xlsx")


def test_parquet(tmp_path):
    path = tmp_path / "t.parquet"
    CLEAN.astype({"site": "category"}).set_axis([9, 3, 4, 1, 7, 2]).to_parquet(path)
    pd.testing.assert_frame_equal(read_table(path), CLEAN)
    assert read_table(path, categorical="mass").mass[0] == "1200"
    columns = {"price": [decimal.Decimal("1.25"), None], "grade": ["1", "2"], "tags": [[1], [2]]}
    pyarrow.parquet.write_table(pa.table(columns), path)
    with pytest.raises(ValueError, match="'tags' holds list.*ignore="):
        read_table(path)
    expected = pd.DataFrame({"price": [1.25, np.nan], "grade": ["1", "2"]})
    pd.testing.assert_frame_equal(read_table(path, ignore="tags"), expected)
    pd.DataFrame({"x": [*map(str, range(30)), "oops"]}).to_parquet(path)
    with pytest.raises(ValueError, match="row 31 has 'oops'"):
        read_table(path)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(st.integers(1, 30), st.integers(1, 6)),
    exponent=st.integers(-8, 8),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (";", ".")]),
)
def test_numbers_come_back_exactly(tmp_path_factory, seed, shape, exponent, dialect):
    random = np.random.default_rng(seed)
    values = np.where(random.random(shape) < 0.2, np.nan, random.normal(size=shape) * 10.0**exponent)
    frame = pd.DataFrame(values).add_prefix("x")
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    frame.to_csv(path, index=False, sep=dialect[0], decimal=dialect[1], na_rep="NA")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*one column of numbers with commas")
        pd.testing.assert_frame_equal(read_table(path), frame, check_exact=True)


@pytest.mark.parametrize("name", ["birds", "coffee", "debtrivedi", "heart", "penguins", "wine"])
def test_real_tables_equal_pandas(name):
    path = shared(f"tables/{name}.csv")
    pd.testing.assert_frame_equal(read_table(path), pd.read_csv(path))


def test_reading_imports_neither_torch_nor_rasterio():
    code = "import sys, mixmod.io; sys.exit(bool({'torch', 'rasterio'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
