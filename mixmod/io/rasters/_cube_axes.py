"""What the axes of a cube's variable mean: which are the map, the time and the wavelength."""

import calendar
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mixmod.io._paths import reading
from mixmod.io.rasters._gdal import dataset as gdal_dataset
from mixmod.io.rasters._sources import Georeference

# What an axis is called, or what its attributes axis, standard_name or units say.
_ROWS = re.compile(
    r"y|ydim|rows?|lines?|r?lat|(grid_)?latitude|northing|projection_y_coordinate|degrees?_?n\w*"
)
_COLUMNS = re.compile(
    r"x|xdim|col(umn)?s?|samples?|r?lon|(grid_)?longitude|easting|projection_x_coordinate|degrees?_?e\w*"
)
_TIME = re.compile(r"t|(valid_)?times?|dates?|\w+ since .*")
_WAVELENGTH = re.compile(r"(radiation_|central_)?wavelengths?|wvl|wl")
_BANDS = re.compile(rf"bands?|channels?|variable|{_WAVELENGTH.pattern}")


@dataclass(frozen=True)
class Axes:
    """The names of a variable's axes by role.

    Attributes:
        bands: time if there is such an axis, else the third axis, else None.
        fourth: a further axis, along which the variable is split into layers.
        fixed: the place that is read on each remaining axis.
        recognised: whether the names or attributes showed which axes are the rows and columns.
    """

    rows: str
    columns: str
    bands: str | None
    fourth: str | None
    fixed: dict[str, int]
    recognised: bool

    def at(self, place: int) -> "Axes":
        return replace(self, fourth=None, fixed={**self.fixed, str(self.fourth): place})


def _is(pattern: re.Pattern[str], dataset: Any, name: Any) -> bool:
    attributes = dataset[name].attrs
    words = (name, *(attributes.get(key, "") for key in ("axis", "standard_name", "units")))
    return any(pattern.fullmatch(str(word).lower()) for word in words)


def axes_of(dataset: Any, variable: Any, bands_first: bool) -> Axes | None:
    """None for a variable that is not numbers on a grid."""
    stored = dataset[variable]
    bounds = {each.attrs.get("bounds") for each in dataset.variables.values()}
    if stored.dtype.kind not in "biuf" or variable in bounds or stored.size == 0:
        return None
    rows, columns, time, bands = (
        next((axis for axis in stored.dims if _is(pattern, dataset, axis)), None)
        for pattern in (_ROWS, _COLUMNS, _TIME, _BANDS)
    )
    recognised = rows is not None and columns is not None and rows != columns
    if not recognised:
        free = [axis for axis in stored.dims if axis not in (time, bands) and stored.sizes[axis] > 1]
        if len(free) < 2:
            return None
        rows, columns = free[-2:] if bands_first or time or bands else free[:2]
    others = [axis for axis in stored.dims if axis not in (rows, columns)]
    long = sorted(
        (axis for axis in others if stored.sizes[axis] > 1 or axis == time), key=lambda at: at != time
    )
    if len(long) > 2:
        return None
    third, fourth = (*long, None, None)[:2]
    fixed = {axis: 0 for axis in others if axis not in long}
    return Axes(str(rows), str(columns), third, fourth, fixed, recognised)


def _coordinate(dataset: Any, name: Any) -> np.ndarray:
    """A coordinate with its scale applied, and its times decoded."""
    import xarray

    with warnings.catch_warnings(action="ignore"):
        alone = xarray.Dataset({"values": dataset.variables[name].to_base_variable()})
        return np.asarray(xarray.decode_cf(alone, decode_timedelta=False)["values"].values)


def dates_of(dataset: Any, axis: str | None) -> np.ndarray | None:
    """The axis as dates, or None if it holds none. A model calendar's 30 February is the month's last day."""
    if axis not in dataset.variables or " since " not in str(dataset[axis].attrs.get("units")):
        return None
    units = re.fullmatch(r"(month|year)s? since (\d{4})-(\d\d?)\b.*", dataset[axis].attrs["units"])
    if units:
        # These have no fixed length, so xarray refuses them.
        months = np.floor(dataset[axis].values * (12 if units[1] == "year" else 1)).astype("timedelta64[M]")
        return (np.datetime64(f"{units[2]}-{int(units[3]):02}") + months).astype("datetime64[s]")
    try:
        times = _coordinate(dataset, axis)
    except (ValueError, OverflowError):
        return None
    if times.dtype.kind == "O":
        days = [min(each.day, calendar.monthrange(each.year, each.month)[1]) for each in times]
        times = np.array(
            [each.strftime(f"%Y-%m-{day:02}T%H:%M:%S") for each, day in zip(times, days, strict=True)]
        )
    return times.astype("datetime64[s]")


