"""Sums, variances, interpolation and convolution of trains, against dense answers."""

import itertools
from functools import partial

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, decaying, gaussian, host, transform_argument, transform_matrix

import tensorly_ttt as ttt

SHAPE, MODES = (3, 5, 2, 6), (0, 1, 2)


@pytest.fixture(
    params=itertools.product(["fft", "dct", "pca", "unitary"], ["f4", "c16"], [True, False]),
    ids=str,
)
def case(request, backend):
    """A train, its dense tensor, and a tolerance."""
    name, dtype, common_rank = request.param
    decompose = ttt.tubal_tensor_train if common_rank else ttt.tatcu
    transform = transform_argument(name, SHAPE[-1])
    train = decompose(decaying(SHAPE, dtype), rel_error=0.2, transform=transform)
    return train, host(train.to_tensor()), 1e-4 if dtype == "f4" else 1e-11


def lagrange(dense, point):
    for position in point:
        nodes = np.sort(np.argsort(abs(np.arange(len(dense)) - position))[:4])
        fit = np.polyfit(nodes, np.eye(len(nodes)), len(nodes) - 1)
        dense = np.tensordot(np.polyval(fit, position), dense[nodes], 1)
    return dense


def separable(vectors, tube, dtype=float):
    unit = np.eye(len(tube))[0]
    cores = [np.outer(each, unit) for each in vectors[:-1]] + [np.outer(vectors[-1], tube)]
    return ttt.TTTensor([core[None, :, None].astype(dtype) for core in cores])


@pytest.mark.backends("numpy", "pytorch", "cupy")
def test_all_agree_with_the_dense_tensor(case):
    train, dense, tolerance = case
    for axis in [None, (), 0, 1, -2, -1, (2, 0), (1, -1), (0, 2, 3), MODES]:
        for name in ("sum", "mean"):
            result, expected = getattr(train, name)(axis), getattr(dense, name)(axis)
            assert isinstance(result, ttt.TTTensor) == (expected.ndim > 1)
            assert result.dtype == train.dtype
            assert_close(result, expected, tolerance)
    for axis in (MODES, None):
        assert host(train.var(axis)).dtype == dense.real.dtype
        assert_close(train.var(axis), dense.var(axis), tolerance)
    assert_close(train.std(), dense.std(), tolerance)

    points = np.array([[0, 0, 0], [2, 4, 1], [0.3, 0.2, 0.5], [1.9, 3.7, 0.1], [1, 2.4, 1]])
    assert train.interpolate(points).dtype == train.dtype
    assert_close(train.interpolate(points), [lagrange(dense, p) for p in points], tolerance)

    other = train.mode_dot(gaussian((5, 5), "f4"), 1).round(0.4)
    pairs = zip(
        dense.reshape(-1, 1, 1, 6), host(other.to_tensor()).reshape(-1, 1, 1, 6), strict=True
    )
    tubes = [host(ttt.t_product(a, b, transform=train.transform)) for a, b in pairs]
    assert ttt.convolve(train, other).dtype == train.dtype
    assert_close(ttt.convolve(train, other), np.reshape(tubes, SHAPE), tolerance)


def average(dense, axes, weights):
    full = np.ones(dense.shape)
    for axis, vector in zip(axes, weights, strict=False):
        if vector is not None:
            full = full * np.moveaxis(np.array(vector, ndmin=dense.ndim), -1, axis)
    return np.average(dense, tuple(axes), full, keepdims=True)


@pytest.mark.backends("numpy", "pytorch", "cupy")
def test_weights(case):
    train, dense, tolerance = case
    a, b, c, d = [3, 0, 1], np.arange(1.0, 6), tl.tensor(np.array([0.3, 0.1])), np.arange(6) ** 2
    for axes, weights in [
        ((1,), [b - 2]),
        ((-1,), [d]),
        ((3, 0), [d, a]),
        ((0, 1, 3), [a, None, d]),
        ((2, 0, 1), [c, a, b]),
        ((0, 1, 2, 3), [a, b, c]),
        ((0, 1, 2, 3), [a, None, c, d]),
    ]:
        on_host = [each if each is None else host(each) for each in weights]
        mean = average(dense, axes, on_host)
        assert train.mean(axes, weights).dtype == train.dtype
        assert_close(train.mean(axes, weights), mean.squeeze(), tolerance)
        if set(axes) >= set(MODES):
            spread = average(abs(dense - mean) ** 2, axes, on_host).squeeze()
            assert host(train.var(axes, weights)).dtype == dense.real.dtype
            assert_close(train.var(axes, weights=weights), spread, tolerance)
            assert_close(train.std(axes, weights=weights), spread**0.5, tolerance)
    for vector in (a, 1e300 * np.array(a)):
        assert_close(train.mean(0, weights=vector), np.average(dense, 0, a), tolerance)


