"""Deciding what the inputs are, and refusing flags that would have no effect on them."""

from pathlib import Path
from typing import Any

from mixmod._cli._columns import COVARIATES
from mixmod._cli._flags import Fit, Predict, spelled
from mixmod._cli._images import ImageJob
from mixmod._cli._job import Job, remembered, settings
from mixmod._cli._overlays import Overlays
from mixmod._cli._series import ImageSeriesJob, TableSeriesJob
from mixmod._cli._tables import TableJob, reading_options
from mixmod.io._inputs import is_table, open_inputs
from mixmod.io._paths import all_existing
from mixmod.io.rasters._arrays import ARRAY_SUFFIXES
from mixmod.series._opening import holds_series

_CELLS = (
    "sheet",
    "encoding",
    "delimiter",
    "decimal",
    "header",
    "header_line",
    "day_first",
    "missing",
    "ignore",
)
_COLUMNS = (
    "weights",
    "n_observations",
    "keep",
    "counts",
    "categorical",
    "group",
    "response",
    "family",
    *COVARIATES,
)
_LEVELS = ("labels", "numeric")
_PRODUCTS = ("nodata", "resolution", "keep_clouds")
_MAPS = (
    "marks",
    "field",
    "truth",
    "truth_field",
    "mask",
    "smooth",
    "smooth_strength",
    "smoother",
    "max_pixels",
    *_PRODUCTS,
)
_PIXELS = ("bands_first", "stack", "normalise", "pca")
_DATES = ("id", "date", "cloud")
_UNUSED = {
    "a table": (*_MAPS, *_PIXELS, *_DATES, "fill", "bands"),
    "an array of rows": (*_MAPS, *_PIXELS, *_DATES, "fill", "bands", *_CELLS, *_COLUMNS, *_LEVELS),
    "images": (*_CELLS, *_COLUMNS, *_LEVELS, *_DATES, "fill", "noise"),
    "time series in a table": (*_MAPS, *_PIXELS, *_COLUMNS, "variable", "noise"),
    "time series of images": (*_CELLS, *_COLUMNS, *_LEVELS, *_PIXELS, "id", "noise"),
}


def open_job(flags: Fit | Predict, model: Any = None, *, needs_series: bool = False) -> Job:
    """Open the inputs: to fit a model that ``needs_series`` or not, or to be labelled by ``model``."""
    paths, earlier = all_existing(flags.inputs), remembered(model)
    has_cells = any(map(is_table, paths))
    products = settings(flags, _PRODUCTS, earlier.get("images", {}))
    job: Job
    if _is_series(flags, paths, needs_series):
        _refuse_unused(flags, "time series in a table" if has_cells else "time series of images")
        names = settings(flags, _DATES, earlier.get("series", {}))
        if not has_cells:
            names.pop("id", None)
            job = ImageSeriesJob(paths, flags, names | products | {"variable": flags.variable})
        elif len(paths) > 1:
            raise ValueError(f"a table of time series must be the only input, but there are {len(paths)}")
        else:
            job = TableSeriesJob(paths[0], flags, names, model)
        job.notes["series"] = names
    else:
        job = _open_without_dates(flags, paths, model, products, has_cells)
    if products:
        job.notes["images"] = products
    return job


def _is_series(flags: Fit | Predict, paths: list[Path], needs_series: bool) -> bool:
    if flags.series is not None:
        return flags.series
    hinted = needs_series or flags.fill or bool(set(_DATES) & set(flags.given()))
    # One array of an archive has no dates, whereas one variable of a cube keeps its time axis.
    is_one_array = flags.variable is not None and paths[0].suffix.lower() in ARRAY_SUFFIXES
    return hinted or (not is_one_array and holds_series(paths))


def _open_without_dates(
    flags: Fit | Predict, paths: list[Path], model: Any, products: dict[str, Any], has_cells: bool
) -> Job:
    if has_cells:
        _refuse_unused(flags, "a table")
        if flags.variable is not None:
            raise ValueError(f"--variable chooses one of a file's arrays, and {paths[0].name} has none")
    options = reading_options(flags, model) if has_cells else products
    inputs = open_inputs(
        paths, variable=flags.variable, bands_first=flags.bands_first, stack=flags.stack, **options
    )
    if inputs.table is None:
        _refuse_unused(flags, "images")
        return ImageJob(inputs.rasters, inputs.description, Overlays.read(flags, inputs.rasters), flags)
    if not has_cells:
        _refuse_unused(flags, "an array of rows")
    return TableJob(inputs, flags)


def _refuse_unused(flags: Fit | Predict, kind: str) -> None:
    if unused := [spelled(name) for name in flags.given() if name in _UNUSED[kind]]:
        hint = "; --stack makes a 2-D array an image" * (kind == "an array of rows")
        raise ValueError(f"{', '.join(unused)} cannot be used with {kind} ({flags.inputs[0].name}){hint}")
