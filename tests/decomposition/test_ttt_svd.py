import tracemalloc

import numpy as np
import pytest
import tensorly as tl
from reference import (
    TRANSFORMS,
    assert_close,
    contract,
    decaying,
    error,
    gaussian,
    host,
    transform_argument,
    ttt_svd_tails,
)
from tensorly.decomposition import tensor_ring, tensor_train

import tensorly_ttt as ttt
from tensorly_ttt import tubal_tensor_train


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("length", [1, 2, 5, 6])
def test_error_is_that_of_theorem_1_and_size_that_of_the_formula(backend, dtype, length):
    x = gaussian((4, 5, 6, length), dtype)
    train = tubal_tensor_train(tl.tensor(x), [3, 4])
    expected = np.sqrt(ttt_svd_tails(x, [3, 4]).sum()) / np.linalg.norm(x)
    assert error(x, train) == pytest.approx(expected, rel=1000 * float(np.finfo(dtype).eps))
    assert {host(core).dtype for core in [*train, train.to_tensor()]} == {np.dtype(dtype)}
    assert train.n_params == length * (4 * 3 + 3 * 5 * 4 + 4 * 6) * (2 if "c" in dtype else 1)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("ranks", [[2], [3, 2], [2, 3, 3, 2]])
def test_error_is_quasi_optimal(ranks, dtype):
    """No train beats the truncated SVD of an unfolding, so each of those bounds the best error."""
    x = decaying((4,) * (len(ranks) + 1) + (3,), dtype)
    slices = np.moveaxis(np.fft.fft(x, norm="ortho"), -1, 0)
    floor = max(
        np.linalg.norm(np.linalg.svd(slices.reshape(3, 4**n, -1), compute_uv=False)[:, rank:])
        for n, rank in enumerate(ranks, 1)
    ) / np.linalg.norm(x)
    assert 1 - 1e-9 <= error(x, tubal_tensor_train(x, ranks)) / floor <= len(ranks) ** 0.5 + 1e-9


def test_quasi_optimality_is_nearly_sharp():
    """The first bond prefers many small terms to one large one, and the second keeps only one."""
    best, decoy = np.zeros((2, 2, 21, 21))
    best[0, 0, 0] = 1
    decoy[1, 1:, 1:] = np.sqrt(1.01 / 20) * np.eye(20)
    x, best = (np.multiply.outer(each, gaussian(3)) for each in (best + decoy, best))
    assert 0.98 * 2**0.5 < error(x, tubal_tensor_train(x, 1)) / error(x, best) <= 2**0.5


