"""TensorLy's namespaces, autograd, jit, devices, imports and threads."""

import inspect
import pickle
import subprocess
import sys

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, decaying, gaussian, host, product

import tensorly_ttt as ttt


def run_python(code):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_import_loads_no_heavy_library():
    run_python(
        "import sys, tensorly_ttt\n"
        "assert not {'torch', 'jax', 'matplotlib', 'dask', 'cupy', 'h5py'} & set(sys.modules)"
    )


def test_only_intended_names_are_public():
    for module in (ttt, ttt.io, ttt.metrics):
        assert {name for name in dir(module) if not name.startswith("_")} == set(module.__all__)


@pytest.mark.parametrize("tenalg", ["einsum", "core"])
def test_registered_with_tensorly(tenalg):
    tl.tenalg.set_backend(tenalg)
    a = gaussian((3, 3, 4))
    assert_close(tl.tenalg.t_product(a, a), product(a, a))
    assert all(hasattr(tl.tenalg, name) for name in ttt.__all__ if name.startswith("t_"))
    assert tl.decomposition.tatcu is ttt.tatcu
    assert tl.tt_tensor.TTTensor is not ttt.TTTensor
    assert tl.tenalg.inner(a, a) == pytest.approx((a**2).sum())


@pytest.mark.parametrize(
    ("estimator", "function"),
    [
        (ttt.TubalTensorTrain, ttt.tubal_tensor_train),
        (ttt.TATCU, ttt.tatcu),
        (ttt.TubalTensorRing, ttt.tubal_tensor_ring),
    ],
)
def test_estimator_mirrors_its_function(estimator, function):
    def parameters(each):
        return [(p.name, p.kind, p.default) for p in inspect.signature(each).parameters.values()]

    assert parameters(estimator) == [p for p in parameters(function)[1:] if p[0] != "return_errors"]
    x = gaussian((4, 5, 6, 3))
    fitted = pickle.loads(pickle.dumps(estimator(2, transform="dct").fit(x)))
    assert_close(fitted.decomposition_, function(x, 2, transform="dct").to_tensor())


WEIGHTS = gaussian((3, 4, 2, 4), seed=5)
LOSSES = {
    "dense": lambda cores: tl.sum(ttt.ttt_to_tensor(cores) * tl.tensor(WEIGHTS)),
    "product": lambda cores: tl.sum(ttt.t_product(cores[0][0], cores[1][:, 0]) ** 2),
    "norm": lambda cores: ttt.TTTensor(cores).norm(),
    "deficient norm": lambda cores: (ttt.TTTensor(cores) + ttt.TTTensor(cores)).norm(),
    "inner": lambda cores: ttt.inner(ttt.TTTensor(cores, "dct"), 2 * ttt.TTTensor(cores, "dct")),
    "at": lambda cores: tl.sum(ttt.TTTensor(cores).at[[0, 2], 1:3] ** 2),
    "svd": lambda cores: ttt.tubal_tensor_train(cores[1], 1).norm(),
}


@pytest.mark.backends("pytorch", "jax")
@pytest.mark.parametrize("name", LOSSES)
def test_gradient_matches_finite_differences(backend, name):
    shapes, loss = [(1, 3, 2, 4), (2, 4, 2, 4), (2, 2, 1, 4)], LOSSES[name]
    cores, steps = (
        [gaussian(shape, seed=[k, n]) for n, shape in enumerate(shapes)] for k in (0, 1)
    )
    tensors = [tl.tensor(core) for core in cores]
    if backend == "jax":
        gradients = pytest.importorskip("jax").grad(loss)(tensors)
    else:
        loss([tensor.requires_grad_() for tensor in tensors]).backward()
        gradients = [0 * tensor if tensor.grad is None else tensor.grad for tensor in tensors]
    slope = sum(np.vdot(host(g), step) for g, step in zip(gradients, steps, strict=True))
    tl.set_backend("numpy")
    up, down = (loss([c + h * s for c, s in zip(cores, steps, strict=True)]) for h in (1e-6, -1e-6))
    assert slope == pytest.approx((up - down) / 2e-6, rel=1e-6)


@pytest.mark.backends("jax")
@pytest.mark.parametrize("transform", ["fft", "pca"])
def test_decomposition_under_jit_is_as_accurate(backend, transform):
    jit = pytest.importorskip("jax").jit
    decompose = jit(lambda x: ttt.tubal_tensor_train(x, 3, transform=transform))
    for scale in (1.0, 1e200):
        x = scale * decaying((6, 7, 8, 4), decades=9, terms=3)
        assert_close(jit(ttt.ttt_to_tensor)(decompose(tl.tensor(x))), x, 1e-12)


@pytest.mark.backends("jax")
def test_jit_and_pytrees(backend):
    jax = pytest.importorskip("jax")
    a = gaussian((3, 3, 4))
    assert_close(jax.jit(ttt.t_product)(a, a), product(a, a))
    rotation = np.linalg.qr(gaussian((4, 4)))[0]
    for chain in (
        ttt.tatcu(a, rel_error=0.5, transform="pca"),
        ttt.tubal_tensor_ring(a, 1, transform=rotation),
    ):
        assert_close(jax.jit(lambda each: each.to_tensor())(chain), host(chain.to_tensor()))
    train = ttt.random_ttt((3, 3, 4), 2, transform="dct")
    assert_close(jax.jit(ttt.ttt_to_tensor)(train.factors), host(train.to_tensor()))
    assert jax.grad(lambda each: each.norm())(train).rank == train.rank
    for decompose in (ttt.tubal_tensor_train, ttt.t_svd, ttt.tatcu):
        with pytest.raises(ValueError, match="jit"):
            jax.jit(lambda x, decompose=decompose: decompose(x, rel_error=0.1))(a)


@pytest.mark.backends("jax")
@pytest.mark.parametrize(
    "order",
    ["import jax; {}", "{}; import jax", "{}; reload(ttt); import jax; reload(ttt)"],
)
def test_pytree_in_either_import_order(backend, order):
    making = "from importlib import reload; import tensorly_ttt as ttt"
    making += "; t = ttt.random_ttt((2, 3, 4), 2)"
    run_python(order.format(making) + "; assert len(jax.tree_util.tree_leaves(t)) == 2")


@pytest.mark.backends("pytorch")
@pytest.mark.parametrize("transform", ["fft", "dct", "pca", np.eye(6)], ids=str)
@pytest.mark.parametrize("svd", ["auto", "randomized_svd"])
def test_fixed_rank_work_stays_on_the_device(backend, transform, svd):
    torch = pytest.importorskip("torch")
    x = torch.empty((30, 5, 40, 6), device="meta")
    train = ttt.tubal_tensor_train(x, 3, transform=transform, svd=svd)
    matrix = x[:5, :, 0]
    results = [
        *train.factors,
        train.to_tensor(),
        (2 * train - train).norm(),
        train.at[1, :, [0, 2]],
        ttt.tubal_tensor_ring(x, 2, transform=transform).to_tensor(),
        ttt.t_product(matrix, ttt.t_transpose(matrix), ttt.t_inverse(matrix)),
        *ttt.t_svd(matrix, 2),
    ]
    assert {(each.device.type, each.dtype) for each in results} == {("meta", torch.float32)}


def test_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.array", None)
    with pytest.raises(ImportError, match=r"\.\[dask\]"):
        ttt.random_ttt((2, 2, 2), 1).to_dask()
