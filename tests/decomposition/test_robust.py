import numpy as np
import pytest
import tensorly as tl
import tensorly.datasets
from reference import error, gaussian, host

import tensorly_ttt as ttt
from tensorly_ttt import tubal_robust_pca


def clean(shape=(14, 14, 14, 4), rank=2, seed=0, dtype="f8", transform="fft"):
    with tl.backend_context("numpy"):
        options = {"transform": transform, "random_state": seed, "dtype": np.dtype(dtype)}
        return ttt.random_ttt(shape, rank, full=True, **options)


def spikes(x, share=0.1, size=5.0):
    rng = np.random.default_rng(1)
    values = rng.choice([-size, size], x.shape) * rng.uniform(0.5, 1.5, x.shape)
    return (values * (rng.random(x.shape) < share)).astype(x.dtype)


@pytest.mark.parametrize("rank", [None, 3])
@pytest.mark.parametrize("transform", ["fft", "dct"])
def test_the_train_its_transform_and_the_outliers_are_found(rank, transform):
    x = clean((20, 20, 20, 8), 3, transform=transform)
    low_rank, sparse = tl.decomposition.tubal_robust_pca(x + spikes(x), rank)
    assert (low_rank.rank, low_rank.transform) == ((1, 3, 3, 1), transform)
    assert error(x, low_rank) < 1e-8
    assert np.array_equal(sparse != 0, spikes(x) != 0)
    assert np.allclose(sparse, spikes(x))


@pytest.mark.lends("jax")
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_every_backend_keeps_the_dtype_and_fills_the_gaps(backend, dtype):
    x = clean((16, 16, 2), 1, dtype=dtype)
    mask = np.random.default_rng(2).random(x.shape) < 0.9
    spoiled = (x + spikes(x, 0.05)) * mask
    given = tl.tensor(spoiled)
    low_rank, sparse = tubal_robust_pca(given, 1, mask=mask, transform="fft")
    assert host(sparse).dtype == host(low_rank.to_tensor()).dtype == x.dtype
    assert error(x, low_rank) < 1e-4
    assert np.allclose(host(sparse), spikes(x, 0.05) * mask, atol=1e-3)
    assert np.array_equal(host(given), spoiled)


@pytest.mark.parametrize(
    ("share", "size"), [(0, 1), (0.1, 1e-3), (0.2, 5), (0.1, 1e9), (0.1, 1e300)]
)
@pytest.mark.parametrize("scale", [1, 1e-200])
def test_outliers_and_data_may_have_any_size(share, size, scale):
    x = clean()
    low_rank, sparse = tubal_robust_pca(scale * x + spikes(x, share, scale * size), transform="fft")
    assert error(x, low_rank.to_tensor() / scale) < 1e-8
    assert np.array_equal(sparse != 0, spikes(x, share) != 0)


def test_nan_is_a_gap_and_inf_an_outlier():
    x = clean()
    spoiled = x.copy()
    spoiled[0, 1, 2], spoiled[3, 4, 5, 0] = np.nan, np.inf
    low_rank, sparse = tubal_robust_pca(spoiled)
    assert error(x, low_rank) < 1e-8
    assert np.argwhere(sparse).tolist() == [[3, 4, 5, 0]]


def test_dense_noise_is_in_neither_part():
    x = clean()
    low_rank, sparse = tubal_robust_pca(x + spikes(x) + 0.01 * gaussian(x.shape))
    assert error(x, low_rank) < 0.005
    assert np.mean((sparse != 0) != (spikes(x) != 0)) < 0.005


def test_a_faint_component_is_waited_for():
    x = clean() + 1e-4 * clean(rank=1, seed=1)
    assert error(x, tubal_robust_pca(x + spikes(x), transform="fft")[0]) < 1e-8


def test_a_matrix_is_split_too():
    x = gaussian((100, 2)) @ gaussian((2, 60))
    assert error(x, tubal_robust_pca(x + spikes(x, 0.05))[0]) < 1e-6
    assert error(x[..., None], tubal_robust_pca((x + spikes(x, 0.05))[..., None], 2)[0]) < 1e-6


@pytest.mark.parametrize("seed", [1, 11, 12, 14])
def test_no_outlier_hides_where_a_badly_fitted_row_and_column_meet(seed):
    rng = np.random.default_rng(seed)
    (rows, columns), rank = rng.choice([40, 60, 100, 150], 2), rng.integers(1, 6)
    share = rng.choice([0.05, 0.1])
    x = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))
    spoiled = np.where(rng.random(x.shape) < share, rng.uniform(x.min(), x.max(), x.shape), x)
    assert error(x, tubal_robust_pca(spoiled)[0]) < 1e-8


@pytest.mark.parametrize("value", [0.0, 7.0])
@pytest.mark.parametrize("shape", [(1, 1), (6, 5, 4), (1, 20, 3)])
def test_a_constant_has_no_outliers(value, shape):
    low_rank, sparse = tubal_robust_pca(np.full(shape, value))
    assert np.allclose(low_rank.to_tensor(), value)
    assert not sparse.any()