def wavelengths_of(dataset: Any, axis: str | None) -> tuple[np.ndarray | None, str | None]:
    for name, values in dataset.variables.items():
        if values.dims == (axis,) and values.dtype.kind in "iuf" and _is(_WAVELENGTH, dataset, name):
            return _coordinate(dataset, name), values.attrs.get("units")
    return None, None


def georeference_of(
    dataset: Any, variable: str, axes: Axes, path: Path
) -> tuple[Georeference, bool, list[str]]:
    """The georeference with north at the top; whether that reverses the stored rows; and notes."""
    from rasterio import Affine

    if not (axes.recognised and axes.rows in dataset.variables and axes.columns in dataset.variables):
        return Georeference(), False, []
    crs = _crs(dataset, variable, axes, path)
    spans = []
    for axis in (axes.columns, axes.rows):
        stored = _coordinate(dataset, axis)
        if stored.dtype.kind not in "iuf" or len(stored) < 2:
            return (
                Georeference(),
                False,
                [f"Its axis {axis!r} gives no pixel size, so it has no georeference."],
            )
        centres = stored.astype(float)
        step = (centres[-1] - centres[0]) / (len(centres) - 1)
        allowed = max(
            0.01 * abs(step), 2 * float(np.spacing(np.abs(stored).max())) * (stored.dtype.kind == "f")
        )
        if not (step and np.abs(centres - centres[0] - step * np.arange(len(centres))).max() <= allowed):
            return (
                Georeference(),
                False,
                [f"Its axis {axis!r} is unevenly spaced, so it has no georeference."],
            )
        in_kilometres = dataset[axis].attrs.get("units") == "km" and crs and crs.linear_units == "metre"
        spans.append(np.array([centres[0], centres[-1], step]) * (1000 if in_kilometres else 1))
    (west, _, across), (first, last, down) = spans
    # Without a CRS, a rising y is as likely to count an image's lines.
    flipped = bool(down > 0 and crs)
    top, down = (last, -down) if flipped else (first, down)
    return Georeference(crs, Affine(across, 0, west - across / 2, 0, down, top - down / 2)), flipped, []


def _crs(dataset: Any, variable: str, axes: Axes, path: Path) -> Any:
    from rasterio.crs import CRS

    attributes = dataset[variable].attrs
    names = (str(attributes.get("grid_mapping")).split(":")[0], "spatial_ref", "crs")
    mapping: dict[str, Any] = next((dataset[name].attrs for name in names if name in dataset.variables), {})
    keys = ("crs_wkt", "spatial_ref", "_CRS", "crs", "proj:wkt2", "proj:code", "proj:epsg", "epsg_code")
    for stated in (
        owner[key] for owner in (mapping, attributes, dataset.attrs) for key in keys if key in owner
    ):
        text = str(stated.get("wkt", "") if isinstance(stated, dict) else stated).strip()
        # Only these forms are taken: GDAL would also accept a path or a URL, and read it.
        with reading(path, "a cube with a CRS"):
            if code := re.fullmatch(r"(?:\+init=)?(?:epsg:)?(\d+)", text, re.IGNORECASE):
                return CRS.from_epsg(int(code[1]))
            if re.match(r"[A-Z_]+\[", text):
                return CRS.from_wkt(text)
            if text.startswith("+proj="):
                return CRS.from_proj4(text)
    if mapping.get("grid_mapping_name", "latitude_longitude") != "latitude_longitude":
        if path.is_dir() or path.suffix.lower() == ".zip":
            return None
        # GDAL knows the CF convention's names for the parameters of each projection.
        with reading(path, "a cube with a CRS"), gdal_dataset(f'NETCDF:"{path}":{variable}') as opened:
            return opened.crs
    in_degrees = _is(re.compile(r"lat|latitude|degrees?_?n\w*"), dataset, axes.rows)
    return CRS.from_epsg(4326) if in_degrees else None
