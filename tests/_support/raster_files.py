"""Small raster files for tests, written without mixmod."""

import itertools
import struct

import numpy as np
import rasterio

CUBE = np.arange(60, dtype=np.int16).reshape(5, 4, 3)
TRANSFORM = rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)


def write_envi(binary, cube=CUBE, *, interleave="bil", code=2, kind="<h", offset=0, extra=""):
    """Pack one value at a time in the order that the interleave's name spells out; return the header."""
    rows, columns, bands = (range(length) for length in cube.shape)
    order = {
        "bsq": ((r, c, b) for b in bands for r in rows for c in columns),
        "bil": ((r, c, b) for r in rows for b in bands for c in columns),
        "bip": itertools.product(rows, columns, bands),
    }[interleave]
    binary.write_bytes(b"x" * offset + b"".join(struct.pack(kind, cube[at].item()) for at in order))
    header = binary.with_suffix(".hdr")
    header.write_text(
        f"ENVI\nsamples = {len(columns)}\nlines = {len(rows)}\nbands = {len(bands)}\ndata type = {code}\n"
        f"header offset = {offset}\ninterleave = {interleave}\nbyte order = {int(kind[0] == '>')}\n{extra}",
        encoding="utf-8",
    )
    return header


def write_tiff(path, cube=CUBE, **profile):
    bands = np.moveaxis(np.atleast_3d(cube), 2, 0)
    sizes = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    profile = {"crs": "EPSG:32633", "transform": TRANSFORM, **sizes, **profile}
    path.parent.mkdir(exist_ok=True)
    with rasterio.open(path, "w", driver="GTiff", dtype=bands.dtype, **profile) as file:
        file.write(bands)
    return path
