"""What a raster or a picture holds comes back through the command line, or a warning names it.

Each file is made and checked by the library of its field.
"""

import json
import shutil

import numpy as np
import pytest

import tensorly_ttt as ttt
from tensorly_ttt.__main__ import main

rasterio = pytest.importorskip("rasterio")
tifffile = pytest.importorskip("tifffile")
Image = pytest.importorskip("PIL.Image")
ImageCms = pytest.importorskip("PIL.ImageCms")
PngImagePlugin = pytest.importorskip("PIL.PngImagePlugin")

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

equal = np.testing.assert_array_equal
UTM = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = '<x:xmpmeta xmlns:x="adobe:ns:meta/"><a b="c"/></x:xmpmeta>'


def noise(*shape, top=256, dtype="uint8"):
    return np.random.default_rng(0).integers(0, top, shape).astype(dtype)


TARGETS = ["--rel-error=0.3", "--rmse=30", "--max-error=30", "--max-bytes=1500"]
CODES = noise(12, 14, top=5)
COLOURS = [(0, 0, 0), (9, 99, 199), (9, 99, 199), (255, 1, 2), (7, 7, 7)]  # two are the same


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def back(capsys):
    """Compress and decompress a file, which must give no warning but that it is tiny."""

    def run(source, result, *target):
        assert main(["compress", source, "a.ttt", *(target or ["--max-error", "0"])]) == 0
        assert main(["decompress", "a.ttt", result]) == 0
        assert not [line for line in capsys.readouterr().err.splitlines() if "larger" not in line]
        return result

    return run


def copied(source, result):
    ttt.io.write(result, ttt.io.read(source, palette="indices"))
    return result


def compressed(data):
    return ttt.compress(data, max_error=0, verbose=False)


def raster(name, bands, driver="GTiff", **options):
    count, height, width = bands.shape
    file = rasterio.open(name, "w", driver, width, height, count, dtype=bands.dtype, **options)
    file.write(bands)
    return file


def paletted(name, **options):
    image = Image.fromarray(CODES)
    image.putpalette(np.ravel(COLOURS).tolist())
    image.save(name, **options)


@pytest.mark.parametrize(("dtype", "target"), [*(("u1", t) for t in TARGETS), ("u2", TARGETS[0])])
def test_class_codes_and_their_colour_map(back, dtype, target):
    with raster("a.tif", CODES[None].astype(dtype), nodata=0, **UTM) as file:
        file.write_colormap(1, dict(enumerate(COLOURS)))
    with rasterio.open("a.tif") as a, rasterio.open(back("a.tif", "b.tif", target)) as b:
        equal(b.read(), a.read(), strict=True)
        assert (b.colormap(1), b.nodata, b.crs) == (a.colormap(1), 0, a.crs)


@pytest.mark.parametrize("result", ["b.png", "b.gif", "b.bmp", "b.tif"])
@pytest.mark.parametrize("source", ["a.png", "a.gif", "a.bmp", "a.tif"])
@pytest.mark.filterwarnings("ignore:.*no place where")
def test_palettes_between_formats(source, result):
    paletted(source, optimize=False)
    equal(ttt.io.read(source).array, np.array(COLOURS)[CODES])
    with Image.open(copied(source, result)) as image:
        equal(image, CODES)
        equal(image.convert("RGB"), np.array(COLOURS)[CODES])


@pytest.mark.parametrize(("suffix", "clear"), [("png", bytes([0, 128, 255, 7])), ("gif", 3)])
def test_transparency_in_a_palette(back, suffix, clear):
    paletted(f"a.{suffix}", transparency=clear, optimize=False)
    with Image.open(f"a.{suffix}") as a, Image.open(back(f"a.{suffix}", f"b.{suffix}")) as b:
        equal(b, CODES)
        equal(b.convert("RGBA"), a.convert("RGBA"))
    with pytest.warns(UserWarning, match="no transparency"):
        copied(f"a.{suffix}", "b.tif")


