"""TIFF, GeoTIFF and ENVI, made and checked by the libraries of the field."""

import warnings

import numpy as np
import pytest

import tensorly_ttt as ttt
from tensorly_ttt.__main__ import main

rasterio = pytest.importorskip("rasterio")
tifffile = pytest.importorskip("tifffile")
envi = pytest.importorskip("spectral.io.envi")

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

Affine, equal = rasterio.Affine, np.testing.assert_array_equal
CUBE = np.arange(1, 6 * 8 * 3 + 1, dtype="uint8").reshape(6, 8, 3)
GAPS = CUBE[..., 0] % 5 == 0
UTM = {"crs": "EPSG:32633", "transform": Affine(30, 0, 5e5, 0, -30, 4e6)}
PLACES = {
    "utm": UTM,
    "south": UTM | {"crs": "EPSG:32733"},
    "albers": UTM | {"crs": "EPSG:5070"},
    "laea": UTM | {"crs": "EPSG:3035"},
    "degrees": {"crs": "EPSG:4326", "transform": Affine(1 / 3600, 0, 11.1, 0, -1 / 3600, 47.3)},
    "rotated": UTM | {"transform": UTM["transform"] * Affine.rotation(25)},
    "upwards": UTM | {"transform": Affine(30, 0, 5e5, 0, 30, 4e6)},
    "no crs": {"transform": UTM["transform"]},
}
TEXTS = ["a}\nbands = 9\n{", "x, y", "a = b", "é µm 光", "; c", "a\\n", "{a}", "<&amp;>", ""]


def geotiff(path, cube=CUBE, **options):
    height, width, count = cube.shape
    raster = rasterio.open(path, "w", "GTiff", width, height, count, dtype=cube.dtype, **options)
    raster.write(np.moveaxis(cube, -1, 0))
    return raster


def copied(source, name):
    ttt.io.write(source.with_name(name), ttt.io.read(source))
    return source.with_name(name)


@pytest.mark.parametrize("place", PLACES)
def test_georeferencing_passes_through_envi(tmp_path, place):
    with geotiff(tmp_path / "a.tif", nodata=7, **PLACES[place]) as raster:
        raster.descriptions = ("red", "green", "near infrared")
        crs, transform = raster.crs, raster.transform
    as_envi = copied(tmp_path / "a.tif", "b.img")
    for path in (as_envi, copied(as_envi, "c.tif")):
        with rasterio.open(path) as raster:
            assert crs is None or raster.crs.to_epsg() == crs.to_epsg()
            assert raster.transform.almost_equals(transform, 1e-9)
            assert (raster.nodata, raster.descriptions[2]) == (7, "near infrared")
            equal(raster.read(), np.moveaxis(CUBE, -1, 0))


def test_a_transform_that_envi_lacks_warns_and_is_kept(tmp_path):
    place = UTM | {"transform": Affine(30, 4, 5e5, 1, -20, 4e6)}
    geotiff(tmp_path / "a.tif", **place).close()
    with pytest.warns(UserWarning, match="transform"):
        path = copied(tmp_path / "a.tif", "b.hdr")
    assert ttt.io.read(path).metadata["transform"] == list(place["transform"][:6])


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "c8"])
def test_envi_layouts(tmp_path, interleave, dtype):
    envi.save_image(str(tmp_path / "a.hdr"), CUBE.astype(dtype), interleave=interleave, byteorder=1)
    back = envi.open(copied(tmp_path / "a.hdr", "b.hdr"))
    assert (np.dtype(back.dtype), back.metadata["interleave"]) == (dtype, interleave)
    equal(back.open_memmap(), CUBE)


