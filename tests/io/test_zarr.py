import asyncio
import json
import pickle
import shutil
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
    with pytest.raises(ValueError, match="one max_error"):
        ttt.io.ZarrCodec(max_error=[1, 2])
    with pytest.raises(TypeError, match="numbers"):
        stored(CUBE.astype("i8").view("m8[s]"), max_error=1)


# Chunks that are written in part

SMALL = CUBE[:12, :20].astype("f4")
PIPELINES = {
    "alone": {"compressors": None},
    "compressor": {},
    "shards": {"shards": (24, 20, 10)},
    "filter": {"filters": [zarr.codecs.TransposeCodec(order=(2, 0, 1))]},
}


@pytest.fixture(params=["BatchedCodecPipeline", "FusedCodecPipeline"])
def each_engine(request):
    if not hasattr(zarr.core.codec_pipeline, request.param):
        pytest.skip(f"this Zarr has no {request.param}")
    if request.param == "FusedCodecPipeline" and "shards" in request.node.callspec.params.values():
        pytest.skip("this pipeline rewrites whole shards, and gets a warning")
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{request.param}"}):
        yield


def empty(like, codec, store=None, **options):
    options = {"shape": like.shape, "chunks": like.shape, "dtype": like.dtype} | options
    return zarr.create_array({} if store is None else store, serializer=codec, **options)


def chunk_bytes(store):
    return sum(len(content) for key, content in store.items() if key.startswith("c"))


def reached(name, x, y):
    misses = np.abs(y.astype(float) - x)
    norms = {"rmse": x.size**0.5, "rel_error": np.linalg.norm(x.astype(float))}
    return misses.max() if name == "max_error" else np.linalg.norm(misses) / norms[name]


@pytest.mark.parametrize("pipeline", PIPELINES)
def test_appends_leave_earlier_entries_as_they_were(pipeline, each_engine):
    store, codec = {}, ttt.io.ZarrCodec(max_error=1)
    empty(SMALL, codec, store, shape=(0, 20, 10), **PIPELINES[pipeline])
    for start in range(0, 12, 4):
        z = zarr.open_array(store)
        before = z[:]
        z.append(SMALL[start : start + 4])
        assert np.array_equal(z[:start], before)
    assert 0.5 < reached("max_error", SMALL, z[:]) <= 1
    assert chunk_bytes(store) < SMALL.nbytes / 4


@pytest.mark.parametrize("pipeline", ["compressor", "shards"])
def test_every_kind_of_selection_keeps_the_bound(pipeline, each_engine):
    rng, x = np.random.default_rng(0), SMALL.copy()
    z = empty(x, ttt.io.ZarrCodec(max_error=1), **PIPELINES[pipeline])
    z[:] = x
    selections = [np.s_[2:7, 3:], np.s_[::2, :, 4], np.s_[[0, 3], [1, 2], [4, 4]], x > x.mean()]
    if pipeline != "shards":  # Zarr itself fails on this one in a shard.
        selections.append(np.s_[[1, 8, 9], 2])
    for selection in selections:
        x[selection] += rng.normal(3, 1, x[selection].shape)
        z[selection] = x[selection]
        assert reached("max_error", x, z[:]) <= 1
    x[3:6] = z[3:6] = np.tile([np.inf, -np.inf, np.nan, 0, 7], (3, 20, 2))
    x[4] = z[4] = 0
    np.testing.assert_allclose(z[:], x, rtol=0, atol=1)
    z.resize((5, 20, 10))
    z.append(SMALL[:4])
    np.testing.assert_allclose(z[:], np.concatenate([x[:5], SMALL[:4]]), rtol=0, atol=1)


