"""What a user does with the table: reconstructions, metrics, data frames and pictures."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl
from reference import decaying, error, gaussian, smooth_image

import tensorly_ttt as ttt
from tensorly_ttt._compare.methods import METHODS

_SMOOTH = smooth_image(19, 17)
IMAGE = np.uint8(20 + 180 * (_SMOOTH - _SMOOTH.min()) / np.ptp(_SMOOTH) + gaussian(_SMOOTH.shape))


@pytest.fixture(scope="module")
def table():
    tl.set_backend("numpy")
    return ttt.compare(IMAGE, rel_error=0.03, metrics=("psnr", "ssim", "sam"))


def test_each_row_gives_back_the_array_with_its_error_and_metrics(table):
    reference = pytest.importorskip("skimage.metrics")
    for row in pickle.loads(pickle.dumps(table)).rows:
        y = row.to_tensor()
        assert error(IMAGE.astype(float), y) == pytest.approx(row.rel_error)
        assert tuple(row.decomposition.rank) == row.rank
        assert list(row.metrics) == ["psnr", "ssim", "sam"]
        psnr = reference.peak_signal_noise_ratio(IMAGE.astype(float), y, data_range=255)
        assert row.metrics["psnr"] == pytest.approx(psnr)
        assert f"{psnr:.4g}" in str(table)
        assert f"<td>{psnr:.4g}</td>" in table._repr_html_()


@pytest.mark.parametrize("shape", [(30,), (7, 9), (4, 5, 3, 2)])
@pytest.mark.parametrize("scale", [1e200, 1e-200j])
def test_reconstructions_have_the_shape_and_the_scale_of_the_array(shape, scale):
    x = gaussian(shape)
    for row in ttt.compare(x * scale, rel_error=0.5, metrics="rmse").rows:
        misfit = row.to_tensor() / scale - x
        assert np.linalg.norm(misfit) / np.linalg.norm(x) == pytest.approx(row.rel_error, abs=1e-9)
        rmse = np.sqrt(np.mean(abs(misfit) ** 2))
        assert row.metrics["rmse"] / abs(scale) == pytest.approx(rmse, abs=1e-9)


def test_hsi_is_the_report_of_the_paper_and_hides_no_plain_psnr():
    options = {"rel_error": 0.03, "methods": "tucker", "folding": None}
    (row,) = ttt.compare(IMAGE, metrics="hsi", **options).rows
    assert row.metrics == ttt.metrics.hsi_report(IMAGE, row.to_tensor())
    (both,) = ttt.compare(IMAGE, metrics=["psnr", "hsi"], **options).rows
    assert both.metrics["mpsnr"] == row.metrics["psnr"] < both.metrics["psnr"]


@pytest.mark.parametrize(("name", "message"), [("snr", "one of 'hsi'"), ("ssim", "Leave it out")])
def test_a_bad_metric_is_refused_before_the_work(name, message, monkeypatch):
    monkeypatch.setitem(METHODS, "tt", METHODS["tt"]._replace(run=pytest.fail))
    with pytest.raises(ValueError, match=message):
        ttt.compare(IMAGE[:4], rel_error=0.1, methods="tt", metrics=name)


def test_columns_suit_a_data_frame_even_with_a_row_that_could_not_run():
    table = ttt.compare(IMAGE, n_params=2, methods=["tatcu", "tt"], metrics="rmse", folding=None)
    frame = pytest.importorskip("pandas").DataFrame(table.to_dict()).set_index("method")
    assert list(frame.n_params) == [0, table.rows[1].n_params]
    assert list(frame.rmse.isna()) == [True, False]
    with pytest.raises(ValueError, match="cannot reach"):
        table.rows[0].to_tensor()


def test_rows_are_still_plain_records(table):
    row = table.rows[0]
    rebuilt = ttt.ComparisonRow(*dataclasses.astuple(row))
    assert {row} == {rebuilt}
    assert json.loads(json.dumps(dataclasses.asdict(row)))["n_params"] == row.n_params
    assert dataclasses.replace(row, note="mine").decomposition is row.decomposition
    assert (rebuilt.decomposition, rebuilt.metrics) == (None, {})


@pytest.mark.parametrize("release", ["ba2bd21", "3f9cf9c", "b0bd7ca"])
def test_an_old_table_has_columns_but_no_decompositions(release):
    path = Path(__file__).parents[1] / "data" / "pickles" / release / "comparison.pickle"
    old = pickle.loads(path.read_bytes())
    assert old.to_dict()["method"] == ["tatcu", "tt"]
    assert dataclasses.replace(old.rows[0], note="").metrics == {}
    with pytest.raises(ValueError, match="older release"):
        old.rows[0].to_tensor()


@pytest.mark.parametrize("target", [{"rel_error": 1e-6}, {"n_params": 18}])
def test_any_folding_is_never_worse_than_another_row_of_ours(target):
    shuffled = ttt.Folding((6,) * 3, split=(2, 3) * 3, modes=[(0, 5), (3, 4), (2, 1), ()])
    x = shuffled.unfold(ttt.random_ttt((6, 6, 6, 1), 1, full=True, random_state=0))
    methods = ["compress", "tatcu"]
    free, given = ttt.compare(x, methods=methods, folding=shuffled, **target).rows
    assert free.n_params == given.n_params == 18
    assert error(x, free.to_tensor()) < 1e-6
    assert free.note.startswith('as "TATCU"; the free search found')


def test_the_fourier_train_of_the_last_axis_is_shown_whatever_the_tube():
    x = decaying((4, 6, 20))
    table = ttt.compare(x, rel_error=0.1, folding=ttt.Folding.with_tube(x.shape, 0))
    (row,) = (row for row in table.rows if row.method == "fourier")
    assert (row.decomposition.shape, row.decomposition.transform) == (x.shape, "fft")
    assert row.n_params == ttt.tatcu(x, rel_error=0.1).n_params


def test_the_text_explains_its_names_and_gives_a_plain_tt_no_transform(table):
    assert "alternating two-core" in " ".join(str(table).split())
    assert "alternating two-core" in table._repr_html_()
    plain = ttt.Folding.with_tube(IMAGE.shape, None)
    text = str(ttt.compare(IMAGE, rel_error=0.1, methods="tt", folding=plain))
    assert "fft" not in text
    assert "TATCU" not in text
    assert "fft" not in str(ttt.compress(IMAGE, rel_error=0.1, folding=plain, verbose=False))


def blank_figure():
    return pytest.importorskip("matplotlib.figure").Figure()


def test_the_picture_has_each_reconstruction_above_its_error(table):
    two = dataclasses.replace(table, rows=table.rows[:2])
    figure = two.plot_reconstructions(IMAGE, index=np.s_[:, :, 1], figure=blank_figure())
    drawn = [ax.images[0] for ax in figure.axes if ax.images]
    bands = [row.to_tensor()[:, :, 1] for row in two.rows]
    expected = [IMAGE[:, :, 1], *bands, *(abs(band - IMAGE[:, :, 1]) for band in bands)]
    np.testing.assert_allclose([image.get_array() for image in drawn], expected)
    assert len({image.get_clim() for image in drawn}) == 2
    with pytest.raises(ValueError, match="was compared"):
        two.plot_reconstructions(IMAGE[1:], figure=blank_figure())
    with pytest.raises(ValueError, match="index must pick"):
        two.plot_reconstructions(index=np.s_[:, :, :2], figure=blank_figure())


@pytest.mark.parametrize(
    ("shape", "drawn"),
    [((9,), (9,)), ((5, 6, 3), (5, 6, 3)), ((6, 7, 5), (6, 7)), ((2, 7, 20), (7, 20))],
)
def test_the_default_picture_suits_the_shape(shape, drawn):
    x = gaussian(shape, complex)
    table = ttt.compare(x, rel_error=0.5, methods="tucker", folding=None)
    ax = table.plot_reconstructions(x, figure=blank_figure()).axes[1]
    assert (ax.images[0].get_array() if ax.images else ax.lines[0].get_ydata()).shape == drawn