@pytest.mark.parametrize(
    ("shape", "ranks"),
    [
        ((4,) * 8 + (9,), [4, 6, 6, 6, 6, 6, 4]),  # the fused, blocked pass
        ((3, 300, 300, 2), [2, 9]),
        ((130, 140, 70), [5]),  # long tubes, and the partial eigensolver
        ((2000, 30, 3, 4), [7, 2]),  # a tall unfolding
    ],
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_tuned_paths_match_plain_svds(backend, shape, ranks, dtype):
    x = gaussian(shape)
    expected = np.sqrt(ttt_svd_tails(x, ranks).sum()) / np.linalg.norm(x)
    train = tubal_tensor_train(x.astype(dtype), ranks)
    assert error(x, train) == pytest.approx(expected, rel=1000 * float(np.finfo(dtype).eps))


@pytest.mark.parametrize("rank", [[1, 3, 4, 1], [1, 6, 1, 1]])
def test_tube_of_length_one_is_tensorlys_train(backend, rank):
    x = gaussian((6, 5, 4))
    expected = error(x, tensor_train(tl.tensor(x), rank))
    assert error(x[..., None], tubal_tensor_train(x[..., None], rank)) == pytest.approx(expected)


@pytest.mark.parametrize("name", [*TRANSFORMS, "pca"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_factors_are_the_papers_cores(backend, name, dtype):
    x = gaussian((3, 4, 2, 4), dtype)
    train = tubal_tensor_train(x, 10, transform=transform_argument(name, 4))
    assert_close(contract(train.factors, train.transform), x)
    assert_close(ttt.ttt_to_tensor(train.factors), x)
    assert_close(ttt.TTTensor(list(train.factors), train.transform), x)


@pytest.mark.parametrize("svd", ["auto", "truncated_svd", "randomized_svd"])
@pytest.mark.parametrize("shape", [(8, 9, 10, 4), (6, 7, 60, 70, 4)])
def test_exactly_low_rank_comes_back_even_if_ill_conditioned(backend, svd, shape):
    x = decaying(shape, decades=9, terms=3)
    assert error(x, tubal_tensor_train(x, 3, svd=svd, random_state=0)) < 1e-12


@pytest.mark.parametrize(
    ("dtype", "bound"), [("f8", 1e-10), ("f8", 1e-6), ("f4", 1e-5), ("f4", 0.02)]
)
@pytest.mark.parametrize("svd", ["auto", "randomized_svd"])
def test_bound_holds_over_14_decades_without_keeping_everything(backend, dtype, bound, svd):
    x = decaying((60, 8, 50, 4), dtype, decades=14, terms=50)
    train = tubal_tensor_train(x, rel_error=bound, svd=svd, random_state=0)
    assert error(x, train) <= bound
    assert max(train.rank) < 45


def test_unspent_budget_passes_to_later_steps():
    x = np.multiply.outer(np.ones((2, 2, 2)), gaussian((40, 40, 3)))
    assert 0.9 * 0.4 < error(x, tubal_tensor_train(x, rel_error=0.4)) <= 0.4


@pytest.mark.backends("numpy", "pytorch")
def test_complex_error_falls_with_the_rank(backend):
    x = gaussian((8, 8, 8, 5), complex)
    errors = [error(x, tubal_tensor_train(x, rank)) for rank in range(1, 9)]
    assert (np.diff(errors) < 0).all()
    assert errors[-1] < 1e-13


def test_ranks_are_clipped_and_memory_stays_in_proportion():
    x = gaussian((3, 20000, 4))
    tracemalloc.start()
    train = tubal_tensor_train(x, 4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * x.nbytes
    assert train.rank == (1, 3, 1)
    small = tubal_tensor_train(gaussian((2, 2, 2, 4)), 10)
    assert [core.shape for core in small] == [(1, 2, 2, 4), (2, 2, 2, 4), (2, 2, 1, 4)]


DEGENERATE = [
    np.zeros((3, 4, 5, 4)),
    gaussian((3, 4, 5, 1)) * np.ones(4),
    gaussian((1, 4, 1, 3)),
    gaussian((5, 4)),
    np.ones((1, 1)),
]


@pytest.mark.parametrize("x", DEGENERATE, ids=lambda x: str(x.shape))
@pytest.mark.parametrize("decompose", [tubal_tensor_train, ttt.tatcu])
@pytest.mark.parametrize("target", [{"rank": 5}, {"rel_error": 1e-9}])
def test_degenerate_input(backend, x, decompose, target):
    assert error(x, decompose(x, **target)) < 1e-9


def read_only(x):
    x.flags.writeable = False
    return x


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype("u1"),
        lambda x: x.astype("u2"),
        lambda x: x.astype("i8"),
        lambda x: x.astype(">f8"),
        lambda x: x.tolist(),
        lambda x: np.repeat(x[::-1], 2, axis=1)[::-1, ::2],
        np.asfortranarray,
        np.ma.array,
        read_only,
    ],
)
def test_any_numpy_layout_gives_the_result_of_the_float_copy(backend, convert):
    x = np.random.default_rng(0).integers(0, 256, (4, 5, 6, 5)).astype(float)
    given = convert(x.copy())
    assert_close(tubal_tensor_train(given, [3, 4]), host(tubal_tensor_train(x, [3, 4]).to_tensor()))
    assert np.array_equal(given, x)


def test_integer_and_boolean_tensors_of_the_backend(backend):
    x = gaussian((4, 5, 6, 5)) > 0
    for given in (x, x.astype("u1") * 200):
        assert_close(tubal_tensor_train(tl.tensor(given), 6), given)


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f8", 1e200), ("f8", 1e-200), ("f4", 1e30), ("f4", 1e-30)]
)
@pytest.mark.parametrize("decompose", [tubal_tensor_train, ttt.tatcu])
def test_extreme_scales(backend, dtype, scale, decompose):
    x = decaying((4, 5, 6, 5), dtype)
    scaled = x * np.dtype(dtype).type(scale)
    train = decompose(scaled, rel_error=0.1)
    assert error(scaled, train) == pytest.approx(error(x, decompose(x, rel_error=0.1)), rel=1e-3)
    assert float(train.norm()) / scale == pytest.approx(np.linalg.norm(x), rel=0.01)


@pytest.mark.parametrize("decompose", [tubal_tensor_train, ttt.tatcu])
def test_unreachable_bound_warns_with_the_error_reached(decompose):
    x = gaussian((6, 6, 6, 3))
    with pytest.warns(ttt.AccuracyWarning, match="max_rank=2") as caught:
        train = decompose(x, rel_error=0.1, max_rank=2)
    assert f"{error(x, train):.4g}" in str(caught[0].message)
    assert (caught[0].filename, max(train.rank)) == (__file__, 2)
    with pytest.warns(ttt.AccuracyWarning, match="precision"):
        assert error(x, decompose(x.astype("f4"), rel_error=1e-9)) < 1e-5


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (np.array([[1.0, np.nan]]), "NaN"),
        (np.array([[1.0, -np.inf]]), "inf"),
        (np.ma.masked_equal(np.eye(2), 0), "masked"),
        (np.ones((3, 0, 2)), "empty"),
        (np.ones(5), "1-D"),
    ],
)
@pytest.mark.parametrize("decompose", [tubal_tensor_train, ttt.tatcu, ttt.tubal_tensor_ring])
def test_bad_data(backend, x, cause, decompose):
    with pytest.raises(ValueError, match=cause):
        decompose(x, 1)


