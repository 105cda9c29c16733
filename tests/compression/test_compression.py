import dataclasses

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, decaying, error, gaussian, host, smooth_image

import tensorly_ttt as ttt
from tensorly_ttt._compare import proxy
from tensorly_ttt._targets import ErrorTarget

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
    monkeypatch.setattr("tensorly_ttt._compression.fewest_numbers._LARGE", 0)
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


@pytest.fixture(scope="module")
def comparison():
    tl.set_backend("numpy")
    return ttt.compare(IMAGE, rel_error=0.03)


def test_every_method_just_meets_the_error(comparison):
    rows = {row.method: row for row in comparison.rows}
    assert len(rows) == 9
    assert comparison.folding.folded_shape[-1] > 1
    for row in rows.values():
        assert row.reached
        assert 0.6 * 0.03 < row.rel_error <= 0.03
    assert rows["compress"].n_params <= rows["tatcu"].n_params <= rows["ttt_svd"].n_params
    assert rows["tt_allocated"].n_params <= rows["tt"].n_params


def test_rival_ranks_are_near_those_of_an_exhaustive_search():
    x = decaying((12, 13, 14), decades=2)
    trains = [
        tl.decomposition.tensor_train(x, [1, a, b, 1]) for a in range(1, 13) for b in range(1, 13)
    ]
    best = min(sum(core.size for core in t.factors) for t in trains if error(x, t) <= 0.2)
    (row,) = ttt.compare(x, rel_error=0.2, methods=["tt"], folding=None).rows
    assert best <= row.n_params <= 1.1 * best


def test_equal_size_and_methods_that_cannot_reach_it():
    rows = {row.method: row for row in ttt.compare(IMAGE, n_params=200).rows}
    assert not rows["t_svd"].reached
    assert "cannot reach" in rows["t_svd"].note
    assert all(row.n_params <= 200 for row in rows.values() if row.reached)
    assert rows["tatcu"].reached
    assert not any(row.reached for row in ttt.compare(IMAGE, n_params=1).rows)


@pytest.mark.parametrize(
    "x",
    [gaussian(50), gaussian((9, 11)), gaussian((5, 4, 3, 2), complex), np.zeros((9, 9, 2))],
    ids=lambda x: str(x.shape),
)
def test_compare_takes_any_array(x):
    assert all(row.reached for row in ttt.compare(x, rel_error=0.5).rows)


@pytest.mark.lends("jax")  # which would compile each rank of each method
def test_compare_on_each_backend(backend):
    x = tl.tensor(decaying((3, 4, 2)))
    rows = ttt.compare(x, rel_error=0.3, folding=None, transform="fft").rows
    assert [row.reached for row in rows] == [True] * 8


def test_table_html_and_plot(comparison):
    assert f"{comparison.rows[0].n_params:,}" in str(comparison)
    marked = dataclasses.replace(comparison.rows[0], note="<b>")
    page = dataclasses.replace(comparison, rows=[marked], title="a<b")._repr_html_()
    assert "<b" not in page.replace("&lt;b", "")
    assert page.count("&lt;b") == 2
    pytest.importorskip("matplotlib")
    points = [tuple(line.get_xydata()[0]) for line in comparison.plot().lines]
    assert points == [(row.rel_error, row.n_params) for row in comparison.rows]
    with pytest.raises(ValueError, match="tucker"):
        ttt.compare(IMAGE, rel_error=0.1, methods=["cp"])


def test_a_search_on_a_proxy_is_as_good_as_one_on_the_whole(monkeypatch):
    x = smooth_image(30, 32, 4) @ gaussian((4, 48)) + 0.02 * gaussian((30, 32, 48))
    folding = ttt.Folding.reshape(x.shape, (5, 6, 4, 8, 48))
    options = {"methods": ["ttt_svd", "tt", "tr", "tucker"], "folding": folding, "transform": "pca"}
    on_the_whole = ttt.compare(x, rel_error=0.05, **options).rows
    monkeypatch.setattr(proxy, "_LARGE", 0)
    assert proxy.Proxy.of(x, ErrorTarget(0.05)).tensor.shape == (30, 32, 8)
    for row, thorough in zip(
        ttt.compare(x, rel_error=0.05, **options).rows, on_the_whole, strict=True
    ):
        assert row.reached
        assert row.n_params <= 1.05 * thorough.n_params
    assert "common rank" in on_the_whole[0].note
    assert "common rank" not in on_the_whole[1].note
