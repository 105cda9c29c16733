import pickle

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, contract, decaying, error, gaussian, host, product

import tensorly_ttt as ttt

SHAPE = (3, 4, 5, 4)
KINDS = [
    ("common", "fft", float),
    ("common", "dct", complex),
    ("slices", "fft", float),
    ("slices", "fft", complex),
    ("slices", "pca", float),
]


@pytest.fixture(params=KINDS, ids=lambda kind: "-".join([*kind[:2], kind[2].__name__]))
def train(request, backend):
    kind, transform, dtype = request.param
    x = decaying(SHAPE, dtype, decades=8) + 1
    if kind == "common":
        return ttt.tubal_tensor_train(x, 2, transform=transform)
    tl.set_backend("numpy")  # only the arithmetic is under test, and this is quicker
    ttt.save("train.npz", ttt.tatcu(x, rel_error=0.1, transform=transform))
    tl.set_backend(backend)
    return ttt.load("train.npz")


def test_arithmetic_matches_dense(train):
    x = host(train.to_tensor())
    other = train.mode_dot(gaussian((4, 4)), 1)
    y = np.einsum("ji,aibt->ajbt", gaussian((4, 4)), x)
    assert_close(other, y)
    assert_close(np.float64(2) * train - other / 4, 2 * x - y / 4)
    assert_close(-train + (1 + 2j) * other, (1 + 2j) * y - x)
    assert_close(ttt.inner(1j * train, other), np.vdot(1j * x, y))
    assert_close(ttt.inner(train, other), np.vdot(x, y))
    assert_close(train.norm(), np.linalg.norm(x))
    assert_close(train.mode_dot(gaussian(3), 0), np.tensordot(gaussian(3), x, 1))
    assert_close(train.to_unfolding(1), np.moveaxis(x, 1, 0).reshape(4, -1))
    assert_close(train.to_vec(), x.ravel())
    assert_close(pickle.loads(pickle.dumps(train)), x)


def test_rounding_a_sum_and_subtracting_itself(train):
    rounded = (train + train).round(rel_error=1e-10)
    assert rounded.slice_ranks == train.slice_ranks
    assert_close(rounded, 2 * host(train.to_tensor()))
    assert float((train - train).norm()) < 1e-12 * float(train.norm())


def test_conversion_to_tensorly_and_back_is_exact(train):
    x, tt = host(train.to_tensor()), train.to_tt()
    assert isinstance(tt, tl.tt_tensor.TTTensor)
    assert host(tt.factors[1]).dtype == x.dtype
    assert_close(tl.tt_to_tensor(tt), x)
    for transform in ("fft", "dct"):
        assert_close(ttt.TTTensor.from_tt(tt, transform=transform), x)
    assert_close(ttt.TTTensor.from_tt(tt, add_tube=True), x[..., None])


def test_at_reads_the_dense_entries(train):
    x = host(train.to_tensor())
    for key in [(2, slice(None), 0), (..., -1), ([0, 2], slice(1, 3), [4, 1]), (0, 1, 2, 3)]:
        assert_close(train.at[key], x[key])
    assert_close(train.at[tl.tensor(np.array([2, 0]))], x[[2, 0]])


def random_key(rng, shape):
    batch = [(3,), (2, 1), (1, 3), (2, 3)]
    key = [
        [
            int(rng.integers(-size, size)),
            slice(*rng.choice([None, -9, -2, 0, 1, 3], 2), rng.choice([None, 2, -1])),
            slice(None),
            rng.integers(-size, size, batch[rng.integers(4)]),
        ][rng.integers(4)]
        for size in shape
    ]
    start, stop = sorted(rng.integers(0, len(key) + 1, 2))
    if rng.random() < 0.4:
        key[start:stop] = [...]
    if rng.random() < 0.3:
        key.insert(start, None)
    return tuple(key)


def test_at_follows_numpys_indexing_rules():
    rng, train = np.random.default_rng(0), ttt.random_ttt((3, 9, 2, 6, 4), 3, random_state=0)
    x = train.to_tensor()
    masks = [x > 1, (slice(None), x[0, :, :, 0, 0] > 0), (..., [True, False, True, True]), []]
    for key in [random_key(rng, x.shape) for _ in range(400)] + masks:
        assert train.at[key].shape == x[key].shape, key
        np.testing.assert_allclose(train.at[key], x[key], atol=1e-12)


