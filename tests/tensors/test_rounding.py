"""Rounding: the quick way by Gram matrices, and the exact ones where they cannot be trusted."""

import numpy as np
import pytest
from reference import decaying, error, gaussian, host

import tensorly_ttt as ttt

SHAPE = (3, 6, 5, 6, 3)


def term(seed, rank=3):
    train = ttt.random_ttt(SHAPE, rank, random_state=seed)
    return train * (1 / float(train.norm()))


def test_a_sum_is_rounded_to_the_ranks_of_its_large_terms(backend):
    first, second = term(0), term(1)
    total = first + 1e-2 * second + first + 1e-6 * term(2)
    rounded = total.round(1e-4)
    assert error(host(total.to_tensor()), rounded) <= 1e-4
    assert rounded.rank == (1, 3, 6, 6, 1)


@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-7, 1e-10])
def test_a_difference_of_close_trains_keeps_the_bound_and_the_least_ranks(gap):
    large, small = term(0), term(1)
    rounded = ((large + gap * small).orthogonalize(1) - large).round(1e-3)
    assert error(gap * host(small.to_tensor()), rounded) <= 1e-3
    assert rounded.rank == small.rank


@pytest.mark.parametrize("seed", range(20))
def test_rounding_finds_the_ranks_that_the_dense_tensor_has(seed):
    """On cores with uneven scales, zero rows, excess ranks and terms that partly cancel."""
    rng = np.random.default_rng(seed)
    ranks, dtype = [1, *rng.integers(1, 9, 3), 1], ["f8", "c16"][seed % 2]
    cores = [gaussian((ranks[n], 3, ranks[n + 1], 2), dtype) for n in range(4)]
    scales = 10.0 ** rng.uniform(-30, 30, (ranks[2], 1))
    cores[1], cores[2] = cores[1] * scales, cores[2] / scales[..., None, None]
    cores[3][1:2] = 0
    other = [cores[0] + 10.0 ** -rng.integers(8) * rng.standard_normal(cores[0].shape), *cores[1:]]
    train, bound = ttt.TTTensor(cores) - ttt.TTTensor(other), 10.0 ** rng.uniform(-4, -0.3)
    dense, rounded = train.to_tensor(), train.round(bound)
    assert error(dense, rounded) <= bound
    assert rounded.rank == ttt.tubal_tensor_train(dense, rel_error=bound, svd="truncated_svd").rank


@pytest.mark.parametrize(
    ("dtype", "bound"), [("f8", 1e-6), ("c16", 3e-7), ("f8", 1e-10), ("f4", 1e-2)]
)
@pytest.mark.parametrize("tube", [1, 4])
def test_a_tight_bound_gets_the_ranks_of_an_svd(tube, dtype, bound):
    """Terms of all sizes put singular values on both sides of the bound."""
    terms = [ttt.random_ttt((9, 8, 8, 9, tube), 1, random_state=n, dtype=dtype) for n in range(30)]
    train = sum(0.4**n * each for n, each in enumerate(terms))
    dense, rounded = train.to_tensor(), train.round(bound)
    assert error(dense, rounded) <= bound
    assert rounded.rank == ttt.tubal_tensor_train(dense, rel_error=bound, svd="truncated_svd").rank


@pytest.mark.parametrize("bound", [1e-2, 1e-6])
@pytest.mark.parametrize("sign", [1, -1])
def test_cores_of_extreme_sizes_that_make_up_for_each_other(sign, bound):
    train = term(0)
    uneven = ttt.TTTensor(
        [c * 10.0 ** (sign * e) for c, e in zip(train, [170, 170, -170, -170], strict=True)]
    )
    assert error(2 * train.to_tensor(), (uneven + uneven).round(bound)) <= bound
    assert uneven.sum() == pytest.approx(train.to_tensor().sum())
    squared = ttt.convolve(train, train).to_tensor()
    assert error(squared, ttt.convolve(uneven, uneven)) <= 1e-12


@pytest.mark.parametrize("scale", [0.0, 1e-200, 1e200])
def test_squares_out_of_range_are_left_to_qr(scale):
    train = term(0)
    rounded = (scale * (train + train)).round(1e-3)
    assert np.allclose(
        host(rounded.to_tensor()) / (scale or 1), 2 * host(train.to_tensor()) * (scale > 0)
    )


@pytest.mark.backends("numpy", "pytorch", "cupy")
@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("transform", ["fft", "dct", "pca"])
def test_rounding_changes_between_common_and_own_ranks(backend, transform, dtype):
    train = ttt.tatcu(decaying((6, 7, 8, 16), dtype), rel_error=0.2, transform=transform)
    dense, size = host(train.to_tensor()), train.n_params
    common = train.round(1e-6, common_rank=True)
    assert len(set(common.slice_ranks)) == 1
    assert error(dense, common) <= 1e-6
    train[0] *= 2
    assert train.round(1e-6).n_params == common.n_params > size
    own = train.round(1e-6, common_rank=False)
    assert own.n_params == size
    assert error(2 * dense, own) <= 1e-6
