import numpy as np
import pytest
import tensorly as tl
from reference import (
    TRANSFORMS,
    assert_close,
    block_circulant,
    decaying,
    error,
    gaussian,
    host,
    product,
    transform_argument,
    transform_matrix,
)

import tensorly_ttt as ttt

real_and_complex = pytest.mark.parametrize("dtype", [float, complex])
all_transforms = pytest.mark.parametrize("name", [*TRANSFORMS, "scaled", "complex invertible"])


@real_and_complex
@pytest.mark.parametrize("length", [1, 2, 5, 6, 66, 67])
def test_product_is_block_circulant(backend, dtype, length):
    a, b = gaussian((3, 4, length), dtype), gaussian((4, 2, length), dtype, seed=1)
    result = host(ttt.t_product(tl.tensor(a), tl.tensor(b)))
    assert result.dtype == dtype
    assert_close(result, product(a, b))


@real_and_complex
def test_long_cosine_tubes(backend, dtype):
    a, b = gaussian((2, 2, 1031), dtype), gaussian((2, 1, 1031), dtype, seed=1)
    assert_close(ttt.t_product(a, b, transform="dct"), product(a, b, "dct"))


def test_large_product_takes_the_blocked_path(backend):
    a, b = gaussian((300, 200, 6)), gaussian((200, 310, 6), seed=1)
    assert_close(ttt.t_product(a, b), product(a, b))


def test_product_broadcasts_chains_and_promotes(backend):
    a, b, c = gaussian((2, 1, 3, 4, 5), "f4"), gaussian((3, 4, 2, 5), complex), gaussian((2, 2, 5))
    result = host(ttt.t_product(a, b, c))
    assert result.shape == (2, 3, 3, 2, 5)
    assert_close(result[1, 2], product(product(a[1, 0], b[2]), c))


@real_and_complex
@all_transforms
def test_algebra_identities(backend, dtype, name):
    transform = transform_argument(name, 4)
    a, b = gaussian((3, 3, 4), dtype), gaussian((3, 2, 4), dtype, seed=1)
    given = {"transform": transform}
    assert_close(ttt.t_product(a, b, **given), product(a, b, transform))
    identity = host(ttt.t_identity(3, 4, **given))
    assert_close(product(identity, b, transform), b)
    assert_close(product(a, host(ttt.t_inverse(a, **given)), transform), identity)
    assert_close(product(a, host(ttt.t_solve(a, b, **given)), transform), b)
    matrix = transform_matrix(transform, 4)
    assert_close(host(ttt.t_transpose(b, **given)) @ matrix.T, (b @ matrix.T).conj().swapaxes(0, 1))
    assert_close(ttt.t_trace(a), np.trace(a))

    q, r = map(host, ttt.t_qr(b, **given))
    assert_close(product(q, r, transform), b)
    assert_close(product(host(ttt.t_transpose(q, **given)), q, transform), identity[:2, :2])
    assert np.abs(r[1, 0]).max() < 1e-14


@real_and_complex
@all_transforms
@pytest.mark.parametrize("rank", [None, 2])
def test_svd_has_the_singular_values_of_each_slice(backend, dtype, name, rank):
    transform, x = transform_argument(name, 4), gaussian((6, 5, 4), dtype)
    matrix, kept = transform_matrix(transform, 4), rank or 5
    u, s, v = (
        np.moveaxis(host(f) @ matrix.T, 2, 0) for f in ttt.t_svd(x, rank, transform=transform)
    )
    left, values, right = np.linalg.svd(np.moveaxis(x @ matrix.T, 2, 0))
    assert_close(s, values[:, :kept, None] * np.eye(kept))
    best = left[..., :kept] * values[:, None, :kept] @ right[:, :kept]
    assert_close(u @ s @ v.conj().swapaxes(1, 2), best)
    for factor in (u, v):
        assert_close(factor.conj().swapaxes(1, 2) @ factor, np.tile(np.eye(kept), (4, 1, 1)))


def rebuilt(u, s, v):
    return ttt.t_product(u, s, ttt.t_transpose(v))


@pytest.mark.parametrize("bound", [0.3, 1e-3, 1e-9])
def test_svd_takes_the_least_rank_within_the_bound(backend, bound):
    x = decaying((20, 25, 3), decades=20)
    u, s, v = ttt.t_svd(x, rel_error=bound)
    assert error(x, rebuilt(u, s, v)) <= bound
    assert u.shape[1] == 1 or error(x, rebuilt(*ttt.t_svd(x, u.shape[1] - 1))) > bound


@pytest.mark.parametrize("shape", [(90, 120, 3), (120, 90, 3)])
def test_randomized_svd_is_near_optimal_and_seeded(backend, shape):
    x = decaying(shape, terms=80)
    first, second = (ttt.t_svd(x, 6, svd="randomized_svd", random_state=3) for _ in range(2))
    assert np.array_equal(host(first[0]), host(second[0]))
    assert error(x, rebuilt(*first)) <= 1.01 * error(x, rebuilt(*ttt.t_svd(x, 6)))


