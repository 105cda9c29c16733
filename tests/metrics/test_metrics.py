import numpy as np
import pytest
import tensorly as tl
from numpy.lib.stride_tricks import sliding_window_view
from reference import assert_close, gaussian, host, smooth_image

from tensorly_ttt import metrics

X = smooth_image(24, 21, 4) + 0.3 * gaussian((24, 21, 4))
Y = X + 0.1 * gaussian(X.shape, seed=1)
ALL = [name for name in metrics.__all__ if name != "hsi_report"]


def test_direct_formulas(backend):
    x, y = tl.tensor(X), tl.tensor(Y)
    squares = (X - Y) ** 2
    per_band = squares.mean((0, 1))
    cosines = (X * Y).sum(2) / np.linalg.norm(X, axis=2) / np.linalg.norm(Y, axis=2)
    assert_close(metrics.mse(x, y), squares.mean())
    assert_close(metrics.rmse(x, y), squares.mean() ** 0.5)
    assert_close(metrics.relative_error(x, y), np.linalg.norm(X - Y) / np.linalg.norm(X))
    assert_close(metrics.psnr(x, y), 10 * np.log10(X.max() ** 2 / squares.mean()))
    assert_close(metrics.psnr(x, y, 5, per_band=True), 10 * np.log10(25 / per_band))
    assert_close(metrics.mpsnr(x, y), np.mean(10 * np.log10(X.max((0, 1)) ** 2 / per_band)))
    assert_close(metrics.ergas(x, y, 0.25), 25 * np.mean(per_band / X.mean((0, 1)) ** 2) ** 0.5)
    assert_close(metrics.sam_map(x, y), np.degrees(np.arccos(cosines)))
    assert_close(metrics.sam(x, y), np.degrees(np.arccos(cosines)).mean())
    functions = (metrics.mpsnr, metrics.rmse, metrics.ergas, metrics.sam, metrics.uiqi)
    assert list(metrics.hsi_report(x, y).values()) == [float(f(x, y)) for f in functions]


@pytest.mark.parametrize("window", [2, 8, 13])
def test_uiqi_is_the_mean_over_windows(backend, window):
    x, y = (
        sliding_window_view(a, (window, window), (0, 1)).reshape(-1, 4, window**2) for a in (X, Y)
    )
    mx, my = x.mean(2), y.mean(2)
    covariance = (x * y).mean(2) - mx * my
    index = 4 * covariance * mx * my / (x.var(2) + y.var(2)) / (mx**2 + my**2)
    assert_close(metrics.uiqi(X, Y, window, per_band=True), index.mean(0))


@pytest.mark.parametrize("gaussian_weights", [False, True])
@pytest.mark.parametrize("shape", [(24, 21, 4), (300, 200, 2)])
def test_against_scikit_image(backend, gaussian_weights, shape):
    theirs = pytest.importorskip("skimage.metrics")
    x = smooth_image(*shape)
    y = x + 0.1 * gaussian(shape)
    options = {"gaussian_weights": gaussian_weights, "use_sample_covariance": not gaussian_weights}
    bands = [
        theirs.structural_similarity(x[..., n], y[..., n], data_range=4, **options)
        for n in range(shape[2])
    ]
    assert_close(metrics.ssim(x, y, 4, gaussian=gaussian_weights, per_band=True), bands)
    assert_close(metrics.ssim(x[..., 0], y[..., 0], 4, gaussian=gaussian_weights), bands[0])
    assert_close(metrics.psnr(x, y, 4), theirs.peak_signal_noise_ratio(x, y, data_range=4))


def test_against_torchmetrics():
    theirs = pytest.importorskip("torchmetrics.functional.image")
    x, y = (pytest.importorskip("torch").tensor(a).permute(2, 0, 1)[None] for a in (X, Y))
    assert_close(metrics.sam(X, Y), np.degrees(float(theirs.spectral_angle_mapper(y, x))))
    assert_close(
        metrics.ergas(X, Y), float(theirs.error_relative_global_dimensionless_synthesis(y, x, 1))
    )


def test_colour_video_gives_one_value_a_frame():
    x, y = (np.stack([a, 2 * a[::-1]], -1) for a in (X, Y))
    expected = [metrics.ssim(x[..., n], y[..., n], 5) for n in range(2)]
    assert_close(metrics.ssim(x, y, 5, per_band=True), expected)


@pytest.mark.parametrize("name", ["mpsnr", "ergas", "sam", "ssim", "uiqi"])
def test_band_axis_scale_and_single_precision(name):
    metric = getattr(metrics, name)
    assert_close(metric(np.moveaxis(X, 2, 0), np.moveaxis(Y, 2, 0), band_axis=0), metric(X, Y))
    for scale in (1e200, 1e-200):
        assert_close(metric(scale * X, scale * Y), metric(X, Y))
    single = metric(X.astype("f4"), Y.astype("f4"))
    assert single.dtype == np.float32
    assert_close(single, metric(X, Y), 1e-5)


def test_zero_pixels_and_bands(backend):
    x = X.copy()
    x[3, 4], x[..., 2] = 0, 0
    assert float(metrics.sam(x, x)) == float(metrics.ergas(x, x)) == 0
    assert host(metrics.sam_map(x, X))[3, 4] == pytest.approx(90)
    assert float(metrics.sam(X, X * np.exp(30 * gaussian((24, 21, 1))))) < 1e-12
    assert_close(metrics.mpsnr(x, Y), host(metrics.mpsnr(np.delete(x, 2, 2), np.delete(Y, 2, 2))))
    assert float(metrics.psnr(x, x)) == float(metrics.ergas(x, Y)) == np.inf
    assert_close(metrics.ergas(np.full((4, 4, 3), 10), np.full((4, 4, 3), 11)), 10.0)


