import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import error, gaussian, smooth_image

import tensorly_ttt as ttt

zarr = pytest.importorskip("zarr")
da = pytest.importorskip("dask.array")

CUBE = 100 * smooth_image(50, 45, 10) + gaussian((50, 45, 10))
CHUNKS = (32, 32, 10)  # those at the edges are mostly padding


def stored(x, fill_value=None, **bound):
    codec = ttt.io.ZarrCodec(**bound)
    zarr.create_array("x.zarr", data=x, chunks=CHUNKS, serializer=codec, fill_value=fill_value)
    return zarr.open_array("x.zarr")[:]


@pytest.mark.parametrize("dtype", ["f4", ">f8", "i2", "c8"])
@pytest.mark.parametrize(("name", "bound"), [("rel_error", 0.004), ("rmse", 0.6), ("max_error", 2)])
def test_each_bound_holds_for_the_whole_array_in_its_dtype(dtype, name, bound):
    x = CUBE.astype(dtype)
    y = stored(x, fill_value=-9999, **{name: bound})
    misses = np.abs(y.astype(complex) - x)
    reached = {
        "rel_error": error(x, y),
        "rmse": np.mean(misses**2) ** 0.5,
        "max_error": misses.max(),
    }
    assert 0.7 * bound < reached[name] <= bound
    assert (
        sum(file.stat().st_size for file in Path("x.zarr").rglob("*") if file.is_file())
        < x.nbytes / 4
    )


def test_special_values_come_back_exactly():
    x = CUBE.copy()
    x[:32, :32], x[40, :5], x[41, 0], x[42, 1], x[43] = np.nan, -9999, np.inf, np.nan, 0
    y, special = stored(x, rmse=1, nodata=-9999), ~np.isfinite(x) | (x <= 0)
    assert np.array_equal(y[special], x[special], equal_nan=True)
    assert np.mean((y[~special] - x[~special]) ** 2) <= 1


def test_any_reader_opens_the_store_without_importing_us():
    y = stored(CUBE, max_error=np.float32(1))
    codec = json.loads(Path("x.zarr/zarr.json").read_text())["codecs"][0]
    assert codec == {"name": "tensorly_ttt", "configuration": {"max_error": 1.0}}
    code = "import zarr; print(zarr.open_array('x.zarr')[:].sum())"
    assert float(subprocess.check_output([sys.executable, "-c", code])) == pytest.approx(y.sum())


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_dask_and_xarray_write_on_a_cluster():
    distributed, xarray = pytest.importorskip("distributed"), pytest.importorskip("xarray")
    array, codec = da.from_array(CUBE, CHUNKS), ttt.io.ZarrCodec(max_error=1)
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, dashboard_address=":0"
        ) as cluster,
        distributed.Client(cluster),
    ):
        array.to_zarr("a.zarr", serializer=codec)
        dataset = xarray.Dataset({"t": (("y", "x", "band"), array)})
        dataset.to_zarr("b.zarr", encoding={"t": {"serializer": codec}})
        for decoded in (da.from_zarr("a.zarr").compute(), xarray.open_zarr("b.zarr").t.values):
            assert 0.5 < np.abs(decoded - CUBE).max() <= 1


def test_compress_names_the_codec_for_a_dask_array():
    array = da.from_array(CUBE, CHUNKS)
    for options in ({"max_error": 1}, {"rel_error": 0.1, "nodata": 0}):
        with pytest.raises((TypeError, ValueError), match="ZarrCodec"):
            ttt.compress(array, **options)
    assert 1 < np.mean((ttt.compress(array, rmse=2).to_tensor() - CUBE) ** 2) <= 4


def test_bad_arguments():
    with pytest.raises(ValueError, match="exactly one"):
        ttt.io.ZarrCodec()
    with pytest.raises(TypeError, match="numbers"):
        stored(CUBE.astype("i8").view("m8[s]"), max_error=1)