@pytest.mark.parametrize("tube", [1, 4])
@pytest.mark.parametrize("count", [1, 50, 3000])
def test_few_and_many_scattered_entries(count, tube):
    train = ttt.random_ttt((9, 8, 30, 8, 9, tube), 7, random_state=0)
    index = np.random.default_rng(0).integers(-8, 8, (5, count))
    dense = train.to_tensor()
    for key in [tuple(index), (*index, -1), tuple(index[:, 0]), (*index[:, 0], slice(None))]:
        np.testing.assert_allclose(train.at[key], dense[key], atol=1e-12, strict=True)


def test_slices_of_very_different_ranks_are_read_alike():
    ranks = {0: 2, 1: 1, 2: 20, 3: 2, 4: 8, 6: 1}
    spectrum = np.zeros((20, 20, 20, 7), complex)
    for k, rank in ranks.items():
        spectrum[..., k] = ttt.random_ttt((20, 20, 20, 1), rank, full=True, random_state=k)[..., 0]
    dense = np.fft.irfft(spectrum)
    train = ttt.tatcu(dense, rel_error=1e-9, n_iter_max=1)
    assert_close(train.at[3, 4, 5], dense[3, 4, 5], 1e-8)
    assert_close(train.at[:, 4], dense[:, 4], 1e-8)
    assert_close(train.interpolate([3, 4, 5]), dense[3, 4, 5], 1e-8)
    assert_close(train.norm(), np.linalg.norm(dense), 1e-8)


@pytest.mark.parametrize("shape", [(1, 6, 4), (6, 1, 4), (4, 6, 1), (1, 8, 1, 3), (1, 1)], ids=str)
@pytest.mark.parametrize("kind", ["train", "ring", "numbers", "bytes", "gaps"])
def test_at_follows_numpy_on_axes_of_length_one(kind, shape):
    rng, x = np.random.default_rng(0), gaussian(shape)
    if kind in ("train", "ring"):
        kept = getattr(ttt, f"tubal_tensor_{kind}")(x, 2)
    elif kind == "bytes":
        kept = ttt.compress(x, max_error=0.1, verbose=False)
    else:
        x.flat[1 : 2 * (kind == "gaps")] = np.nan
        kept = ttt.compress(x, rel_error=0.3, verbose=False)
    dense = kept.to_tensor()
    for key in [[0, 0], slice(1, None), [], *(random_key(rng, shape) for _ in range(60))]:
        np.testing.assert_allclose(kept.at[key], dense[key], atol=1e-12, strict=True)


@pytest.mark.parametrize(
    "key", [3, -4, (0,) * 5, 1.5, (..., ...), ([0, 1], [0, 1, 2]), [True], True]
)
def test_bad_index(key):
    with pytest.raises(IndexError):
        ttt.random_ttt(SHAPE, 2).at[key]


@pytest.mark.backends("numpy", "pytorch")
def test_forty_modes_never_go_dense(backend):
    train = ttt.random_ttt((4,) * 40 + (3,), 3, random_state=0)
    index = np.random.default_rng(0).integers(0, 4, (40, 500))
    expected = contract([core[:, i : i + 1] for core, i in zip(train, index[:, 7], strict=True)])
    assert_close(train.at[tuple(index)][7], expected.ravel())
    assert (train + train).round(rel_error=1e-10).rank == train.rank
    assert float((train - train).norm()) < 1e-12 * float(train.norm())
    assert_close(ttt.inner(train, train.orthogonalize(7)), float(train.norm()) ** 2)
    assert train.mode_dot(np.ones((2, 4)), 20).shape[20] == 2
    for too_much in (train.to_tensor, lambda: train.at[0]):
        with pytest.raises(MemoryError, match="GiB"):
            too_much()


