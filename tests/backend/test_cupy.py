"""What must be asked of CuPy in a particular way."""

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, gaussian, host

import tensorly_ttt as ttt


@pytest.mark.backends("cupy")
@pytest.mark.parametrize(("side", "ndim"), [(32, 3), (33, 2)])
def test_only_small_matrices_go_to_the_batched_eigensolver(backend, side, ndim, monkeypatch):
    seen, eigh = set(), tl.eigh
    monkeypatch.setattr(tl, "eigh", lambda matrices: seen.add(matrices.ndim) or eigh(matrices))
    x = gaussian((side, 50, 5))
    s = host(ttt.t_svd(tl.tensor(x), 3)[1])
    expected = np.linalg.svd(np.fft.rfft(x).transpose(2, 0, 1), compute_uv=False)[:, :3]
    assert_close(np.fft.rfft(s).diagonal(), expected)
    assert seen == {ndim}