@pytest.mark.parametrize("name", ["a.img", "a.tif"])
@pytest.mark.parametrize("text", TEXTS)
def test_text_stays_text(tmp_path, name, text):
    metadata = {"description": text, "sensor type": text, "band_names": [text, "b", text]}
    metadata |= {f"key {text}": 1, "lines": text, "wavelength": text, "data ignore value": text}
    ttt.io.write(tmp_path / name, CUBE, metadata)
    back = ttt.io.read(tmp_path / name).metadata
    assert {key: back.get(key) for key in metadata} == metadata
    with rasterio.open(tmp_path / name) as raster:
        assert raster.nodata is None
        equal(raster.read(), np.moveaxis(CUBE, -1, 0))


def test_long_wavelength_lists(tmp_path):
    wavelengths = np.linspace(400, 2500, 1500).tolist()
    metadata = {"wavelengths": wavelengths, "wavelength_units": "nm"}
    ttt.io.write(tmp_path / "a.tif", np.ones((2, 2, 1500), "int16"), metadata)
    path = copied(tmp_path / "a.tif", "b.img")
    assert envi.open(tmp_path / "b.hdr").bands.centers == wavelengths
    with rasterio.open(path) as raster:
        assert float(raster.tags(1500)["wavelength"]) == 2500


def test_edits_of_a_header_win_over_its_note(tmp_path):
    path = tmp_path / "a.hdr"
    ttt.io.write(path, CUBE, {"band_names": ["a, b", "c", "d"]})
    path.write_text(path.read_text().replace("a; b", "new"), encoding="utf-16", newline="\r\n")
    assert ttt.io.read(path).metadata["band_names"] == ["new", "c", "d"]


@pytest.mark.parametrize("interleave", ["band", "pixel"])
@pytest.mark.parametrize("bands", [1, 3])
def test_masks_and_overviews(tmp_path, bands, interleave):
    with geotiff(tmp_path / "a.tif", CUBE[..., :bands], interleave=interleave, **UTM) as raster:
        raster.write_mask(~GAPS)
        raster.build_overviews([2])
    equal(np.atleast_3d(ttt.io.read(tmp_path / "a.tif").array.mask)[..., -1], GAPS)
    with rasterio.open(copied(tmp_path / "a.tif", "b.tif")) as raster:
        equal(raster.read_masks(1) == 0, GAPS)


def test_a_mask_in_a_file_of_its_own(tmp_path):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), geotiff(tmp_path / "a.tif") as raster:
        raster.write_mask(~GAPS)
    equal(np.ma.getmaskarray(ttt.io.read(tmp_path / "a.tif").array)[..., 0], GAPS)


def test_palette_with_nodata(tmp_path):
    with geotiff(tmp_path / "a.tif", CUBE[..., :1], nodata=4, photometric="palette", **UTM) as r:
        r.write_colormap(1, {n: (n, 255 - n, 3) for n in range(256)})
    array = ttt.io.read(copied(tmp_path / "a.tif", "b.tif")).array
    assert array[0, 0].tolist() == [1, 254, 3]
    equal(array.mask[..., 2], CUBE[..., 0] == 4)


@pytest.mark.parametrize("name", ["b.tif", "b.img"])
@pytest.mark.parametrize(("dtype", "nodata"), [("f4", np.nan), ("f4", -3.4e38), ("i1", -128)])
def test_single_band_with_nodata(tmp_path, name, dtype, nodata):
    band = np.where(GAPS, nodata, 1).astype(dtype)[..., None]
    geotiff(tmp_path / "a.tif", band, nodata=nodata, **UTM).close()
    with rasterio.open(copied(tmp_path / "a.tif", name)) as raster:
        equal(raster.read_masks(1) == 0, GAPS)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_microscopy_stacks(tmp_path, kind):
    stack = np.arange(2 * 3 * 5 * 6, dtype="uint16").reshape(2, 3, 5, 6)
    tifffile.imwrite(tmp_path / "a.tif", stack, metadata={"axes": "ZCYX"}, **{kind: True})
    with tifffile.TiffFile(copied(tmp_path / "a.tif", "b.tif")) as file:
        assert file.series[0].axes == "ZCYX"
        equal(file.asarray(), stack)


