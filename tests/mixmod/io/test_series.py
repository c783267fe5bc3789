import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from processes import TIMES, series

from mixmod import Mixture, load
from mixmod._core.errors import MixmodWarning
from mixmod.inference import EM
from mixmod.io import Series, read_series
from mixmod.models import Gaussian, process_curves
from mixmod.series._opening import holds_series
from support import shared

DATES = np.datetime64("2020-11-01") + TIMES.astype("timedelta64[D]")
RED, NIR = (series(60, seed=seed)[0].T.reshape(12, 6, 10) for seed in (0, 1))
CLOUD = np.random.default_rng(0).random(RED.shape) < 0.1
CLOUD[4] = True
TRANSFORM = rasterio.Affine(10, 0, 500, 0, -10, 900)


def scene():
    return Series.from_cube({"red": RED, "nir": NIR}, DATES, cloud=CLOUD)


def fit(component, source):
    return Mixture(component, 2, inference=EM(0, 2), n_init=1, random_state=0).fit(source.rows(component))


def scattered(n, seed=0):
    """A shuffled long table in which no two series share a time."""
    values, own, _ = series(n, jitter=3, missing=0.3, seed=seed)
    frame = pd.DataFrame({"id": np.repeat(np.arange(n), 12), "day": own.ravel(), "ndvi": values.ravel()})
    return frame.dropna().sample(frac=1, random_state=0)


def write(path, layers, transform=TRANSFORM):
    count, height, width = layers.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, "EPSG:32633", transform, "float64", -9
    ) as file:
        file.write(layers.astype(float))


def test_a_cube_becomes_rows_and_maps_back():
    source = scene()
    rows = source.rows(source.process())
    assert list(rows.columns[[0, 1, 4, 6]]) == [
        "red 2020-11-01",
        "nir 2020-11-01",
        "red 2020-11-15",
        "red 2020-11-15 #2",
    ]
    assert_array_equal(source.unstack(rows["nir 2020-11-07"]), np.where(CLOUD[1], np.nan, NIR[1]))
    cube = np.stack([RED, NIR], 1)
    assert_array_equal(source.to_cube(), np.where(CLOUD[:, None], np.nan, cube))
    assert_array_equal(Series.from_cube(cube, DATES, cloud=CLOUD).values, source.values)
    assert not np.isnan(RED).any()


def test_a_wholly_cloudy_date_is_filled_by_the_process_and_left_out_for_others():
    source = scene()
    filled = source.impute(fit(source.process(), source)).to_cube()
    assert_array_equal(filled[:, 0][~CLOUD], RED[~CLOUD])
    assert np.sqrt(np.mean((filled[4, 0] - RED[4]) ** 2)) < 0.6 < RED[4].std()
    with pytest.warns(MixmodWarning, match=r"left out 2 column.* '2020-12-02'"):
        mixture = fit(Gaussian(source.blocks("dates")), source)
    assert mixture.parameters_["covariances_10"].shape == (2, 2, 2)
    with pytest.warns(MixmodWarning, match=r"1 date\(s\) stay missing"):
        missing = np.isnan(source.impute(mixture).to_cube())
    assert missing[4].all() and missing.sum() == missing[4].size


def test_other_families_match_new_series_by_date_and_band():
    source = Series.from_cube({"red": RED, "nir": NIR}, DATES)
    mixture = fit(Gaussian(source.blocks("bands")), source)
    new = Series.from_cube({"nir": NIR, "red": RED}, np.r_[DATES[:-1], DATES[-1] + 1])
    with (
        pytest.warns(MixmodWarning, match="lack 'red 2021-02-09'"),
        pytest.warns(MixmodWarning, match="left out 'nir"),
    ):
        _, rows = new.match(mixture)
    assert_array_equal(rows, np.where(np.arange(24) < 22, source.rows(), np.nan))
    with pytest.raises(ValueError, match="none of the model's columns"):
        Series.from_cube({"red": RED}, DATES + 365).match(mixture)


def test_a_saved_process_predicts_on_other_dates_and_band_orders(tmp_path):
    source = scene()
    fit(source.process(), source).save(tmp_path / "model.mixmod")
    mixture, kept = load(tmp_path / "model.mixmod"), [9, 1, 6]
    moved, rows = Series.from_cube({"nir": NIR[kept], "red": RED[kept]}, DATES[kept]).match(mixture)
    blanked = Series.from_cube({"red": RED, "nir": NIR}, DATES)
    blanked.values[:, np.setdiff1d(range(12), kept)] = np.nan
    assert_allclose(moved.score_samples(rows), mixture.score_samples(blanked.rows(mixture.component)), 1e-6)
    assert mixture.n_features_in_ == 24
    with pytest.raises(ValueError, match=r"needs the band\(s\) 'nir'"):
        Series.from_cube({"red": RED}, DATES).match(mixture)


