"""A large array is coded and decoded a window at a time, which must change nothing."""

import numpy as np
import pytest
from reference import gaussian
from scipy.ndimage import gaussian_filter

import tensorly_ttt as ttt
from tensorly_ttt._files.codec import payload, quantiser
from tensorly_ttt._numerics import reduced

SHAPE = (11, 1, 14, 16)


def in_bytes(x, **options):
    return ttt.compress(x, minimize="bytes", verbose=False, **options)


@pytest.mark.parametrize(
    ("modes", "transform"),
    [
        ([(0, 1, 2, 3), ()], "pca"),
        ([(1, 2, 3), (0,)], "pca"),
        ([(1,), (0,), (2,), (3,), ()], "pca"),
        ([(2, 1), (0,), (3,)], "fft"),
    ],
)
def test_short_runs_give_the_same_array_within_its_bound(monkeypatch, modes, transform):
    x = gaussian_filter(gaussian(SHAPE), 1)
    x[-1, 0, -1, -1] = 5  # The last window has the widest integers.
    if modes[-1] == (0,):  # Gaps are slow to fill, so one case has them.
        x[3, 0, 4:9] = np.nan
    bound = np.linspace(0.01, 0.02, 14)[:, None]
    options = {"folding": ttt.Folding(SHAPE, modes=modes), "transform": transform}
    whole = in_bytes(x, max_error=bound, **options)
    expected = np.asarray(whole)

    monkeypatch.setattr(payload, "_AT_ONCE", 20)
    monkeypatch.setattr(quantiser, "_MOST_KEPT", 0)
    monkeypatch.setattr(reduced, "_BATCH", 1000)
    monkeypatch.setattr(reduced, "_LARGEST_SLICE", 1000)
    np.testing.assert_allclose(np.asarray(whole), expected, atol=1e-12)
    in_runs = in_bytes(x, max_error=bound, **options)
    assert np.nanmax(np.abs(np.asarray(in_runs) - x) / bound) <= 1
    assert in_runs.nbytes == pytest.approx(whole.nbytes, rel=0.05)


def test_a_fourier_tube_that_is_far_ahead_meets_the_bound():
    x = np.asarray(ttt.random_ttt((16, 16, 16, 32), 2, random_state=0).to_tensor())
    result = in_bytes(x, rel_error=0.02)
    assert result.transform == "fft"
    assert result.nbytes < in_bytes(x, rel_error=0.02, transform="pca").nbytes / 2
    assert np.linalg.norm(np.asarray(result) - x) <= 0.02 * np.linalg.norm(x)
