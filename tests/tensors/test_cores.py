"""Reading and writing the cores of trains and rings."""

import pickle

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, contract, decaying, gaussian, host

import tensorly_ttt as ttt

X = decaying((4, 5, 6, 6), decades=2) + 1
MAKERS = {
    "train": lambda: ttt.tubal_tensor_train(X, 2, transform="dct"),
    "ring": lambda: ttt.tubal_tensor_ring(X, 2),
    "own ranks": lambda: ttt.tatcu(X, rel_error=0.2),
    "own rows": lambda: ttt.tatcu(X, rel_error=0.5, transform="pca"),
}


def made(kind):
    """On NumPy, which is quicker, and then brought to the active backend."""
    backend = tl.get_backend()
    tl.set_backend("numpy")
    ttt.save("chain", MAKERS[kind]())
    tl.set_backend(backend)
    return ttt.load("chain")


@pytest.mark.backends("numpy", "pytorch")
@pytest.mark.parametrize("kind", MAKERS)
def test_assigned_cores_apply(backend, kind):
    chain = made(kind)
    before, cores = host(chain.to_tensor()), chain.factors
    chain[0] *= 2
    chain[-1] = 3 * host(chain[-1])
    cores[1] = 5 * cores[1]
    assert_close(chain, 30 * before)
    chain.factors = (core / 2 for core in chain)
    chain[:1] = [8j * chain[0]]
    assert_close(chain, 30j * before)
    assert_close(type(chain)(chain.factors), 30j * before)


@pytest.mark.parametrize("kind", MAKERS)
def test_bad_cores_are_refused_and_change_nothing(kind):
    chain = made(kind)
    before = chain.to_tensor(), repr(chain)
    with pytest.raises(ValueError, match="must agree"):
        chain[1] = np.ones((9, 5, 9, 6))
    with pytest.raises(TypeError, match=r"t\.at"):
        chain[0, 0] = 1
    other = ttt.random_ttt(X.shape, 2, transform=np.eye(6))
    for cores, message in [
        ([core[..., :3] for core in chain], "tubes of length 6"),
        (other.factors, "another transform"),
        (X, "list of cores"),
    ]:
        with pytest.raises(ValueError, match=message):
            chain.factors = cores
    assert_close(chain, before[0])
    assert repr(chain) == before[1]


def test_reading_a_core_stores_no_more_numbers(backend):
    train = made("own ranks")
    before, core = (train.n_params, len(pickle.dumps(train))), train[0]
    assert (train.n_params, len(pickle.dumps(train))) == before
    assert train[0] is core


@pytest.mark.backends("numpy", "pytorch")
@pytest.mark.parametrize(
    "hold", [lambda c: c, lambda c: c[0][:], lambda c: c.data if hasattr(c, "grad") else c.T]
)
def test_a_late_edit_through_any_view_applies(backend, hold):
    train = made("own ranks")
    held = hold(train[0])
    before = host(train.to_tensor())
    held *= 2
    del held
    assert_close(train, 2 * before)


@pytest.mark.backends("numpy", "pytorch")
def test_an_edit_applies_after_the_slices_were_stacked_for_reading(backend):
    train = made("own ranks")
    dense = host(train.to_tensor())
    for factor in (1, 2, 4):
        assert_close(train.at[1, 2, 3], factor * dense[1, 2, 3])
        assert_close(train.interpolate([1, 2, 3]), factor * dense[1, 2, 3])
        assert_close(train.norm(), factor * np.linalg.norm(dense))
        assert_close(train.sum(), factor * dense.sum())
        train.factors[1][...] *= 2


@pytest.mark.backends("numpy", "pytorch")
@pytest.mark.parametrize("shape", [(4, 1), (4, 3, 2, 1), (4, 3, 2)], ids=str)
def test_a_result_shares_no_memory_with_its_operand(backend, shape):
    train = ttt.random_ttt(shape, 2, random_state=0)
    dense = host(train.to_tensor()).copy()
    for result in (
        *(1 * train, train + train, train.round(1e-6), train.round(1e-2), train.sum(())),
        *(train.orthogonalize(), train.mode_dot(np.eye(4), 0), ttt.convolve(train, train)),
        [train.to_tensor(), train.at[(0,) * len(train)], train.at[...]],
    ):
        for tensor in result:
            tensor *= 0
        assert_close(train, dense)


def test_a_named_transform_is_never_overridden():
    train = made("train")
    as_fft = contract(train.factors)
    for cores in (train, train.factors):
        assert_close(ttt.ttt_to_tensor(cores), train.to_tensor())
        assert_close(ttt.ttt_to_tensor(cores, "fft"), as_fft)
        assert_close(ttt.TTTensor(cores, transform="fft"), as_fft)


@pytest.mark.lends("pytorch", "jax")
def test_cores_come_in_any_iterable(backend):
    train = made("own ranks")
    given = [iter(train), dict(enumerate(train)).values()]
    if backend == "pytorch":
        given.append(pytest.importorskip("torch").nn.ParameterList(train.to_common_rank()))
    for cores in given:
        dense = ttt.ttt_to_tensor(cores)
        assert_close(dense, host(train.to_tensor()))
    assert backend != "pytorch" or dense.requires_grad


def descended(jax, train):
    """Gradient steps with weight decay, as an optimiser takes them on every leaf."""
    gradient = jax.grad(lambda each: ((each.to_tensor() - 1) ** 2).mean())(train)
    return jax.tree.map(lambda leaf, slope: 0.9 * leaf - 0.05 * slope, train, gradient)


@pytest.mark.backends("jax")
@pytest.mark.parametrize("is_learned_under_jit", [False, True])
def test_gradient_steps_leave_a_learned_basis_right(backend, is_learned_under_jit):
    jax, x = pytest.importorskip("jax"), gaussian((3, 4, 3))
    start = ttt.tubal_tensor_train(x, 2, transform="pca")
    if is_learned_under_jit:
        train = jax.jit(lambda x: descended(jax, ttt.tubal_tensor_train(x, 2, transform="pca")))(x)
    else:
        train = jax.jit(lambda each: descended(jax, each))(start)
        assert_close(train.transform, host(start.transform))
        assert not jax.tree.leaves(jax.grad(lambda each: each.to_tensor().sum())(start))[-1].any()
    assert_close(train.norm(), np.linalg.norm(train.to_tensor()))
    assert_close(train.round(1e-9), host(train.to_tensor()), 1e-8)


@pytest.mark.backends("jax")
def test_trains_with_different_learned_bases_stack_into_a_batch(backend):
    jax, x = pytest.importorskip("jax"), gaussian((2, 3, 3, 2))
    trains = [ttt.tubal_tensor_train(one, 3, transform="pca") for one in x]
    batch = jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), *trains)
    assert_close(jax.jit(jax.vmap(ttt.ttt_to_tensor))(batch), x)


@pytest.mark.backends("jax")
@pytest.mark.parametrize("transform", ["fft", "pca"])
def test_a_batch_from_vmap_says_that_it_is_one(backend, transform):
    jax, x = pytest.importorskip("jax"), gaussian((2, 3, 3, 2))
    batch = jax.jit(jax.vmap(lambda one: ttt.tubal_tensor_train(one, 3, transform=transform)))(x)
    assert_close(jax.jit(jax.vmap(ttt.ttt_to_tensor))(batch), x)
    assert_close(jax.tree.map(lambda leaf: leaf[1], batch), x[1])
    assert "batch" in repr(batch)
    for use in (lambda t: t.shape, lambda t: t.rank, lambda t: t.norm(), lambda t: t + t, len):
        with pytest.raises(ValueError, match="batch"):
            use(batch)
