"""A looser bound never costs bytes, and the automatic folding is as good as any candidate."""

import numpy as np
import pytest
from reference import gaussian
from scipy.ndimage import gaussian_filter

import tensorly_ttt as ttt
from tensorly_ttt._files.codec import contest

CANDIDATES = [[(0, 1, 2), ()], [(0, 1), (2,)], [(0, 2), (1,)], [(1, 2), (0,)]]


def nbytes(x, bound, **options):
    return ttt.compress(x, rel_error=bound, minimize="bytes", verbose=False, **options).nbytes


def field(shape, widths, seed=0):
    smooth = gaussian_filter(gaussian(shape, seed=seed), widths)
    return smooth / smooth.std()


def two_materials():
    """Its best rank falls from 2 to 1 near a relative error of 0.3."""
    amounts = np.array([3, 0]) + field((40, 40, 2), (2, 2, 0))
    return amounts @ np.linalg.qr(field((30, 2), (3, 0), seed=1))[0].T


def showers():
    return np.maximum(field((12, 48, 40), (0.7, 2, 2)) - 1, 0)


@pytest.mark.parametrize(
    ("make", "bounds"), [(showers, [0.75, 0.8, 0.85]), (two_materials, [0.26, 0.28, 0.3, 0.32])]
)
def test_a_looser_bound_gives_no_larger_file(make, bounds):
    sizes = np.array([nbytes(make(), bound) for bound in bounds])
    assert (sizes <= 1.03 * np.minimum.accumulate(sizes)).all(), sizes


def test_the_automatic_folding_is_as_good_as_its_candidates():
    x, bound = showers(), 0.2
    sizes = [nbytes(x, bound, folding=ttt.Folding(x.shape, modes=modes)) for modes in CANDIDATES]
    assert nbytes(x, bound) <= 1.03 * min(sizes)


def test_a_sample_finds_the_folding_of_the_whole(monkeypatch):
    x = two_materials()
    options = {"rmse": 0.01, "minimize": "bytes", "verbose": False}
    whole = ttt.compress(x, **options)
    monkeypatch.setattr(contest, "_SAMPLE_ENTRIES", x.size // 4)
    sampled = ttt.compress(x, **options)
    assert sampled.folding == whole.folding
    assert sampled.nbytes == pytest.approx(whole.nbytes, rel=0.03)


def test_nonzeros_that_gather_cost_less():
    gathered = np.zeros((64, 64))
    gathered[20:36, 30:46] = 3 * gaussian((16, 16))
    scattered = np.random.default_rng(0).permutation(gathered.ravel()).reshape(gathered.shape)
    assert nbytes(gathered, 0.1) < 0.8 * nbytes(scattered, 0.1)
