"""Files of named variables and volumes, checked against the libraries of their fields."""

import json
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import tensorly_ttt as ttt
from tensorly_ttt.__main__ import main

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")

_t, _y, _x = np.ogrid[:12, :20, :24]
WAVE = np.sin(_t / 5 + _y / 7) * np.cos(_x / 6)
CUBE = np.rint(1000 * WAVE).astype("i2")


@pytest.fixture
def nc():
    return pytest.importorskip("netCDF4")


def round_trip(source, *options, suffix=None):
    before = source.is_file() and source.read_bytes()
    small, back = (
        source.with_name("small.ttt"),
        source.with_name("back" + (suffix or source.suffix)),
    )
    assert main(["compress", str(source), str(small), *options]) == 0
    assert main(["decompress", str(small), str(back)]) == 0
    assert before == (source.is_file() and source.read_bytes())
    json.dumps(ttt.load(small).metadata, allow_nan=False)
    return back


def write_netcdf(nc, path, values, attributes, form="NETCDF4"):
    with nc.Dataset(path, "w", format=form) as file:
        file.title = "Température"
        for name, size in {"time": None, "y": 20, "x": 24, "two": 2}.items():
            file.createDimension(name, size)
        time = file.createVariable("time", "f8", ["time"])
        time.setncatts({"units": "days since 2000-01-01", "bounds": "edges"})
        time[:] = np.arange(12)
        file.createVariable("edges", "f4", ["time", "two"])[:] = np.arange(24).reshape(12, 2)
        file.createVariable("label", "S1", ["y", "two"])[:] = np.tile([b"\xc3", b"\xa9"], (20, 1))
        rest = dict(attributes)
        fill = rest.pop("_FillValue", None)
        data = file.createVariable("t", values.dtype, ["time", "y", "x"], fill_value=fill)
        data.set_auto_maskandscale(False)
        data.setncatts(rest)
        data[:] = values


PACKED = {
    "single": (CUBE, {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}),
    "inner fill": (CUBE, {"scale_factor": 0.01, "_FillValue": np.int16(0)}),
    "missing": (CUBE, {"scale_factor": 0.01, "missing_value": np.int16([5, 6])}),
    "near the default": (CUBE.clip(-500) - 32266, {"scale_factor": 0.01, "add_offset": 320.0}),
    "fill ends range": (
        CUBE.clip(-700, 499) + (CUBE > 900),
        {"scale_factor": 0.01, "valid_range": np.int16([-600, 500]), "_FillValue": np.int16(500)},
    ),
    "unsigned": (
        (CUBE.astype(int) + 32768).astype("i2"),
        {
            "scale_factor": 0.01,
            "add_offset": -327.0,
            "_Unsigned": "true",
            "_FillValue": np.int16(-1),
        },
    ),
}


@pytest.mark.parametrize(
    ("case", "option", "bound"),
    [(case, "--max-error", 0.1) for case in PACKED]
    + [("single", "--rmse", 0.05), ("inner fill", "--rel-error", 0.02)],
)
def test_packed_netcdf_comes_back_within_its_bound(nc, tmp_path, case, option, bound):
    source = tmp_path / "a.nc"
    write_netcdf(nc, source, *PACKED[case], "NETCDF3_CLASSIC" if case == "unsigned" else "NETCDF4")
    with nc.Dataset(source) as old, nc.Dataset(round_trip(source, option, str(bound))) as new:
        assert (new.data_model, new.title) == (old.data_model, old.title)
        assert new.dimensions["time"].isunlimited()
        for name, variable in old.variables.items():
            attributes = dict(vars(new[name]))
            assert "lossy" in attributes.pop("tensorly_ttt", "lossy")  # Nothing else is added.
            assert_equal(attributes, vars(variable))
            assert (new[name].dtype, new[name].dimensions) == (variable.dtype, variable.dimensions)
            assert name == "t" or np.array_equal(new[name][:], variable[:])
        a, b = old["t"][:].astype(float), new["t"][:].astype(float)
    assert_array_equal(np.ma.getmaskarray(a), np.ma.getmaskarray(b))
    rmse = np.sqrt(np.mean((a - b) ** 2))
    errors = {"--max-error": abs(a - b).max(), "--rmse": rmse}
    assert 0 < errors.get(option, rmse / np.sqrt(np.mean(a**2))) <= bound
    assert (tmp_path / "small.ttt").stat().st_size < CUBE.nbytes / 3


