import numpy as np
import pytest
import tensorly as tl
from reference import gaussian, host

from tensorly_ttt._numerics.reduced import Components, central_window, mosaic, tiles


@pytest.mark.parametrize("aligned", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_a_window_is_small_central_and_whole_where_asked(seed, aligned):
    shape = np.random.default_rng(seed).integers(1, 300, 3).tolist()
    window = central_window(shape, 5000, keep=[1], aligned=aligned)
    sizes = [side.stop - side.start for side in window]
    assert 2500 <= np.prod(sizes) <= 5000
    assert sizes[1] == shape[1]
    for side, size, full in zip(window, sizes, shape, strict=True):
        assert 0 <= full - side.stop - side.start < (2 * size if aligned else 2)
        assert not aligned or side.start % size == 0


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_a_shortened_axis_keeps_the_leading_singular_values(backend, axis, dtype):
    def squares(array):
        return np.linalg.svd(np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1))[1] ** 2

    x = gaussian((5, 6, 7), dtype)
    components, expected = Components(tl.tensor(x), axis), squares(x)
    assert np.allclose(squares(host(components.shortened(3))), expected[:3], rtol=1e-4)
    lost = expected[3:].sum() / expected.sum()
    assert components.lost[3] == pytest.approx(lost, rel=1e-4)
    assert (components.rank_for(1.01 * lost), components.rank_for(0.99 * lost)) == (3, 4)


@pytest.mark.parametrize("shape", [(200, 90), (50, 3, 70), (9000,)], ids=str)
def test_samples_are_small_and_reach_every_quarter_of_the_long_axes(shape):
    places = np.arange(np.prod(shape)).reshape(shape)
    for sample in (tiles(places[None], 1000), mosaic(places, 1000)):
        assert 500 < sample.size <= 1000
        for indices, size in zip(np.unravel_index(sample.ravel(), shape), shape, strict=True):
            assert size < 8 or set(4 * indices // size) == {0, 1, 2, 3}