@pytest.mark.parametrize(
    ("kind", "target"),
    [*(("GeoTIFF", t) for t in TARGETS), ("PNG", TARGETS[0]), ("pages", TARGETS[0])],
)
def test_alpha_is_exact(back, kind, target):
    image, name = noise(2, 16, 18, 4), "a.png" if kind == "PNG" else "a.tif"
    image[..., 3] //= 100
    if kind == "pages":
        tifffile.imwrite(name, image, photometric="rgb", extrasamples=[2])
    elif kind == "PNG":
        Image.fromarray(image := image[0]).save(name)
    else:  # a band may follow the alpha
        image = noise(16, 18, 5)
        with raster(name, np.moveaxis(image, -1, 0), transform=UTM["transform"]) as file:
            names = ("red", "green", "blue", "alpha", "undefined")
            file.colorinterp = [rasterio.enums.ColorInterp[each] for each in names]
    result = back(name, "b" + name[1:], target)
    found = np.array(Image.open(result)) if kind == "PNG" else tifffile.imread(result)
    equal(found[..., 3], image[..., 3])
    assert (found != image).any()


def test_an_unknown_choice_of_palette():
    with pytest.raises(ValueError, match='"colours" or "indices"'):
        ttt.io.read("a.png", palette="codes")


@pytest.mark.parametrize("nodata", [None, 7])
def test_a_mask_band(back, nodata):
    with raster("a.tif", noise(1, 48, 48).repeat(3, 0), nodata=nodata, **UTM) as file:
        file.write_mask(mask := noise(48, 48) > 20)
    with rasterio.open(back("a.tif", "b.tif")) as b:
        assert (b.nodata, b.mask_flag_enums[0][0].name) == (nodata, "per_dataset")
        equal(b.read_masks(1) > 0, mask & (noise(48, 48) != nodata))


def test_a_colour_that_marks_the_gaps():
    with raster("a.tif", noise(3, 9, 9, top=2), **UTM) as file:
        file.update_tags(NODATA_VALUES="0 0 0")
    with rasterio.open(copied("a.tif", "b.tif")) as b:
        equal(b.read_masks(1) > 0, noise(3, 9, 9, top=2).any(axis=0))


def test_gaps_where_no_value_is_free():
    values = np.arange(17 * 16).astype("uint8").reshape(17, 16)
    ttt.io.write("a.tif", np.ma.MaskedArray(values, gaps := np.arange(17 * 16) >= 256))
    with rasterio.open("a.tif") as file:
        equal(file.read_masks(1).ravel() == 0, gaps)


def test_all_that_gdal_says_of_a_geotiff(back):
    points = [rasterio.control.GroundControlPoint(n, n % 2, 5 + n, 7 - n, 0) for n in range(3)]
    terms = {f"{a}_{b}_coeff": [1.0] * 20 for a in ("line", "samp") for b in ("num", "den")}
    names = ("height", "lat", "long", "line", "samp")
    rpcs = rasterio.rpc.RPC(**terms, **{f"{a}_{b}": 2.0 for a in names for b in ("off", "scale")})
    options = {"gcps": points, "crs": "EPSG:4326", "rpcs": rpcs, "interleave": "band"}
    with raster("a.tif", noise(3, 12, 14, dtype="int16"), **options) as file:
        file.scales, file.offsets, file.units = (1, 2, 3), (4, 5, 6), ("m", "s", "K")
        file.colorinterp = [rasterio.enums.ColorInterp[c] for c in ("blue", "green", "red")]
        file.update_tags(ns="IMAGERY", CLOUDCOVER="3")
        file.update_tags(ns="xml:XMP", **dict([XMP.split("=", 1)]))
        file.update_tags(TIFFTAG_ARTIST="é", TIFFTAG_XRESOLUTION="3", TIFFTAG_YRESOLUTION="4")
        for band in file.indexes:
            file.update_tags(band, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=band / 2, FWHM_UM=0.1)
        file.build_overviews([2])

    def described(name):
        with rasterio.open(name) as f:
            domains = (None, "IMAGERY", "xml:XMP", "RPC")
            tags = [f.tags(ns=ns) for ns in domains], f.tags(2, ns="IMAGERY")
            bands = f.scales, f.offsets, f.units, f.colorinterp, f.overviews(1), f.interleaving
            return tags, bands, [(p.row, p.col, p.x, p.y) for p in f.gcps[0]], f.gcps[1]

    assert described(back("a.tif", "b.tif")) == described("a.tif")
    metadata = ttt.io.read("a.tif").metadata
    assert (metadata["wavelengths"], metadata["wavelength_units"]) == ([0.5, 1, 1.5], "Micrometers")


