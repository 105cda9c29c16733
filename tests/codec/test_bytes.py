"""Compression to bytes. Every bound is checked on what `load` makes of the stream."""

import zlib

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, decaying, error, gaussian, host, smooth_image

import tensorly_ttt as ttt

CUBE = 100 * smooth_image(45, 38, 20) + gaussian((45, 38, 20))
SHAPES = [(1,), (2,), (5000,), (1, 1), (31, 1), (3, 50), (2, 2, 2), (17, 19, 23), (3, 20, 1, 20)]
SHAPES += [(9, 8, 3, 10), (4, 3, 5, 2, 6), (4,) * 6, (3000, 3), (2100, 2, 2)]


def round_trip(x, **options):
    before = np.array(x)
    compressed = ttt.compress(x, minimize="bytes", verbose=False, **options)
    loaded = ttt.load(compressed.to_bytes())
    assert np.array_equal(x, before, equal_nan=True)
    assert np.array_equal(loaded.to_tensor(), compressed.to_tensor(), equal_nan=True)
    assert loaded.to_bytes() == compressed.to_bytes()
    return loaded


def check_random_case(seed):
    rng = np.random.default_rng(seed)
    shape, dtype = SHAPES[seed % len(SHAPES)], str(rng.choice(["f4", "f8", "c8", "c16"]))
    x = decaying(shape, dtype, seed, decades=rng.choice([1, 12]), terms=rng.choice([1, 8]))
    x += rng.choice([0, 0, 100]) + rng.choice([0, 0.01]) * gaussian(shape, dtype, seed)
    x.flat[rng.integers(x.size)] += rng.choice([0, 300])
    x *= float(rng.choice([1, 1, 1e-25, 1e25] + [1e-200, 1e200] * (dtype in ("f8", "c16"))))
    valid = rng.random([n if rng.random() < 0.7 else 1 for n in shape]) > rng.choice([0, 0, 0.3])
    valid, peak = np.broadcast_to(valid, shape), float(np.abs(x).max())
    name = str(rng.choice(["rel_error", "rmse", "max_error", "max_bytes"]))
    bound = rng.choice([0.9, 0.1, 1e-2, 1e-4, 1e-7, 1e-11, 0]) * (
        1 if name == "rel_error" else peak
    )
    if name == "max_bytes":
        bound = int(rng.choice([250, 1000, 20_000])) + x.size // 7 * (not valid.all())
    compressed = round_trip(np.where(valid, x, np.nan), **{name: bound})
    y = compressed.to_tensor()
    assert y.dtype == dtype
    assert np.array_equal(np.isnan(y), ~valid)
    if valid.any():
        misses = np.abs(x.astype(complex) - y)[valid]
        reached = {
            "rel_error": error(x[valid], y[valid]),
            "rmse": peak * np.sqrt(np.mean((misses / peak) ** 2)),
            "max_error": misses.max(),
            "max_bytes": compressed.nbytes,
        }
        assert reached[name] <= bound
        assert compressed.rel_error == pytest.approx(reached["rel_error"], rel=1e-6, abs=1e-15)
    key = tuple(rng.choice([slice(None), slice(None, None, -2), n // 2]) for n in shape)
    assert_close(
        np.nan_to_num(compressed.at[key]) / peak + 1, np.nan_to_num(y[key]) / peak + 1, 1e-6
    )
    if name != "max_error" and valid.any():
        train = compressed.folding.unfold(compressed.decomposition.to_tensor())
        train = train if dtype[0] == "c" else train.clip(x[valid].min(), x[valid].max())
        assert_close(train[valid] / peak + 1, y[valid] / peak + 1, 1e-5)


@pytest.mark.parametrize("seed", range(112))
def test_every_target_holds_on_any_array(seed):
    check_random_case(seed)


@pytest.mark.parametrize("bound", [0.1, 0.01, 0.001])
def test_bound_is_used_up_and_the_file_is_far_smaller_than_the_floats(bound):
    compressed = round_trip(CUBE, rel_error=bound)
    assert 0.98 * bound < error(CUBE, compressed) <= bound
    assert compressed.nbytes < ttt.compress(CUBE, rel_error=bound).nbytes / 5


def test_noise_is_near_its_rate_distortion_limit():
    x = gaussian((40, 50, 30))
    assert 8 * round_trip(x, rmse=1 / 16).nbytes / x.size < 4 + 0.4  # 0.25 of it is the rounding


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8"])
def test_pure_noise_takes_barely_more_than_its_raw_size(dtype):
    rng = np.random.default_rng(0)
    x = (
        rng.random((30, 30, 20), dtype)
        if dtype[0] == "f"
        else rng.integers(0, 2**62, (30, 30, 20)).astype(dtype)
    )
    compressed = round_trip(x, max_error=0)
    assert np.array_equal(compressed.to_tensor(), x)
    assert compressed.nbytes < x.nbytes + 100


@pytest.mark.parametrize("bound", [0, 0.4, 1, 2.7, 50])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_whole_numbers_stay_whole(dtype, bound):
    x = np.rint(5 * CUBE).astype(dtype)
    compressed = round_trip(x, max_error=bound)
    y = compressed.to_tensor()
    assert np.array_equal(y, np.rint(y))
    assert np.abs(y - x).max() <= bound
    assert np.array_equal(compressed.at[3:20, [4, 1], ::3], y[3:20, [4, 1], ::3])
    assert compressed.nbytes < 0.7 * len(zlib.compress(x.astype("i2").tobytes()))


def test_bound_on_every_entry_survives_another_blas():
    x = np.rint(5 * CUBE)
    compressed = round_trip(x, max_error=0)
    for core in compressed._coded.decoded.matrices:
        core *= 1 + 1e-13 * gaussian(core.shape)
    assert np.array_equal(compressed.to_tensor(), x)


def test_integers_that_floats_cannot_hold_are_not_passed_off_as_exact():
    with pytest.raises(ValueError, match="too large"):
        ttt.compress(2**60 + np.arange(100), max_error=0)


@pytest.mark.parametrize("value", [0, 7, -0.1])
@pytest.mark.parametrize(
    "target", [{"rel_error": 1e-3}, {"max_error": 1e-3}, {"max_bytes": 400}], ids=str
)
def test_constant_arrays_are_tiny(value, target):
    compressed = round_trip(np.full((60, 70, 80), value), **target)
    assert compressed.nbytes <= 400
    assert np.abs(compressed.to_tensor() - value).mean() <= 1e-3 * max(value, 1)


def test_an_offset_costs_little():
    plain, shifted = (round_trip(CUBE + offset, rmse=1).nbytes for offset in (0, 1e4))
    assert shifted < 1.15 * plain


def test_a_deep_train_is_found():
    x = ttt.random_ttt((12, 12, 12, 12, 12, 1), 3, full=True, random_state=0)[..., 0]
    compressed = round_trip(x, rel_error=1e-3)
    assert (compressed.decomposition.rank, compressed.nbytes < 1200) == ((1, 3, 3, 3, 3, 1), True)


@pytest.mark.parametrize("budget", [300, 2000, 15_000])
def test_budget_is_used_up(budget):
    assert 0.9 * budget < round_trip(CUBE, max_bytes=budget).nbytes <= budget


def test_ratio_counts_the_bytes_of_the_source():
    x = CUBE.astype("i2")
    compressed = round_trip(x, ratio=20)
    assert 20 <= compressed.compression_ratio == x.nbytes / compressed.nbytes < 21.5


@pytest.mark.parametrize("folding", [None, ttt.Folding.quadtree(CUBE.shape), "auto"], ids=str)
def test_a_given_folding_is_kept(folding):
    first = round_trip(CUBE, rel_error=0.01, folding=folding)
    again = round_trip(CUBE, max_error=3, folding=first.folding, transform=first.transform)
    assert error(CUBE, first) <= 0.01
    assert np.abs(again.to_tensor() - CUBE).max() <= 3
    assert again.folding == first.folding
    assert_close(
        first.decomposition.to_tensor().sum(), first.decomposition.round(1e-12).to_tensor().sum()
    )


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_each_backend_writes_and_reads_the_same_stream(backend, dtype):
    x = CUBE[:12, :12].astype(dtype)
    x[0, 0] = np.nan
    compressed = ttt.compress(tl.tensor(x), max_error=2)
    for each in (compressed, ttt.load(compressed.to_bytes())):
        assert tl.is_tensor(each.to_tensor()) and tl.is_tensor(each.decomposition.to_tensor())
        assert host(each.at[:, 0]).dtype == dtype
        assert np.allclose(host(each.at[:, 0]), x[:, 0], 0, 2, equal_nan=True)
    tl.set_backend("numpy")
    assert ttt.compress(x, max_error=2).to_bytes() == compressed.to_bytes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rmse": 1, "max_error": 1}, "exactly one"),
        ({"max_error": -1}, "at least 0"),
        ({"max_bytes": 1.5}, "integer"),
        ({"max_bytes": 20}, "minimum"),
        ({"max_error": 1, "minimize": "numbers"}, "needs a result in bytes"),
        ({"rmse": 1, "minimize": "bits"}, "minimize"),
        ({"max_error": 1, "transform": "dct"}, "learned .* or a Fourier"),
        ({"max_error": 1, "nodata": "none"}, "nodata"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        ttt.compress(CUBE, **options)
