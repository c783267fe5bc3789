"""Tables that pandas and pyreadstat write, spectral libraries, and what spreadsheets leave in them."""

import gzip
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from raster_files import CUBE, write_envi

from mixmod._core.errors import MixmodWarning, Option, text_of
from mixmod.io import open_raster, read_table
from mixmod.io._inputs import open_inputs

pytestmark = pytest.mark.filterwarnings("error", "ignore::PendingDeprecationWarning")
FRAME = pd.DataFrame(
    {"town": ["Graz", None, "Köln"], "size": [39.1, np.nan, 0.3], "year": [2007, 2008, 2009]}
)
PLOTS = "plot,x,y\n" + "".join(f"p{at},{at},{at * at}\n" for at in range(1, 6))


@pytest.mark.parametrize("name", ["t.csv.gz", "t.csv.bz2", "t.csv.xz", "t.csv.zip", "t.dta", "t.sav"])
def test_every_format_gives_the_table_that_text_gives(tmp_path, name):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    if name == "t.dta":
        FRAME.fillna({"town": ""}).astype({"size": "f4"}).to_stata(
            tmp_path / name, write_index=False, version=118
        )
    elif name == "t.sav":
        pyreadstat.write_sav(FRAME, tmp_path / name)
    else:
        FRAME.to_csv(tmp_path / name, index=False)
    pd.testing.assert_frame_equal(open_inputs(tmp_path / name).table, read_table(tmp_path / "t.csv"))


@pytest.mark.parametrize("name", ["t.dta", "t.sav"])
def test_labels_replace_codes_only_if_all_have_one(tmp_path, name):
    frame = pd.DataFrame({"sex": [1, 2, 1], "age": [30, 99, 41]})
    labels = {"sex": {1: "man", 2: "woman"}, "age": {99: "refused"}}
    write = pyreadstat.write_dta if name == "t.dta" else pyreadstat.write_sav
    write(frame, tmp_path / name, variable_value_labels=labels)
    with pytest.warns(MixmodWarning, match="only some values of 'age'") as caught:
        assert read_table(tmp_path / name).to_dict("list") == {
            "sex": ["man", "woman", "man"],
            "age": [30, 99, 41],
        }
    assert Option("missing") in text_of(caught[0].message).parts
    pd.testing.assert_frame_equal(read_table(tmp_path / name, numeric=["sex", "age"]), frame)


def test_archives_that_are_refused(tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text(PLOTS, encoding="utf-8")
    with (
        tarfile.open(tmp_path / "t.tar.gz", "w:gz") as tar,
        zipfile.ZipFile(tmp_path / "t.zip", "w") as archive,
    ):
        tar.add(tmp_path / "t.csv")
        archive.writestr("a.csv", PLOTS)
        archive.writestr("b.csv", PLOTS)
    (tmp_path / "cut.gz").write_bytes(gzip.compress(PLOTS.encode())[:-12])
    for name, message in {
        "t.tar.gz": "tar archive",
        "t.zip": "'a.csv', 'b.csv'; unpack",
        "cut.gz": "damaged",
    }.items():
        with pytest.raises(ValueError, match=message):
            read_table(tmp_path / name)
    (tmp_path / "t.gz").write_bytes(gzip.compress(PLOTS.encode()))
    monkeypatch.setattr("mixmod.io._paths.MAX_UNPACKED_BYTES", 20)
    with pytest.raises(ValueError, match="above the limit"):
        read_table(tmp_path / "t.gz")


def test_a_spectral_library_is_a_table(tmp_path):
    extra = (
        "file type = ENVI Spectral Library\nspectra names = {a, b, c, d, e}\nband names = {Library}\n"
        "wavelength = {0.4, 0.5, 0.6, 0.7}\ndata ignore value = 6\nreflectance scale factor = 10"
    )
    header = write_envi(tmp_path / "a.sli", CUBE[..., :1], extra=extra)
    for given in (header, tmp_path / "a.sli", [header, tmp_path / "a.sli"]):
        table = open_inputs(given).table
        assert (list(table), list(table.name)) == (["name", "0.4", "0.5", "0.6", "0.7"], list("abcde"))
        assert_allclose(table.iloc[:, 1:], np.where(CUBE == 6, np.nan, CUBE / 10)[..., 0])
    with pytest.raises(ValueError, match="table of spectra"):
        open_raster(header)


@pytest.mark.parametrize(
    ("below", "rows"),
    [
        ("Mean,3,11", 5),
        (",,\nAverage:,3,11\nSD,1.6,9.7", 5),
        ("Min,1,1\nMax,5,25\nMean,3,11", 5),
        ("Max,7,2\nMean,3,9", 6),
    ],
)
def test_rows_of_statistics_are_skipped(tmp_path, below, rows):
    (tmp_path / "t.csv").write_text(PLOTS + below, encoding="utf-8")
    with pytest.warns(MixmodWarning, match="a row of statistics"):
        assert len(read_table(tmp_path / "t.csv")) == rows


def test_a_last_row_called_max_is_data(tmp_path):
    (tmp_path / "t.csv").write_text(PLOTS + "Max,5,25", encoding="utf-8")
    assert len(read_table(tmp_path / "t.csv")) == 6


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_a_failed_formula_is_missing(tmp_path, name):
    frame = pd.DataFrame({"plot": list("abcd"), "ratio": ["#DIV/0!", 1.5, "#VALUE!", 2.5]})
    (frame.to_csv if name == "t.csv" else frame.to_excel)(tmp_path / name, index=False)
    with pytest.warns(MixmodWarning, match="2 has '#DIV/0!' in column 'ratio'.*1 more"):
        assert_allclose(read_table(tmp_path / name).ratio, [np.nan, 1.5, np.nan, 2.5])


def test_optional_columns(tmp_path):
    (tmp_path / "t.csv").write_text(PLOTS, encoding="utf-8")
    assert list(
        read_table(tmp_path / "t.csv", columns=["Y", "z", "x"], numeric="z", optional=["z", "Y"])
    ) == ["Y", "x"]
