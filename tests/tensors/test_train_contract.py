"""A train never misleads: edits apply, its transform travels with it, and sizes are real."""

import copy
import os
import pickle

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, contract, decaying, error, gaussian, host, transform_argument

import tensorly_ttt as ttt

X = decaying((4, 5, 6, 6), decades=2) + 1


def doubled(train):
    train.factors[0] *= 2


def replaced(train):
    train.factors[1] = 2 * train[1]


@pytest.mark.parametrize("edit", [doubled, replaced])
@pytest.mark.parametrize("transform", ["fft", "pca"])
def test_edit_of_a_train_with_own_ranks_applies(backend, transform, edit):
    tl.set_backend("numpy")
    ttt.save("t.npz", ttt.tatcu(X, rel_error=0.2, transform=transform))
    tl.set_backend(backend)
    train = ttt.load("t.npz")
    before, size = host(train.to_tensor()), train.n_params
    assert_close(ttt.ttt_to_tensor(train.factors), before)
    assert (train.n_params, "own ranks" in repr(train)) == (size, True)  # looking changes nothing
    padded = train.to_common_rank()
    edit(train)
    ttt.save("t.npz", train)
    for each in (train, ttt.load("t.npz"), pickle.loads(pickle.dumps(train))):
        assert_close(each, 2 * before)
        assert (each.n_params, repr(each)) == (padded.n_params, repr(padded))
    assert_close(padded, before)


def test_edit_outside_the_rows_in_use_applies():
    train = ttt.tatcu(X, rel_error=0.5, transform="pca")
    for core in train:
        core += gaussian(core.shape)
    assert_close(train, contract(train.factors, train.transform))


@pytest.mark.backends("pytorch")
def test_cores_of_a_train_with_own_ranks_can_be_trained(backend):
    torch = pytest.importorskip("torch")
    train = ttt.tatcu(X, rel_error=0.2)
    for core in train:
        core.requires_grad_()
    train.to_tensor().sum().backward()
    assert all(core.grad.abs().sum() > 0 for core in train)
    cores = torch.nn.ParameterList(train.to_common_rank())
    ttt.TTTensor(cores).to_tensor().sum().backward()
    assert_close(cores[1].grad, host(train[1].grad))


@pytest.mark.backends("jax")
def test_cores_built_under_jit_do_not_outlive_it(backend):
    train = ttt.tatcu(gaussian((3, 3, 2)), rel_error=0.5)
    total = pytest.importorskip("jax").jit(lambda: train[0].sum())()
    assert_close(train[0].sum(), host(total))


@pytest.mark.parametrize(
    "derive",
    [
        lambda t: t[:],
        lambda t: t.factors.copy(),
        lambda t: t[:1] + t[1:],
        lambda t: list(t[:1]) + t[1:],
        lambda t: t[::-1][::-1] * 1,
        lambda t: copy.copy(t.factors),
        lambda t: copy.deepcopy(t.factors),
    ],
)
@pytest.mark.parametrize("transform", ["dct", "pca", "orthogonal"])
def test_lists_of_cores_keep_their_transform(transform, derive):
    for decompose in (ttt.tubal_tensor_train, ttt.tatcu):
        train = decompose(X, rel_error=0.1, transform=transform_argument(transform, 6))
        assert_close(ttt.ttt_to_tensor(derive(train)), train.to_tensor())


def test_rounding_drops_the_unused_rows_of_a_learned_basis():
    x = decaying((6, 7, 120), terms=40) + 1e-5 * gaussian((6, 7, 120))
    train = ttt.tatcu(x, rel_error=1e-6, transform="pca")
    rounded = train.round(0.1)
    ttt.save("t.npz", rounded)
    assert os.path.getsize("t.npz") < 8 * rounded.n_params + 1500
    assert (train - rounded).norm() == pytest.approx(error(x, rounded) * train.norm(), rel=1e-3)


def test_trains_that_kept_different_rows_of_one_basis_still_meet():
    train = ttt.tubal_tensor_train(gaussian((3, 3, 6)), 3, transform="pca")

    def only(rows):
        part = train.to_common_rank()
        part.factors[0] = part[0] @ train.transform[rows].T @ train.transform[rows]
        return part + 0 * ttt.tatcu(part.to_tensor(), rel_error=0.9, transform=train.transform)

    learned = ttt.tatcu(train.to_tensor(), rel_error=1e-9, transform="pca")
    first, second = ((0 * learned + only(rows)).round(1e-6) for rows in ([1, 4], [0, 4, 5]))
    assert [len(each._transform.rows) for each in (first, second)] == [2, 3]
    assert_close(first + second, first.to_tensor() + second.to_tensor())
    assert ttt.inner(first, second) == pytest.approx(np.vdot(first.to_tensor(), second.to_tensor()))
    refined = ttt.tatcu(first.to_tensor(), 3, transform=train.transform, init=first, n_iter_max=1)
    assert_close(refined, first.to_tensor())