def test_flat_images_against_themselves(backend):
    black = X.copy()
    black[:12] = 0
    for x in ((1000 + 1e-3 * gaussian(X.shape)).astype("f4"), black):
        assert float(metrics.uiqi(x, x)) == float(metrics.ssim(x, x)) == 1


def test_large_offset_costs_no_accuracy_in_single_precision():
    x, y = ((1000 + 1e-2 * a).astype("f4") for a in (X, Y))
    assert_close(metrics.uiqi(x, y), metrics.uiqi(x.astype(float), y.astype(float)), 1e-5)


def test_integers(backend):
    high, low = (tl.tensor(np.full((8, 8), value, np.uint8)) for value in (17, 1))
    assert float(metrics.rmse(high, low)) == float(metrics.rmse(low, high)) == 16
    x, y = ((50 * a).clip(0, 255).astype("u1") for a in (X, Y))
    for metric in (metrics.psnr, metrics.ssim):
        assert_close(
            metric(tl.tensor(x), tl.tensor(y)), host(metric(x / 255, y / 255, data_range=1))
        )


@pytest.mark.parametrize("name", ALL)
def test_bad_input(name):
    with pytest.raises(ValueError, match="one shape"):
        getattr(metrics, name)(X, Y[:, :, :1])
    with pytest.raises(ValueError, match="NaN"):
        getattr(metrics, name)(X, Y * np.nan)


@pytest.mark.parametrize("metric", [metrics.ssim, metrics.uiqi])
def test_image_smaller_than_the_window(metric):
    with pytest.raises(ValueError, match="smaller than"):
        metric(X[:6], Y[:6])


@pytest.mark.backends("pytorch", "jax")
@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(
    "exact", [np.s_[2, 3], np.s_[..., 1], np.s_[:]], ids=["pixel", "band", "all"]
)
def test_every_metric_has_a_finite_gradient_where_parts_are_exact(backend, name, exact):
    reference = 3 + gaussian((9, 9, 3))
    estimate = reference + 0.1 * gaussian((9, 9, 3), seed=1)
    reference[0, 0] = estimate[0, 0] = estimate[1, 1] = 0  # black pixels
    estimate[exact] = reference[exact]

    def loss(each):
        return tl.sum(getattr(metrics, name)(tl.tensor(reference), each))

    if backend == "jax":
        gradient = pytest.importorskip("jax").grad(loss)(tl.tensor(estimate))
    else:
        loss(tensor := tl.tensor(estimate, requires_grad=True)).backward()
        gradient = tensor.grad
    assert np.isfinite(host(gradient)).all()


def test_a_masked_report_equals_that_of_the_valid_part(backend):
    x = 1 + np.random.default_rng(0).random((20, 16, 4))
    y = x + np.random.default_rng(1).normal(0, 0.1, x.shape)
    valid = np.zeros(x.shape, bool)
    valid[3:, :12, :3] = True
    found = metrics.hsi_report(*(np.where(valid, each, np.nan) for each in (x, y)), mask=valid)
    assert found == pytest.approx(metrics.hsi_report(x[3:, :12, :3], y[3:, :12, :3]), rel=1e-4)


def test_a_2d_input_to_sam_is_a_matrix_of_spectra():
    assert_close(metrics.sam_map([[1.0, 0], [1, 1]], [[0.0, 1], [1, 0]]), [90, 45])
    assert_close(metrics.sam(X.reshape(-1, 4), Y.reshape(-1, 4)), metrics.sam(X, Y))


@pytest.mark.parametrize("name", [name for name in ALL if not name.startswith("sam")])
def test_a_2d_image_is_one_band(backend, name):
    options = {"per_band": True} if name in ("psnr", "ssim", "uiqi") else {}
    indices = np.s_[..., 0], np.s_[..., :1]
    flat, cube = (getattr(metrics, name)(X[n], Y[n], **options) for n in indices)
    assert flat.shape == cube.shape
    assert_close(flat, host(cube))


@pytest.mark.parametrize("mask", [None, np.arange(21) > 2], ids=["whole", "masked"])
def test_the_report_of_a_2d_image_has_one_peak(backend, mask):
    x, y = X[..., 0], Y[..., 0]
    kept = np.s_[:, 0 if mask is None else 3 :]
    report, mse = metrics.hsi_report(x, y, mask=mask), np.mean((x - y)[kept] ** 2)
    assert report["psnr"] == pytest.approx(10 * np.log10(x[kept].max() ** 2 / mse))
    assert report == pytest.approx(metrics.hsi_report(x[kept][..., None], y[kept][..., None]))


@pytest.mark.parametrize("axis", [-1, 1, 0])
@pytest.mark.parametrize("is_masked", [False, True])
def test_a_named_axis_makes_a_2d_input_a_matrix_of_spectra(axis, is_masked):
    x, y = (np.moveaxis(a.reshape(-1, 4), 1, axis) for a in (X, Y))
    mask = np.moveaxis(np.arange(24 * 21)[:, None] >= 21, 1, axis) if is_masked else None
    found = metrics.hsi_report(x, y, window=2, band_axis=axis, mask=mask)
    expected = metrics.hsi_report(X[int(is_masked) :], Y[int(is_masked) :])
    assert found | {"uiqi": 0} == pytest.approx(expected | {"uiqi": 0})
