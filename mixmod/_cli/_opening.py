"""Deciding what the inputs are, and refusing flags that would have no effect on them."""

from typing import Any

from mixmod._cli._flags import Fit, Predict, spelled
from mixmod._cli._images import ImageJob
from mixmod._cli._job import Job, remembered, table_options, winner_of
from mixmod._cli._series import SeriesJob
from mixmod._cli._tables import TableJob, fitted_columns
from mixmod.io._inputs import is_table, open_inputs
from mixmod.io._paths import all_existing
from mixmod.models import GaussianProcess
from mixmod.series._files import holds_cube_series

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
_COLUMNS = ("weights", "keep", "counts", "categorical")
_MAPS = ("marks", "field", "mask", "smooth", "smooth_strength")
_PIXELS = ("bands_first", "stack", "normalise", "pca")
_DATES = ("id", "date", "cloud")
_UNUSED = {
    "a table": (*_MAPS, *_PIXELS, *_DATES, "bands", "max_pixels"),
    "an array of rows": (
        *_MAPS,
        *_PIXELS,
        *_DATES,
        *_CELLS,
        *_COLUMNS,
        "bands",
        "max_pixels",
        "labels",
        "numeric",
    ),
    "images": (*_CELLS, *_COLUMNS, *_DATES, "labels", "numeric"),
    "time series in a table": (*_MAPS, *_PIXELS, *_COLUMNS, "variable", "max_pixels"),
    "time series of images": (*_CELLS, *_PIXELS, *_COLUMNS, "variable", "id", "labels", "numeric"),
}


def open_job(flags: Fit | Predict, model: Any = None, *, needs_series: bool = False) -> Job:
    """Open the inputs: to fit a model that ``needs_series`` or not, or to be labelled by ``model``."""
    paths = all_existing(flags.inputs)
    has_cells = any(map(is_table, paths))
    if model is not None:
        is_process = isinstance(getattr(winner_of(model), "component_", None), GaussianProcess)
        needs_series = is_process or "series" in remembered(model)
    is_series = flags.series
    if is_series is None:
        hinted = needs_series or bool(set(_DATES) & set(flags.given()))
        is_series = hinted or (flags.variable is None and any(map(holds_cube_series, paths)))
    if is_series:
        if len(paths) > 1:
            raise ValueError(f"time series must be the only input, but there are {len(paths)}")
        _refuse_unused(flags, "time series in a table" if has_cells else "time series of images")
        return SeriesJob(paths[0], flags, model)

    options = {}
    if has_cells:
        _refuse_unused(flags, "a table")
        if flags.variable is not None:
            raise ValueError(f"--variable chooses an array of a .mat or .npz file, not of {paths[0].name}")
        options = table_options(flags, model)
        if isinstance(flags, Fit) and flags.labels is not None:
            options["categorical"] = [*options.get("categorical", ()), flags.labels]
        options |= {} if model is None else fitted_columns(model)
    inputs = open_inputs(
        paths, variable=flags.variable, bands_first=flags.bands_first, stack=flags.stack, **options
    )
    if inputs.table is None:
        _refuse_unused(flags, "images")
        return ImageJob(inputs, flags)
    if not has_cells:
        _refuse_unused(flags, "an array of rows")
    return TableJob(inputs, flags)


def _refuse_unused(flags: Fit | Predict, kind: str) -> None:
    if unused := [spelled(name) for name in flags.given() if name in _UNUSED[kind]]:
        hint = "; --stack makes a 2-D array an image" * (kind == "an array of rows")
        raise ValueError(f"{', '.join(unused)} cannot be used with {kind} ({flags.inputs[0].name}){hint}")
