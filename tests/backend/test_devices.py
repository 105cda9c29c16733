"""A GPU's rules, on stand-ins; and the lending of CPU tensors to NumPy. No real GPU is used."""

import subprocess
import sys

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, decaying, error, gaussian, host, smooth_image

import tensorly_ttt as ttt
from tensorly_ttt._backend import calls, transposed

X = decaying((6, 7, 8, 4))
IMAGE = smooth_image(16, 12)
MASK = np.random.default_rng(0).random(IMAGE.shape) < 0.7

on_torch, on_jax = pytest.mark.backends("pytorch"), pytest.mark.backends("jax")


def lent_on_both(test):
    return pytest.mark.backends("pytorch", "jax")(pytest.mark.lends("pytorch", "jax")(test))


LENT = {
    "ttt_svd": lambda x: ttt.tubal_tensor_train(x, rel_error=0.1, transform="pca")[0],
    "tatcu": lambda x: ttt.tatcu(x, rel_error=0.1, transform="pca").round(0.1).to_tensor(),
    "ring": lambda x: ttt.tubal_tensor_ring(x, 2).to_tensor(),
    "cross": lambda x: ttt.tubal_tensor_train_cross(x, rel_error=0.1, random_state=0).to_tensor(),
    "t_svd": lambda x: ttt.t_svd(x, 2)[1],
    "numbers": lambda x: ttt.compress(x, rel_error=0.1, verbose=False).at[2:5, 0],
    "bytes": lambda x: ttt.compress(x, max_error=0.1, verbose=False).to_tensor(),
    "complete": lambda x: ttt.complete(x, MASK, 2).decomposition.to_tensor(),
}


@lent_on_both
@pytest.mark.parametrize("call", LENT.values(), ids=LENT)
def test_a_lent_call_gives_numpys_answer_on_its_own_backend(backend, call):
    x = tl.tensor(IMAGE.astype("f4"))
    result = call(x)
    assert (type(result), result.dtype, tl.get_backend()) == (type(x), x.dtype, backend)
    assert np.array_equal(host(x), IMAGE.astype("f4"))
    with tl.backend_context("numpy"):
        assert_close(result, call(IMAGE.astype("f4")), 1e-5)


@lent_on_both
def test_lending_copies_nothing_and_a_callback_stays_on_its_backend(backend):
    x, seen = tl.tensor(X), []
    assert calls.lending(np.shares_memory)(x, host(x) if backend == "pytorch" else np.asarray(x))
    assert not np.shares_memory(np.asarray(calls.lending(lambda same: same)(x)), np.asarray(x))
    ttt.tatcu(x, 2, callback=lambda train, _: seen.append((tl.get_backend(), type(train[0]))))
    assert set(seen) == {(backend, type(x))}


@on_torch
@pytest.mark.lends("pytorch")
def test_what_records_a_tensor_is_not_bypassed(backend):
    import torch

    where = calls.lending(lambda x: x * (tl.get_backend() == "pytorch"))
    x = torch.ones(2, 3)
    assert not where(x).any()
    assert where(x.clone().requires_grad_()).all()
    assert torch.vmap(where)(x).all()
    with torch.autograd.forward_ad.dual_level():
        assert where(torch.autograd.forward_ad.make_dual(x, x)).all()


@on_torch
def test_autocast_is_off_inside(backend):
    import torch

    x = tl.tensor(X.astype("f4"))
    with torch.autocast("cpu", torch.bfloat16):
        train = ttt.tubal_tensor_train(x, rel_error=1e-3, transform="dct")
        dense, product = train.to_tensor(), ttt.t_product(x[0], ttt.t_transpose(x[0]))
        assert torch.is_autocast_enabled("cpu")
    assert error(X, dense) <= 1e-3
    assert_close(product, host(ttt.t_product(x[0], ttt.t_transpose(x[0]))), 1e-6)


