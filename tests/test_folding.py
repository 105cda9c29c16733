import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, gaussian, host

import tensorly_ttt as ttt
from tensorly_ttt import Folding

FOLDINGS = [
    Folding.quadtree((307, 307)),
    Folding.quadtree((5, 19, 3, 2)),
    Folding.quadtree((1, 1)),
    Folding.reshape((6, 4, 5), (4, 10, 3)),
    Folding.reshape((6, 4, 5), (4, 10, 3), order="F"),
    Folding.with_tube((5, 7, 3), 0),
    Folding.with_tube((5, 7, 3), 1, length=3),
    Folding.with_tube((5, 7), None),
    Folding.with_tube((11,), 0),
    Folding((5, 7), (3, 2, 2, 4), [(3, 0), (), 2, 1], padded=(6, 8), order="F"),
]


@pytest.mark.parametrize("folding", FOLDINGS, ids=lambda folding: str(folding.folded_shape))
def test_unfold_inverts_fold_and_repr_rebuilds(backend, folding):
    x = np.random.default_rng(0).integers(0, 255, folding.shape, np.uint8)
    folded = folding.fold(tl.tensor(x))
    assert tuple(folded.shape) == folding.folded_shape
    assert host(folded).dtype == np.uint8
    assert np.array_equal(host(folding.unfold(folded)), x)
    assert eval(repr(folding)) == folding


@pytest.mark.parametrize("folding", FOLDINGS[1:], ids=lambda folding: str(folding.folded_shape))
def test_at_decodes_in_the_original_coordinates(folding):
    x = gaussian(folding.shape)
    compressed = ttt.compress(x, rel_error=1e-12, folding=folding, transform="fft")
    for key in [..., -1, (..., 0), slice(None, None, 2), tuple(np.nonzero(x > 0))]:
        assert_close(compressed.at[key], x[key])


@pytest.mark.parametrize("order", ["C", "F"])
def test_reshape_is_numpys(backend, order):
    x = gaussian((6, 4, 5))
    assert_close(
        Folding.reshape(x.shape, (4, 10, 3), order).fold(x), x.reshape(4, 10, 3, order=order)
    )


def test_quadtree_goes_from_coarse_to_fine():
    image = gaussian((8, 8, 3))
    folded = Folding.quadtree(image.shape).fold(image)
    assert folded.shape == (4, 4, 4, 3)
    assert np.array_equal(folded[1, 2, 3], image[0b011, 0b101])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Folding((4, 4), (3, 5)), "16 entries"),
        (lambda: Folding((4, 4), modes=[0, 0]), "once"),
        (lambda: Folding((4, 4), modes=[(0, 1)]), "tube"),
        (lambda: Folding((4, 4), padded=(3, 8)), "at least"),
        (lambda: Folding((4, 4), order="A"), "order"),
        (lambda: Folding.with_tube((4, 4), 2), "axis"),
        (lambda: Folding((4, 4)).fold(np.ones((2, 8))), "expects shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
