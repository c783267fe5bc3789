"""Frames go in with no set-up, and come back with their levels and types."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from mixmod import MixmodWarning, Mixture, load
from mixmod.models import Categorical

RNG, LABELS = np.random.default_rng(0), np.arange(120) % 2
WORDS = np.array(["a", "none", ""])[LABELS + (RNG.random(120) < 0.2)]


def counts():
    return RNG.poisson(20 + 40 * LABELS)


COMPLETE = pd.DataFrame(
    {
        "text": WORDS,
        "object": pd.Series(WORDS, dtype=object),
        "string": pd.Series(WORDS, dtype="string"),
        "ordered": pd.Categorical(WORDS, ["none", "unused", "", "a"], ordered=True),
        "bins": pd.cut(counts(), 3),
        "flag": LABELS > 0,
        "nullable flag": pd.Series(LABELS > 0, dtype="boolean"),
        "object flag": pd.Series(LABELS > 0, dtype=object),
        "integer": counts(),
        "nullable integer": pd.Series(counts(), dtype="UInt8"),
        "arrow integer": pd.Series(counts(), dtype="int32[pyarrow]"),
        "single": counts().astype("float32") / 3,
        "nullable float": pd.Series(counts() / 3, dtype="Float64"),
    }
).set_axis([f"row {row // 2}" for row in range(120)])
GAPS = (RNG.random(COMPLETE.shape) < 0.1) & ~COMPLETE.columns.isin(["flag", "integer"])
FRAME = COMPLETE.mask(GAPS)


@pytest.fixture(scope="module", params=["fitted", "loaded"])
def fit(request, tmp_path_factory):
    mixture, path = (
        Mixture(n_components=2, init=LABELS).fit(FRAME),
        tmp_path_factory.mktemp("fit") / "a.mixmod",
    )
    mixture.save(path)
    return mixture if request.param == "fitted" else load(path)


def test_imputation_changes_only_the_missing_cells(fit):
    before = FRAME.copy()
    for filled in (fit.impute(FRAME), *fit.impute(FRAME, n_draws=2, random_state=0)):
        assert filled.notna().all(axis=None)
        assert_frame_equal(filled.mask(GAPS), FRAME, check_exact=True)
        assert_array_equal(filled["nullable flag"], LABELS > 0)
    assert_frame_equal(FRAME, before)


def test_samples_have_the_fitted_types_and_levels(fit):
    rows, labels = fit.sample(300, random_state=0)
    assert rows.dtypes.equals(FRAME.dtypes)
    assert set(rows["ordered"]) == set(rows["text"]) == set(WORDS)
    assert_array_equal(fit.predict(rows), labels)


def test_a_batch_may_lack_levels_and_reorder_columns(fit):
    assert_array_equal(fit.score_samples(FRAME.iloc[:1, ::-1]), fit.score_samples(FRAME.iloc[:1]))
    recoded = FRAME.assign(ordered=FRAME["ordered"].cat.reorder_categories(["a", "", "unused", "none"]))
    assert_array_equal(fit.score_samples(recoded), fit.score_samples(FRAME))


def test_a_new_level_counts_as_missing_and_is_named(fit):
    with pytest.warns(MixmodWarning, match="'text' holds 'new'"):
        scores = fit.score_samples(FRAME.assign(text="new"))
    assert_array_equal(scores, fit.score_samples(FRAME.assign(text=None)))


def test_wholly_missing_columns_get_their_fitted_types(fit):
    assert fit.impute(pd.DataFrame(None, [0], FRAME.columns)).dtypes.equals(FRAME.dtypes)


def test_a_word_among_numbers_is_named(fit):
    with pytest.raises(ValueError, match="'single'.*'oops' in row 119"):
        fit.predict(FRAME.assign(single=["1.5"] * 119 + ["oops"]))


def test_exact_numbers_stay_exact():
    prices = pd.Series([Decimal("0.10"), None, Decimal("0.25")], dtype=pd.ArrowDtype(pa.decimal128(8, 2)))
    filled = Mixture().fit(prices).impute(prices)
    assert filled.dtype == prices.dtype and filled[0] == prices[0] and prices[0] < filled[1] < prices[2]
    large = pd.Series([2**60 + 1, None, 3], dtype="Int64")
    assert Mixture().fit(large).impute(large)[0] == 2**60 + 1


def test_samples_keep_nested_column_names_and_mixed_levels():
    frame = pd.DataFrame({("answer", "first"): pd.Categorical(pd.Series([1, "x", 2.5] * 3, dtype=object))})
    rows = Mixture(Categorical()).fit(frame).sample(30, random_state=0)[0]
    assert isinstance(rows.columns, pd.MultiIndex)
    assert {repr(cell) for cell in rows.iloc[:, 0]} == {"1", "'x'", "2.5"}


def test_columns_that_the_model_does_not_use_pass_through(fit):
    wider = FRAME.assign(day=pd.Timestamp("2020-01-01"), note=pd.Series(7, FRAME.index, dtype=object))
    assert_frame_equal(fit.impute(wider)[["day", "note"]], wider[["day", "note"]])


def test_a_stray_word_does_not_turn_numbers_into_levels():
    with pytest.raises(ValueError, match="'size'.*'oops' in row 50"):
        Mixture().fit(pd.DataFrame({"size": [f"{row / 4}" for row in range(50)] + ["oops"]}))
