import numpy as np
import pandas as pd
import pytest

from mixmod._core.errors import MixmodWarning
from mixmod.io import read_table, usable_columns
from support import shared

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(0)
MASS = RANDOM.normal(size=60)


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("x", np.nan, "empty"),
        ("x", 3.5, "constant"),
        ("x", ["a", None] * 30, "constant"),
        ("x", pd.date_range("2024-01-01", periods=60), "date"),
        ("x", ["01/02/2024", "03/04/2024"] * 30, "date"),
        ("Date Egg", 39400 + RANDOM.integers(0, 30, 60), "date"),
        ("x", np.arange(1, 61), "row counter"),
        ("customerID", RANDOM.integers(0, 10**6, 60), "identifier"),
        ("Sample Number", np.arange(60) % 25, "identifier"),
        ("x", [f"N{index}" for index in range(60)], "identifier"),
        ("Comments", ["nest never seen again", "not enough blood", None] * 20, "free text"),
    ],
)
def test_left_out_with_a_notice(name, values, reason):
    frame = pd.DataFrame({"mass": MASS, name: values})
    with pytest.warns(MixmodWarning, match=rf"'{name}' \({reason}\)"):
        assert list(usable_columns(frame)) == ["mass"]
    assert list(usable_columns(frame, keep=name)) == ["mass", name]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("income", RANDOM.choice(10**6, 60, replace=False)),
        ("income", np.sort(RANDOM.choice(10**6, 60, replace=False))),
        ("year", np.arange(1950, 2010)),
        ("rank", RANDOM.permutation(60)),
        ("ID", RANDOM.random(60)),
        ("lipid", RANDOM.integers(0, 900, 60)),
        ("number of visits", RANDOM.integers(0, 9, 60)),
        ("days to date", RANDOM.integers(0, 90, 60)),
        ("site_id", ["a", "b", "c"] * 20),
        ("answer", ["I agree with it fully", "I do not agree at all"] * 30),
        ("flag", [True, False] * 30),
        ("count", pd.array([1, None, 3] * 20, dtype="Int64")),
        (0, MASS),
    ],
)
def test_measurements_and_levels_stay(name, values):
    frame = pd.DataFrame({"mass": MASS, name: values})
    pd.testing.assert_frame_equal(usable_columns(frame), frame)


def test_nothing_usable():
    with pytest.raises(ValueError, match=r"no column is left.*'x' \(constant\)"):
        usable_columns(pd.DataFrame({"x": [1, 1]}))


def test_raw_penguins():
    raw = read_table(shared("tables/penguins-raw.csv"))
    with pytest.warns(MixmodWarning):
        left_out = set(raw) - set(usable_columns(raw))
    assert left_out == {"Sample Number", "Individual ID", "Region", "Stage", "Date Egg", "Comments"}