def test_more_rank_does_not_hurt_a_ring():
    x = ttt.random_ttt((9, 7, 7, 7, 4), 3, full=True, random_state=0)
    x += 0.05 * x.std() * gaussian(x.shape)
    errors = [error(x, ttt.tubal_tensor_ring(x, rank)) for rank in range(1, 12)]
    assert errors == sorted(errors, reverse=True)
    assert ttt.tubal_tensor_ring(x, [5, 5, 5, 5, 5]).rank[:2] == (5, 1)  # as stated, not evenly


@pytest.mark.parametrize("methods", [["tatcu"], ["ttt_svd"], ["tt"]])
def test_compare_raises_for_bad_arguments(methods):
    with pytest.raises(ValueError, match="not orthogonal"):
        ttt.compare(X, rel_error=0.1, methods=methods, folding=None, transform=np.ones((6, 6)))


@pytest.mark.parametrize("allocation", ["optimal", "energy"])
@pytest.mark.parametrize("target", [{"rank": 2}, {"rel_error": 0.2}, {"max_params": 300}], ids=str)
def test_init_is_always_used(allocation, target):
    """The sweeps are deterministic, so only the start can make their errors differ."""

    def errors_from(start):
        errors = []
        options = {"allocation": allocation, "n_iter_max": 1, **target}
        ttt.tatcu(X, init=start, callback=lambda _, reached: errors.append(reached), **options)
        return errors

    noisy = (X + 0.05 * gaussian(X.shape, seed=seed) for seed in range(2))
    first, second = (ttt.tubal_tensor_train(each, 3) for each in noisy)
    assert errors_from(first) != pytest.approx(errors_from(second), rel=1e-10)


def test_numpy_sees_the_dense_array(backend):
    train = ttt.tubal_tensor_train(X, 2)
    compressed = ttt.CompressedArray(train, ttt.Folding(X.shape), 0.1, "float64")
    for each in (train, compressed, ttt.tubal_tensor_ring(X, 2)):
        assert np.array_equal(np.asarray(each), host(each.to_tensor()))
        assert np.array(each, np.float32).dtype == np.float32
        with pytest.raises(ValueError, match="copy"):
            np.asarray(each, copy=False)


def test_numpy_bfloat16_is_worked_on_as_float32(backend):
    x = X.astype(pytest.importorskip("ml_dtypes").bfloat16)
    train = ttt.tubal_tensor_train(x, 30)
    assert host(train[0]).dtype == np.float32
    assert_close(train, x.astype("f4"), 1e-5)


@pytest.mark.parametrize("transform", ["fft", "pca"])
def test_to_takes_the_precision(backend, transform):
    tl.set_backend("numpy")
    train = ttt.tatcu(X, rel_error=0.2, transform=transform)
    expected = train.to_tensor()
    tl.set_backend(backend)
    moved = train.to(tl.tensor(np.zeros(1, "f4")))
    assert (host(moved.to_tensor()).dtype, moved.n_params) == (np.float32, train.n_params)
    assert_close(moved, expected, 1e-5)


@pytest.mark.parametrize("kind", [ttt.TATCU, ttt.TubalTensorTrain, ttt.TubalTensorRing])
def test_scikit_learn_clones_an_estimator(kind):
    original = kind(2, transform="dct").fit(X)
    clone = pytest.importorskip("sklearn.base").clone(original)
    assert (clone.get_params(), hasattr(clone, "decomposition_")) == (original.get_params(), False)
    assert max(clone.set_params(rank=1).fit_transform(X).rank) == 1
    with pytest.raises(ValueError, match="no parameter 'rnak'"):
        clone.set_params(rnak=1)


@pytest.mark.parametrize("entry", [1.0, 1e-3])
def test_trains_beyond_the_range_of_their_floats(backend, entry):
    train = ttt.TTTensor([np.full((1, 10, 1, 1), entry, "f4")] * (100 if entry == 1 else 30))
    rounded = (train + train).round(1e-4)
    assert set(rounded.rank) == {1}
    logs = [np.log(abs(float(core[0, 0, 0, 0]))) for core in rounded]
    assert sum(logs) == pytest.approx(np.log(2) + len(train) * np.log(entry), abs=1e-3)
    for call in (train.norm, train.orthogonalize, lambda: ttt.inner(train, train)) * (entry == 1):
        with pytest.raises(ValueError, match="overflows float32"):
            call()


def test_norm_survives_an_overflow_on_the_way():
    train = ttt.TTTensor([np.full((1, 4, 1, 1), size, "f4") for size in [1e20] * 3 + [1e-20] * 3])
    assert train.norm() == pytest.approx(64, rel=1e-5)
    assert ttt.inner(train, train) == pytest.approx(64**2, rel=1e-5)
    assert_close(train.orthogonalize(), np.ones(train.shape), 1e-5)
