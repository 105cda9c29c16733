import math

import numpy as np
import pytest
import scipy.ndimage
import tensorly as tl
from reference import assert_close, error, gaussian, host, smooth_image
from tensorly.datasets import load_IL2data

import tensorly_ttt as ttt
from tensorly_ttt import complete
from tensorly_ttt._completion.models import surroundings, tubes
from tensorly_ttt._completion.models.tubes import TubeModel, batches_of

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
    with pytest.warns(ttt.ConvergenceWarning, match="did not converge"):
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


@pytest.mark.lends("jax")  # which would compile each rank of each model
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
    x = skimage.data.astronaut()[30:190, 140:300].astype(float)
    mask = observed(x.shape, 0.3)
    inpainted = [skimage.restoration.inpaint_biharmonic(x[..., n], ~mask[..., n]) for n in range(3)]
    out = complete(x, mask)
    assert error(x, out.tensor) < 0.8 * error(x, np.stack(inpainted, -1))
    assert out.validation_error == pytest.approx(error(x[~mask], out.tensor[~mask]), rel=0.3)


def test_a_large_texture_gains_from_projections_after_smoothing():
    tile = gaussian((8, 8, 3))
    x = smooth_image(160, 160) + 0.05 * np.tile(tile, (20, 20, 1))
    mask = observed(x.shape, 0.3)
    out, smooth = complete(x, mask), complete(x, mask, smoothness=math.inf)
    assert out.model == "projection"
    assert error(x, out.tensor) < 0.7 * error(x, smooth.tensor)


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
        (np.zeros((6, 6, 8)), 0.5),
        (np.ones((6, 6, 8)), 0.5),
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


def error_in_gaps(x, mask, estimate):
    gaps = ~np.broadcast_to(mask, x.shape)
    return error(x[gaps], host(estimate)[gaps])


@pytest.mark.parametrize(("seed", "share"), [(0, 0.2), (1, 0.1), (2, 0.1)])
def test_a_train_and_its_rank_are_found_from_few_entries(seed, share):
    x = ttt.random_ttt((20, 20, 20, 4), 2, full=True, random_state=seed)
    out = complete(x, observed(x.shape, share))
    assert (out.rank, out.converged) == ((1, 2, 2, 1), True)
    assert error(x, out.tensor) < 1e-9
    assert error(x, out.decomposition.to_tensor()) < 1e-9


@pytest.mark.parametrize(
    ("shape", "rank", "transform"),
    [((12, 14, 12, 3), [2, 4], "fft"), ((12, 12, 12, 4), 2, "dct"), ((14, 14, 14, 1), 3, "fft")],
)
def test_other_exact_trains_are_found(shape, rank, transform):
    train = ttt.random_ttt(shape, rank, transform=transform, random_state=0)
    x = np.squeeze(train.to_tensor())
    out = complete(x, observed(x.shape, 0.4))
    assert error(x, out.tensor) < 1e-8
    assert out.rank == train.rank


def mixed_cube(dtype=float):
    """Five materials in smooth patches, with noise."""
    maps = scipy.ndimage.gaussian_filter(gaussian((48, 44, 5)), (1.5, 1.5, 0))
    x = maps @ gaussian((5, 40), dtype, seed=1)
    return x + 0.01 * x.std() * gaussian(x.shape, seed=2)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_a_cube_gets_a_learned_basis_and_its_train(dtype):
    x = 1e200 * mixed_cube(dtype)
    mask = observed(x.shape, 0.3)
    out = complete(x, mask, smoothness=0)
    assert (out.model, out.transform) == ("learned basis", "pca")
    true_error = error_in_gaps(x / 1e200, mask, out.tensor / 1e200)
    assert true_error < 0.07
    assert 0.5 < out.validation_error / true_error < 2
    modelled = out.folding.unfold(out.decomposition.to_tensor())
    assert error_in_gaps(out.tensor / 1e200, mask, modelled / 1e200) < 1e-9


def test_a_learned_basis_on_each_backend(backend):
    x = mixed_cube()[:12, :10, :12]
    mask = observed(x.shape, 0.7)
    mask[:4] = True  # these tubes share their work
    model = TubeModel.start(tl.tensor(x * mask), tl.tensor(x.reshape(-1, 12)), (0, 1), 5)
    for _ in range(6):
        model = model.improved(tl.tensor(x * mask), batches_of(tl.tensor(mask * 1.0) > 0))
    assert error(x, model.train().to_tensor()) < 0.1


@pytest.mark.parametrize("dtype", [float, complex])
def test_tubes_with_the_same_gaps_share_their_work_and_get_the_same_fit(monkeypatch, dtype):
    x = mixed_cube(dtype)[:20, :20, :12]
    mask = np.ones(x.shape, bool)
    mask[2:8, 2:8, :3] = mask[10:16, 2:8, 5:7] = False
    mask[19] = observed((20, 12))
    start = TubeModel.start(x * mask, x.reshape(-1, 12), (0, 1), 5)
    shared = batches_of(mask)
    assert [batch.tubes.shape for batch in shared] == [(20, 1), (2, 36), (1, 308)]
    monkeypatch.setattr(tubes, "_COMMON", math.inf)
    first, second = (start.improved(x * mask, each) for each in (shared, batches_of(mask)))
    for name in ("basis", "noise", "coefficients", "spread"):
        assert error(getattr(second, name), getattr(first, name)) < 1e-8


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_hole_gets_the_ridge_regression_of_its_ring(backend, dtype):
    tubes = gaussian((90, 8), dtype) @ np.triu(np.ones((8, 8))) + 300
    ring, hole, gaps = tubes[:80], tubes[80:], np.arange(8) < 3
    centred = ring - ring.mean(0)
    gram = centred.conj().T @ centred
    gram += surroundings._RIDGE * np.trace(gram) / 8 * np.eye(8)
    shift = (hole - ring.mean(0))[:, 3:] @ np.linalg.solve(gram[3:, 3:], gram[3:, :3])
    start, mask = tl.tensor(np.where(gaps, 300, hole)), tl.tensor(gaps * np.ones((10, 1))) > 0
    found = host(surroundings._most_likely(start, mask, tl.tensor(ring)))
    assert error(shift, (found - ring.mean(0))[:, :3]) < 1e-4
    assert np.array_equal(found[:, 3:], hole[:, 3:])


