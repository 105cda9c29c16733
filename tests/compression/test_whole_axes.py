import numpy as np
import pytest
import tensorly as tl
from reference import decaying, error, gaussian, smooth_image

import tensorly_ttt as ttt
from tensorly_ttt._folding import fitting
from tensorly_ttt._folding.lower_bound import is_out_of_reach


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


def test_a_rival_that_cannot_win_is_not_run(monkeypatch):
    monkeypatch.setattr(fitting, "_as_tatcu_would", lambda *_: pytest.fail("It was run."))
    x = smooth_image(24, 24, bands=70)
    assert error(x, ttt.compress(x, rel_error=0.02, verbose=False)) <= 0.02


@pytest.mark.parametrize("transform", ["fft", "dct", "pca"])
@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("shape", [(9, 8), (6, 7, 1), (6, 7, 5), (4, 1, 3, 5, 6)], ids=str)
def test_no_train_that_exists_is_ruled_out(shape, dtype, transform):
    x = decaying(shape, dtype)
    for bound in (0.5, 0.01):
        train = ttt.tatcu(x, rel_error=bound, transform=transform)
        share = error(x, train) ** 2 + 1e-12
        assert not is_out_of_reach(x, transform, train.n_params, share)
        assert is_out_of_reach(x, transform, train.n_params / 10, share / 10)


def test_the_proof_holds_for_a_matrix_that_is_taken_in_bands():
    x = decaying((600, 521, 1), decades=2)
    energies = np.linalg.svd(x[..., 0], compute_uv=False) ** 2
    share = energies[5:].sum() / energies.sum()
    assert not is_out_of_reach(x, "fft", 5 * (600 + 521), 1.0001 * share)
    assert is_out_of_reach(x, "fft", 4 * (600 + 521), share)


def test_the_proof_on_each_backend(backend):
    x = delayed((3, 4), 5)  # One rank in each slice takes 35 numbers, and leaves only the noise.
    assert not is_out_of_reach(tl.tensor(x), "fft", 35, 0.02**2)
    assert is_out_of_reach(tl.tensor(x), "fft", 28, 0.02**2)