@real_and_complex
@pytest.mark.parametrize("shape", [(6, 3, 4), (3, 6, 4)])
def test_solve_is_least_squares(backend, dtype, shape):
    a, b = gaussian(shape, dtype), gaussian((2, shape[0], 2, 4), dtype, seed=1)
    expected = np.linalg.lstsq(block_circulant(a), block_circulant(b[1]), rcond=None)[0]
    assert_close(block_circulant(host(ttt.t_solve(a, b))[1]), expected)


@pytest.mark.parametrize("a", [np.zeros((2, 2, 3)), np.eye(2)[..., None] * np.ones(3)])
def test_singular_tensor_raises_one_error(backend, a):
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        ttt.t_inverse(a)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        ttt.t_solve(a, np.ones((2, 1, 3)))


def test_outer_product_convolves_tubes(backend):
    a, b, c = gaussian((2, 5)), gaussian((3, 5), seed=1), gaussian((4, 5), seed=2)
    expected = np.fft.ifft(np.einsum("it,jt,kt->ijkt", *map(np.fft.fft, (a, b, c)))).real
    assert_close(ttt.t_outer(a, b, c), expected)


@real_and_complex
def test_nuclear_norm_and_thresholding_match_the_circulant_matrix(backend, dtype):
    x = gaussian((4, 3, 6), dtype)
    u, s, vh = np.linalg.svd(block_circulant(x), full_matrices=False)
    assert_close(ttt.t_nuclear_norm(x), s.sum() / 6)
    assert_close(block_circulant(host(ttt.t_svt(x, 4.0))), u * np.maximum(s - 4, 0) @ vh)
    slices = np.moveaxis(x @ transform_matrix("dct", 6).T, 2, 0)
    assert_close(ttt.t_nuclear_norm(x, transform="dct"), np.linalg.svd(slices)[1].sum())


def test_tubal_rank(backend):
    x = product(gaussian((6, 2, 5)), gaussian((2, 7, 5), seed=1))
    assert [ttt.tubal_rank(each) for each in (x, 1e-200 * x, 0 * x)] == [2, 2, 0]
    assert ttt.tubal_rank(x + 1e-6 * gaussian(x.shape), tol=1e-4) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ttt.t_product(x, x), "Cannot multiply"),
        (lambda x: ttt.t_product(x, np.ones((3, 2, 5))), "one length"),
        (lambda x: ttt.t_product(x[0], x), "at least 3 axes"),
        (lambda x: ttt.t_product(np.ones((2, 1, 1, 4)), np.ones((3, 1, 1, 4))), "broadcast"),
        (lambda x: ttt.t_transpose(x, transform="pca"), "learned"),
        (lambda x: ttt.t_transpose(x, transform="dft"), "must be"),
        (lambda x: ttt.t_transpose(x, transform=np.ones((4, 4))), "singular"),
        (lambda x: ttt.t_transpose(x, transform=np.full((4, 4), np.nan)), "NaN"),
        (lambda x: ttt.t_transpose(x, transform=np.eye(3)), "4 x 4"),
        (lambda x: ttt.t_qr(x, transform=1e200 * np.eye(4)), "nearer to 1"),
        (lambda x: ttt.t_svd(x, 0), "at least 1"),
        (lambda x: ttt.t_svd(x, 1, rel_error=0.1), "exactly one"),
        (lambda x: ttt.t_transpose(x, transform=np.zeros((4, 4))), "singular"),
        (lambda x: ttt.t_qr(x.astype("f4"), transform=np.diag([1, 1, 1, 1e-6])), "float64"),
        (lambda x: ttt.t_svd(np.stack([x, x * np.nan])), "NaN"),
        (lambda x: ttt.t_svt(np.stack([x, x]), [1, 2, 3]), "broadcast to the batch"),
        (lambda x: ttt.t_svt(np.stack([x, x]), [1, -2]), "threshold"),
        (lambda x: ttt.t_svt(np.stack([x, x]), [1, np.nan]), "threshold"),
        (lambda x: ttt.t_outer(x, x, batch_ndim=-1), "batch_ndim"),
        (lambda x: ttt.t_outer(x, x, batch_ndim=3), "at least 4 axes"),
        (lambda x: ttt.t_outer(x, x[0], batch_ndim=1), "broadcast"),
        (lambda x: ttt.t_svd(x * np.nan), "NaN"),
        (lambda x: ttt.t_inverse(x), "t_solve"),
        (lambda x: ttt.t_solve(x, np.ones((3, 1, 4))), "Cannot solve"),
        (lambda x: ttt.t_svt(x, -1), "threshold"),
        (lambda x: ttt.t_identity(0, 3), "size"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((2, 3, 4)))