@pytest.mark.parametrize(("name", "bound"), [("rel_error", 0.01), ("rmse", 0.6)])
def test_bounds_on_a_sum_hold_for_small_dask_chunks_and_overwrites(name, bound):
    x = SMALL.copy()
    z = empty(x, ttt.io.ZarrCodec(**{name: bound}))
    da.store(da.from_array(x, (4, 20, 10)), z, lock=True)
    assert 0.7 * bound < reached(name, x, z[:]) <= bound
    # What this leaves has the largest errors, and exceeds the bound on its own.
    misses = np.abs(z[:] - x)
    is_replaced = misses < np.median(misses)
    x[is_replaced] += gaussian((is_replaced.sum(),))
    z[is_replaced] = x[is_replaced]
    assert reached(name, x, z[:]) <= bound


def test_overwrites_do_not_pile_up(each_engine):
    rng, store, x = np.random.default_rng(0), {}, SMALL[:, :, 0].repeat(4, 1).astype("i2")
    z, sizes = empty(x, ttt.io.ZarrCodec(max_error=1), store, compressors=None), []
    z[:] = x
    for _ in range(4):
        z[:6] = x[:6] + rng.integers(-1, 2, x[:6].shape)
        sizes.append(chunk_bytes(store))
    assert max(sizes) < 1.3 * sizes[0]
    for start in range(1, 12, 2):  # Each of these leaves two rows of the write before it.
        x[start - 1 :] = z[start - 1 :] = rng.integers(1, 1000, x[start - 1 :].shape)
        assert chunk_bytes(store) < 1.1 * x.nbytes
    assert reached("max_error", x, z[:]) <= 1


@pytest.mark.parametrize(
    ("dtype", "value", "option"),
    [
        ("i8", -9223372036854775806, "fill_value"),
        ("i8", -9223372036854775806, "nodata"),
        ("u8", 2**64 - 2, "fill_value"),
        ("c8", -9999 + 5j, "fill_value"),
        ("c16", complex(1, np.inf), "fill_value"),
    ],
)
def test_fill_values_come_back_exactly(dtype, value, option):
    x, store = np.abs(SMALL[..., 0]).astype(dtype), {}
    x[2, 3:9] = x[7] = value
    nodata, fill_value = (value, None) if option == "nodata" else (None, value)
    z = empty(x, ttt.io.ZarrCodec(max_error=2, nodata=nodata), store, fill_value=fill_value)
    z[:5], z[5:] = x[:5], x[5:]
    y, is_fill = zarr.open_array(store)[:], x == x[7, 0]
    assert y[is_fill].tolist() == x[is_fill].tolist()
    assert 0 < np.abs(y[~is_fill].astype(complex) - x[~is_fill]).max() <= 2


@pytest.mark.parametrize(("name", "bound"), [("max_error", 2), ("rel_error", 0)])
def test_integers_beyond_a_float_are_kept_exactly(name, bound):
    x = 2**60 + np.arange(200).reshape(10, 20)
    z = empty(x, ttt.io.ZarrCodec(**{name: bound}))
    z[:5], z[5:] = x[:5], x[5:]
    assert np.array_equal(z[:], x)


@pytest.mark.parametrize("pipeline", ["compressor", "filter"])
def test_one_write_over_old_whole_and_new_chunks(pipeline, each_engine):
    z = empty(SMALL, ttt.io.ZarrCodec(max_error=1), chunks=(4, 10, 10), **PIPELINES[pipeline])
    z[:7, :, :] = SMALL[:7]
    before = z[:2]
    z[2:11] = SMALL[2:11] + 5
    assert np.array_equal(z[:2], before)
    assert reached("max_error", SMALL[2:11] + 5, z[2:11]) <= 1