def test_a_long_table_of_scattered_dates_keeps_each_series_own(tmp_path):
    table = scattered(40)
    table.to_csv(tmp_path / "long.csv", index=False)
    source = read_series(tmp_path / "long.csv")
    assert source.values.shape[1] == table.groupby("id").size().max()
    assert_allclose(source.to_table().sort_index().reset_index(), table.sort_values(["id", "day"]))
    mixture = fit(source.process(), source)
    assert len(set(zip(mixture.labels_, source.ids % 2, strict=True))) == 2
    one = table[table["id"] == source.ids[0]]
    moved, rows = Series.from_table(one).match(mixture)
    expected = process_curves(mixture, source.rows(mixture.component).iloc[:1], times=[50])
    assert_allclose(process_curves(moved, rows, times=[50]).mean, expected.mean)
    assert len(source.impute(mixture).to_table()) == len(table)
    with pytest.raises(ValueError, match="share too few dates"):
        source.rows(Gaussian())


def test_a_long_table_with_clouds_repeats_and_words():
    table = pd.DataFrame(
        {
            "field": ["b", "a", "b", "b"],
            "Date": ["2020-01-09", "2020-01-09", "2020-01-02", "2020-01-09"],
            "red": [1, 2, 3, 4],
            "cloud": [False, True, False, False],
            "crop": "rye",
        }
    )
    with pytest.warns(MixmodWarning, match="'crop'"), pytest.warns(MixmodWarning, match="1 row.* repeat"):
        source = Series.from_table(table, id="field")
    assert list(source.ids) == ["b", "a"]
    assert_array_equal(source.values[..., 0], [[3, 1, 4], [np.nan] * 3])


def test_an_archive(tmp_path):
    np.savez(tmp_path / "s.npz", red=RED, nir=NIR, cloud=CLOUD, dates=DATES, truth=RED[0])
    with pytest.warns(MixmodWarning, match="left out 'truth'"):
        source = read_series(tmp_path / "s.npz")
    assert_array_equal(source.values, scene().values)
    assert source.raster.shape[:2] == (6, 10) and holds_series(tmp_path / "s.npz")
    np.savez(tmp_path / "image.npz", cube=RED)
    assert not holds_series(tmp_path / "image.npz")
    with pytest.raises(ValueError, match="needs an array called 'dates'"):
        read_series(tmp_path / "image.npz")


def test_a_folder_whose_days_of_the_year_cross_new_year(tmp_path):
    (tmp_path / "dates.txt").write_text("date\n20201218\n20210101\n", encoding="utf-8")
    write(tmp_path / "red.tif", np.array([[[1, 2]], [[3, -9]]]))
    write(tmp_path / "doy.tif", np.array([[[366, 2]], [[365, -9]]]))
    source = read_series(tmp_path)
    assert_array_equal(source.values[..., 0], [[1, 3], [2, np.nan]])
    assert_array_equal(
        source.own_times, np.array([["2020-12-31", "2020-12-30"], ["2021-01-02", "NaT"]], "M8[us]")
    )
    assert (source.raster.transform, source.raster.name, len(source.files)) == (TRANSFORM, tmp_path.name, 3)
    write(tmp_path / "nir.tif", np.ones((3, 1, 2)))
    with pytest.raises(ValueError, match="nir.tif has 3 layers, but dates.txt lists 2 dates"):
        read_series(tmp_path)
    write(tmp_path / "nir.tif", np.ones((2, 1, 2)), rasterio.Affine(10, 0, 0, 0, -10, 0))
    with pytest.raises(ValueError, match="different grids"):
        read_series(tmp_path)


def test_real_series():
    slovenia = read_series(shared("series/slovenia_ndvi.npz"), bands=["ndvi"])
    assert slovenia.grid == (101, 100) and np.isnan(slovenia.values).all((0, 2)).sum() == 20
    modis = read_series(shared("series/mato_grosso"))
    assert modis.bands == ("blue", "mir", "nir", "red") and modis.values.shape == (999, 137, 4)
    late = (modis.own_times - modis.times) / np.timedelta64(1, "D")
    assert late.min() >= 0 and late.max() <= 16


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Series.from_cube(RED.T, DATES), "put dates first"),
        (lambda: Series.from_cube(RED, DATES, cloud=CLOUD[0]), r"cloud has shape \(6, 10\)"),
        (lambda: Series.from_cube(RED, DATES, cloud=CLOUD * 0.4), "the cloud mask holds 0.4"),
        (lambda: Series.from_cube(RED, DATES, bands=["a", "b"]), "1 different names"),
        (lambda: Series.from_cube(RED, DATES, own_times=RED), "own_times must be dates"),
        (lambda: Series.from_table(scattered(4).drop(columns="id")), "no column is called 'id'"),
        (lambda: Series.from_table(scattered(4).assign(time=0)), "could each be the date"),
        (lambda: Series.from_table(scattered(4).assign(id=None)), "'id' is empty in row 0"),
        (lambda: Series.from_table(scattered(4), bands=["red"]), "no column 'red'"),
        (lambda: scene().unstack([0, 1]), "each of 60 series"),
        (lambda: scene().blocks("pixels"), "'bands' or 'dates'"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