def test_a_lasting_hole_is_filled_from_the_frames_that_its_surroundings_resemble():
    """Each of 36 patches flickers in its own way, which no basis of 16 tubes can serve."""
    rng = np.random.default_rng(0)
    x = np.kron(rng.standard_normal((6, 6, 32)), np.ones((24, 24, 1))) * (
        1 + rng.random((144, 144, 1))
    )
    mask = np.ones(x.shape, bool)
    mask[56:64, 56:64, 4:12] = False
    with pytest.warns(ttt.AccuracyWarning, match="wide holes"):
        out = complete(x, mask)
    assert "surroundings" in out.model
    assert error_in_gaps(x, mask, out.tensor) < 1e-3


def test_a_lost_band_is_interpolated_and_named():
    i, j, k = np.ogrid[:32, :40, :24]
    x = np.sin(i / 5 + k / 4) * np.cos(j / 7 - k / 6)
    with pytest.warns(ttt.AccuracyWarning, match="cannot speak for the whole slices 7 of axis 2"):
        out = complete(x, observed(x.shape, 0.7) & (k != 7))
    assert error(x[..., 7], out.tensor[..., 7]) < 0.1
    assert out.validation_error > 1e-4


def test_a_hole_among_scattered_gaps_is_named():
    mask = observed(IMAGE.shape)
    mask[10:22, 12:24] = False
    with pytest.warns(ttt.AccuracyWarning, match="cannot speak for the wide holes within"):
        out = complete(IMAGE, mask, transform="fft")
    assert error_in_gaps(IMAGE, mask, out.tensor) < 0.1  # the mean is off by 0.2


def test_the_validation_error_counts_each_kind_of_gap():
    x = mixed_cube()
    mask = observed(x.shape, 0.8) & (np.random.default_rng(1).random((48, 44, 1)) > 0.15)
    out = complete(x, mask, smoothness=0)
    assert 0.6 < out.validation_error / error_in_gaps(x, mask, out.tensor) < 1.6


@pytest.mark.parametrize("options", [{"smoothness": math.inf}, {"smoothness": 0}, {}, {"rank": 2}])
def test_no_branch_claims_to_converge_in_one_iteration(options):
    with pytest.warns(ttt.ConvergenceWarning, match="did not converge"):
        assert not complete(IMAGE, observed(IMAGE.shape), n_iter_max=1, **options).converged


def test_an_exact_fit_does_not_warn_at_the_last_iteration():
    errors, mask = [], observed(LOW_RANK.shape)
    paper = {"rank": 3, "smoothness": 0, "transform": "fft"}
    complete(LOW_RANK, mask, callback=lambda _, misfit: errors.append(misfit), **paper)
    enough = 1 + np.argmax(np.array(errors) < 1e-10)
    assert enough < len(errors)
    assert complete(LOW_RANK, mask, n_iter_max=enough, **paper).converged


@pytest.mark.parametrize(
    ("dtype", "transform"),
    [
        pytest.param("f8", "fft", marks=pytest.mark.lends("jax")),  # f4 covers its native path
        ("c16", "dct"),
        ("f4", "fft"),
    ],
)
def test_tatcu_fits_the_observed_entries_alone(backend, dtype, transform):
    with tl.backend_context("numpy"):
        x = ttt.random_ttt(
            (8, 9, 7, 4), 2, full=True, transform=transform, random_state=0, dtype=dtype
        )
    mask = observed(x.shape, 0.4)
    train = ttt.tatcu(tl.tensor(np.where(mask, x, np.inf)), 2, mask=mask, transform=transform)
    assert host(train[0]).dtype == dtype
    assert error(x, train.to_tensor()) < (1e-4 if dtype == "f4" else 1e-9)


@pytest.mark.parametrize("transform", ["fft", "pca"])
@pytest.mark.parametrize("target", [{"rank": 5}, {"rel_error": 0.01}, {"max_params": 700}])
def test_tatcu_with_a_mask_meets_each_target(target, transform):
    mask = observed(IMAGE.shape)
    first, second = (
        ttt.tatcu(np.where(mask, IMAGE, hidden), mask=mask, transform=transform, **target)
        for hidden in (0, 1e9)
    )
    y = first.to_tensor()
    assert np.array_equal(y, second.to_tensor())
    assert error(IMAGE[mask], y[mask]) <= target.get("rel_error", 0.02)
    assert first.n_params <= target.get("max_params", 1500)
    assert error_in_gaps(IMAGE, mask, y) < 0.06  # the mean is off by 0.2
