"""An xarray cube as rows of pixels, and results for those rows as cubes again."""

from typing import Any

_BAND_NAMES = ("band", "bands", "wavelength", "wavelengths", "channel", "variable", "feature", "time", "date")


def is_cube(X: Any) -> bool:
    return type(X).__module__.partition(".")[0] == "xarray"


class Cube:
    """A DataArray, or a Dataset whose variables are the bands.

    The columns lie along the first dimension named in ``_BAND_NAMES``, or else along the last.
    """

    def __init__(self, X: Any) -> None:
        self.is_dataset = hasattr(X, "data_vars")
        self.array = X.to_dataarray("variable") if self.is_dataset else X
        if self.array.ndim < 2:
            raise ValueError(
                f"the cube needs a dimension of bands and one of pixels, but has only {self.array.dims}"
            )
        names = ("variable",) if self.is_dataset else _BAND_NAMES
        self.band = next((name for name in names if name in self.array.dims), self.array.dims[-1])
        self.ordered = self.array.transpose(..., self.band)

    def rows(self) -> Any:
        cells = self.ordered.data
        if self.ordered.chunks is not None:  # Chunks of whole lines flatten without a shuffle.
            lines = "auto" if any(len(sizes) > 1 for sizes in cells.chunks[1:-1]) else cells.chunks[0]
            cells = cells.rechunk((lines, *[-1] * (cells.ndim - 1)))
        return cells.reshape(-1, cells.shape[-1])

    def per_pixel(self, values: Any) -> Any:
        """(n,) or (n, K) results on the cube's own grid."""
        grid = self.ordered.isel({self.band: 0}, drop=True)
        dims = (*grid.dims, *["cluster"] * (values.ndim - 1))
        return type(grid)(values.reshape(*grid.shape, *values.shape[1:]), coords=grid.coords, dims=dims)

    def with_cells(self, values: Any) -> Any:
        """The cube with (n, d) values in place of its own."""
        cube = self.ordered.copy(data=values.reshape(self.ordered.shape)).transpose(*self.array.dims)
        return cube.to_dataset(self.band) if self.is_dataset else cube


def shaped_like(X: Any, per_row: Any) -> Any:
    """Results for the rows of ``X``, on its grid if it is a cube."""
    return Cube(X).per_pixel(per_row) if is_cube(X) else per_row
