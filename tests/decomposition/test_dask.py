import os
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, decaying, error, gaussian, host, smooth_image

import tensorly_ttt as ttt

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

X = decaying((4, 5, 6, 7, 8, 4), decades=6) + 1e-4 * gaussian((4, 5, 6, 7, 8, 4))


@pytest.fixture(autouse=True)
def _one_task_at_a_time():
    with dask.config.set(scheduler="synchronous"):
        yield


def assert_matches_memory(x, chunks, **options):
    expected, train = (
        ttt.tubal_tensor_train(each, **options) for each in (x, da.from_array(x, chunks))
    )
    assert (train.rank, train[0].dtype) == (expected.rank, expected[0].dtype)
    assert error(x, train) == pytest.approx(error(x, expected), rel=1e-4, abs=1e-12)


@pytest.mark.parametrize("chunks", [-1, (1, -1, -1, -1, -1, -1), (-1,) * 5 + (1,), 3])
@pytest.mark.parametrize("options", [{"rank": 3}, {"rel_error": 0.01}, {"rel_error": 1e-10}])
def test_any_chunking_matches_memory(chunks, options):
    assert_matches_memory(X, chunks, **options)


@pytest.mark.parametrize("transform", ["fft", "dct", "pca"])
@pytest.mark.parametrize(
    "x",
    [
        X.astype("f4"),
        (100 * X).astype("i2"),
        decaying((6, 7, 8, 3), complex),
        decaying((6, 7, 8, 9, 3), decades=9, terms=3),  # needs the QR route
        decaying((900, 3, 4, 2)),  # tall
        np.concatenate([1e-200 * X, 0 * X], axis=4),
        1e200 * X,
        np.zeros((4, 5, 2)),
        gaussian((7, 3)),
    ],
    ids=lambda x: f"{x.shape}{x.dtype}",
)
def test_any_data_matches_memory(x, transform):
    assert_matches_memory(x, (2, *x.shape[1:]), rank=3, transform=transform)


def test_several_rounds_when_the_remainder_does_not_fit():
    with dask.config.set({"array.chunk-size": "1KiB"}):
        assert_matches_memory(decaying((3, 3, 3, 3, 3, 3, 4)), 3, rank=4)
        with pytest.raises(ValueError, match="Split the long axes"):
            ttt.tubal_tensor_train(da.ones((600, 600, 2)), 2)


@pytest.mark.parametrize("x", [X, decaying((900, 3, 4, 2))], ids=["wide", "tall"])
@pytest.mark.parametrize(
    "target", [{"rank": 3}, {"rel_error": 0.05}, {"rel_error": 1e-9}, {"max_params": 4000}]
)
def test_tatcu_keeps_its_promises(x, target):
    train, expected = (
        ttt.tatcu(each, **target) for each in (da.from_array(x, (3, *x.shape[1:])), x)
    )
    assert error(x, train) <= target.get("rel_error", 1.1 * error(x, expected) + 1e-12)
    assert train.n_params <= target.get("max_params", 1.1 * expected.n_params)


@pytest.mark.parametrize("seed", range(6))
def test_tatcu_near_the_precision_keeps_the_true_ranks(seed):
    x = ttt.random_ttt((4, 5, 6, 7, 8, 3), 2, full=True, random_state=seed)
    assert max(ttt.tatcu(da.from_array(x, 4), rel_error=1e-11).rank) == 2


@pytest.mark.parametrize("folding", ["auto", None, ttt.Folding.quadtree((61, 47, 3))], ids=str)
def test_compress_and_lazy_reconstruction(folding):
    x = smooth_image(61, 47)
    compressed = ttt.compress(da.from_array(x, (20, 30, 3)), rel_error=0.01, folding=folding)
    assert compressed.rel_error == pytest.approx(error(x, compressed))
    assert 0.008 < compressed.rel_error <= 0.01
    assert_close(compressed.to_dask((25, 25, 2)).compute(), compressed.to_tensor())
    assert ttt.compress(da.from_array(x, 20), ratio=10, folding=folding).compression_ratio >= 10


@pytest.mark.parametrize("rank", [2, 9])
def test_workers_use_the_callers_backend(backend, rank):
    x = decaying((4, 5, 6, 3))
    with dask.config.set(scheduler="threads"):
        train = ttt.tubal_tensor_train(da.from_array(x, 3), rank)
        assert_close(train.to_dask().compute(), host(ttt.tubal_tensor_train(x, rank).to_tensor()))


@pytest.mark.parametrize(("decompose", "passes"), [(ttt.tubal_tensor_train, 2), (ttt.tatcu, 3)])
def test_passes_over_the_data_and_size_of_the_tasks(decompose, passes):
    reads, sizes = [], []

    def read(chunk):
        reads.append(chunk.size)
        return chunk

    array = da.from_array(X, (1, 2, -1, -1, -1, -1)).map_blocks(read, meta=X[:0])
    watch = dask.callbacks.Callback(
        posttask=lambda _, result, *__: sizes.append(getattr(result, "size", 0))
    )
    with watch:
        decompose(array, rel_error=0.05)
    assert sum(reads) == passes * X.size
    assert 0 < max(sizes) < X[..., 0].size


