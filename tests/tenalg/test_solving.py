"""The cheap test of the rank must refuse exactly what the singular values would."""

import numpy as np
import pytest
import threadpoolctl
from reference import assert_close, gaussian, host, product

import tensorly_ttt as ttt


def with_singular_values(values, rows, columns):
    """Real tubes whose Fourier slices have these singular values, a row of them for each."""
    side = values.shape[1]
    left, right = (
        np.linalg.qr(gaussian((len(values), size, side), complex, seed=seed))[0]
        for seed, size in enumerate((rows, columns))
    )
    left[0], right[0] = np.linalg.qr(left[0].real)[0], np.linalg.qr(right[0].real)[0]
    slices = left * values[:, None] @ right.conj().swapaxes(1, 2)
    return np.fft.irfft(slices.transpose(1, 2, 0), 2 * len(values) - 1)


@pytest.mark.backends("numpy", "pytorch", "cupy")
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("n_slices", [3, 14])
@pytest.mark.parametrize("shape", [(20, 20), (20, 12), (12, 20)])
@pytest.mark.parametrize("small", [np.s_[0, -1], np.s_[2, -1], np.s_[1]], ids=str)
def test_the_threshold_of_singularity(backend, dtype, n_slices, shape, small):
    rows, columns = shape
    sides = np.zeros((rows, 1, 2 * n_slices - 1), dtype)  # which reveal nothing themselves
    calls = [lambda a: ttt.t_solve(a, sides)] + [ttt.t_inverse] * (rows == columns)

    def tensor(times_threshold):
        values = np.ones((n_slices, min(shape)))
        values[small] = times_threshold * 20 * np.finfo(dtype).eps
        return with_singular_values(values, rows, columns).astype(dtype)

    for call in calls:
        assert np.isfinite(host(call(tensor(2)))).all()
        for singular in (tensor(0.5), tensor(0), np.stack([tensor(1e4), 1e9 * tensor(0.5)])):
            with pytest.raises(np.linalg.LinAlgError, match="singular to working precision"):
                call(singular)


def test_a_solution_that_overflows_is_refused_without_a_warning(backend, recwarn):
    a = np.diag([1, 1e-300])[..., None]
    with pytest.raises(np.linalg.LinAlgError, match="singular to working precision"):
        ttt.t_solve(a, np.ones((2, 1, 1)))
    assert not recwarn


@pytest.mark.parametrize("length", [6, 26, 27])
def test_large_well_conditioned_systems_need_no_svd(length, monkeypatch):
    monkeypatch.setattr(ttt._backend, "singular_values", None)
    a, b = gaussian((60, 60, length)), gaussian((60, 2, length), seed=1)
    with threadpoolctl.threadpool_limits(2):
        assert_close(product(a, ttt.t_solve(a, b)), b, 1e-10)
        assert_close(product(a, product(ttt.t_inverse(a), b)), b, 1e-10)
        monkeypatch.undo()
        with pytest.raises(np.linalg.LinAlgError, match="singular to working precision"):
            ttt.t_inverse(0 * a)
