"""What only stands for an array is refused everywhere, with the call that makes it one."""

import numpy as np
import pytest
import scipy.sparse
import tensorly as tl
from reference import gaussian

import tensorly_ttt as ttt

X = gaussian((4, 4, 4))
CALLS = {
    "tubal_tensor_train": lambda x: ttt.tubal_tensor_train(x, 2),
    "tatcu": lambda x: ttt.tatcu(x, 2),
    "mask": lambda x: ttt.tatcu(X, 2, mask=x),
    "transform": lambda x: ttt.tatcu(X, 2, transform=x),
    "ring": lambda x: ttt.tubal_tensor_ring(x, 2),
    "estimator": lambda x: ttt.TubalTensorTrain(2).fit(x),
    "compress": lambda x: ttt.compress(x, rel_error=0.1),
    "bytes": lambda x: ttt.compress(x, max_error=0.1),
    "compare": lambda x: ttt.compare(x, rel_error=0.1),
    "complete": lambda x: ttt.complete(x, X > 0),
    "t_product": lambda x: ttt.t_product(X, x),
    "t_svd": ttt.t_svd,
    "t_trace": ttt.t_trace,
    "psnr": lambda x: ttt.metrics.psnr(X, x),
    "hsi_report": lambda x: ttt.metrics.hsi_report(x, X),
    "fold": lambda x: ttt.Folding.quadtree(X.shape).fold(x),
    "mode_dot": lambda x: ttt.random_ttt(X.shape, 2).mode_dot(x, 0),
    "in a list": lambda x: ttt.t_svd([x, x]),
}
on_every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@on_every_call
def test_a_tensorly_decomposition(call):
    for make, rank in (
        (tl.random.random_cp, 2),
        (tl.random.random_tucker, [2, 2, 2]),
        (tl.random.random_tt, [1, 2, 2, 1]),
        (tl.random.random_tr, [2, 2, 2, 2]),
    ):
        with pytest.raises(TypeError, match=r"TensorLy decomposition.*x\.to_tensor\(\)"):
            call(make(X.shape, rank))


@on_every_call
def test_a_scipy_sparse_array(call):
    for make in (scipy.sparse.csr_array, scipy.sparse.coo_matrix):
        with pytest.raises(TypeError, match=r"sparse.*x\.toarray\(\)"):
            call(make(X[0]))


@pytest.mark.backends("pytorch", "jax")
@pytest.mark.lends("pytorch", "jax")
@on_every_call
def test_a_sparse_tensor_of_the_backend(backend, call):
    if backend == "jax":
        sparse = pytest.importorskip("jax.experimental.sparse").BCOO.fromdense(tl.tensor(X))
    else:
        sparse = tl.tensor(X).to_sparse()
    with pytest.raises(TypeError, match=r"sparse.*x\.to_?dense\(\)"):
        call(sparse)


def test_a_sparse_array_is_not_written():
    with pytest.raises(TypeError, match="toarray"):
        ttt.io.write("a.npy", scipy.sparse.csr_array(X[0]))


def test_tensorlys_train_in_place_of_ours():
    theirs, ours = tl.random.random_tt(X.shape, [1, 2, 2, 1]), ttt.random_ttt(X.shape, 2)
    for call in (
        lambda: ttt.inner(ours, theirs),
        lambda: ttt.tatcu(X, 2, init=theirs),
        lambda: ttt.save("a.npz", theirs),
    ):
        with pytest.raises(TypeError, match="from_tt"):
            call()


def test_sparse_chunks():
    da = pytest.importorskip("dask.array")
    chunks = da.from_array(np.eye(4), chunks=2).map_blocks(scipy.sparse.csr_matrix)
    with pytest.raises(TypeError, match=r"sparse.*map_blocks"):
        ttt.tubal_tensor_train(chunks, 2)