@pytest.mark.parametrize(
    ("driver", "name", "count"),
    [("EHdr", "a.bil", 3), ("HFA", "a.img", 2), ("AAIGrid", "a.asc", 1), ("SAGA", "a.sdat", 1)],
)
def test_other_formats_of_gdal(driver, name, count):
    raster(name, noise(count, 12, 14, dtype="int16"), driver, nodata=5, **UTM).close()
    with rasterio.open(name) as a, rasterio.open(copied(name, "b.tif")) as b:
        equal(b.read(), a.read(), strict=True)
        assert (b.transform, b.nodata, b.crs.to_epsg()) == (a.transform, 5, 32633)


def test_an_esri_raster_by_its_header_and_cut_short():
    raster("a.bil", bands := noise(3, 40, 50), "EHdr", **UTM).close()
    equal(ttt.io.read("a.hdr").array, np.moveaxis(bands, 0, -1))
    with open("a.bil", "r+b") as file:
        file.truncate(3000)
    with pytest.raises(ValueError, match="truncated"):
        ttt.io.read("a.bil")


def test_class_names_are_named():
    raster("a.tif", CODES[None], **UTM).close()
    names = "<CategoryNames><Category>sea</Category></CategoryNames>"
    with open("a.tif.aux.xml", "w") as file:
        file.write(f'<PAMDataset><PAMRasterBand band="1">{names}</PAMRasterBand></PAMDataset>')
    with pytest.warns(UserWarning, match="class names"):
        compressed(ttt.io.read("a.tif"))


PLANAR = {"photometric": "rgb", "planarconfig": "separate"}
RANGES = {"axes": "ZCYX", "spacing": 0.5, "unit": "um", "Ranges": (0.0, 9.0) * 3}
GEO_TAGS = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]
TIFFS = {
    "planar": ((3, 5, 6), PLANAR),
    "planar pages": ((2, 3, 5, 6), PLANAR),
    "planar OME": ((2, 3, 5, 6), PLANAR | {"ome": True, "metadata": {"PhysicalSizeX": 0.2}}),
    "ImageJ": ((2, 3, 5, 6), {"imagej": True, "metadata": RANGES, "byteorder": ">"}),
    "tifffile's": ((2, 5, 6), {"metadata": {"axes": "ZYX", "spacing": 0.5}}),
    "CMYK": ((5, 6, 4), {"photometric": "separated"}),
    "premultiplied": ((5, 6, 4), {"photometric": "rgb", "extrasamples": [1]}),
    "ICC": ((5, 6, 3), {"iccprofile": PROFILE, "software": "x", "datetime": "2020:01:02 03:04:05"}),
    "a vendor's tag": ((5, 6), {"extratags": [(34682, "s", 0, "[Scan]\r\nPixelWidth=2e-9")]}),
    "placed pages": ((2, 5, 6), {"extratags": GEO_TAGS, "metadata": None}),
    "placed, white is 0": ((5, 6), {"extratags": GEO_TAGS, "photometric": "miniswhite"}),
}


@pytest.mark.parametrize("kind", TIFFS)
def test_a_tiff_stays_of_its_kind(kind):
    shape, options = TIFFS[kind]
    tifffile.imwrite("a.tif", noise(*shape), resolution=((100, 13), (50, 13)), **options)
    assert "left_out" not in ttt.io.read("a.tif").metadata
    with tifffile.TiffFile("a.tif") as a, tifffile.TiffFile(copied("a.tif", "b.tif")) as b:
        equal(b.asarray(), a.asarray(), strict=True)
        assert b.series[0].axes == a.series[0].axes
        for tag in a.pages.first.tags:
            if tag.name != "StripOffsets":
                np.testing.assert_equal(b.pages.first.tags.valueof(tag.code), tag.value, tag.name)