def test_spikes_on_nothing_are_all_outliers():
    x = spikes(np.zeros((10, 10, 4)))
    assert np.allclose(tubal_robust_pca(x)[1], x)


def pulses(width=2.0, pitch=1.5):
    """Silent nearly everywhere, with tails that span hundreds of decades."""
    i, j, k, time = np.ogrid[:6, :6, :6, :48]
    time = time - 8 - i - 2 * j - 3 * k
    return np.exp(-((time / width) ** 2)) * np.cos(pitch * time)


def bordered():
    x = clean((16, 12, 12, 4))
    x[:11] = 0
    return x


@pytest.mark.parametrize(
    "make",
    [
        pulses,
        lambda: 1e-10 * pulses(1.2, 0.5).astype("f4"),
        lambda: pulses(4.0) * (1 + 2j),
        bordered,
        lambda: clean((5, 5, 4), 3),
        lambda: clean((5, 5, 5, 5, 4), 3),
    ],
)
def test_clean_data_is_left_alone(make):
    x = make()
    low_rank, sparse = tubal_robust_pca(x)
    assert error(x, low_rank) < 1e-3
    assert error(x, x - sparse) < 1e-3


@pytest.mark.parametrize("make", [pulses, bordered])
@pytest.mark.parametrize(("share", "size"), [(0.04, 0.7), (0.003, 1e3)])
def test_spikes_are_taken_out_of_data_that_is_mostly_silent(make, share, size):
    x = make() / np.abs(make()).max()
    hit = np.random.default_rng(0).random(x.shape) < share
    spoiled = x + hit * spikes(x, 1, size)
    assert error(x, spoiled - tubal_robust_pca(spoiled)[1]) < 1e-4


@pytest.mark.parametrize("unit", [1, 0.37])
def test_small_counts_stay_and_hot_pixels_go(unit):
    rng = np.random.default_rng(3)
    rates = np.einsum("i,j,k", rng.random(24), rng.random(24), rng.random(16))
    hot = rng.random(rates.shape) < 0.003
    low_rank, sparse = tubal_robust_pca(unit * (rng.poisson(2 * rates) + 60 * hot))
    assert sparse[hot].all()
    assert np.mean(sparse[~hot] != 0) < 0.002
    assert error(2 * unit * rates, low_rank) < 0.5


@pytest.mark.parametrize("side", [16, 32])
def test_the_rows_beside_a_border_of_zeros_are_no_stripes(side):
    x = tl.datasets.load_indian_pines().tensor[:side, :side, [20, 30, 40]] / [1, 1e4, 1]
    x[: side // 2] = 0
    assert np.linalg.norm(ttt.tubal_robust_pca(x)[1]) < 0.08 * np.linalg.norm(x)


def striped(x, axis):
    shape = [1 if n == axis else size for n, size in enumerate(x.shape)]
    return x + spikes(np.zeros(shape, x.dtype), 0.04, 8 * np.std(x))


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_stripes_along_any_axis_are_outliers(axis):
    x = clean((24, 24, 16), 2)
    spoiled = striped(x, axis)
    low_rank, sparse = tubal_robust_pca(spoiled)
    assert error(x, low_rank) < 1e-4
    assert np.allclose(sparse, spoiled - x, atol=1e-3)


@pytest.mark.lends("jax")
def test_every_backend_repairs_stripes_and_spikes_together(backend):
    x = clean((24, 24, 8), 1, dtype="f4")
    spoiled = striped(x, 0) + spikes(x, 0.005)
    sparse = host(tubal_robust_pca(tl.tensor(spoiled), transform="fft")[1])
    assert np.allclose(sparse, spoiled - x, atol=1e-2)


def test_outliers_that_a_plain_train_explains_are_reported():
    rng = np.random.default_rng(0)
    peaks = sum(np.einsum("i,j,k", *rng.standard_normal((3, 16)) ** 3) for _ in range(2))
    with pytest.warns(ttt.AccuracyWarning, match="may be signal"):
        tubal_robust_pca(peaks + 0.01 * gaussian(peaks.shape), 1)


def test_pulses_that_the_transform_does_not_suit_are_reported():
    x = pulses(1.0)
    x = x + x.transpose(2, 0, 1, 3) + x.transpose(1, 2, 0, 3)
    with pytest.warns(ttt.AccuracyWarning, match="may be signal"):
        tubal_robust_pca(x, transform="pca")


def test_too_few_rounds_are_reported():
    with pytest.warns(ttt.ConvergenceWarning, match="Raise n_iter_max"):
        tubal_robust_pca(clean() + spikes(clean()), transform="fft", n_iter_max=2)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((5,), {}, "at least 2 axes"),
        ((5, 4), {"rank": 2}, "has no rank"),
        ((5, 4, 3), {"rank": 0}, "rank"),
        ((5, 4, 3), {"transform": "haar"}, "'auto'"),
        ((5, 4, 3), {"mask": np.zeros((5, 4, 3))}, "mask is empty"),
        ((5, 4, 3), {"n_iter_max": 0}, "n_iter_max"),
    ],
)
def test_bad_input_is_named(shape, options, message):
    with pytest.raises(ValueError, match=message):
        tubal_robust_pca(gaussian(shape), **options)