@pytest.mark.filterwarnings("ignore:Numcodecs codecs are not")
@pytest.mark.parametrize("pipeline", ["compressor", "shards"])
@pytest.mark.parametrize("name", ["Delta", "FixedScaleOffset", "ScaleOffset"])
def test_a_filter_that_changes_values_gets_a_warning_at_once(name, pipeline):
    kind = getattr(zarr.codecs, name, None) or pytest.skip(f"this Zarr has no {name}")
    scaling = {} if name == "Delta" else {"offset": 0, "scale": 0.1}
    made = kind(**scaling) if name == "ScaleOffset" else kind(dtype="f4", **scaling)
    store, options = {}, {"filters": [made], **PIPELINES[pipeline]}
    with pytest.warns(ttt.AccuracyWarning, match=f"filter {name}, .*filters=None"):
        empty(SMALL, ttt.io.ZarrCodec(max_error=1), store, **options)
    opened = zarr.open_array(store)  # A reader is not warned.
    with pytest.warns(ttt.AccuracyWarning, match=name):
        opened[:] = SMALL
    assert reached("max_error", SMALL, opened[:]) > 1
    empty(SMALL, ttt.io.ZarrCodec(max_error=0), **options)


@pytest.mark.parametrize("each_engine", ["FusedCodecPipeline"], indirect=True)
def test_a_pipeline_that_rewrites_whole_shards_gets_a_warning(each_engine):
    z = empty(SMALL, ttt.io.ZarrCodec(max_error=1), **PIPELINES["shards"])
    with pytest.warns(ttt.AccuracyWarning, match="whole shard again"):
        z[:] = SMALL
    assert reached("max_error", SMALL, z[:]) <= 1


def test_scalars_and_booleans():
    z = empty(np.float32(0), ttt.io.ZarrCodec(max_error=1))
    z[()] = 2.5
    assert abs(z[()] - 2.5) <= 1
    x = np.median(SMALL) < SMALL
    z = empty(x, ttt.io.ZarrCodec(max_error=0))
    z[:5], z[5:] = x[:5], x[5:]
    assert np.array_equal(z[:], x)


def test_a_damaged_chunk_is_refused():
    z = empty(SMALL, ttt.io.ZarrCodec(max_error=1), "x.zarr", compressors=None)
    z[:5] = SMALL[:5]
    chunk = Path("x.zarr/c/0/0/0")
    chunk.write_bytes(chunk.read_bytes()[:-1])
    with pytest.raises(ValueError, match="damaged"):
        z[:]


def test_a_pipeline_that_hides_the_old_chunk_gets_a_warning():
    z = empty(SMALL, codec := ttt.io.ZarrCodec(max_error=1))
    prototype = zarr.core.buffer.default_buffer_prototype()
    config = zarr.core.array_spec.ArrayConfig.from_dict({})
    spec = zarr.core.array_spec.ArraySpec(z.shape, z.metadata.data_type, 0, config, prototype)
    with pytest.warns(UserWarning, match="Write whole chunks"):
        asyncio.run(codec.encode([(prototype.nd_buffer.from_numpy_array(SMALL), spec)]))


@pytest.mark.filterwarnings("ignore:Combining a `sharding_indexed` codec")
def test_a_compressor_around_a_shard_gets_a_warning():
    shards = zarr.codecs.ShardingCodec(chunk_shape=(4,), codecs=[ttt.io.ZarrCodec(max_error=1)])
    with pytest.warns(UserWarning, match="Write whole shards"):
        empty(np.ones(8), shards)[:] = 1


def test_a_codec_in_use_can_be_pickled():
    z = empty(SMALL, ttt.io.ZarrCodec(max_error=1, nodata=2**63 - 2))
    assert b"Lookout" not in pickle.dumps(z.serializer)
    assert pickle.loads(pickle.dumps(z.serializer)).nodata == 2**63 - 2


@pytest.mark.parametrize("name", ["3f9cf9c", "pieces"])
def test_saved_stores_open_and_take_more(name):
    source = Path(__file__).parents[1] / "data" / "zarr" / f"{name}.zarr"
    z = zarr.open_array(shutil.copytree(source, "x.zarr"))
    x = np.add.outer(np.arange(30) ** 2, 7 * np.arange(40))
    x[3, 5:9] = -9223372036854775806
    before = z[:]
    assert np.abs(before - x).max() <= 2
    assert (before[3, 5:9] == x[3, 5:9]).all()
    z.append(x[:2])
    assert np.array_equal(z[:30], before)


