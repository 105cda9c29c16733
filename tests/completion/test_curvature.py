"""The smoother, against dense matrices."""

import numpy as np
import pytest
import tensorly as tl
from reference import error, gaussian, host

from tensorly_ttt._completion.curvature import Smoother

SHAPE, AXES = (7, 4, 11), {0: 0.5, 1: 1.0, 2: 0.8}


def dense_laplacian():
    entries = np.eye(np.prod(SHAPE)).reshape(*SHAPE, -1)
    steps = {axis: np.diff(entries, axis=axis).reshape(-1, entries.shape[-1]) for axis in AXES}
    return sum(weight * steps[axis].T @ steps[axis] for axis, weight in AXES.items())


@pytest.mark.parametrize("bands", [[0, 6], [4, 10]], ids=["first", "last"])
def test_gaps_in_a_few_slices_get_the_minimum_over_the_whole_tensor(backend, bands):
    x, gaps = gaussian(SHAPE), np.zeros(SHAPE, bool)
    gaps[2:4, :, bands] = True
    root = np.eye(11) + 0.1 * gaussian((11, 11), seed=1)
    weighed = np.kron(np.eye(28), root) @ dense_laplacian()
    penalty, free = weighed.T @ weighed, gaps.ravel()
    expected = x.flatten()
    system = np.eye(free.sum()) / 0.3 + penalty[free][:, free]
    expected[free] -= np.linalg.solve(system, (penalty @ x.ravel())[free])

    smoother, start = Smoother(AXES, tl.tensor(root.T @ root)[None]), tl.tensor(x)
    found = host(smoother.relax(start, start, tl.tensor(gaps * 1.0) > 0, 0.3, 16))
    assert error(expected[free], found[gaps]) < 1e-4
    assert np.array_equal(found[~gaps], x[~gaps])
