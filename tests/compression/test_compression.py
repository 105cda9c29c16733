import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, decaying, error, gaussian, host, smooth_image

import tensorly_ttt as ttt

IMAGE = smooth_image(61, 47) + 0.02 * gaussian((61, 47, 3))
SHAPES = [
    (1,),
    (2,),
    (997,),
    (1, 1),
    (31, 1),
    (3, 50),
    (2, 2, 2),
    (17, 19, 23),
    (3, 20, 20),
    (9, 8, 3, 10),
    (3,) * 6,
    (4, 4, 4, 30),
]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize(("dtype", "bound"), [("f8", 0.3), ("f4", 1e-3), ("c16", 1e-9)])
def test_bound_refers_to_the_users_entries(shape, dtype, bound):
    x = decaying(shape, dtype, decades=12)
    compressed = ttt.compress(x, rel_error=bound)
    assert error(x, compressed) <= bound
    assert compressed.rel_error == pytest.approx(error(x, compressed), abs=1e-6)
    assert compressed.to_tensor().dtype == dtype


def test_heavy_padding_neither_breaks_the_bound_nor_wastes_it():
    x = IMAGE[:33, :33].copy()
    x[-1] += 3  # the padding repeats this row, so it has far more energy than the data
    compressed = ttt.compress(x, rel_error=0.02, folding=ttt.Folding.quadtree(x.shape))
    assert 0.9 * 0.02 < error(x, compressed) <= 0.02


def test_search_beats_fixed_foldings_and_its_choice_can_be_reused(capsys):
    compressed = ttt.compress(IMAGE, rel_error=0.02)
    assert repr(compressed.folding) in capsys.readouterr().out
    for folding in (None, ttt.Folding.quadtree(IMAGE.shape)):
        other = ttt.compress(IMAGE, rel_error=0.02, folding=folding, verbose=False)
        assert compressed.n_params < other.n_params
    again = ttt.compress(
        IMAGE, rel_error=0.02, folding=compressed.folding, transform=compressed.transform
    )
    assert capsys.readouterr().out == ""
    assert np.array_equal(again.to_tensor(), compressed.to_tensor())


def test_a_true_tubal_train_is_recognised():
    train = ttt.random_ttt((9, 10, 11, 8), 2, random_state=0)
    assert ttt.compress(train.to_tensor(), rel_error=1e-8).n_params <= train.n_params


def test_bands_may_come_first():
    cube = smooth_image(40, 40, 30) + 0.01 * gaussian((40, 40, 30))
    last, first = (ttt.compress(x, rel_error=0.01) for x in (cube, np.moveaxis(cube, 2, 0)))
    assert first.n_params == last.n_params


def test_noisy_cube_finds_its_bands_among_the_cheap_bonds():
    x = gaussian((90, 100, 6)) @ gaussian((6, 64)) + 0.01 * gaussian((90, 100, 64), seed=1)
    compressed = ttt.compress(np.moveaxis(x, 2, 0), rel_error=0.01)
    assert compressed.rel_error <= 0.01
    assert compressed.n_params <= 6 * (90 * 100 + 64)


def test_trimming_the_last_mode_of_a_large_array_changes_little(monkeypatch):
    x = smooth_image(32, 32, 40) + 0.01 * gaussian((32, 32, 40))
    options = {"rel_error": 0.01, "folding": ttt.Folding(x.shape, modes=[0, 1, 2, ()])}
    whole = ttt.compress(x, **options)
    monkeypatch.setattr("tensorly_ttt._folding.fitting._LARGE", 0)
    trimmed = ttt.compress(x, **options)
    assert error(x, trimmed) <= 0.01
    assert trimmed.n_params <= 1.02 * whole.n_params
    assert not np.array_equal(trimmed.to_tensor(), whole.to_tensor())


def test_noise_is_not_inflated():
    assert ttt.compress(gaussian((32, 32, 3)), rel_error=1e-3).compression_ratio >= 1


@pytest.mark.parametrize("ratio", [3, 20, 100])
def test_ratio(ratio):
    compressed = ttt.compress(IMAGE, ratio=ratio)
    assert ratio <= compressed.compression_ratio < 1.3 * ratio
    assert compressed.compression_ratio == IMAGE.size / compressed.n_params
    assert compressed.rel_error == pytest.approx(error(IMAGE, compressed))


def test_each_backend_and_integers(backend):
    x = (60 * smooth_image(15, 13)).astype(np.uint8)
    compressed = ttt.compress(tl.tensor(x), rel_error=0.02)
    assert (compressed.source_dtype, tl.get_backend()) == ("uint8", backend)
    assert tl.is_tensor(compressed.to_tensor())
    assert error(x, compressed) <= 0.02
    assert_close(compressed.at[3:9, 5], host(compressed.to_tensor())[3:9, 5])


@pytest.mark.parametrize("scale", [0, 1e200, 1e-200])
def test_extreme_scales(scale):
    assert error(scale * IMAGE, ttt.compress(scale * IMAGE, rel_error=0.05)) <= 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"ratio": 0}, "above 0"),
        ({"ratio": 1e6}, "minimum"),
        ({"ratio": 2, "folding": ttt.Folding((2, 2))}, "Folding for shape"),
        ({"ratio": 2, "transform": "wavelet"}, "transform"),
        ({"ratio": 2, "transform": np.eye(3)}, "folding"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        ttt.compress(IMAGE, **options)