@pytest.mark.backends("numpy", "pytorch", "cupy")
def test_scalars_and_filters(case):
    train, dense, tolerance = case
    for result, expected in [
        (train + 1, dense + 1),
        (2.5 - train, 2.5 - dense),
        (np.float64(2) + train - np.uint8(1), dense + 1),
        (train - train.mean(), dense - dense.mean()),
        (train + 1 - train, np.ones(SHAPE)),
    ]:
        assert result.dtype == train.dtype
        assert_close(result, expected, tolerance)
    assert_close(train + 1j, dense + 1j, tolerance)
    assert max((train + 1).rank) <= max(train.rank) + 1

    matrix = transform_matrix(train.transform, SHAPE[-1])
    for tube in (gaussian((6,), "f4"), gaussian((6,), "c8")):
        expected = (dense @ matrix.T * (matrix @ tube)) @ np.linalg.inv(matrix).T
        assert_close(ttt.convolve(train, tube), expected, 1e-4)
    result = ttt.convolve(tl.tensor(tube.real[None, None]), train)
    assert (result.dtype, result.slice_ranks) == (train.dtype, train.slice_ranks)


@pytest.mark.parametrize("transform", ["fft", "dct", "pca"])
def test_a_constant_costs_slices_with_own_ranks_little(transform):
    train = ttt.tatcu(decaying((6, 7, 64), terms=3), rel_error=0.3, transform=transform)
    kept = sum(any(rank) for rank in train.slice_ranks)
    allowed = (kept + 1) * (6 + 7) + 64 if transform == "pca" else 6 + 7
    assert (train + 1).n_params <= train.n_params + allowed
    assert sum(any(rank) for rank in (train + 1 + 1).slice_ranks) <= kept + 1


@pytest.mark.backends("numpy", "pytorch", "cupy")
def test_the_entrywise_product_of_plain_trains(backend):
    x, y = decaying((3, 4, 5, 1)), decaying((3, 4, 5, 1), seed=1)
    transforms = ["fft", "dct", "pca", np.array([[-2.0]]), np.array([[1j]])]
    firsts = [ttt.tubal_tensor_train(x, 9, transform=each) for each in transforms]
    seconds = [ttt.tatcu(y, rel_error=1e-9, transform=each) for each in transforms]
    for first, second in itertools.product(firsts, seconds):
        assert_close(first * second, x * y, 1e-8)
        assert_close(second * first + second, x * y + y, 1e-8)


@pytest.mark.parametrize("transform", ["pca", "orthogonal", "fft"])
@pytest.mark.parametrize("shape", [(10, 10, 10, 10, 32), (2, 3, 40, 32), (9, 2, 2, 9, 32)], ids=str)
def test_a_mean_is_not_far_larger_than_the_dense_answer(shape, transform):
    train = ttt.tubal_tensor_train(gaussian(shape), 4, transform=transform_argument(transform, 32))
    dense, weights = train.to_tensor(), np.arange(32)
    for result, expected in [
        (train.mean(-1), dense.mean(-1)),
        (train.mean(-1, weights), np.average(dense, -1, weights)),
        (train.sum((0, -1)), dense.sum((0, -1))),
    ]:
        assert_close(result, expected)
        assert result.n_params <= 2.5 * expected.size


@pytest.mark.parametrize("shape", [(5, 1), (1, 4), (4, 1, 3, 2), (3, 4, 131), (3, 2, 1030)])
@pytest.mark.parametrize("transform", ["fft", "dct"])
def test_odd_shapes(shape, transform):
    train = ttt.random_ttt(shape, 2, transform=transform, random_state=0)
    dense, modes = train.to_tensor(), tuple(range(len(shape) - 1))
    for axis in (0, -1, None):
        assert_close(train.sum(axis), dense.sum(axis))
    assert_close(train.var(modes), dense.var(modes))
    point = 0.7 * (np.array(shape[:-1]) - 1)
    assert_close(train.interpolate(point), lagrange(dense, point))
    assert train.interpolate(np.zeros((0, len(modes)))).shape == (0, shape[-1])