def test_orthogonalised_cores_are_orthonormal_under_the_t_product(backend):
    train = ttt.random_ttt(SHAPE, 2, random_state=0)
    result = train.orthogonalize(1)
    assert_close(result, host(train.to_tensor()))
    for matrix in (host(result[0])[0], host(ttt.t_transpose(result[2][:, :, 0]))):
        assert_close(product(host(ttt.t_transpose(matrix)), matrix), host(ttt.t_identity(2, 4)))


@pytest.mark.parametrize("bound", [0.5, 0.1, 1e-3])
@pytest.mark.parametrize("common_rank", [False, True])
def test_round_keeps_its_bound(bound, common_rank):
    train = ttt.tatcu(decaying((6, 7, 8, 5), decades=12), rel_error=1e-9, common_rank=common_rank)
    rounded = train.round(rel_error=bound)
    assert error(train.to_tensor(), rounded) <= bound
    assert rounded.n_params < train.n_params
    assert max(train.round(max_rank=2).rank) == 2
    with pytest.warns(ttt.AccuracyWarning, match="max_rank"):
        train.round(rel_error=1e-6, max_rank=1)


def test_mixed_operands_and_scalars_keep_their_precision(backend):
    single = ttt.random_ttt(SHAPE, 2, random_state=0, dtype=tl.backend.float32)
    scaled = single * np.float64(2) * tl.tensor(np.array(3.0))
    assert host(scaled[0]).dtype == host(scaled.norm()).dtype == np.float32
    other = ttt.tatcu(np.ones(SHAPE), rel_error=0.1)
    assert_close(other + single, 1 + host(single.to_tensor()), 1e-6)
    assert host((single + other)[0]).dtype == np.float64


def test_cores_that_change_in_place_are_seen():
    train = ttt.random_ttt(SHAPE, 2, random_state=0)
    before = train.to_tensor()
    train.factors[1] *= 2
    assert_close(train, 2 * before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t + ttt.random_ttt((3, 4, 6, 4), 2), "one shape"),
        (lambda t: ttt.inner(t, ttt.random_ttt(SHAPE, 2, transform="dct")), "different transforms"),
        (lambda t: t.mode_dot(np.ones((2, 4)), -1), "tube"),
        (lambda t: t.mode_dot(np.ones((2, 4)), 0), "columns"),
        (lambda t: t.round(), "rel_error"),
        (lambda t: ttt.TTTensor([]), "list of cores"),
        (lambda t: ttt.TTTensor(t[:2]), "rank 1"),
        (lambda t: ttt.TTTensor([t[0], t[0]]), "must agree"),
        (lambda t: ttt.TTTensor([t[0][0]]), "4 axes"),
        (lambda t: ttt.TTTensor.from_tt(t), "3 axes"),
        (lambda t: ttt.TubalTRTensor(t[:2]), "same rank"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(ttt.random_ttt(SHAPE, 2))


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_a_learned_transform_can_be_reused(dtype):
    x, y = decaying(SHAPE, dtype, decades=20), gaussian(SHAPE, dtype)
    first = ttt.tatcu(x, rel_error=0.3, transform="pca")
    assert (0, 0, 0, 0) in first.slice_ranks
    second = ttt.tubal_tensor_train(y, 2, transform=first.transform)
    for train in (first, ttt.TTTensor(first.factors)):
        assert_close(train + second, first.to_tensor() + second.to_tensor(), 1e-5)
    assert_close(ttt.inner(second, first), np.vdot(second.to_tensor(), first.to_tensor()), 1e-5)
    with pytest.raises(ValueError, match="different transforms"):
        first + ttt.tatcu(y, rel_error=0.3, transform="pca")


@pytest.mark.parametrize("transform", ["fft", "dct"])
def test_very_long_tubes_need_no_square_matrix(transform):
    train = ttt.random_ttt((2, 3, 200_000), 2, transform=transform, random_state=0)
    assert_close(train.at[1, :, 5:9], train.to_tensor()[1, :, 5:9])


def test_division_by_zero_is_refused():
    with pytest.raises(ZeroDivisionError, match="train"):
        ttt.random_ttt(SHAPE, 2) / np.float64(0)


def test_contracting_the_only_mode_is_refused():
    with pytest.raises(ValueError, match="one mode besides the tube"):
        ttt.random_ttt((3, 4), 1).mode_dot(np.ones(3), 0)
