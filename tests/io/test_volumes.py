"""What a file of variables, a scan or a clip holds comes back, or a warning names it."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import tensorly_ttt as ttt

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
rasterio, nib, h5py = map(pytest.importorskip, ["rasterio", "nibabel", "h5py"])

CUBE = np.random.default_rng(0).integers(0, 99, (3, 4, 5), "i2")
LAT = {"units": "degrees_north", "standard_name": "latitude"}
LON = {"units": "degrees_east", "standard_name": "longitude"}
CONIC = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [30.0, 60.0],
    "longitude_of_central_meridian": 10.0,
    "latitude_of_projection_origin": 45.0,
}


@pytest.fixture
def xr():
    pytest.importorskip("netCDF4")
    return pytest.importorskip("xarray")


def restore(source, target, key=None):
    small = ttt.compress(ttt.io.read(source, key), max_error=0, verbose=False)
    ttt.io.write(target, small)
    return target


def on_a_grid(xr, rows, is_projected=False):
    marks = [{"standard_name": f"projection_{n}_coordinate", "units": "km"} for n in "yx"]
    y, x = marks if is_projected else (LAT, LON)
    coordinates = {"j": ("j", np.array(rows, float), y), "i": ("i", np.arange(5) / 3 + 200, x)}
    data = xr.Dataset({"v": (("time", "j", "i"), CUBE)}, coordinates)
    if is_projected:
        data["conic"], data.v.attrs["grid_mapping"] = ((), 0, CONIC), "conic"
    return data


@pytest.mark.parametrize("target", ["b.tif", "b.img"])
@pytest.mark.parametrize("is_projected", [False, True])
@pytest.mark.parametrize("rows", [[1, 2, 3, 4], [4, 3, 2, 1]])
def test_netcdf_becomes_a_map_and_netcdf_again(xr, rows, is_projected, target):
    data = on_a_grid(xr, rows, is_projected)
    data.to_netcdf("a.nc")
    with rasterio.open("a.nc") as old, rasterio.open(restore("a.nc", target)) as new:
        assert_allclose(new.transform, old.transform)
        assert new.transform.e < 0
        assert_array_equal(new.read(), old.read())
        assert not is_projected or new.crs.to_dict()["lat_2"] == 60
    ttt.io.write("c.nc", ttt.io.read(target))
    xr.testing.assert_equal(xr.load_dataset("c.nc"), data)


def test_the_axes_of_a_map_may_lie_anywhere(xr):
    data = on_a_grid(xr, [1, 2, 3, 4]).expand_dims(level=2).transpose("i", "level", "j", "time")
    data.to_netcdf("a.nc")
    with rasterio.open(restore("a.nc", "b.tif")) as new:
        assert_array_equal(new.read(), np.tile(CUBE[:, ::-1], (2, 1, 1)))
    ttt.io.write("c.nc", ttt.io.read("b.tif"))
    xr.testing.assert_identical(xr.load_dataset("c.nc"), data)


def test_gaps_turn_with_the_map(xr):
    data = on_a_grid(xr, [1, 2, 3, 4])
    data.where(data.v > 20).to_netcdf("a.nc")
    with rasterio.open(restore("a.nc", "b.tif")) as new:
        assert_array_equal(new.read_masks() > 0, CUBE[:, ::-1] > 20)


def test_an_uneven_grid_is_named(xr):
    on_a_grid(xr, [1, 2, 4, 9]).to_netcdf("a.nc")
    with pytest.warns(UserWarning, match="no even grid"):
        restore("a.nc", "b.tif")


def test_variables_that_the_data_refers_to_come_back(xr):
    data = on_a_grid(xr, [1, 2, 3, 4])
    data["quality"] = data.v.astype("i1").assign_attrs(ancillary_variables="count")
    data["count"], data["area"] = data.v + 1, data.v[0] / 7
    data.v.attrs.update(ancillary_variables="quality", cell_measures="area: area")
    data.to_netcdf("a.nc")
    xr.testing.assert_identical(xr.load_dataset(restore("a.nc", "b.nc")), data)


@pytest.mark.parametrize("name", ["a.nc", "a.h5", "a.mat", "a.npz"])
def test_other_variables_are_named(xr, name):
    arrays = {"v": CUBE, "other": CUBE + 1}
    if name == "a.mat":
        scipy.io.savemat(name, arrays)
    elif name == "a.npz":
        np.savez(name, **arrays)
    else:
        variables = {key: (list("abc"), each) for key, each in arrays.items()}
        xr.Dataset(variables).to_netcdf(name, engine="netcdf4")
    with pytest.warns(UserWarning, match=r"left out: other\.$"):
        restore(name, "b.h5", "v")
    assert "left_out" not in ttt.io.read("b.h5").metadata


def test_links_and_odd_attributes_of_hdf5_are_named():
    with h5py.File("a.h5", "w") as file:
        file["v"], file["link"] = CUBE, h5py.SoftLink("v")
        file["v"].attrs["pair"] = np.zeros(1, "i2,f4")
    assert ttt.io.read("a.h5").metadata["left_out"] == ["link", "the attribute pair of /v"]


def test_audio_is_named():
    av = pytest.importorskip("av")
    with av.open("a.mkv", "w") as clip:
        video = clip.add_stream("ffv1", 25, width=8, height=8, pix_fmt="gray")
        audio = clip.add_stream("pcm_s16le", 8000, layout="mono")
        sound = av.AudioFrame.from_ndarray(np.ones((1, 80), "i2"), "s16", "mono")
        sound.sample_rate = 8000
        clip.mux(video.encode(av.VideoFrame.from_ndarray(np.eye(8, dtype="u1"), "gray")))
        clip.mux(audio.encode(sound))
    with pytest.warns(UserWarning, match=r"left out: the audio stream 1\.$"):
        restore("a.mkv", "b.mkv")


def test_nifti_keeps_its_extensions():
    image = nib.Nifti1Image(CUBE, np.eye(4))
    for code, content in [(44, b'{"a": 1}'), (6, b'{"nodata": 5}'), (4, bytes(range(256)))]:
        image.header.extensions.append(nib.nifti1.Nifti1Extension(code, content))
    image.to_filename("a.nii")
    assert Path(restore("a.nii", "b.nii")).read_bytes() == Path("a.nii").read_bytes()


@pytest.mark.parametrize(
    ("kind", "suffix", "kind_after"),
    [
        ("Nifti1Pair", ".hdr", "Nifti1Pair"),
        ("Nifti2Pair", ".img", "Nifti2Pair"),
        ("Spm2AnalyzeImage", ".hdr", "Nifti1Pair"),
        ("MGHImage", ".mgz", "MGHImage"),
    ],
)
def test_a_scan_comes_back_under_its_suffix(kind, suffix, kind_after):
    getattr(nib, kind)(CUBE, np.diag([-2, 3, 4, 1])).to_filename(f"a{suffix}")
    old, new = nib.load(f"a{suffix}"), nib.load(restore(f"a{suffix}", f"b{suffix}"))
    assert type(new).__name__ == kind_after
    assert_array_equal(new.affine, old.affine)
    assert_array_equal(new.dataobj, CUBE)


@pytest.mark.parametrize("name", ["tiny.mnc", "minc2_4d.mnc", "scaled+tlrc.HEAD"])
def test_nibabel_scales_other_formats(name):
    if not (path := Path(nib.__file__).parent / "tests" / "data" / name).exists():
        pytest.skip("NiBabel's samples are not installed")
    data = ttt.io.read(path)
    assert_allclose(data.array, nib.load(path).get_fdata())
    assert "Header" in data.metadata["left_out"][0]


@pytest.mark.parametrize(
    ("name", "start"),
    [("a.nc", b"\x0e\x03\x13\x01"), ("a.cdf", b"\xcd\xf3\0\1"), ("a.mat", b"# Created by Octave")],
)
def test_an_unsupported_file_is_not_called_damaged(name, start):
    Path(name).write_bytes(start.ljust(500))
    with pytest.raises(ValueError, match="not supported"):
        ttt.io.read(name)


def test_a_dtype_that_nibabel_lacks_is_to_be_converted():
    nib.Nifti1Image(CUBE, np.eye(4)).to_filename("a.nii")
    content = bytearray(Path("a.nii").read_bytes())
    content[70:72] = np.int16(1).tobytes()  # the datatype of single bits
    Path("a.nii").write_bytes(content)
    with pytest.raises(ValueError, match=r"it is not supported.*Convert it"):
        ttt.io.read("a.nii")


def test_the_missing_half_of_a_pair_is_named():
    nib.Nifti1Pair(CUBE, np.eye(4)).to_filename("a.hdr")
    Path("a.img").unlink()
    with pytest.raises(ValueError, match=r"a\.img, which is missing"):
        ttt.io.read("a.hdr")