def test_one_image_of_an_ome_file_keeps_its_pixel_size():
    with tifffile.TiffWriter("a.tif", ome=True) as file:
        file.write(noise(7, 8), metadata={"PhysicalSizeX": 9.0})
        file.write(noise(2, 5, 6), metadata={"axes": "ZYX", "PhysicalSizeX": 0.25})
    with pytest.warns(UserWarning, match="OME-XML"):
        ttt.io.write("b.tif", compressed(ttt.io.read("a.tif", "1")))
    with tifffile.TiffFile("b.tif") as b:
        equal(b.asarray(), noise(2, 5, 6))
        assert b.series[0].axes == "ZYX"
        assert 'PhysicalSizeX="0.25"' in b.ome_metadata


def test_what_a_tiff_loses_is_named():
    for n in range(2):
        options = {"description": f"t={n}", "extratags": [(60001, "I", 1, 8)], "metadata": None}
        tifffile.imwrite("a.tif", CODES, append=True, **options)
    with pytest.warns(UserWarning, match="tag 60001, the descriptions"):
        compressed(data := ttt.io.read("a.tif"))
    with pytest.warns(UserWarning, match="shape or the dtype has changed"):
        ttt.io.write("b.tif", data.array[:, :5], data.metadata)


@pytest.mark.parametrize(("orientation", "turns"), [(1, 0), (6, -1)])
@pytest.mark.parametrize("source", ["a.jpg", "a.png"])
def test_a_photograph_keeps_its_exif_and_profile(back, source, orientation, turns):
    exif = Image.Exif()
    exif[274], exif[271] = orientation, "Maker"
    exif.get_ifd(0x8825)[1] = "N"
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (50000).to_bytes(4, "big"))
    Image.fromarray(noise(5, 7, 3)).save(source, exif=exif, icc_profile=PROFILE, pnginfo=chunks)
    with Image.open(source) as a, Image.open(back(source, "b.png")) as b:
        equal(b, np.rot90(a, turns))
        found = b.getexif()
        assert (found.get(274, 1), found[271], found.get_ifd(0x8825)) == (1, "Maker", {1: "N"})
        assert (b.info["icc_profile"], b.info.get("gamma")) == (PROFILE, a.info.get("gamma"))


def test_a_tiff_by_another_name():
    tifffile.imwrite("a.gtiff", CODES)
    equal(ttt.io.read("a.gtiff").array, CODES)


def test_metrics_compares_a_palette_with_colours(capsys):
    paletted("a.png")
    Image.fromarray(np.array(COLOURS, "uint8")[CODES]).save("b.png")
    for pair in (["a.png", "b.png"], ["b.png", "a.png"]):
        assert main(["metrics", *pair, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["rmse"] == 0


@pytest.mark.parametrize("between", ["b.hdr", "b.nc", "b.h5"])
def test_a_palette_passes_through_other_formats(between):
    paletted("a.png")
    with Image.open(copied(copied("a.png", between), "c.png")) as image:
        equal(image.convert("RGB"), np.array(COLOURS)[CODES])


def test_what_a_picture_loses_is_named():
    Image.new("CMYK", (4, 4)).save("a.jpg")
    with pytest.warns(UserWarning, match="inks"):
        compressed(ttt.io.read("a.jpg"))
    for name in ("a.png", "a.bmp", "a.gif", "a.pgm"):
        with pytest.warns(UserWarning, match="other programs find crs"):
            ttt.io.write(name, CODES, {"crs": "EPSG:4326"})


def test_a_folder_names_what_differs_between_its_images(tmp_path):
    paletted("1.png")
    shutil.copy("1.png", "2.png")
    equal(ttt.io.read(tmp_path, palette="indices").array, np.stack([CODES] * 2, -1))
    paletted("2.png", dpi=(300, 300))
    with pytest.warns(UserWarning, match="each image's dpi"):
        compressed(ttt.io.read(tmp_path))
