"""ENVI headers as people edit them, spectral libraries, and GDAL's files beside a cube."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tensorly_ttt as ttt

rasterio = pytest.importorskip("rasterio")
envi = pytest.importorskip("spectral.io.envi")

CUBE = np.arange(60, dtype="<i2").reshape(4, 5, 3)
CLEAN = """ENVI
samples = 5
lines = 4
bands = 3
data type = 2
interleave = bip
map info = {UTM, 1, 1, 500000.5, 4000000.5, 2.5, 2.5, 33, North, WGS-84, units=Meters}
data ignore value = 7
wavelength = {450.5, 550.25, 650.75}
"""


def read(text):
    Path("a.hdr").write_text(text)
    CUBE.tofile("a.img")
    return ttt.io.read("a.hdr")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("}", "} ; checked {twice}"),
        ("\n", " ; a note\n"),
        ("= {", "=\n  {"),
        (".", ","),
        (", ", ","),
        ("= 7", "= {7, 7, 7}"),
        ("= 7", "= 7,0"),
        ("450.5, 550.25, 650.75", "450,5; 550,25; 650,75"),
        ("1, 1,", "1,1,"),
    ],
)
def test_an_edited_header_reads_as_the_clean_one(old, new):
    clean, edited = read(CLEAN), read(CLEAN.replace(old, new))
    assert edited.metadata == clean.metadata
    assert edited.metadata["transform"] == [2.5, 0, 500000.5, 0, -2.5, 4000000.5]
    assert_array_equal(edited.mask, CUBE != 7)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Meters}", "Meters", "map info.*not closed"),
        ("500000.5, 4000000.5", "500000,5,4000000,5", "commas"),
        ("= 7", "= -9,999", "must be a number"),
        ("= 7", "= {7, 8}", "must be a number"),
    ],
)
def test_a_doubtful_header_is_refused(old, new, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN.replace(old, new))


def test_a_line_that_is_no_field_is_named():
    with pytest.warns(UserWarning, match="data ignore value: 7"):
        read(CLEAN.replace(" = 7", ": 7"))


def test_each_band_has_its_own_fill_value():
    with pytest.warns(UserWarning, match="0, 4, 3"):
        data = read(CLEAN.replace("= 7", "= {0, 4, 3}"))
    assert_array_equal(data.mask, np.not_equal(CUBE, [0, 4, 3]))


def test_a_sidecar_adds_to_the_header():
    band = '<PAMRasterBand band="{}"><NoDataValue>7</NoDataValue></PAMRasterBand>'
    Path("a.img.aux.xml").write_text(f"<PAMDataset>{''.join(map(band.format, '123'))}</PAMDataset>")
    ttt.io.write("b.hdr", read(CLEAN.replace("data ignore value = 7\n", "")))
    with rasterio.open("b.img") as file:
        assert file.nodata == 7
    with pytest.warns(UserWarning, match="aux.xml gives the fill value 7"):
        assert read(CLEAN.replace("= 7", "= 8")).metadata["nodata"] == 8


def test_a_sidecar_places_a_cube():
    grid = "<GeoTransform>1, 2, 0, 3, 0, -2</GeoTransform>"
    Path("a.img.aux.xml").write_text(f"<PAMDataset>{grid}</PAMDataset>")
    assert read(CLEAN.partition("map info")[0]).metadata["transform"] == [2, 0, 1, 0, -2, 3]


def test_a_spectral_library_keeps_its_wavelengths():
    header = {"wavelength": [4.5, 5, 6], "spectra names": list("abcde"), "band names": ["rocks"]}
    envi.SpectralLibrary(CUBE[0].astype("f4"), header).save("a")
    ttt.io.write("b.sli", ttt.io.read("a.sli"))
    back = envi.open("b.hdr")
    assert (back.bands.centers, back.names) == ([4.5, 5, 6], list("abcde"))
    assert_array_equal(back.spectra, CUBE[0])
    assert ttt.io.read_array("a.sli").shape == (5, 3, 1)