@pytest.mark.parametrize("decompose", [ttt.tubal_tensor_train, ttt.tatcu])
@pytest.mark.parametrize("name", ["orthogonal", "unitary", "dft"])
def test_a_multiple_of_a_unitary_matrix(decompose, name):
    matrix = np.fft.fft(np.eye(6)) if name == "dft" else 3 * transform_argument(name, 6)
    train = decompose(decaying(SHAPE), rel_error=0.1, transform=matrix)
    dense = train.to_tensor()
    squared = (dense @ matrix.T) ** 2 @ np.linalg.inv(matrix).T
    assert_close(ttt.convolve(train, train), squared)
    tube = dense[:1, :1, 0]
    assert_close(ttt.t_product(tube, tube, transform=matrix), squared[:1, :1, 0])
    assert_close(train.var(MODES), dense.var(MODES))
    assert_close(train.sum(-1), dense.sum(-1))
    assert_close(train.interpolate([1, 2, 0]), dense[1, 2, 0])


def test_dropped_slices():
    waves = [gaussian((3, 4, 1)) * np.cos(np.pi * k * np.arange(8) / 4) for k in (1, 2)]
    first, second = (ttt.tatcu(wave, rel_error=1e-6) for wave in waves)
    assert not first.sum(-1).to_tensor().any()
    assert not ttt.convolve(first, second).to_tensor().any()
    assert_close(first.var((0, 1)), waves[0].var((0, 1)))
    assert first.var((0, 1)).min() >= 0


@pytest.mark.parametrize("transform", ["fft", "dct"])
def test_a_large_mean_does_not_cancel_the_variance(transform):
    spread = ttt.random_ttt(SHAPE, 2, transform=transform, random_state=0)
    cores = list(spread + ttt.tubal_tensor_train(np.full(SHAPE, 1e9), 1, transform=transform))
    turn = np.linalg.qr(gaussian((3, 3)))[0]  # so that no rank holds the mean alone
    cores[1] = np.einsum("aibt,bc->aict", cores[1], turn)
    cores[2] = np.einsum("bc,bidt->cidt", turn, cores[2])
    assert_close(ttt.TTTensor(cores, transform).var(MODES), spread.to_tensor().var(MODES), 1e-5)


@pytest.mark.parametrize(("dtype", "order"), [("f4", 100), ("f8", 320)])
def test_more_entries_than_a_float_can_count(dtype, order):
    line, tube = np.linspace(0.9, 1.1, 10), np.array([1.0, -2.0, 3.0])
    train, modes = separable([line] * order, tube, dtype), tuple(range(order))
    assert_close(train.mean(modes), tube, 1e-4)
    assert_close(train.mean(modes[1:]), np.outer(line, tube), 1e-4)
    assert_close(train.var(modes), (np.mean(line**2) ** order - 1) * tube**2, 1e-4)
    assert_close(train.interpolate(np.full(order, 4.5)), tube, 1e-4)
    assert_close(ttt.convolve(train, train).interpolate([4.5] * order), [-11, 5, 10], 1e-4)
    for axis in (None, modes[1:]):
        with pytest.raises(ValueError, match="overflows"):
            train.sum(axis)


def test_a_filter_that_removes_slices_of_a_long_train():
    line, tube = np.linspace(0.9, 1.1, 10), np.array([1.0, -2.0, 3.0])
    train, box = separable([line] * 100, tube, "f4"), np.ones(3, "f4")
    for other in (box, separable([np.ones(10)] * 100, box, "f4")):
        assert_close(ttt.convolve(train, other).mean(range(100)), [2, 2, 2], 1e-4)


@pytest.mark.backends("pytorch")
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_gradients_reach_a_filter_whose_slices_vanish(backend, value):
    check = partial(pytest.importorskip("torch").autograd.gradcheck, check_undefined_grad=False)
    train, tube = ttt.random_ttt((3, 2, 4), 2), tl.tensor(np.full(4, value), requires_grad=True)
    assert check(lambda f: ttt.convolve(train, f).to_tensor(), [tube])
    first = tl.tensor(np.ones((1, 3, 1, 4)), requires_grad=True)
    last = tl.tensor(gaussian((1, 2, 1, 4)))
    assert check(lambda core: ttt.convolve(train, ttt.TTTensor([core, last])).to_tensor(), [first])


def test_numpy_functions_still_give_arrays():
    train = ttt.random_ttt(SHAPE, 2, random_state=0)
    options = [{}, {"axis": 1}, {"axis": MODES}, {"axis": -1, "keepdims": True}, {"dtype": "f4"}]
    for function, given in itertools.product([np.sum, np.mean, np.var, np.std], options):
        result, expected = function(train, **given), function(train.to_tensor(), **given)
        assert (type(result), result.dtype) == (type(expected), expected.dtype)
        assert_close(result, expected, 1e-6)
    train[0] *= np.nan
    assert np.isnan(np.mean(train))
    assert np.sum(separable([np.ones(2)] * 60, np.ones(1))) == 2**60


