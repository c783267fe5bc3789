"""Reading time series whole, from a long table or from images."""

from collections.abc import Sequence
from typing import Any

from mixmod._core.errors import listing
from mixmod.io._inputs import is_table
from mixmod.io._paths import PathLike, existing
from mixmod.io.tables._table import read_table
from mixmod.series._archives import ARCHIVES, read_archive
from mixmod.series._opening import archive_raster, open_series
from mixmod.series._series import Series


def read_series(
    path: PathLike,
    *,
    id: str | Sequence[str] | None = None,
    date: str | None = None,
    bands: Sequence[str] | None = None,
    cloud: str | None = None,
    **table_options: Any,
) -> Series:
    """Read time series into memory. `open_series` leaves images in their files.

    Args:
        path: a long table, as for `Series.from_table`, or a file or folder that `open_series` takes.
        id: a table's column, or columns, of ids.
        date: the column, array or file of dates, if it is not called date, time or timeline.
        bands: the columns, arrays or images to read, in this order. By default, all.
        cloud: the column, array or image of clouds, if it has another name.
        table_options: for `read_table`.
    """
    file = existing(path)
    if file.is_file() and is_table(file):
        series = Series.from_table(
            read_table(file, **table_options), id=id, date=date, bands=bands, cloud=cloud
        )
        series.files = (file,)
        return series
    if given := [name for name, value in {"id": id, **table_options}.items() if value not in (None, (), [])]:
        raise ValueError(f"{listing(given)} can be used with a long table, not with {file.name}")
    if file.is_dir() or file.suffix.lower() not in ARCHIVES:
        return Series.from_raster(open_series(file, date=date, bands=bands, cloud=cloud))
    arrays = read_archive(file, date, bands, cloud)
    series = Series.from_cube(**arrays)
    series.raster, series.files = archive_raster(file, arrays) if len(series.grid) == 2 else None, (file,)
    return series
