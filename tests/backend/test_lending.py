"""On a CPU, PyTorch and JAX lend their tensors to NumPy. Any shape and layout must survive it."""

import numpy as np
import pytest
import tensorly as tl
from reference import TRANSFORMS, decaying, error, gaussian, host, transform_argument

import tensorly_ttt as ttt
from tensorly_ttt import _backend

pytestmark = [pytest.mark.backends("pytorch", "jax"), pytest.mark.lends("pytorch", "jax")]


@pytest.mark.parametrize("seed", range(25))
def test_the_bound_holds_on_any_lent_tensor(backend, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.choice([1, 1, 2, 3, 5], rng.integers(2, 5)).tolist())
    x = decaying(shape, str(rng.choice(["f4", "f8", "c8", "c16"])), seed)
    tensor = tl.tensor(x.T.copy())
    tensor = tl.transpose(tensor)  # which on PyTorch is not contiguous
    transform = transform_argument([*TRANSFORMS, "pca"][seed % 5], shape[-1])
    for decompose in (ttt.tubal_tensor_train, ttt.tatcu):
        train = decompose(tensor, rel_error=0.1, transform=transform)
        assert type(train.to_tensor()) is type(tensor)
        assert error(x, train) <= 0.1
        assert error(host(train.to_tensor()), train.round(0.1)) <= 0.1
    assert np.array_equal(host(tensor), x)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: ttt.tubal_tensor_train(x, 3, transform="pca"),
        lambda x: ttt.tatcu(x, 3, transform="pca"),
        lambda x: ttt.tubal_tensor_ring(x, [1, 3, 1], transform="pca"),
        lambda x: ttt.compress(x, rel_error=1e-10, transform="pca", verbose=False),
    ],
    ids=["ttt_svd", "tatcu", "ring", "compress"],
)
def test_a_learned_transform_of_a_tube_of_length_one(backend, call):
    x = gaussian((3, 4, 1))
    assert error(x, call(tl.tensor(x))) < 1e-9


def test_a_reversed_axis_of_length_one_reaches_the_backend(backend):
    like, values = tl.tensor(np.zeros(1)), np.ones((1, 3))[::-1]
    assert host(_backend.from_host(values, like)).tolist() == [[1, 1, 1]]


def test_bfloat16_is_worked_on_as_float32(backend):
    if backend == "pytorch":
        tensor = tl.tensor(np.eye(3)).bfloat16()  # NumPy has no such dtype, so it cannot be lent
    else:
        tensor = tl.tensor(np.eye(3), dtype="bfloat16")
    dense = host(ttt.tubal_tensor_train(tensor[..., None], 3).to_tensor())
    assert dense.dtype == np.float32
    assert error(np.eye(3)[..., None], dense) < 1e-6
