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
byte order = 0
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
        ("500000.5, 4000000.5", "500 000.5, 4'000'000.5"),
        ("North, WGS-84, units=Meters", "n, wgs 1984, Units = m"),
        ("data ignore value", "Data_Ignore_Value"),
        ("map info", "MapInfo"),
        ("{UTM", '{"UTM"'),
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
        ("500000.5", "500 000,5", "too many numbers"),
        ("500000.5", "500000.5 W", "'500000.5 W' stands where its easting"),
        ("2.5, 2.5", "2.5", "lacks a number: 'North'"),
        ("33, North", "33S", "'33S' stands where its zone"),
        ("33", "-33", "zone from 1 to 60"),
        ("North, ", "", "hemisphere.*WGS-84"),
        ("units=Meters", "rotation=30,5", "too many numbers"),
        ("= 7", "= -9,999", "must be a number"),
        ("= 7", "= {7, 8}", "must be a number"),
    ],
)
def test_a_doubtful_header_is_refused(old, new, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("typed", "epsg"),
    [("33, S, WGS-84", 32733), ("33, southern, WGS84", 32733), ("13, N, NAD 83", 26913)],
)
def test_hemispheres_and_datums_are_read_as_meant_and_written_for_gdal(typed, epsg):
    data = read(CLEAN.replace("33, North, WGS-84", typed))
    assert rasterio.CRS.from_wkt(data.metadata["crs"]).to_epsg() == epsg
    ttt.io.write("b.hdr", data)
    with rasterio.open("b.img") as file:
        assert file.crs.to_epsg() == epsg


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("WGS-84", "ETRS89", "unknown datum 'ETRS89'"),
        ("WGS-84, ", "", "no datum"),
        ("Meters", "US Feet", "unknown units 'US Feet'"),
        ("byte order = 0\n", "", "no byte order"),
    ],
)
def test_a_guess_is_named(old, new, message):
    with pytest.warns(UserWarning, match=message):
        assert_array_equal(read(CLEAN.replace(old, new)).array.data, CUBE)


def test_a_byte_order_counts_however_it_is_spelled_but_metadata_sets_none():
    assert_array_equal(read(CLEAN.replace("byte order = 0", "byte_order = 1")).array, CUBE * 256)
    assert read(CLEAN + "byte_order = mine").metadata["byte_order"] == "mine"
    ttt.io.write("b.hdr", CUBE, {"data_ignore_value": 7})
    assert ttt.io.read("b.hdr").mask is None


def test_bad_map_info_spares_the_array_and_is_not_written_again():
    clean = read(CLEAN)
    Path("a.hdr").write_text(CLEAN.replace("North", "Nord").replace("= 7", "= 99"))
    assert_array_equal(ttt.io.read_array("a.hdr"), CUBE)
    typed = [entry.replace("North", "Nord") for entry in clean.metadata["map info"]]
    ttt.io.write("b.hdr", CUBE, clean.metadata | {"map info": typed})
    assert ttt.io.read("b.hdr").metadata["transform"] == clean.metadata["transform"]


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