@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize(("limits", "fill"), [((0, 100), 100), ((0, 100), 0), ((0.4, 99.6), None)])
def test_no_stored_value_is_a_gap(tmp_path, dtype, limits, fill):
    metadata = {"dtype": dtype, "nodata": fill, "valid_range": list(limits)}
    values = np.array([-5, 1e-60, 100 - 1e-9, 105])  # the inner two round to 0 and 100
    with pytest.warns(UserWarning):
        ttt.io.write(tmp_path / "a.nc", values, metadata)
    back = ttt.io.read(tmp_path / "a.nc")
    assert back.mask is None
    assert back.array.dtype == dtype
    assert all(limits[0] <= value <= limits[1] and value != fill for value in back.array)


def test_netcdf_groups_keep_their_own_dimensions(nc, tmp_path):
    with nc.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in (("a", 20), ("b", 3)):
            group = file.createGroup(name)
            group.level = size
            group.createDimension("y", size)
            group.createVariable("y", str, ["y"])[:] = np.array(["é"] * size, object)
        file.createDimension("x", 24)
        file.createVariable("ragged", file.createVLType("i4", "list"), ["x"])
        file["a"].createVariable("v", "i2", ["y", "x"])[:] = CUBE[0]
    ttt.io.write(tmp_path / "b.nc", ttt.io.read(tmp_path / "a.nc"))
    with nc.Dataset(tmp_path / "b.nc") as file:
        assert (file["b"].level, list(file["b/y"][:])) == (3, ["é"] * 3)
        assert_array_equal(file["a/v"][:], CUBE[0])


def test_saturated_pixels_are_not_the_default_fill(nc, tmp_path):
    ttt.io.write(tmp_path / "a.nc", np.uint16([[1, 65535], [2, 3]]))
    with nc.Dataset(tmp_path / "a.nc") as file:
        assert not np.ma.is_masked(file["data"][:])
    assert "nodata" not in ttt.io.read(tmp_path / "a.nc").metadata


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("packing", [{}, {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}])
def test_zarr_from_xarray_becomes_the_same_netcdf(nc, tmp_path, version, packing):
    xr, _ = pytest.importorskip("xarray"), pytest.importorskip("zarr")
    coordinates = {"time": np.arange(12).astype("M8[D]").astype("M8[ns]"), "x": np.arange(24.0)}
    coordinates |= {"y": np.array(list("ab" * 10), object), "land": ("x", np.arange(24) > 3)}
    values = np.where(WAVE > 0.9, np.nan, WAVE)
    data = xr.Dataset({"v": (("time", "y", "x"), values, {"odd": [[1], [2, 3]]})}, coordinates)
    data.to_zarr(tmp_path / "a.zarr", zarr_format=version, encoding={"v": packing})
    ttt.io.write(tmp_path / "b.nc", ttt.io.read(tmp_path / "a.zarr"))
    with xr.open_dataset(tmp_path / "b.nc") as back:
        xr.testing.assert_allclose(back, xr.open_zarr(tmp_path / "a.zarr", chunks=None))


