"""What comes back: exact entries, a bound for each band, and the range of the source."""

import lzma
import pickle

import numpy as np
import pytest
import spec_decoder
import tensorly as tl
from reference import error, gaussian, host, smooth_image

import tensorly_ttt as ttt
from tensorly_ttt import _backend
from tensorly_ttt._files.values.casting import nearest, rounded

CUBE = 100 * smooth_image(24, 20, 6) + gaussian((24, 20, 6))
RAIN = np.maximum(CUBE - np.median(CUBE), 0).astype("f4")
CLASSES = np.digitize(CUBE[..., 0], np.quantile(CUBE[..., 0], [0.2, 0.5, 0.7])) * 10.0
TARGETS = [
    {"max_error": 2},
    {"rmse": 2, "minimize": "bytes"},
    {"rel_error": 0.2, "minimize": "bytes"},
    {"max_bytes": 700},
    {"rel_error": 0.2, "folding": None, "transform": "pca"},
    {"ratio": 8, "folding": None, "transform": "fft"},
]


def decoded(x, **options):
    """The array that every way of reading a result gives, and that result."""
    before, c = np.array(x), ttt.compress(x, verbose=False, **options)
    y, loaded = c.to_tensor(), ttt.load(c.to_bytes())
    assert np.asarray(x).tobytes() == before.tobytes()
    rounding = 1e-5 * abs(y[np.isfinite(y)]).max(initial=0)
    key = ([2, 0, 2], *[slice(None, None, -2)] * (y.ndim - 1))
    for each in (loaded, pickle.loads(pickle.dumps(c))):
        np.testing.assert_allclose(each.to_tensor(), y, rtol=0, atol=rounding)
        np.testing.assert_allclose(each.at[key], y[key], rtol=0, atol=rounding)
        np.testing.assert_allclose(each.at[(1,) * y.ndim], y[(1,) * y.ndim], rtol=0, atol=rounding)
    if options.get("minimize") == "bytes" or options.keys() & {"max_error", "max_bytes"}:
        np.testing.assert_allclose(spec_decoder.decode(c.to_bytes()), y, rtol=0, atol=rounding)
    return y, loaded


@pytest.mark.parametrize("target", TARGETS, ids=str)
def test_exact_values_and_infinities_come_back_and_are_data(target):
    x = RAIN.copy()
    x[0, :3], x[1, 1, 1], x[2, 2], x[3, 3] = 0.1, np.inf, -np.inf, np.nan
    y, c = decoded(x, exact=(0, 0.1), **target)
    kept = np.isinf(x) | (x == 0) | (x == np.float32(0.1))
    assert np.array_equal(y[kept], x[kept]) and np.array_equal(c.at[...][kept], x[kept])
    assert np.array_equal(c.mask, ~np.isnan(x))
    rest = ~kept & ~np.isnan(x)
    assert c.rel_error == pytest.approx(error(x[rest], y[rest]), rel=1e-4)
    assert c.rel_error <= target.get("rel_error", 0.5)
    assert abs(x[rest] - y[rest]).max() <= target.get("max_error", np.inf)
    assert c.nbytes <= target.get("max_bytes", np.inf)


@pytest.mark.parametrize("target", TARGETS, ids=str)
@pytest.mark.parametrize("gap", [0.5, np.nan])
def test_nothing_decodes_outside_the_range_of_the_source(target, gap):
    x = np.minimum(RAIN, np.quantile(RAIN, 0.9)) + np.float32(0.5)
    x[5, 5] = gap
    y, c = decoded(x, **target)
    for each in (y, c.at[...], pickle.loads(pickle.dumps(c)).at[...]):
        assert (np.nanmin(each), np.nanmax(each)) == (0.5, np.nanmax(x))
    assert c.rel_error == pytest.approx(error(np.nan_to_num(x), np.nan_to_num(y)), rel=1e-4)
    assert c.nbytes <= target.get("max_bytes", np.inf)


def test_a_train_of_floats_is_clipped_on_each_backend(backend):
    x = np.tri(6, 5, dtype="f4")
    x[0, 0] = np.nan
    with tl.backend_context("numpy"):
        content = ttt.compress(x, rel_error=0.4, folding=None, transform="pca").to_bytes()
    c = ttt.load(content)
    for y in map(host, (c.to_tensor(), c.at[:, :])):
        assert (np.nanmin(y) >= 0, np.nanmax(y), y.dtype) == (True, 1, "f4")


def test_complex_infinities_keep_their_other_part():
    x = gaussian((5, 6), "c16")
    x[1, 1], x[2, 3] = complex(np.inf, 2), complex(-3, -np.inf)
    y = ttt.load(ttt.compress(x, max_error=0.1).to_bytes()).to_tensor()
    assert (y[1, 1], y[2, 3]) == (x[1, 1], x[2, 3])