def test_bad_input():
    with pytest.raises(ValueError, match="NaN"):
        ttt.tubal_tensor_train(da.from_array(np.where(X > 1, np.nan, X), 3), 2)
    array = da.from_array(X)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        ttt.tatcu(array[array[:, 0, 0, 0, 0, 0] > 0], 2)


@pytest.mark.filterwarnings("default")
def test_on_worker_processes_of_which_one_is_killed():
    pytest.importorskip("zarr")
    store, marker = str(Path("x.zarr").resolve()), Path("killed").resolve()
    da.from_array(X, (2, 3, 3, 7, 8, 4)).to_zarr(store)

    def die_once(chunk, block_id=None):
        if block_id[:3] == (1, 1, 1) and not marker.exists():
            marker.touch()
            os._exit(1)
        return chunk

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    # By default, the survivor tries for 30 s to fetch results from the worker that was killed.
    with (
        dask.config.set({"scheduler": None, "distributed.comm.timeouts.connect": "5s"}),
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster),
    ):
        array = da.from_zarr(store)
        calm = ttt.tubal_tensor_train(array, 3)
        troubled = ttt.tubal_tensor_train(array.map_blocks(die_once, meta=array._meta), 3)
        optimised = ttt.tatcu(array, rel_error=0.05, transform="pca")
    assert marker.exists()
    for train in (calm, troubled):
        assert_close(train, ttt.tubal_tensor_train(X, 3).to_tensor())
    assert error(X, optimised) <= 0.05


@pytest.mark.parametrize(
    "call",
    [
        lambda x: ttt.tubal_tensor_train(x, 2),
        lambda x: ttt.tatcu(x, rel_error=0.1),
        lambda x: ttt.compress(x, rel_error=0.1, verbose=False),
        lambda x: ttt.metrics.rmse(x, np.ones(x.shape)),
    ],
    ids=["ttt_svd", "tatcu", "compress", "metric"],
)
def test_no_task_still_reads_the_source_when_an_error_arrives(call):
    both_reading, first, finished = threading.Barrier(2, timeout=30), threading.Lock(), []

    def read(block):
        both_reading.wait()
        if first.acquire(blocking=False):
            raise OSError("bad chunk")
        time.sleep(0.1)
        finished.append(block.shape)
        return block

    lazy = da.ones((4, 5, 6), chunks=(4, 5, 3)).map_blocks(read, meta=np.empty((0, 0, 0)))
    with dask.config.set(scheduler="threads", num_workers=2), pytest.raises(OSError, match="bad"):
        call(lazy)
    assert finished == [(4, 5, 3)]


def test_pool_threads_follow_a_later_change_of_backend(backend):
    with ThreadPoolExecutor(1) as pool, dask.config.set(scheduler="threads", pool=pool):
        ttt.tubal_tensor_train(da.from_array(decaying((4, 5, 3))), 2).to_dask().compute()
        tl.set_backend("numpy")
        assert pool.submit(tl.get_backend).result() == "numpy"


@pytest.mark.backends("jax")
def test_double_precision_reaches_workers_whose_jax_has_none(backend, monkeypatch):
    import jax

    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    x, before = decaying((4, 5, 3)), jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", val=True)
    try:
        train = ttt.tubal_tensor_train(x, 2, transform="pca")
        originals = [train, ttt.compress(x, rel_error=0.1, folding=None, transform="fft")]
        expected = [host(each.to_tensor()) for each in originals]
        lazy = [each.to_dask() for each in originals]
    finally:
        jax.config.update("jax_enable_x64", before)
    decoded = dask.compute(*lazy, scheduler="processes", num_workers=1)
    for actual, wanted in zip(decoded, expected, strict=True):
        assert actual.dtype == np.float64
        np.testing.assert_allclose(actual, wanted, rtol=0, atol=1e-12)


@pytest.mark.backends("cupy")
@pytest.mark.parametrize("decompose", [ttt.tubal_tensor_train, ttt.tatcu, ttt.compress])
def test_chunks_on_a_gpu(backend, decompose):
    x = decaying((4, 5, 6, 3))
    array = da.from_array(x, 3).map_blocks(tl.tensor, meta=tl.tensor(x[:0, :0, :0, :0]))
    result = decompose(array, rel_error=0.05)
    assert tl.is_tensor(result.to_tensor())
    assert error(x, result.to_dask().compute()) <= 0.05


@pytest.mark.parametrize("kibibytes", [512, 2048])
def test_peak_memory_follows_the_chunk_size(kibibytes):
    """The Gram matrices of this array are as large as the array itself: 8 MiB."""
    array = da.from_array(gaussian((128, 8, 16, 64)), (128, 2, 16, 64))
    with dask.config.set({"array.chunk-size": f"{kibibytes}KiB"}):
        tracemalloc.start()
        try:
            ttt.tubal_tensor_train(array, 2)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert peak < 16 * 1024 * kibibytes


@pytest.mark.parametrize(
    "options", [{"rank": 2}, {"rank": 9}, {"rel_error": 0.01}, {"rel_error": 1e-10}]
)
@pytest.mark.parametrize(
    "x",
    [1e200 * decaying((12, 4, 4, 5)), decaying((12, 3, 3, 3), complex), decaying((600, 3, 4, 2))],
    ids=["huge", "complex", "tall"],
)
def test_a_few_slices_at_a_time_match_memory(x, options):
    with dask.config.set({"array.chunk-size": "2KiB"}):
        assert_matches_memory(x, -1, **options)