def test_hdf5_keeps_scales_and_odd_attributes(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.odd", "w", userblock_size=1024, libver="latest") as file:
        data = file.create_dataset("g/cube", data=CUBE)
        file["axes/x"], file["names"] = np.arange(24.0), ["é", "b"]
        file["axes/x"].make_scale("east")
        data.dims[2].attach_scale(file["axes/x"])
        data.dims[0].label = "time"
        kept = {"NAME_OF_SITE": "é", "long": np.arange(9000.0), "nan": np.nan, "yes": True}
        odd = {"empty": h5py.Empty("f"), "link": data.ref, "pair": np.zeros(1, "i2,f4"), "z": 1j}
        data.attrs.update(kept | odd | {"nul": np.bytes_(b"a\0b")})
        file.attrs["m/s"], file["g"].attrs["n"] = 1, 2
    with h5py.File(round_trip(tmp_path / "a.odd", "--max-error", "3", suffix=".h5")) as file:
        data = file["g/cube"]
        assert abs(data[:] - CUBE).max() <= 3
        assert (data.dims[2].keys(), data.dims[0].label) == (["east"], "time")
        assert_equal({name: data.attrs[name] for name in kept}, kept)
        assert (file.attrs["m/s"], file["g"].attrs["n"], file["names"].asstr()[0]) == (1, 2, "é")


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        (None, CUBE),
        ("s.cells{2}", CUBE[0] > 0),
        ("s.cells{1}", WAVE * 1j),
        ("many(2).a", WAVE.astype("f4")),
        ("sparse", np.eye(3)),
    ],
)
@pytest.mark.filterwarnings("ignore:Cells and arrays of structs")
def test_matlab_paths(tmp_path, key, expected):
    cells, many = np.empty(2, object), np.zeros(2, [("a", object)])
    cells[0], cells[1], many["a"][1] = WAVE * 1j, CUBE[0] > 0, WAVE.astype("f4")
    contents = {"cube": CUBE, "s": {"cells": cells}, "many": many}
    scipy.io.savemat(tmp_path / "a.mat", contents | {"sparse": scipy.sparse.csc_array(np.eye(3))})
    ttt.io.write(tmp_path / "b.mat", ttt.io.read(tmp_path / "a.mat", key))
    assert_array_equal(ttt.io.read_array(tmp_path / "a.mat", key), expected, strict=True)
    assert_array_equal(ttt.io.read(tmp_path / "b.mat").array, expected, strict=True)


def test_matlab_73_paths(tmp_path):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "a.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["#refs#/a"], file["#refs#/b"] = CUBE.T, np.uint8(CUBE.T > 0)
        file["#refs#/b"].attrs["MATLAB_class"] = np.bytes_("logical")
        for name in ("cells", "many/a"):
            references = [[file["#refs#/a"].ref], [file["#refs#/b"].ref]]
            file.create_dataset(name, data=references, dtype=h5py.ref_dtype)
        file["cells"].attrs["MATLAB_class"] = np.bytes_("cell")
        file["eye/data"], file["eye/ir"], file["eye/jc"] = np.uint8([1, 1]), [0, 1], [0, 1, 2]
        file["eye"].attrs.update({"MATLAB_class": np.bytes_("logical"), "MATLAB_sparse": 2})
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3".ljust(124) + b"\0\2IM")
    expected = {"cells{1}": CUBE, "many(2).a": CUBE > 0, "eye": np.eye(2, dtype=bool)}
    for key, array in expected.items():
        assert_array_equal(ttt.io.read(path, key).array, array, strict=True)


@pytest.mark.parametrize("settings", [{"gain": 1}, np.zeros(2, [("gain", object)])])
def test_npz_passes_over_pickled_objects(tmp_path, settings):
    np.savez(tmp_path / "a.npz", cube=CUBE, settings=settings)
    assert_array_equal(ttt.io.read_array(tmp_path / "a.npz"), CUBE)
    with pytest.raises(ValueError, match="not numbers"):
        ttt.io.read_array(tmp_path / "a.npz", "settings")


def test_a_truncated_member_of_npz_is_not_taken_for_objects(tmp_path):
    np.save(tmp_path / "cube.npy", CUBE)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("cube.npy", (tmp_path / "cube.npy").read_bytes()[:-8])
    with pytest.raises(ValueError, match="truncated, damaged"):
        ttt.io.read(tmp_path / "a.npz")


def test_matlab_4_holds_doubles(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"a": CUBE[0]}, format="4")
    assert_array_equal(ttt.io.read_array(tmp_path / "a.mat"), CUBE[0].astype(float), strict=True)


@pytest.mark.parametrize("kind", ["Nifti1Image", "Nifti2Image", "Nifti1Pair"])
def test_nifti_keeps_its_geometry_and_slope(tmp_path, kind):
    nib = pytest.importorskip("nibabel")
    image = getattr(nib, kind)(CUBE, None)
    image.set_qform(np.diag([-2, 3, 4.1, 1]), 1)
    image.set_sform([[0, 2, 0.1, 5], [3, 0, 0, 6], [0, 0, 4.1, 7], [0, 0, 0, 1]], 4)
    image.header.set_slope_inter(0.1, 7)
    source = tmp_path / ("a.img" if "Pair" in kind else "a.nii")
    image.to_filename(source)
    old, new = nib.load(source), nib.load(round_trip(source, "--max-error", "1", suffix=".nii.gz"))
    for method in ("get_qform", "get_sform"):
        assert_equal(getattr(new, method)(coded=True), getattr(old, method)(coded=True))
    assert (new.header.get_zooms(), new.dataobj.slope) == (
        old.header.get_zooms(),
        old.dataobj.slope,
    )
    assert new.get_data_dtype() == "i2"
    assert abs(new.get_fdata() - old.get_fdata()).max() <= 1


