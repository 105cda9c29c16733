"""Entries without data stay out of the bound and come back exactly, in numbers and in bytes."""

import numpy as np
import pytest
import tensorly as tl
from reference import error, gaussian, host, smooth_image

import tensorly_ttt as ttt

CUBE = 100 * smooth_image(40, 40, 12) + 0.5 * gaussian((40, 40, 12))
ROW, COLUMN = np.ogrid[:40, :40]
MASKS = {
    "footprint": (abs(ROW - 20) + abs(COLUMN - 20) < 25)[..., None],
    "scattered": np.random.default_rng(0).random(CUBE.shape) > 0.1,
    "band": np.arange(12) != 5,
}
both = pytest.mark.parametrize("minimize", ["numbers", "bytes"])


@both
@pytest.mark.parametrize("name", MASKS)
def test_gaps_are_left_out_and_cost_little(minimize, name):
    valid = np.broadcast_to(MASKS[name], CUBE.shape)
    options = {"rel_error": 0.01, "minimize": minimize}
    compressed = ttt.compress(np.where(valid, CUBE, -9999), nodata=-9999, **options)
    ttt.save("c.ttt", compressed)
    loaded = ttt.load("c.ttt")
    y = loaded.to_tensor()
    assert np.array_equal(loaded.mask, valid)
    assert np.array_equal(y == -9999, ~valid)
    assert 0.007 < error(CUBE[valid], y[valid]) <= 0.01
    assert loaded.rel_error == pytest.approx(error(CUBE[valid], y[valid]))
    assert np.allclose(loaded.at[:, 3, [5, 0]], y[:, 3, [5, 0]])
    mask_bytes = 0.07 * CUBE.size * (name == "scattered")
    besides = mask_bytes + 7  # The header's count of the gaps matters in a file of 300 bytes.
    assert loaded.nbytes < 1.5 * ttt.compress(CUBE, **options).nbytes + besides


@both
def test_every_way_to_mark_a_gap_gives_one_result(minimize):
    valid = MASKS["scattered"]
    results = [
        ttt.compress(x, rmse=2, minimize=minimize)
        for x in (
            np.where(valid, CUBE, np.nan),
            np.ma.array(np.where(valid, CUBE, np.inf), mask=~valid),
            ttt.io.Dataset(np.ma.array(CUBE, mask=~valid)),
        )
    ]
    assert len({each.to_bytes() for each in results}) == 1
    assert np.array_equal(np.isnan(results[0].to_tensor()), ~valid)
    assert 1 < np.sqrt(np.nanmean((results[0].to_tensor() - CUBE) ** 2)) <= 2


@both
@pytest.mark.parametrize("nodata", [-9999.9, float(np.finfo("f4").min), -3.4028235e38, np.inf])
def test_fill_value_is_matched_in_the_arrays_precision(minimize, nodata):
    x = CUBE[:10, :10].astype("f4")
    x[0] = nodata
    y = ttt.compress(x, rel_error=0.01, nodata=nodata, minimize=minimize).to_tensor()
    assert np.array_equal(y[0], x[0])
    assert error(x[1:], y[1:]) <= 0.01


@pytest.mark.parametrize("shift", [0, 200])
def test_a_valid_whole_number_never_becomes_the_fill_value(shift):
    x = np.maximum(np.rint(CUBE - 200), shift - 200 if shift == 0 else 0).astype("i2")
    y = ttt.compress(x, max_error=5, nodata=0).to_tensor()
    assert np.array_equal(y == 0, x == 0)
    assert np.abs(y - x).max() <= 5


@both
def test_no_data_at_all_and_no_gaps_at_all(minimize):
    empty = ttt.compress(np.full((5, 6, 7), np.nan), rel_error=0.1, minimize=minimize)
    assert np.isnan(ttt.load(empty.to_bytes()).to_tensor()).all()
    assert ttt.compress(CUBE[:9, :9], rel_error=0.1, nodata=-1, minimize=minimize).mask is None


def test_gaps_on_each_backend(backend):
    x = CUBE[:6, :6, :3].copy()
    x[:2, :2] = np.nan
    compressed = ttt.compress(tl.tensor(x), ratio=2, folding=None, transform="pca")
    assert np.array_equal(np.isnan(host(compressed.to_tensor())), np.isnan(x))
    assert compressed.rel_error < 0.02


def test_a_nodata_that_the_array_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="beyond the range of float32"):
        ttt.compress(CUBE.astype("f4"), rel_error=0.1, nodata=-1.797e308)