@pytest.mark.parametrize("metadata", [None, {}])
def test_pages_written_one_by_one(tmp_path, metadata):
    for page in CUBE.T:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True, metadata=metadata)
    equal(tifffile.imread(copied(tmp_path / "a.tif", "b.tif")), CUBE.T)


def test_stack_with_georeferencing(tmp_path):
    stack = np.stack([CUBE, CUBE + 1])
    metadata = {"crs": "EPSG:32633", "transform": list(UTM["transform"][:6]), "nodata": 5}
    ttt.io.write(tmp_path / "a.tif", stack, metadata)
    back = ttt.io.read(tmp_path / "a.tif")
    equal(back.array.mask, stack == 5)
    assert back.metadata["transform"] == metadata["transform"]


@pytest.mark.parametrize("fraction", [0, 0.02, 0.3, 0.6, 0.9])
@pytest.mark.parametrize("kind", ["gdal", "pages", "imagej", "ome", "envi"])
def test_truncation_is_named(tmp_path, kind, fraction):
    cube = np.random.default_rng(0).integers(0, 255, (5, 40, 50), "uint8")
    path = tmp_path / ("a.img" if kind == "envi" else "a.tif")
    if kind in ("gdal", "envi"):
        ttt.io.write(path, cube, {"crs": "EPSG:4326"})
    else:
        tifffile.imwrite(path, cube, **({"metadata": None} if kind == "pages" else {kind: True}))
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * fraction)])
    with pytest.raises(ValueError, match="is truncated"):
        ttt.io.read(path)


@pytest.mark.parametrize("name", ["a.tif", "a.img"])
def test_gaps_without_a_fill_value_and_clipping(tmp_path, name):
    with pytest.warns(UserWarning, match="clipped"):
        ttt.io.write(tmp_path / name, np.ma.MaskedArray(CUBE[..., 0] * 2.0, GAPS), dtype="uint8")
    with rasterio.open(tmp_path / name) as raster:
        equal(raster.read_masks(1) == 0, GAPS)


def test_a_sidecar_of_an_earlier_file_is_named(tmp_path):
    (tmp_path / "a.tif.aux.xml").write_text("<PAMDataset/>")
    with pytest.warns(UserWarning, match="earlier file"):
        ttt.io.write(tmp_path / "a.tif", CUBE)


@pytest.mark.parametrize("name", ["b.tif", "b.img"])
def test_command_line(tmp_path, name):
    with geotiff(tmp_path / "a.tif", nodata=50, **UTM) as raster:
        raster.descriptions = ("a", "b", "c")
    source, saved, result = (str(tmp_path / each) for each in ("a.tif", "a.ttt", name))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # so small a file grows
        main(["compress", source, saved, "--max-error", "2"])
    main(["decompress", saved, result])
    with rasterio.open(result) as raster:
        assert (raster.crs, raster.transform) == (UTM["crs"], UTM["transform"])
        assert raster.descriptions == ("a", "b", "c")
        back = np.moveaxis(raster.read(masked=True), 0, -1)
    equal(back.mask, CUBE == 50)
    assert np.abs(back.astype(int) - CUBE).max() <= 2


@pytest.mark.parametrize("metadata", [{"nodata": 3, "site": "x"}, {"units": "m"}, {"fwhm": 2}])
def test_a_tiff_keeps_other_metadata(tmp_path, metadata):
    ttt.io.write(tmp_path / "a.tif", CUBE, metadata)
    back = ttt.io.read(copied(tmp_path / "a.tif", "b.tif")).metadata
    assert {key: back.get(key) for key in metadata} == metadata


@pytest.mark.parametrize("dtype", ["bool", "float16"])
def test_dtypes_that_gdal_lacks_keep_their_place(tmp_path, dtype):
    ttt.io.write(tmp_path / "a.tif", GAPS.astype(dtype), {"crs": UTM["crs"]})
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.crs == UTM["crs"]
        equal(raster.read(1), GAPS)
