"""The routines that are called through C pointers, against SciPy's own wrappers."""

import numpy as np
import pytest
import scipy.linalg
from reference import assert_close, gaussian

from tensorly_ttt import _backend
from tensorly_ttt._backend import lapack


@pytest.mark.parametrize("dtype", ["c8", "c16"])
@pytest.mark.parametrize("columns", [slice(None), slice(3, 1200)], ids=["whole", "view"])
def test_complex_gram(dtype, columns):
    stack = gaussian((3, 7, 1300), dtype)[..., columns]
    herk = scipy.linalg.get_blas_funcs("herk", [stack])
    grams = lapack.complex_gram(stack)
    assert grams.dtype == dtype
    assert np.array_equal(grams, grams.conj().swapaxes(1, 2))
    assert_close(np.triu(grams), [herk(1, each) for each in stack], 20 * np.finfo(dtype).eps)


def test_layouts_that_blas_cannot_read_are_declined():
    stack = gaussian((2, 130, 130), complex)
    for view in (stack[..., ::2], stack[:, ::-1], stack.swapaxes(1, 2)):
        assert lapack.complex_gram(view) is None


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize(("size", "count"), [(48, 1), (60, 4), (80, 20), (60, 30)])
def test_leading_eigenpairs(dtype, size, count):
    factors = gaussian((2, size, size + 3), dtype)
    stack = factors @ factors.conj().swapaxes(1, 2)
    before, tolerance = stack.copy(), 1000 * np.finfo(dtype).eps
    values, vectors = lapack.leading_eigenpairs(stack, count)
    assert np.array_equal(stack, before)
    for matrix, ours, basis in zip(stack, values, vectors, strict=True):
        _, other = scipy.linalg.eigh(matrix, subset_by_index=(size - count, size - 1))
        assert_close(ours, scipy.linalg.eigvalsh(matrix), tolerance)
        assert_close(abs(other.conj().T @ basis), np.eye(count), tolerance)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("count", [5, 15, 30, 60])
@pytest.mark.parametrize("spectrum", [[0] * 60, [1] * 60, [1] * 3 + [0] * 57, [2, 1e-9] * 30])
@pytest.mark.parametrize("is_diagonal", [True, False])
def test_coinciding_eigenvalues(dtype, count, spectrum, is_diagonal):
    turn = np.eye(60) if is_diagonal else scipy.linalg.qr(gaussian((60, 60), dtype))[0]
    stack = ((turn * spectrum) @ turn.conj().T).astype(dtype)[None]
    values, vectors = _backend.leading_eigenpairs(stack, count)
    tolerance = 200 * np.finfo(dtype).eps
    np.testing.assert_allclose(values[0], sorted(spectrum)[::-1], atol=tolerance)
    np.testing.assert_allclose(stack @ vectors, vectors * values[:, :count], atol=tolerance)
    np.testing.assert_allclose(vectors[0].conj().T @ vectors[0], np.eye(count), atol=tolerance)
