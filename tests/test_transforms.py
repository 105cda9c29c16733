"""Matrices as transforms: multiples of unitary ones everywhere, invertible ones in the algebra."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import tensorly as tl
from reference import (
    assert_close,
    contract,
    decaying,
    error,
    gaussian,
    host,
    product,
    transform_argument,
)

import tensorly_ttt as ttt

X = decaying((6, 5, 6, 4), decades=20)
multiples = pytest.mark.parametrize("name", ["scaled", "scaled unitary"])


@multiples
@pytest.mark.parametrize("decompose", [ttt.tubal_tensor_train, ttt.tatcu])
def test_a_factor_changes_neither_ranks_nor_error(decompose, name):
    matrix = transform_argument(name, 4)
    unitary = matrix / np.linalg.norm(matrix, 2)
    ours, plain = (decompose(X, rel_error=0.05, transform=each) for each in (matrix, unitary))
    assert ours.slice_ranks == plain.slice_ranks
    assert error(X, ours) == pytest.approx(error(X, plain))
    assert error(X, ours) <= 0.05
    assert_close(ours, contract(ours.factors, matrix))
    assert_close(ours.transform, matrix)


@pytest.mark.parametrize("factor", [1e-5, 1e5])
@pytest.mark.parametrize("size", [1e-7, 1e6])
def test_bounds_hold_at_the_ends_of_the_range_in_single_precision(factor, size):
    x = (size * X).astype("f4")
    matrix = (factor * transform_argument("orthogonal", 4)).astype("f4")
    for decompose in (ttt.tubal_tensor_train, ttt.tatcu):
        train = decompose(x, rel_error=1e-3, transform=matrix)
        assert 1e-4 < error(x, train) <= 1e-3
        assert error(train.to_tensor(), train.round(rel_error=0.01)) <= 0.01


@multiples
@pytest.mark.backends("numpy", "pytorch", "cupy")
def test_arithmetic_saving_and_pickling(backend, name, tmp_path):
    matrix = transform_argument(name, 4)
    a = ttt.tatcu(tl.tensor(X), rel_error=0.01, transform=matrix)
    b = ttt.random_ttt(X.shape, 2, transform=a.transform, random_state=0)
    dense, other = host(a.to_tensor()), contract(b.factors, matrix)
    assert_close(a.norm(), np.linalg.norm(dense))
    assert_close(ttt.inner(a, b), np.vdot(dense, other))
    assert error(dense + other, (a + b).round(rel_error=0.1)) <= 0.1
    ttt.save(tmp_path / "a.ttt", a)
    for copy in (ttt.load(tmp_path / "a.ttt"), pickle.loads(pickle.dumps(a))):
        assert_close(copy + a, 2 * dense)
        assert_close(copy.transform, matrix)
    for factor in (2, 1 / np.linalg.norm(matrix, 2)):
        with pytest.raises(ValueError, match="different transforms"):
            a + ttt.random_ttt(X.shape, 2, transform=factor * matrix)


def test_dask_keeps_the_bound():
    chunked = pytest.importorskip("dask.array").from_array(X, chunks=(3, 5, 3, 4))
    train = ttt.tubal_tensor_train(chunked, rel_error=0.05, transform=scipy.linalg.hadamard(4))
    assert 0.005 < error(X, train) <= 0.05


@pytest.mark.parametrize("length", [1, 2, 5, 200])
@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_the_dft_matrix_is_fft(length, dtype):
    x, matrix = gaussian((3, 3, length)), scipy.linalg.dft(length).astype(dtype)
    for call in (
        lambda transform: ttt.t_product(x, x, transform=transform),
        lambda transform: ttt.tubal_tensor_train(x, 2, transform=transform).to_tensor(),
    ):
        np.testing.assert_array_equal(call(matrix), call("fft"), strict=True)


def test_the_unitary_dft_matrix_keeps_its_own_product():
    x, matrix = gaussian((3, 3, 4)), scipy.linalg.dft(4, scale="sqrtn")
    assert_close(ttt.t_product(x, x, transform=matrix), product(x, x) / 2)


@pytest.mark.parametrize("bound", [0.3, 0.01])
def test_svd_keeps_its_bound_under_an_invertible_matrix(bound):
    matrix = np.diag([30, 1, 1, 1]) @ transform_argument("orthogonal", 4)
    slices = decaying((20, 20, 4), decades=9)
    slices[..., 0] = 30 * np.outer(gaussian(20), gaussian(20)) * np.abs(slices).mean()
    x, given = slices @ np.linalg.inv(matrix).T, {"transform": matrix}
    u, s, v = ttt.t_svd(x, rel_error=bound, **given)
    assert u.shape[1] < 20
    assert error(x, ttt.t_product(u, s, ttt.t_transpose(v, **given), **given)) <= bound


def test_rank_norm_and_thresholding_under_an_invertible_matrix():
    matrix = transform_argument("invertible", 4)
    x = product(gaussian((5, 2, 4)), gaussian((2, 6, 4), seed=1), matrix)
    u, s, vh = np.linalg.svd(np.moveaxis(x @ matrix.T, 2, 0), full_matrices=False)
    assert ttt.tubal_rank(x, transform=matrix) == 2
    assert_close(ttt.t_nuclear_norm(x, transform=matrix), s.sum() * 4 / (matrix**2).sum())
    shrunk = np.moveaxis(ttt.t_svt(x, 3.0, transform=matrix) @ matrix.T, 2, 0)
    assert_close(shrunk, u * np.maximum(s - 3, 0)[:, None] @ vh)


@pytest.mark.parametrize("matrix", [np.tri(4), 1e9 * np.eye(4)])
def test_trains_refuse_other_matrices_and_name_the_remedy(matrix):
    with pytest.raises(ValueError, match=r"not orthogonal.*numpy\.linalg\.qr.*t_product"):
        ttt.tubal_tensor_train(X, 2, transform=matrix)


@pytest.mark.parametrize("minimize", ["numbers", "bytes"])
def test_compress_takes_the_dft_matrix_as_fft(minimize):
    given = {"rel_error": 0.05, "folding": None, "minimize": minimize}
    ours, named = (ttt.compress(X, transform=t, **given) for t in (scipy.linalg.dft(4), "fft"))
    assert ours.to_bytes() == named.to_bytes()


def test_compress_and_complete_take_a_multiple():
    matrix = transform_argument("scaled", 4)
    assert error(X, ttt.compress(X, rel_error=0.05, folding=None, transform=matrix)) <= 0.05
    x = ttt.random_ttt((8, 8, 8, 4), 1, transform=matrix, full=True, random_state=0)
    holed = np.where(gaussian(x.shape) > 1, np.nan, x)
    assert error(x, ttt.complete(holed, rank=1, folding=None, transform=matrix).tensor) < 1e-2
