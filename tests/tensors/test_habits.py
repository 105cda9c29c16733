"""What users of TensorLy, NumPy and scikit-learn expect of trains, rings and estimators."""

from functools import partial

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, decaying, error, gaussian, host
from tensorly.decomposition import tensor_ring

import tensorly_ttt as ttt

SHAPE = (3, 4, 5, 4)


@pytest.mark.backends("numpy", "pytorch", "cupy")
@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("transform", ["fft", "dct", "pca", np.fft.fft(np.eye(4)) / 2], ids=repr)
@pytest.mark.parametrize("decompose", [ttt.tubal_tensor_train, ttt.tatcu])
def test_conj_sum_dtype_and_ndim(backend, decompose, transform, dtype):
    train = decompose(decaying(SHAPE, dtype), rel_error=0.3, transform=transform)
    dense = train.to_tensor()
    assert (train.ndim, train.dtype) == (4, dense.dtype)
    assert_close(train.conj(), host(dense).conj(), 1e-5)
    assert_close(sum([train, train]), 2 * host(dense), 1e-5)
    assert sum([train]).slice_ranks == train.slice_ranks


def test_to_takes_a_device(backend):
    train = ttt.tubal_tensor_train(gaussian((3, 3, 2), "f4"), 2, transform="pca")
    for device in ["cpu"] * (backend != "cupy") + [train[0].device]:
        assert train.to(device).dtype == train.dtype
        assert_close(train.to(device), host(train.to_tensor()), 1e-6)
    with pytest.raises((ValueError, RuntimeError), match="moon"):
        train.to("moon")


@pytest.mark.backends("numpy", "pytorch", "cupy")
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("ranks", [(3, 3), (2, 3, 2), (2, 1, 3, 4, 2)])
def test_norm_and_entries_of_a_ring(backend, ranks, dtype):
    shapes = [(ranks[n], 3, ranks[n + 1], 4) for n in range(len(ranks) - 1)]
    ring = ttt.TubalTRTensor([gaussian(shape, dtype, seed=n) for n, shape in enumerate(shapes)])
    dense = host(ring.to_tensor())
    assert_close(ring.norm(), np.linalg.norm(dense))
    assert_close(ring.at[[2, 0], ..., 1:], dense[[2, 0], ..., 1:])


@pytest.mark.parametrize("mode", range(4))
def test_a_ring_starts_at_any_mode(mode):
    x, rank = gaussian((6, 7, 8, 9)), [2, 3, 2, 1, 2]
    ring = ttt.TubalTensorRing(rank, mode=mode).fit_transform(x[..., None])
    turned = tensor_ring(x.transpose(np.roll(range(4), -mode)), rank[mode:-1] + rank[: mode + 1])
    assert ring.rank == tuple(rank)
    assert_close(ring, turned.to_tensor().transpose(np.roll(range(4), mode))[..., None], 1e-8)
    with pytest.raises(ValueError, match="mode"):
        ttt.tubal_tensor_ring(x, 2, mode=3)


@pytest.mark.parametrize("share", [0.1, 0.3, "same"])
def test_a_ring_takes_a_share_as_tensorly_does(share):
    x = gaussian((25, 6, 6, 2))
    expected = tl.tr_tensor.validate_tr_rank(x.shape[:-1], share)
    ring = ttt.tubal_tensor_ring(x, share)
    assert ring.rank == tuple(expected)
    assert error(x, ring) < 1


@pytest.mark.parametrize("share", [0.1, 0.22, 0.37, 0.5])
def test_rounding_of_a_share(share):
    shape = (12, 10, 14, 3)
    below, nearest, above = (
        ttt.random_ttt(shape, ttt.validate_ttt_rank(shape, share, rounding=each)).n_params
        / np.prod(shape)
        for each in ("floor", "round", "ceil")
    )
    assert below <= share <= above
    assert nearest == min(below, above, key=lambda size: abs(size - share))
    assert ttt.validate_ttt_rank(shape, share) == ttt.validate_ttt_rank(shape, share, "floor")
    with pytest.raises(ValueError, match="rounding"):
        ttt.validate_ttt_rank(shape, share, rounding="up")


@pytest.mark.parametrize("kind", [ttt.TATCU, ttt.TubalTensorTrain, ttt.TubalTensorRing])
def test_an_estimator_ends_a_pipeline(kind):
    pipeline = pytest.importorskip("sklearn.pipeline")
    scale = pytest.importorskip("sklearn.preprocessing").FunctionTransformer(lambda x: 2 * x)
    steps, x = pipeline.make_pipeline(scale, kind(2)), gaussian(SHAPE)
    expected = kind(2).fit_transform(2 * x).to_tensor()
    assert_close(steps.fit(x, np.arange(3))[-1].decomposition_, expected)
    assert_close(steps.fit_transform(x), expected)
    assert kind.__name__ in repr(steps)
    assert kind.__name__ in steps._repr_html_()


def test_a_misspelt_argument_is_not_taken_for_a_context(backend):
    for make in (partial(ttt.random_ttt, (3, 2), 1), partial(ttt.t_identity, 3, 2)):
        with pytest.raises(TypeError, match="'transfrom'"):
            make(transfrom="dct")
        assert make(dtype=tl.float32).dtype == tl.float32


def test_numpy_sees_the_filled_tensor_of_a_completion(backend):
    x = gaussian((5, 4, 3), "f4")
    result = ttt.complete(x, x < 1, rank=1, smoothness=0, folding=None, transform="fft", tol=0.5)
    np.testing.assert_array_equal(np.asarray(result), host(result.tensor), strict=True)
    assert not np.shares_memory(np.array(result), host(result.tensor))
    assert np.asarray(result, "f8").dtype == np.float64


@pytest.mark.backends("numpy", "pytorch", "cupy")
@pytest.mark.parametrize(
    "options",
    [
        {"rank": 2},
        {"rel_error": 0.1},
        {"max_params": 150, "allocation": "energy", "n_iter_max": 2},
        {"rank": 2, "mask": gaussian(SHAPE) < 1, "n_iter_max": 2},
    ],
    ids=lambda options: " ".join(options),
)
def test_tatcu_returns_its_errors(backend, options):
    x, seen, mask = decaying(SHAPE), [], options.get("mask", 1)
    train, errors = ttt.tatcu(x, return_errors=True, **options)
    assert_close(ttt.tatcu(x, callback=lambda _, e: seen.append(e), **options), np.asarray(train))
    assert errors[:-1] == pytest.approx(seen[:-1])
    assert errors[-1] == pytest.approx(error(x * mask, np.asarray(train) * mask))


def test_a_callback_still_stops_a_run_that_returns_its_errors():
    assert len(ttt.tatcu(decaying(SHAPE), 2, callback=lambda *_: True, return_errors=True)[1]) == 1