def test_nifti_keeps_colours(tmp_path):
    nib = pytest.importorskip("nibabel")
    colours = np.ones((2, 3, 4), [(name, "u1") for name in "RGB"])
    nib.Nifti1Image(colours, np.eye(4)).to_filename(tmp_path / "a.nii")
    ttt.io.write(tmp_path / "b.nii", ttt.io.read(tmp_path / "a.nii"))
    assert_array_equal(np.asarray(nib.load(tmp_path / "b.nii").dataobj), colours, strict=True)


@pytest.mark.parametrize(
    ("suffix", "epsg", "shear"),
    [(".nc", 32633, 0), (".nc", 4326, 0), (".nc", 32633, 0.1)]
    + [(suffix, 32633, 0) for suffix in (".h5", ".mat", ".nii")],
)
def test_georeferencing_survives_other_formats(nc, tmp_path, suffix, epsg, shear):
    rasterio, *_ = map(pytest.importorskip, ["rasterio", "h5py", "nibabel"])
    crs, transform = rasterio.CRS.from_epsg(epsg), [0.5, shear, 10, shear, -0.5, 50]
    metadata = {"crs": crs.to_wkt(), "transform": transform, "nodata": 0, "wavelengths": [5, 6]}
    middle, last = tmp_path / f"a{suffix}", tmp_path / "b.tif"
    ttt.io.write(middle, CUBE[..., :2], metadata)
    ttt.io.write(last, ttt.io.read(middle))
    assert ttt.io.read(last).metadata["wavelengths"] == [5, 6]
    for path in [last, middle] if suffix == ".nc" else [last]:
        with rasterio.open(path) as file:
            assert (file.crs, file.nodata) == (crs, 0)
            assert_allclose(file.transform[:6], transform)
            assert_array_equal(file.read(2), CUBE[..., 1])


@pytest.mark.parametrize(
    "kind",
    ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4", ".h5", ".mat", ".nii", ".nii.gz", ".npz"],
)
def test_truncation_is_named(nc, tmp_path, kind):
    for library in ("h5py", "nibabel"):
        pytest.importorskip(library)
    path = tmp_path / ("a.nc" if kind.startswith("NETCDF") else f"a{kind}")
    if path.suffix == ".nc":
        write_netcdf(nc, path, CUBE, {}, kind)
    elif kind == ".npz":
        np.savez(path, CUBE)
    else:
        ttt.io.write(path, CUBE)
    assert_array_equal(ttt.io.read(path).array, CUBE)
    whole = path.read_bytes()
    for length in (10, 60, 150, 400, len(whole) // 2, len(whole) - 100, len(whole) - 2):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            ttt.io.read(path)


def test_read_array_gives_hdf5_as_saved():
    with pytest.importorskip("h5py").File("a.h5", "w") as file:
        file.create_dataset("x", data=np.ones((2, 3), "i2")).attrs["scale_factor"] = 0.5
    assert ttt.io.read_array("a.h5").dtype == np.int16
    assert ttt.io.read("a.h5").array.max() == 0.5


def test_cells_that_get_new_names_are_named_and_replace_nothing():
    cells = np.empty(2, object)
    cells[0], cells[1] = CUBE, np.arange(3.0)
    scipy.io.savemat("a.mat", {"c": cells, "c_2": np.ones(2)})
    data = ttt.io.read("a.mat", key="c{1}")
    with pytest.warns(UserWarning, match=r"In b.mat, c\{2\} is c_2_, c\{1\} is c_1"):
        ttt.io.write("b.mat", data)
    found = scipy.io.loadmat("b.mat", squeeze_me=True)
    for name, array in {"c_1": CUBE, "c_2": [1, 1], "c_2_": [0, 1, 2]}.items():
        assert np.array_equal(found[name], array)