# xarray


def to_zarr(x, path, encoding=None, **options):
    dataset = pytest.importorskip("xarray").Dataset({"t": (("time", "y", "x"), x)})
    dataset.to_zarr(path, encoding=encoding and {"t": encoding}, consolidated=False, **options)


def open_zarr(path):
    return pytest.importorskip("xarray").open_zarr(path, consolidated=False)


def test_xarray_appends_and_writes_regions():
    x = SMALL.copy()
    to_zarr(x[:4], "a.zarr", {"serializer": ttt.io.ZarrCodec(max_error=1), "chunks": x.shape})
    for start in (4, 8):
        to_zarr(x[start : start + 4], "a.zarr", append_dim="time")
    x[2:5] += 10
    to_zarr(x[2:5], "a.zarr", region={"time": slice(2, 5)})
    assert 0.5 < reached("max_error", x, open_zarr("a.zarr").t.values) <= 1


@pytest.mark.parametrize("pipeline", ["compressor", "shards"])
def test_xarray_is_warned_of_a_carried_codec_and_of_packing(pipeline):
    codec = ttt.io.ZarrCodec(max_error=2)
    encoding = {"serializer": codec, "chunks": SMALL.shape, **PIPELINES[pipeline]}
    to_zarr(SMALL, "a.zarr", encoding)
    with pytest.warns(UserWarning, match="second time.*drop_encoding"):
        open_zarr("a.zarr").copy(deep=True).to_zarr("b.zarr", consolidated=False)
    open_zarr("a.zarr").drop_encoding().to_zarr("c.zarr", consolidated=False)
    assert open_zarr("c.zarr").equals(open_zarr("a.zarr"))
    to_zarr(SMALL, "d.zarr", encoding | {"scale_factor": 0.5, "serializer": codec.to_dict()})
    with pytest.warns(UserWarning, match="max_error=2 is 20 after scale_factor=10"):
        to_zarr(SMALL, "e.zarr", encoding | {"scale_factor": 10.0})
    assert 2 < reached("max_error", SMALL, open_zarr("e.zarr").t.values) <= 20.001


@pytest.mark.parametrize(("dtype", "gap"), [("f4", -9999.9), ("i8", -9223372036854775806)])
@pytest.mark.parametrize("name", ["_FillValue", "missing_value"])
def test_xarray_is_warned_of_a_fill_value_that_is_not_named(name, dtype, gap):
    x = SMALL[:2].astype(dtype)
    x[0, :3] = gap
    encoding = {name: gap, "serializer": ttt.io.ZarrCodec(max_error=5000)}
    with pytest.warns(UserWarning, match="Give it nodata=-9"):
        to_zarr(x, "a.zarr", encoding)
    to_zarr(x, "b.zarr", encoding | {"serializer": ttt.io.ZarrCodec(max_error=1, nodata=gap)})
    assert np.array_equal(open_zarr("b.zarr").t.isnull(), x == gap)


@pytest.mark.parametrize(
    ("encoding", "message"),
    [
        ({"_FillValue": 0}, "come back as gaps"),
        ({"_Unsigned": "true", "_FillValue": 127, "dtype": "i1"}, "wraps them around"),
    ],
)
def test_xarray_is_warned_of_integers_whose_neighbours_mean_something_else(encoding, message):
    x = np.where(gaussian((2, 9, 9)) > 0, 2, -2).astype("i1")
    x = x.view("u1") if "_Unsigned" in encoding else x
    with pytest.warns(ttt.AccuracyWarning, match=message):
        to_zarr(x, "a.zarr", encoding | {"serializer": ttt.io.ZarrCodec(max_error=2)})
