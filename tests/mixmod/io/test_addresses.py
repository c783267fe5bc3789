"""Local VRT files are read. Whatever refers to an address is refused, and a loopback server sees no call."""

import json
import socketserver
import threading

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from raster_files import CUBE, TRANSFORM, write_tiff

from mixmod.io import Raster, open_raster, read_marks, read_table


@pytest.fixture
def address():
    calls = []
    with socketserver.TCPServer(("127.0.0.1", 0), lambda *call: calls.append(call)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_address[1]}/a.tif"
        server.shutdown()
    assert calls == []


def write_vrt(path, *sources, tag="SourceFilename"):
    bands = "".join(
        f'<VRTRasterBand dataType="{("Int16", "Float32")[at % 2]}" band="{at + 1}"><SimpleSource>'
        f'<{tag} relativeToVRT="1">{source}</{tag}><SourceBand>{at + 1}</SourceBand>'
        "</SimpleSource></VRTRasterBand>"
        for at, source in enumerate(sources)
    )
    path.write_text(
        '<VRTDataset rasterXSize="4" rasterYSize="5"><SRS>EPSG:32633</SRS>'
        "<GeoTransform>500000,30,0,4000000,0,-30</GeoTransform>"
        f'<Metadata><MDI key="credit">doi://10.0/x</MDI></Metadata>{bands}</VRTDataset>',
        encoding="utf-8",
    )
    return path


def test_a_local_vrt(tmp_path):
    tiff = write_tiff(tmp_path / "data" / "a.tif")
    write_vrt(tmp_path / "data" / "inner.vrt", "a.tif")
    raster = open_raster(write_vrt(tmp_path / "outer.vrt", "data/inner.vrt", tiff))
    assert_array_equal(raster.read(), CUBE[..., :2])
    assert (raster.crs.to_epsg(), raster.transform) == (32633, TRANSFORM) and tiff in raster.files
    with pytest.raises(FileNotFoundError, match="refers to gone.tif"):
        open_raster(write_vrt(tmp_path / "b.vrt", "gone.tif"))
    with pytest.raises(ValueError, match="loop.vrt cannot be read"):
        open_raster(write_vrt(tmp_path / "loop.vrt", "loop.vrt")).read()


@pytest.mark.parametrize(
    "form", ["{}", "/vsicurl/{}", "/vsizip//vsicurl/{}/b.tif", 'NETCDF:"{}":x', "vrt://{}"]
)
def test_an_address_in_a_vrt_however_nested(tmp_path, address, form):
    inner = write_vrt(tmp_path / "disguised.tif", form.format(address), tag="sourcefilename")
    for path in (
        write_vrt(tmp_path / "a.vrt", form.format(address)),
        write_vrt(tmp_path / "b.vrt", inner.name),
        inner,
    ):
        with pytest.raises(ValueError, match="network or archive address"):
            open_raster(path).read()


def test_an_address_beside_an_image_or_in_a_service_file(tmp_path, address):
    tiffs = [write_tiff(tmp_path / f"{name}.tif") for name in "abc"]
    write_vrt(tmp_path / "a.tif.ovr", address)
    write_vrt(tmp_path / "b.tif.msk", address)
    overview = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{address}</MDI></Metadata>'
    (tmp_path / "c.tif.aux.xml").write_text(f"<PAMDataset>{overview}</PAMDataset>", encoding="utf-8")
    (tmp_path / "d.tif").write_text(
        f"<GDAL_WMTS><GetCapabilitiesUrl>{address}</GetCapabilitiesUrl></GDAL_WMTS>", encoding="utf-8"
    )
    for path in (*tiffs, write_vrt(tmp_path / "e.vrt", "d.tif"), write_vrt(tmp_path / "f.vrt", "a.tif")):
        with pytest.raises(ValueError, match="network or archive address"):
            open_raster(path).read()


def test_an_address_in_other_files_or_as_the_path(tmp_path, address):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["cube"], file["more"] = CUBE, h5py.ExternalLink(address, "x")
    with pytest.raises(ValueError, match="never followed"):
        open_raster(tmp_path / "a.h5")
    link = {"type": "link", "properties": {"href": address}}
    (tmp_path / "a.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "crs": link, "features": []}), encoding="utf-8"
    )
    layer = f'<OGRVRTLayer name="a"><SrcDataSource>{address}</SrcDataSource></OGRVRTLayer>'
    (tmp_path / "a.gpkg").write_text(f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>", encoding="utf-8")
    for name, message in {"a.geojson": "never fetched", "a.gpkg": "is not a GeoPackage"}.items():
        with pytest.raises(ValueError, match=message):
            read_marks(tmp_path / name, Raster(np.zeros((2, 2))))
    for opener in (open_raster, read_table):
        with pytest.raises(FileNotFoundError, match="nothing is fetched"):
            opener(address)
