import numpy as np
import pytest
from reference import decaying, error, gaussian

import tensorly_ttt as ttt


def delayed(modes, length, dtype=float):
    """One signal under circular delays that add up over the modes, with 1% noise."""
    rng = np.random.default_rng(0)
    delays = sum(np.ix_(*(rng.integers(length, size=size) for size in modes)))
    x = gaussian(length, dtype)[(np.arange(length) - delays[..., None]) % length]
    return x + 0.01 * gaussian(x.shape, dtype, seed=1)


@pytest.mark.parametrize(
    ("modes", "length", "dtype"),
    [((5, 4, 5), 67, "f8"), ((7, 8), 75, "c16"), ((6, 6), 128, "f4"), ((6, 7), 331, "f8")],
)
def test_a_bound_takes_no_more_numbers_than_tatcu(modes, length, dtype):
    x = delayed(modes, length, dtype)
    compressed = ttt.compress(x, rel_error=0.03, verbose=False)
    assert error(x, compressed) <= 0.03
    assert compressed.n_params <= ttt.tatcu(x, rel_error=0.03).n_params


def test_a_budget_gives_no_more_error_than_tatcu():
    x = delayed((7, 8), 67)
    compressed = ttt.compress(x, ratio=3.5, verbose=False)
    assert compressed.n_params <= x.size / 3.5
    assert error(x, compressed) <= 1.001 * error(x, ttt.tatcu(x, max_params=int(x.size / 3.5)))


def test_time_may_come_first():
    x = delayed((7, 8), 67)
    compressed = ttt.compress(np.moveaxis(x, -1, 0), rel_error=0.03, verbose=False)
    assert compressed.n_params <= ttt.tatcu(x, rel_error=0.03).n_params


def test_missing_traces_do_not_hide_the_delays():
    x = delayed((8, 8), 67)
    known = np.broadcast_to(np.random.default_rng(0).random((8, 8, 1)) > 0.15, x.shape)
    compressed = ttt.compress(np.where(known, x, np.nan), rel_error=0.03, verbose=False)
    assert error(x[known], compressed.to_tensor()[known]) <= 0.03
    assert compressed.n_params <= ttt.tatcu(x, rel_error=0.03, mask=known).n_params


def test_a_dask_array_gets_its_whole_tube():
    x = delayed((7, 8), 67)
    lazy = pytest.importorskip("dask.array").from_array(x, chunks=(4, 8, 67))
    compressed = ttt.compress(lazy, rel_error=0.03, verbose=False)
    assert compressed.n_params <= 1.02 * ttt.tatcu(x, rel_error=0.03).n_params


@pytest.mark.parametrize("transform", ["fft", "dct", "pca"])
@pytest.mark.parametrize("shape", [(97,), (12, 12, 12)], ids=str)
def test_a_named_transform_is_used(shape, transform):
    x = decaying(shape)
    compressed = ttt.compress(x, rel_error=0.05, transform=transform, verbose=False)
    assert compressed.folding.folded_shape[-1] > 1
    assert compressed.transform == transform
    assert error(x, compressed) <= 0.05


@pytest.mark.parametrize("transform", ["fft", "dct", "pca"])
def test_a_tube_of_length_one_counts_as_given(transform):
    x = decaying((20, 20, 1))
    compressed = ttt.compress(x, rel_error=0.05, transform=transform, verbose=False)
    given = ttt.tatcu(x, rel_error=0.05, transform=transform)
    assert compressed.n_params <= given.n_params
    assert compressed.transform == transform


def test_compare_shows_the_fourier_train_where_it_wins():
    x = delayed((7, 8), 67)
    table = ttt.compare(x, rel_error=0.03, methods=["compress", "tatcu", "tt_allocated"])
    compress, tatcu, plain = (row.n_params for row in table.rows)
    assert (table.folding.folded_shape, table.transform) == (x.shape, "fft")
    assert compress == tatcu == ttt.tatcu(x, rel_error=0.03).n_params < plain / 2