@pytest.mark.parametrize(
    "setting",
    [
        "torch.set_float32_matmul_precision('medium')",
        "torch.backends.cuda.matmul.allow_tf32 = True",
        "torch.backends.cuda.matmul.fp32_precision = 'tf32'",
        "torch.backends.fp32_precision = 'tf32'",
    ],
)
def test_torch_products_are_exact_inside_and_the_setting_is_restored(setting):
    pytest.importorskip("torch", "2.9")
    program = f"""
import torch, tensorly as tl
from tensorly_ttt._backend import guarded
tl.set_backend("pytorch")
{setting}
state = lambda: [b.matmul.fp32_precision for b in (torch.backends.cuda, torch.backends.mkldnn)]
before = state()
assert "tf32" in before and set(guarded(state)()) <= {{"ieee", "none"}} and state() == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@on_jax
def test_jax_products_are_exact_inside(backend):
    import jax

    with jax.default_matmul_precision("bfloat16"):
        program = jax.make_jaxpr(lambda x: ttt.tubal_tensor_train(x, 2).to_tensor())(X)
        assert jax.config.jax_default_matmul_precision == "bfloat16"
    assert (
        str(program).count("precision=(Precision.HIGHEST") == str(program).count("dot_general") > 0
    )


@pytest.fixture
def mps(backend, request):
    if request.config.getoption("pretend_gpu"):
        pytest.skip("it brings a stand-in of its own")
    from pretend_gpu import PretendGPU, to_device

    with PretendGPU(like_mps=True):
        yield lambda array: to_device(tl.tensor(array))


MIXED = {
    "metric": lambda x, other: ttt.metrics.ssim(other(IMAGE), x),
    "t_product": lambda x, other: ttt.t_product(other(gaussian((2, 16, 3))), x),
    "mode_dot": lambda x, other: ttt.tatcu(x, 2).mode_dot(other(gaussian((2, 16))), 0)[0],
    "mask": lambda x, other: ttt.complete(x, other(MASK), 2, smoothness=0, transform="fft").tensor,
    "masked tatcu": lambda x, other: ttt.tatcu(x, 2, mask=other(MASK), n_iter_max=1)[0],
    "cross": lambda x, other: ttt.tubal_tensor_train_cross(x, transform=other(np.eye(3)))[0],
    "init": lambda x, other: ttt.tatcu(x, 2, init=ttt.tatcu(other(IMAGE), 2))[0],
    "to": lambda x, other: ttt.tatcu(other(IMAGE), rel_error=0.1, transform="pca").to(x)[0],
    "sum": lambda x, other: (ttt.tatcu(other(IMAGE), 2) + ttt.tatcu(x, 2))[0],
}


@on_torch
@pytest.mark.parametrize("other", [np.asarray, tl.tensor], ids=["host", "cpu"])
@pytest.mark.parametrize("call", MIXED.values(), ids=MIXED)
def test_operands_follow_the_one_on_a_device(mps, call, other):
    assert call(mps(IMAGE.astype("f4")), other).device.type == "cuda"


@on_torch
def test_bytes_and_many_axes_on_a_device_without_float64(mps):
    x = (60 * smooth_image(512, 512)).astype(np.uint8)
    folding = ttt.Folding.quadtree(x.shape)
    result = ttt.compress(mps(x), rel_error=0.05, folding=folding, transform="dct").to_tensor()
    assert result.device.type == "cuda"
    assert error(x.astype(float), result) <= 0.05
    filled = ttt.complete(mps(IMAGE.astype("f4")), mps(MASK), smoothness=np.inf).tensor
    assert filled.device.type == "cuda"


@pytest.mark.parametrize("seed", range(3))
def test_a_permutation_in_steps_is_numpys(seed):
    generator = np.random.default_rng(seed)
    sizes, order = [3, *[2] * 17], generator.permutation(18).tolist()
    x = generator.random(sizes)
    assert np.array_equal(transposed(x.ravel(), sizes, order).ravel(), x.transpose(order).ravel())


@on_jax
@pytest.mark.lends("jax")
@pytest.mark.parametrize("lends", [True, False])
def test_jax_without_float64(backend, lends):
    import jax

    calls.may_lend.set(lends)
    with jax.enable_x64(False):
        train = ttt.tubal_tensor_train(jax.numpy.asarray((60 * IMAGE).astype("u1")), 2)
        assert train[0].dtype == ttt.metrics.rmse(IMAGE, train.to_tensor()).dtype == np.float32


def test_a_sharded_jax_array():
    pytest.importorskip("jax", "0.8")
    program = """
import jax, numpy as np, tensorly as tl, tensorly_ttt as ttt
jax.config.update("jax_num_cpu_devices", 2)
tl.set_backend("jax")
x = np.random.default_rng(0).random((4, 6, 3))
mesh = jax.make_mesh((2,), ("rows",))
sharded = jax.device_put(x, jax.NamedSharding(mesh, jax.P("rows")))
rebuilt = lambda x: ttt.tubal_tensor_train(x, 4).to_tensor()
assert np.allclose(rebuilt(sharded), x) and ttt.metrics.rmse(x, sharded) == 0
with jax.set_mesh(mesh):
    assert np.allclose(jax.jit(rebuilt)(sharded), x)
second = jax.device_put(x, jax.devices()[1])
assert rebuilt(second).device == ttt.t_transpose(second).device == second.device
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.backends("cupy")
@pytest.mark.parametrize("call", [*LENT.values(), ttt.t_transpose], ids=[*LENT, "t_transpose"])
def test_new_arrays_follow_a_gpu_that_is_not_the_current_one(backend, call):
    import cupy

    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("it needs two GPUs")
    with cupy.cuda.Device(1):
        x = tl.tensor(IMAGE)
    assert call(x).device.id == 1
