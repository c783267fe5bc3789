"""Small satellite products for tests, laid out as the providers do and written without mixmod."""

import numpy as np
import rasterio
from raster_files import write_tiff

LANDSAT = "LC08_L2SP_008059_20191201_20200825_02_T1"
SAFE = "S2B_MSIL2A_20240830T100559_N0511_R022_T32TPS_20240830T134009.SAFE"
# Clear land, water and snow; then fill, dilated cloud, cirrus, cloud and shadow.
QA_CODES = (21824, 21952, 30048, 1, 21762, 54596, 22280, 23888)


def grid(metres):
    return rasterio.Affine(metres, 0, 600_000, 0, -metres, 5_200_000)


def write_landsat(folder, scene=LANDSAT, seed=0):
    """Return the seven stored bands, and whether each pixel is fill and whether it is clear."""
    rng = np.random.default_rng(seed)
    stored, kind = rng.integers(7300, 30_000, (12, 10, 7)).astype("u2"), rng.integers(0, 8, (12, 10))
    stored[kind == 3] = 0
    layers = {f"SR_B{at + 1}": stored[..., at] for at in range(7)}
    layers |= {"QA_PIXEL": np.take(QA_CODES, kind).astype("u2"), "ST_B10": stored[..., 0], "QA_RADSAT": kind}
    for name, values in layers.items():
        write_tiff(folder / f"{scene}_{name}.TIF", values.astype("u2"), transform=grid(30))

    def group(name, gain, offset):
        lines = [
            f"REFLECTANCE_MULT_BAND_{n} = {gain * n}\nREFLECTANCE_ADD_BAND_{n} = {offset}"
            for n in range(1, 8)
        ]
        return "\n".join([f"GROUP = {name}", *lines, f"END_GROUP = {name}\n"])

    (folder / f"{scene}_MTL.txt").write_text(
        'GROUP = IMAGE_ATTRIBUTES\nSPACECRAFT_ID = "LANDSAT_8"\nSUN_ELEVATION = 30.0\n'
        + group("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS", 1e-5, -0.2)
        + group("LEVEL1_RADIOMETRIC_RESCALING", 2e-6, -0.1),
        encoding="utf-8",
    )
    return stored, kind == 3, kind < 3


def write_safe(folder, offsets=True):
    """Return the stored layers by name and pixel size. B8A's offset is -900, and the others' -1000."""
    rng = np.random.default_rng(0)
    layers = {}
    for metres, names in {10: "B02 B08 TCI", 20: "B02 B8A B11 SCL AOT", 60: "B01 B02 B09 SCL"}.items():
        place = folder / "GRANULE" / "L2A_T32TPS_A038765_20240830T100558" / "IMG_DATA" / f"R{metres}m"
        place.mkdir(parents=True)
        for name in names.split():
            shape = (240 // metres, 180 // metres)
            values = rng.integers(1000, 9000, shape).astype("u2")
            if name == "SCL":
                values = np.where(rng.random(shape) < 0.5, 4, rng.integers(0, 12, shape)).astype("u1")
            layers[name, metres] = values
            write_tiff(place / f"T32TPS_20240830T100559_{name}_{metres}m.tif", values, transform=grid(metres))
    listed = "".join(
        f'<BOA_ADD_OFFSET band_id="{at}">{-900 if at == 8 else -1000}</BOA_ADD_OFFSET>' for at in range(13)
    )
    (folder / "MTD_MSIL2A.xml").write_text(
        '<n1:Level-2A_User_Product xmlns:n1="urn:psd"><n1:General_Info>'
        f'<BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE>{listed * offsets}'
        '<Spectral_Information bandId="11"><Wavelength><CENTRAL>1610.4</CENTRAL></Wavelength>'
        "</Spectral_Information></n1:General_Info></n1:Level-2A_User_Product>",
        encoding="utf-8",
    )
    return layers