@pytest.mark.parametrize("seed", range(16))
def test_bounds_broadcast(seed):
    rng, dtype = np.random.default_rng(seed), ["f4", "f8", "c16", "i2"][seed % 4]
    shape = [n if rng.random() < 0.5 else 1 for n in CUBE.shape][rng.integers(3) :]
    bound = rng.choice([0, 1e-9, 0.4, 1, 3, 20], shape) * rng.uniform(1, 1 + seed % 3 // 2, shape)
    x = (CUBE * (1 + 1j if dtype == "c16" else 1) - 200).astype(dtype)
    x.flat[rng.integers(x.size, size=20 * (seed % 5 == 0))] = -77
    y, _ = decoded(x, max_error=bound, nodata=-77, transform=["auto", "fft"][seed % 7 == 0])
    assert (abs(y - x.astype(complex)) <= bound).all()
    assert np.array_equal(y == -77, x == -77)
    assert dtype != "i2" or np.array_equal(y, np.rint(y))


def test_bands_of_very_different_scales_cost_what_like_ones_do():
    scales = 10.0 ** np.arange(-9, 9, 3)
    x = (CUBE * scales).astype("f4")
    y, c = decoded(x, max_error=3 * scales)
    assert (abs(y - x) <= 3 * scales).all()
    assert c.rel_error == pytest.approx(error(x, y), rel=1e-4)
    assert c.nbytes < ttt.compress(CUBE, max_error=3).nbytes + 200


def test_a_fine_bound_costs_no_more_than_a_table_of_the_values():
    x = np.random.default_rng(0).choice(gaussian(12), (80, 80))
    assert ttt.compress(x, max_error=1e-5).nbytes <= ttt.compress(x, max_error=0).nbytes


def test_a_bound_for_each_entry_costs_less_than_the_entries():
    x = gaussian((40, 30, 3))
    y, c = decoded(x, max_error=0.05 * abs(x))
    assert (abs(y - x) <= 0.05 * abs(x)).all() and c.nbytes < x.nbytes / 4


def test_a_class_band_is_exact_and_cheap():
    y, c = decoded(np.dstack([CUBE, CLASSES]), max_error=[3] * 6 + [0])
    assert np.array_equal(y[..., -1], CLASSES) and c.mask is None
    assert c.nbytes < ttt.compress(CUBE, max_error=3).nbytes + 300


def test_entries_kept_exactly_count_as_numbers():
    options = {"folding": None, "transform": "pca"}
    classes = ttt.io.Dataset(CLASSES.astype("u1"), {"palette": [[n, n, n] for n in range(31)]})
    c = ttt.compress(classes, rel_error=0.1, **options)
    assert c.n_params >= CLASSES.size and c.compression_ratio <= 1
    assert f"{c.n_params:,} numbers" in str(c) and "100.0% kept exactly" in str(c)
    with pytest.warns(ttt.AccuracyWarning, match="ratio=2 is missed"):
        ttt.compress(classes, ratio=2, **options)
    c = ttt.compress(RAIN, ratio=8, exact=0, **options)
    assert c.n_params == c.decomposition.n_params + RAIN.size // 64 <= RAIN.size / 8
    assert "50.0% kept exactly" in str(c)


def test_kept_entries_on_each_backend(backend):
    x = CUBE[:4, :4, :3].astype("f4")
    x[0, 0, 0], x[1, 1, 1] = np.inf, 7
    c = ttt.compress(tl.tensor(x), max_error=tl.tensor([2.0, 1, 0]), exact=7)
    for y in map(host, (c.to_tensor(), ttt.load(c.to_bytes()).at[:, :, :])):
        assert (y[0, 0, 0], y[1, 1, 1], y.dtype) == (np.inf, 7, "f4")
        assert np.array_equal(y[..., 2], x[..., 2])


@pytest.mark.parametrize(
    "x",
    [
        np.round(RAIN / 7, 1),
        np.round(gaussian((30, 40)), 1),
        np.tile(gaussian(5000, "f4"), 3),
        np.kron(CLASSES, np.ones((5, 5))).astype("u1"),
        np.round(gaussian((30, 40), "c8")),
        np.rint(CUBE - CUBE.mean()),
        -np.zeros((3, 4), "c16"),
        -np.zeros((3, 4)),
    ],
    ids=["rain", "rounded", "repeats", "classes", "complex", "whole", "complex zeros", "zeros"],
)
@pytest.mark.parametrize("name", ["max_error", "rel_error"])
def test_lossless_keeps_every_bit_in_no_more_than_lzma_takes(x, name):
    y, c = decoded(x, minimize="bytes", **{name: 0})
    assert y.astype(x.dtype).tobytes() == c.at[...].astype(x.dtype).tobytes() == x.tobytes()
    assert c.nbytes <= max(len(lzma.compress(x.tobytes())), 100)


@pytest.mark.parametrize(
    ("dtype", "gap", "options"),
    [
        ("f4", np.nan, {"max_error": 0}),
        ("c8", np.nan, {"max_error": 0}),
        ("f8", np.inf, {"rel_error": 0, "minimize": "bytes"}),
        ("f4", -9999.9, {"max_error": 0, "nodata": -9999.9}),
        ("u1", 255, {"max_error": 0, "nodata": 255}),
        ("u1", 0, {"max_error": 0, "exact": 0}),
    ],
)
def test_scattered_gaps_take_no_more_than_lzma_either(dtype, gap, options):
    rng = np.random.default_rng(0)
    x = np.tile(rng.uniform(1, 200, (20, 50)), (4, 1)).astype(dtype)
    x[np.tile(rng.random((20, 50)) < 0.2, (4, 1))] = gap
    x[rng.random(x.shape) < 0.002] = gap
    y, c = decoded(x, **options)
    assert y.astype(dtype).tobytes() == x.tobytes()
    assert c.nbytes <= len(lzma.compress(x.tobytes())) + 40
    gaps = np.isnan(x) | (x == np.array(options.get("nodata", 201), dtype))
    assert np.array_equal(c.mask, ~gaps) if gaps.any() else c.mask is None
    assert ttt.load(pickle.loads(pickle.dumps(c)).to_bytes()).to_bytes() == c.to_bytes()


@pytest.mark.parametrize(
    "x",
    [2**60 + np.arange(60), 2**64 - 1 - np.arange(60, dtype="u8"), np.arange(60, dtype="g") / 3],
)
def test_what_floats_cannot_hold_is_never_called_exact(x):
    if x.dtype == "g" and np.finfo("g").eps == np.finfo("d").eps:
        pytest.skip("longdouble is double here")
    for options in (
        {"rel_error": 0},
        {"rel_error": 0, "minimize": "bytes"},
        {"rmse": 0},
        {"max_error": 0},
        {"max_error": [1e4] * 5 + [0]},
    ):
        with pytest.raises(ValueError, match=r"too (large|precise) for float64"):
            ttt.compress(x.reshape(10, 6), **options)
    assert 0 < ttt.compress(x, max_bytes=10**4).rel_error < 1e-15
    assert ttt.compress(x, rel_error=1e-6).rel_error <= 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_error": [1, 2]}, r"shape \(2,\).*or 6"),
        ({"max_error": []}, "does not broadcast"),
        ({"max_error": np.ones((1, 1, 1, 1))}, "does not broadcast"),
        ({"max_error": [1, -1, 1, 1, 1, 1]}, "at least 0"),
        ({"max_error": [np.nan] * 6}, "finite"),
        ({"rmse": [1] * 6}, "rmse must be a finite number"),
        ({"max_error": 1, "exact": "dry"}, "exact must be a real number"),
        ({"max_error": 1, "exact": 1e300}, "exact=.* beyond the range"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        ttt.compress(RAIN, **options)


def test_large_integers_on_dask_are_never_called_exact():
    da = pytest.importorskip("dask.array")
    x, options = np.arange(60).reshape(10, 6), {"folding": None, "transform": "fft"}
    for target in ({"rel_error": 0}, {"rmse": 1}):
        with pytest.raises(ValueError, match="too large for float64"):
            ttt.compress(da.from_array(2**60 + x, (5, 6)), **target, **options)
    c = ttt.compress(da.from_array(x * 0, (5, 6)), rel_error=0, **options)
    assert not c.to_tensor().any()


@pytest.mark.parametrize(
    ("dtype", "avoided"), [("u1", [255]), ("i2", [0, 1]), ("?", []), ("f2", [3]), ("f4", [np.nan])]
)
def test_rounding_on_a_backend_is_that_of_a_file(backend, dtype, avoided):
    x = np.array([-7e4, -0.4, 0.5, 1.5, 2.5, 2.9999, 3.0001, 254.7, 7e4], "f4")
    found = rounded(tl.tensor(x), np.dtype(dtype), avoided)
    assert np.array_equal(host(found), nearest(x, np.dtype(dtype), avoided))


@pytest.mark.backends("pytorch")
@pytest.mark.parametrize("dtype", ["u1", "i8", "f2"])
def test_a_result_in_numbers_leaves_the_array_on_its_device(backend, dtype, monkeypatch):
    x, sizes, to_host = (CUBE / 2).astype(dtype), [], _backend.to_host

    def spy(tensor):
        found = to_host(tensor)
        sizes.append(found.size * (found.dtype != bool and not isinstance(tensor, np.ndarray)))
        return found

    monkeypatch.setattr(_backend, "to_host", spy)
    c = ttt.compress(tl.tensor(x), rmse=0.45, exact=x[0, 0, 0], folding=None, transform="pca")
    assert 0 < max(sizes) < x.size
    saved = nearest(host(c.to_tensor()), x.dtype).astype(float)
    assert np.sqrt(np.mean((saved - x) ** 2)) <= 0.45


def test_bounds_that_make_every_entry_exact_leak_no_warning_with_a_fourier_tube():
    x = np.rint(20 * np.random.default_rng(0).standard_normal((6, 2, 5, 3))).astype("f4")
    y, _ = decoded(x, max_error=[1e-6, 4e-5, 3e-6], transform="fft")
    assert np.array_equal(y, x)
