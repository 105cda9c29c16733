"""The routes that only some sizes take must give the answers of the plain ones."""

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, decaying, error, gaussian, host, product

import tensorly_ttt as ttt
from tensorly_ttt._backend import lapack
from tensorly_ttt._transforms.waves import _gauss_matrices


def shrunk_by_svd(x, threshold):
    u, s, vh = np.linalg.svd(np.moveaxis(np.fft.fft(x.astype(complex)), 2, 0), full_matrices=False)
    return np.fft.ifft(u * np.maximum(s - threshold, 0)[:, None] @ vh, axis=0).transpose(1, 2, 0)


@pytest.mark.parametrize("length", [2, 3, 4, 17, 24, 25, 130])
@pytest.mark.parametrize(("dtype", "scale"), [("f8", 1), ("f8", 1e300), ("f4", 1), ("f4", 1e33)])
def test_chains_of_products_keep_the_precision(length, dtype, scale):
    a, b, c = (gaussian((3, 3, length), dtype, seed) for seed in range(3))
    result = ttt.t_product(scale * a[::-1], np.asfortranarray(b) / scale, c)
    expected = product(product(a[::-1].astype(float), b), c)
    assert result.dtype == dtype
    assert error(expected, result) < 8 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [float, complex])
def test_long_tubes_on_threads(dtype):
    a, b = gaussian((70, 60, 66), dtype), gaussian((60, 65, 66), dtype, seed=1)
    expected = np.fft.ifft(np.einsum("ijt,jkt->ikt", np.fft.fft(a), np.fft.fft(b)))
    assert_close(ttt.t_product(a, b), expected)


@pytest.mark.backends("pytorch")
@pytest.mark.parametrize(("dtype", "rows"), [(float, 22000), (complex, 11000)])
def test_a_product_that_pytorch_transforms_in_blocks(backend, dtype, rows):
    a, b = gaussian((rows, 3, 65), dtype), gaussian((3, 3, 65), dtype, seed=1)
    expected = np.fft.ifft(np.einsum("ijt,jkt->ikt", np.fft.fft(a), np.fft.fft(b)))
    assert_close(ttt.t_product(tl.tensor(a), tl.tensor(b)), expected)


def test_a_product_of_few_entries_and_much_arithmetic():
    a, b = gaussian((210, 220, 3)), gaussian((220, 200, 3), seed=1)
    assert_close(ttt.t_product(a, b), product(a, b))


@pytest.mark.backends("pytorch")
def test_matrices_cached_in_inference_mode_serve_a_gradient(backend):
    import torch

    _gauss_matrices.cache_clear()
    a = tl.tensor(gaussian((2, 2, 7)))
    with torch.inference_mode():
        ttt.t_product(a, a)
    b = a.clone().requires_grad_()
    ttt.t_product(a, b).sum().backward()
    assert_close(b.grad, np.broadcast_to(host(a).sum(axis=(0, 2))[:, None, None], b.shape))


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("shape", [(50, 70, 4), (70, 50, 3)])
@pytest.mark.parametrize("share", [0, 1e-9, 1e-6, 5e-4, 0.03, 10])
def test_thresholding_is_exact_on_either_side_of_the_gram_route(dtype, shape, share):
    x = decaying(shape, dtype, decades=12, terms=50)
    threshold = share * float(np.linalg.norm(x))
    result = ttt.t_svt(x, threshold)
    assert result.dtype == dtype
    tolerance = max(2e-12, 4 * np.finfo(dtype).eps) * np.linalg.norm(x)
    assert np.linalg.norm(result - shrunk_by_svd(x, threshold)) <= tolerance


def test_thresholding_large_members_of_any_magnitude():
    x, scales = gaussian((50, 50, 3)), np.array([1e-200, 1, 1e200])
    thresholds = np.array([5, 30, 15])  # the second is above all values, and below the norm
    results = ttt.t_svt(scales[:, None, None, None] * x, scales * thresholds)
    for result, scale, threshold in zip(results, scales, thresholds, strict=True):
        assert np.abs(result / scale - shrunk_by_svd(x, threshold)).max() < 1e-12
    assert not ttt.t_svt(0 * x, 0).any()
    x[3, 4, 1] = np.nan
    with pytest.raises(ValueError, match="NaN or inf"):
        ttt.t_svt(x, 1)


@pytest.mark.parametrize("has_routines", [True, False])
def test_eigenpairs_above_a_floor_where_values_coincide(monkeypatch, has_routines):
    if not has_routines:
        monkeypatch.setattr(lapack, "_routine", lambda *_: None)
    basis = np.linalg.qr(gaussian((60, 60), complex))[0]
    values, vectors = lapack.eigenpairs_above(basis * np.repeat([1, 3], 30) @ basis.conj().T, 2)
    assert_close(values, np.full(30, 3.0))
    assert_close(vectors @ vectors.conj().T, basis[:, 30:] @ basis[:, 30:].conj().T)


def test_each_large_member_of_a_batch_gets_its_own_route():
    """Beside the noise, the Gram route would seem to suffice for the steep member too."""
    steep = decaying((50, 60, 4), decades=14, terms=8)
    x = np.stack([gaussian(steep.shape), steep] * 2).reshape(2, 2, *steep.shape)
    u, s, v = ttt.t_svd(x, 8)
    rebuilt = ttt.t_product(u, s, ttt.t_transpose(v))
    assert error(steep, rebuilt[0, 1]) < 1e-13
    values = np.linalg.svd(np.moveaxis(np.fft.fft(x[1, 0]), 2, 0), compute_uv=False)
    assert_close(error(x[1, 0], rebuilt[1, 0]), error(values, values * (np.arange(50) < 8)))