@pytest.mark.parametrize(
    "arguments",
    [{"rank": rank} for rank in (0, -1, True, 0.0, "full", [2], [2, 2, 2, 2], [1, 2.5, 2, 1])]
    + [{}, {"rank": 2, "rel_error": 0.1}],
)
@pytest.mark.parametrize("decompose", [tubal_tensor_train, ttt.tatcu])
def test_bad_rank_shows_a_valid_call(arguments, decompose):
    with pytest.raises(ValueError, match=r"rank=\[1, 2, 2, 1\]"):
        decompose(np.ones((3, 4, 5, 2)), **arguments)


@pytest.mark.parametrize("bound", [-0.1, 1.0, 5, np.nan, "0.1"])
def test_bad_bound(bound):
    with pytest.raises(ValueError, match="rel_error must be"):
        tubal_tensor_train(np.ones((3, 4, 2)), rel_error=bound)


@pytest.mark.backends("pytorch", "jax", "cupy")
def test_tensor_of_another_backend_names_the_remedy(backend):
    x = tl.tensor(np.ones((3, 4, 2)))
    train = tubal_tensor_train(x, 2)
    tl.set_backend("numpy")
    for call in (lambda: tubal_tensor_train(x, 2), train.to_tensor):
        with pytest.raises(TypeError, match=rf"tl.set_backend\('{backend}'\)"):
            call()


def test_rank_spellings():
    shape = (6, 7, 8, 9, 3)
    for rank in (3, np.int32(3), [3, 3, 3], (1, 3, 3, 3, 1), np.array([3, 3, 3])):
        assert ttt.validate_ttt_rank(shape, rank) == (1, 3, 3, 3, 1)
    for share, limit in ((0.1, 0.1), ("same", 1.0)):
        assert 0.6 * limit < 1 / ttt.random_ttt(shape, share).compression_ratio <= limit
    assert ttt.validate_ttt_rank((6, 3), 0.5) == (1, 1)


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_ring_is_the_trace_of_its_cores(backend, name, dtype):
    transform, x = transform_argument(name, 4), gaussian((4, 3, 2, 4), dtype)
    ring = ttt.tubal_tensor_ring(x, [2, 2, 9, 2], transform=transform)
    assert ring.rank == (2, 2, 4, 2)
    assert_close(ring, x)
    assert_close(contract(ring.factors, transform), x)


@pytest.mark.parametrize("shape", [(4, 5, 4, 3), (70, 5, 4, 3)])
def test_ring_specialises_to_tensorlys_ring_and_to_the_train(backend, shape):
    x = gaussian(shape)
    expected = error(x, tensor_ring(tl.tensor(x), [2, 2, 5, 4, 2]))
    ring = ttt.tubal_tensor_ring(x[..., None], [2, 2, 5, 4, 2])
    assert error(x[..., None], ring) == pytest.approx(expected)
    assert_close(
        ttt.tubal_tensor_ring(x, [1, 3, 2, 1]), host(tubal_tensor_train(x, [3, 2]).to_tensor())
    )


def test_ring_clips_and_checks_its_ranks():
    assert ttt.tubal_tensor_ring(gaussian((4, 5, 6, 2)), 9).rank == (2, 2, 9, 2)
    assert_close(ttt.tubal_tensor_ring(gaussian((4, 3)), 2), gaussian((4, 3)))
    with pytest.raises(ValueError, match=r"rank=\[2, 2, 2\]"):
        ttt.tubal_tensor_ring(gaussian((4, 5, 2)), [2, 2, 3])


@pytest.mark.parametrize("dtype", ["f8", "c8"])
@pytest.mark.parametrize("decades", [2, 9])
@pytest.mark.parametrize("target", [{"rank": 4}, {"rel_error": 0.02}])
def test_a_sketch_is_near_optimal_and_orthonormal(dtype, decades, target):
    x = decaying((200, 180, 3), dtype, decades=decades, terms=8)
    exact = ttt.tubal_tensor_train(x, **target)
    sketched, reseeded = (
        ttt.tubal_tensor_train(x, svd="randomized_svd", random_state=seed, **target)
        for seed in range(2)
    )
    is_random = not np.array_equal(sketched[0], reseeded[0])
    may_need_exact_svd = dtype == "c8" if "rel_error" in target else decades == 9
    assert is_random or may_need_exact_svd
    assert error(x, sketched.to_tensor()) <= 1.001 * error(x, exact.to_tensor()) + 1e-6
    gram = ttt.t_product(ttt.t_transpose(sketched[0][0]), sketched[0][0])
    assert_close(gram, ttt.t_identity(len(gram), 3), 100 * np.finfo(dtype).eps)


def test_small_unfoldings_are_not_sketched():
    x = gaussian((6, 7, 8, 4))
    exact, sketched = (ttt.tubal_tensor_train(x, 3, svd=svd) for svd in ("auto", "randomized_svd"))
    assert np.array_equal(exact.to_tensor(), sketched.to_tensor())