def test_bad_arguments():
    train = ttt.random_ttt(SHAPE, 2, random_state=0)
    for call, message in [
        (lambda: train.sum(4), "from -4 to 3"),
        (lambda: train.mean((0, -4)), "twice"),
        (lambda: train.sum(0, keepdims=True), "only axis"),
        (lambda: train.var(0), "all the modes"),
        (lambda: train.std(ddof=1), r"np.std\(t"),
        (lambda: train.mean(MODES, [np.ones(3)]), "one vector for each"),
        (lambda: train.mean((0, 1), np.ones((3, 5))), "a single array"),
        (lambda: train.mean(1, [1, 2, 3]), "length 5"),
        (lambda: train.mean(0, [1, 2, 3j]), "real vector"),
        (lambda: train.mean(0, [1, 0, -1]), "add up to zero"),
        (lambda: train.mean(0, [0, 0, 0]), "add up to zero"),
        (lambda: train.mean(0, [1, np.inf, 1]), "finite"),
        (lambda: train.var(weights=[[1, -1, 1], None, None]), "at least 0"),
        (lambda: train * train, "convolve"),
        (lambda: ttt.convolve(train, [1, 2]), "length, 6"),
        (lambda: ttt.convolve(train, [np.nan] * 6), "NaN"),
        (lambda: ttt.convolve(np.ones(6), np.ones(6)), "t_product"),
        (lambda: train.interpolate([[0, 0, 0], [0, 4.01, 0]]), "Point 1 .* mode 1"),
        (lambda: train.interpolate([[-0.5, 0, 0]]), "from 0 to 2"),
        (lambda: train.interpolate([[0, 0, np.nan]]), "nan in mode 2"),
        (lambda: train.interpolate(np.zeros((3, 4))), r"\(runs, 3\)"),
        (lambda: ttt.convolve(train, train.to_tensor()), "two TTTensor"),
        (lambda: ttt.convolve(train, train.sum(0)), "one shape"),
        (lambda: ttt.convolve(train, ttt.random_ttt(SHAPE, 2, transform="dct")), "transforms"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.backends("pytorch")
def test_gradients_of_interpolation_on_pytorch(backend):
    torch = pytest.importorskip("torch")
    points = tl.tensor(np.array([[0.2, 3.6], [1.5, 1.3]]))
    inputs = [each.requires_grad_() for each in (points, *ttt.random_ttt((3, 5, 3), 2))]
    assert torch.autograd.gradcheck(
        lambda points, *cores: ttt.TTTensor(cores).interpolate(points),
        inputs,
        fast_mode=True,
        check_undefined_grad=False,
    )


@pytest.mark.backends("jax")
def test_under_jit(backend):
    jax = pytest.importorskip("jax")
    train, point = ttt.random_ttt((5, 3, 2), 2, random_state=0), np.array([4.0, 0.3])
    dense = host(train.to_tensor())
    slopes = jax.jit(jax.value_and_grad(lambda t, p: t.interpolate(p)[0], (0, 1)))
    value, (by_cores, by_point) = slopes(train, point)
    rises = [lagrange(dense, point + h) - lagrange(dense, point - h) for h in 1e-5 * np.eye(2)]
    assert_close(by_point, np.array(rises)[:, 0] / 2e-5, 1e-6)
    assert_close(np.sum(host(by_cores[0]) * host(train[0])), host(value))  # it is linear in a core
    assert np.isnan(slopes(train, point + 1)[0])
    mean, variance = jax.jit(lambda t: (ttt.convolve(t, t).mean(0), t.var((0, 1))))(train)
    assert_close(mean, np.fft.ifft(np.fft.fft(dense) ** 2).real.mean(0))
    assert_close(variance, dense.var((0, 1)))


@pytest.mark.backends("jax")
def test_weights_scalars_and_filters_may_be_traced(backend):
    train = ttt.random_ttt((3, 2, 2), 2, random_state=0)
    dense, w = host(train.to_tensor()) + 2, np.array([1.0, 3.0])

    def both(t, w):
        return ttt.convolve(t + w[0] + 1, w).mean(-1, w), t.std((0, 1), [None, w])

    mean, spread = pytest.importorskip("jax").jit(both)(train, w)
    assert_close(mean, np.average(dense + 3 * dense[..., ::-1], -1, w))
    assert_close(spread, np.repeat(dense, [1, 3], 1).std((0, 1)))
