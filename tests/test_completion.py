import math

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, error, gaussian, host, smooth_image
from tensorly.datasets import load_IL2data

import tensorly_ttt as ttt
from tensorly_ttt import complete

LOW_RANK = ttt.random_ttt((12, 12, 12, 4), 3, full=True, random_state=0)
IMAGE = smooth_image(40, 36) + 0.01 * gaussian((40, 36, 3))


def observed(shape, share=0.5):
    return np.random.default_rng(0).random(shape) < share


def truncated_t_svd(x):
    u, s, v = ttt.t_svd(x, 2)
    return host(ttt.t_product(u, s, ttt.t_transpose(v)))


@pytest.mark.parametrize(
    ("model", "shape", "project"),
    [
        ("ttt", (5, 6, 7, 4), lambda x: host(ttt.tubal_tensor_train(x, 2).to_tensor())),
        ("tsvd", (8, 9, 4), truncated_t_svd),
    ],
)
def test_given_rank_is_exactly_the_papers_iteration(backend, model, shape, project):
    x, mask = gaussian(shape), observed(shape)
    expected = x * mask
    for _ in range(4):
        expected = np.where(mask, x, project(expected))
    with pytest.warns(UserWarning, match="did not converge"):
        out = complete(x, mask, 2, model=model, smoothness=0, transform="fft", n_iter_max=4)
    assert (out.converged, out.n_iter) == (False, 4)
    assert_close(out.tensor, expected)


@pytest.mark.parametrize("rank", [3, None])
@pytest.mark.parametrize("dtype", ["f8", "c16", "f4"])
def test_low_rank_is_recovered_without_smoothing(rank, dtype):
    x = ttt.random_ttt((12, 12, 12, 4), 3, full=True, random_state=1, dtype=dtype)
    out = complete(x, observed(x.shape), rank)
    assert error(x, out.tensor) < (1e-4 if dtype == "f4" else 1e-8)
    assert (out.converged, out.smoothness, out.tensor.dtype) == (True, 0, dtype)


def test_default_on_each_backend(backend):
    x = smooth_image(7, 7, 2)
    mask = observed(x.shape, 0.7)
    out = complete(tl.tensor(x), tl.tensor(mask))
    assert np.array_equal(host(out.tensor)[mask], x[mask])
    assert error(x, out.tensor) < 0.01


@pytest.mark.parametrize(
    "pattern", [(40, 36, 3), (40, 36, 1), (36, 1)], ids=["entries", "pixels", "stripes"]
)
def test_default_is_no_worse_than_either_ingredient(pattern):
    mask = observed(pattern)
    both, *alone = (
        error(IMAGE, complete(IMAGE, mask, smoothness=s).tensor) for s in ("auto", 0, math.inf)
    )
    assert both < min(1.15 * min(alone), 0.03)


def test_beats_biharmonic_inpainting_on_a_photo():
    skimage = pytest.importorskip("skimage")
    x = skimage.data.astronaut()[30:158, 160:288].astype(float)
    mask = observed(x.shape, 0.3)
    inpainted = [skimage.restoration.inpaint_biharmonic(x[..., n], ~mask[..., n]) for n in range(3)]
    out = complete(x, mask)
    assert error(x, out.tensor) < 0.8 * error(x, np.stack(inpainted, -1))
    assert out.validation_error == pytest.approx(error(x[~mask], out.tensor[~mask]), rel=0.3)


def test_hidden_values_and_mask_spelling_make_no_difference():
    x, mask = IMAGE[:16, :16], observed((16, 16, 3))
    expected = complete(x, mask).tensor
    for arguments in (
        (np.where(mask, x, 1e9), mask.astype(int)),
        (np.where(mask, x, np.inf), mask.tolist()),
        (np.where(mask, x, np.nan),),
        (np.ma.array(x, mask=~mask),),
    ):
        before = np.array(arguments[0])
        assert np.array_equal(complete(*arguments).tensor, expected)
        assert np.array_equal(np.array(arguments[0]), before, equal_nan=True)


@pytest.mark.parametrize(
    ("x", "share"),
    [
        (np.zeros((6, 6, 2)), 0.5),
        (np.ones((9, 9)), 0.5),
        (IMAGE[..., 0], 0.5),
        (IMAGE, 1),
        (1e200 * IMAGE, 0.5),
        (np.ones((2, 2)), 0.02),
    ],
)
def test_degenerate_input(x, share):
    assert error(x, complete(x, observed(x.shape, share)).tensor) < 0.02


def test_real_gaps():
    x = load_IL2data().tensor
    out = complete(x)
    assert np.isfinite(out.tensor).all()
    assert np.array_equal(out.tensor[~np.isnan(x)], x[~np.isnan(x)])
    assert out.validation_error < 0.5


def test_ranks_of_a_quadtree_fold_the_image():
    out = complete(IMAGE[:16, :16], observed((16, 16, 3)), [1, 2, 4, 2, 1])
    assert (out.folding, out.rank) == (ttt.Folding.quadtree((16, 16, 3)), (1, 2, 4, 2, 1))


def test_callback_stops_the_run_and_verbose_shows_progress(capsys):
    mask, seen = observed(LOW_RANK.shape), []
    out = complete(
        LOW_RANK, mask, callback=lambda x, e: seen.append(x) or len(seen) == 3, verbose=True
    )
    assert (out.n_iter, out.converged) == (3, False)
    assert np.array_equal(seen[0][mask], LOW_RANK[mask])
    assert "completion" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": np.zeros(IMAGE.shape)}, "empty"),
        ({"mask": np.ones(IMAGE.shape[:2])}, r"mask\[..., None\]"),
        ({"mask": np.full(IMAGE.shape, 0.5)}, "only 0"),
        ({"model": "cp"}, "model"),
        ({"smoothness": -1}, "smoothness"),
        ({"transform": "wavelet"}, "transform"),
        ({"rank": 0}, "rank"),
        ({"tensor": np.inf * IMAGE}, "inf"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        complete(**{"tensor": IMAGE, "mask": observed(IMAGE.shape), **options})
