"""From whatever the user passes as ``X`` to a `Table`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from mixmod._core.data.cube import Cube, is_cube
from mixmod._core.data.table import Table, check_shape, is_dask
from mixmod._core.errors import listing


def as_table(X: Any) -> Table:
    """Check the shape and the types of ``X``, without copying it where that can be avoided."""
    if isinstance(X, Table):
        return X
    if is_cube(X):
        X = Cube(X).rows()
    if is_dask(X):
        from mixmod._core.data.dask_table import DaskTable

        return DaskTable(X.to_frame() if hasattr(X, "to_frame") else X)
    if sparse.issparse(X):
        raise TypeError("sparse input is not supported; pass X.toarray()")
    library = type(X).__module__.partition(".")[0] if hasattr(X, "to_pandas") else None
    if isinstance(X, torch.Tensor):
        X = X.detach().cpu()
        X = (X.float() if X.dtype == torch.bfloat16 else X).numpy()
    elif isinstance(X, Mapping) or getattr(getattr(X, "dtype", None), "names", None):
        X = pd.DataFrame(X)
    elif hasattr(X, "to_pandas"):  # Arrow and Polars
        X = pd.DataFrame(X.to_pandas())
    elif isinstance(X, pd.Series):
        X = X.to_frame()
    elif isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(np.float64), np.nan)
    elif isinstance(X, np.matrix) or not (hasattr(X, "shape") and hasattr(X, "__getitem__")):
        X = _as_array(X)
    check_shape(X.shape)
    if isinstance(X, np.ndarray) and X.dtype.kind not in "biuf":
        X = pd.DataFrame(X)
    if isinstance(X, pd.DataFrame) and X.columns.has_duplicates:
        repeated = X.columns[X.columns.duplicated()].unique()
        raise ValueError(f"the column name(s) {listing(repeated)} appear more than once; rename them")
    table = Table(X)
    table.library = library
    return table


def _as_array(X: Any) -> np.ndarray:
    array = np.asarray(X)
    # A list of mixed rows would otherwise have its numbers turned into text.
    return np.asarray(X, dtype=object) if array.dtype.kind == "U" else array
