import dataclasses

import numpy as np
import pytest
import tensorly as tl
from reference import decaying, error, gaussian, host, smooth_image

import tensorly_ttt as ttt
from tensorly_ttt._common.targets import ErrorTarget
from tensorly_ttt._compare import proxy
from tensorly_ttt._files.cli import main

IMAGE = smooth_image(61, 47) + 0.02 * gaussian((61, 47, 3))


@pytest.fixture(scope="module")
def comparison():
    tl.set_backend("numpy")
    return ttt.compare(IMAGE, rel_error=0.03)


def test_every_method_just_meets_the_error(comparison):
    rows = {row.method: row for row in comparison.rows}
    assert len(rows) == 10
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
    for row in rows:
        assert tl.is_tensor(row.decomposition.factors[0])
        assert tl.is_tensor(row.to_tensor())
        assert error(host(x), row.to_tensor()) == pytest.approx(row.rel_error, abs=1e-6)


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


def test_a_proxy_of_a_square_matrix_shortens_its_last_axis(monkeypatch):
    monkeypatch.setattr(proxy, "_LARGE", 0)
    x = gaussian((48, 5)) @ gaussian((5, 48), seed=1)
    short = proxy.Proxy.of(x, ErrorTarget(0.05)).tensor
    assert np.allclose(short @ short.T, x @ x.T)


def test_rows_tell_the_length_of_their_tube(comparison):
    lengths = {row.method: row.tube_length for row in comparison.rows}
    assert lengths["tatcu"] == lengths["ttt_svd"] == comparison.folding.folded_shape[-1]
    assert lengths["tt"] == lengths["tt_allocated"] == lengths["tucker"] == 1


@pytest.mark.parametrize("tube", [1, 8])
def test_the_verdict_names_a_plain_tt_only_if_compress_took_one(tube, capsys):
    x = ttt.random_ttt((9, 10, 11, tube), 2, full=True, random_state=0).squeeze()
    np.save("x.npy", x)
    took = ttt.compress(x, rel_error=1e-6, verbose=False).decomposition.tube_length
    assert (took == 1) == (tube == 1)
    assert main(["compare", "x.npy", "--rel-error", "1e-6", "--methods", "compress", "tucker"]) == 0
    verdict = capsys.readouterr().out.splitlines()[-2]
    assert verdict.startswith("compress")
    assert ("a plain TT" in verdict) == (tube == 1)


def test_a_bad_transform_is_refused_even_if_no_row_uses_it():
    with pytest.raises(ValueError, match="not orthogonal"):
        ttt.compare(IMAGE, rel_error=0.1, methods="tucker", folding=None, transform=np.ones((3, 3)))
