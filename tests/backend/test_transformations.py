"""The algebra and the metrics under ``torch.func``, ``vmap`` and ``jax.jit``."""

import re

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, gaussian, host

import tensorly_ttt as ttt
from tensorly_ttt import metrics

MATRIX = np.eye(3) + gaussian((3, 3), seed=2) / 4


def rebuilt(u, s, v, **given):
    return ttt.t_product(u, s, ttt.t_transpose(v, **given), **given)


ALGEBRA = {
    "t_product": lambda a, b, **given: ttt.t_product(a, b, a, **given),
    "t_transpose": lambda a, b, **given: ttt.t_transpose(a, **given) + b,
    "t_trace": lambda a, b, **given: ttt.t_trace(a * b),
    "t_outer": lambda a, b, **given: ttt.t_outer(a[0], b[0], **given),
    "t_solve": ttt.t_solve,
    "tall t_solve": lambda a, b, **given: ttt.t_solve(a[:, :2], b, **given),
    "wide t_solve": lambda a, b, **given: ttt.t_solve(a[:2], b[:2], **given),
    "t_inverse": lambda a, b, **given: ttt.t_inverse(a, **given) + b,
    "t_qr": lambda a, b, **given: ttt.t_product(*ttt.t_qr(a, **given), b, **given),
    "t_svd": lambda a, b, **given: rebuilt(*ttt.t_svd(a, **given), **given) + b,
    "truncated t_svd": lambda a, b, **given: rebuilt(*ttt.t_svd(a, 2, **given), **given) + b,
    "t_nuclear_norm": lambda a, b, **given: ttt.t_nuclear_norm(tl.stack([a, b]), **given),
    "t_svt": lambda a, b, **given: ttt.t_svt(a, tl.abs(b[0, 0, 0]), **given),
}
METRICS = {
    "mse": metrics.mse,
    "rmse": metrics.rmse,
    "relative_error": metrics.relative_error,
    "psnr": metrics.psnr,
    "psnr in the data's range": lambda x, y: metrics.psnr(x, y, tl.max(x) - tl.min(x)),
    "mpsnr": metrics.mpsnr,
    "ergas": lambda x, y: metrics.ergas(x + 9, y + 9, tl.max(x) / 100),
    "sam": metrics.sam,
    "ssim": lambda x, y: metrics.ssim(x, y, window=2),
    "ssim in the data's range": lambda x, y: metrics.ssim(x, y, tl.max(x), window=3, gaussian=True),
    "uiqi": lambda x, y: metrics.uiqi(x, y, 2, per_band=True),
}


def train(a):
    """Of two cores, which are linear in `a`."""
    return ttt.TTTensor([a[None], a[:, :, None]])


OTHERS = {
    "tubal_tensor_train": lambda a, b: ttt.tubal_tensor_train(a, 2).to_tensor() + b,
    "norm": lambda a, b: (train(a) - 2 * train(b) + 1).norm(),
    "inner": lambda a, b: ttt.inner(train(a), ttt.convolve(train(b), a[0, 0])),
    "statistics": lambda a, b: (train(a).mean(-1, b[0, 0] ** 2) + train(b).std()).at[1],
}
CALLS = ALGEBRA | METRICS | OTHERS


@pytest.fixture
def func(backend, request):
    if request.config.getoption("pretend_gpu"):
        pytest.skip("torch.func cannot wrap the stand-in")
    return pytest.importorskip("torch").func


def operands(*shape):
    return [tl.tensor(gaussian(shape, seed=seed)) for seed in range(2)]


def check_vmap(func, call, a, b):
    """With both operands batched, and with each alone."""
    assert_close(func.vmap(call)(a, b), host(tl.stack(list(map(call, a, b)))))
    assert_close(func.vmap(call, (0, None))(a, b[0]), host(tl.stack([call(x, b[0]) for x in a])))
    assert_close(func.vmap(call, (None, 0))(a[0], b), host(tl.stack([call(a[0], y) for y in b])))


@pytest.mark.backends("pytorch")
@pytest.mark.lends("pytorch")
@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("length", [3, 66])
@pytest.mark.parametrize("name", CALLS)
def test_torch_vmap_is_a_loop(func, name, length):
    check_vmap(func, CALLS[name], *operands(3, 3, 3, length))


@pytest.mark.backends("pytorch")
@pytest.mark.parametrize("name", ALGEBRA)
def test_torch_vmap_with_other_transforms(func, name):
    a, b = operands(2, 3, 3, 3)
    for transform in ("dct", MATRIX):
        check_vmap(func, lambda a, b, m=transform: ALGEBRA[name](a, 1j * b, transform=m), a, b)
    matrices = tl.tensor(np.stack([MATRIX, MATRIX.T]))
    check_vmap(func, lambda x, m: ALGEBRA[name](x, b[0], transform=m), a, matrices)


@pytest.mark.backends("pytorch")
@pytest.mark.lends("pytorch")
@pytest.mark.parametrize("length", [3, 10])
@pytest.mark.parametrize("name", CALLS)
def test_torch_func_derivatives_match_finite_differences(func, name, length):
    def loss(a, b):
        return tl.sum(tl.sin(CALLS[name](a, b)))

    point, step = operands(3, 3, length), [each[1] for each in operands(2, 3, 3, length)]
    up, down = ([x + h * s for x, s in zip(point, step, strict=True)] for h in (1e-6, -1e-6))
    slope = pytest.approx(float(loss(*up) - loss(*down)) / 2e-6, rel=1e-5)
    assert float(func.jvp(loss, tuple(point), tuple(step))[1]) == slope
    for derivative in (func.grad, func.jacfwd):
        gradients = derivative(loss, (0, 1))(*point)
        assert sum(float(tl.sum(g * s)) for g, s in zip(gradients, step, strict=True)) == slope
    if (
        "t_sv" not in name and name not in OTHERS
    ):  # PyTorch cannot batch the backward pass of a complex SVD
        for_each_sample = func.vmap(func.grad(loss))(*(each[None] for each in point))
        assert_close(for_each_sample[0], host(gradients[0]), 1e-8)


@pytest.mark.backends("pytorch")
def test_torch_func_keeps_the_checks_that_it_can(func):
    a, _ = operands(2, 3, 3, 4)
    with pytest.raises(np.linalg.LinAlgError, match="singular to working precision"):
        func.grad(lambda x: tl.sum(ttt.t_inverse(x)))(0 * a[0] + 1)
    for call in (ttt.tubal_rank, lambda x: ttt.t_svd(x, rel_error=0.1)):
        with pytest.raises(ValueError, match="vmap"):
            func.vmap(call)(a)
    with pytest.raises(ValueError, match="vmap"):
        func.vmap(lambda x: metrics.hsi_report(x, x, window=2, mask=x > 0))(a)


@pytest.mark.backends("pytorch")
def test_the_report_under_vmap(func):
    a, b = operands(2, 3, 3, 4)
    reports = func.vmap(lambda x, y: metrics.hsi_report(x, y, window=2))(a, b)
    second = {name: float(values[1]) for name, values in reports.items()}
    assert second == pytest.approx(metrics.hsi_report(a[1], b[1], window=2))


@pytest.mark.backends("jax")
@pytest.mark.parametrize("name", [*METRICS, "t_solve", "t_qr"])
def test_jax_jit_with_either_operand_as_a_constant(backend, name):
    x, y = gaussian((4, 4, 2)), gaussian((4, 4, 2), seed=1)
    jit, call = pytest.importorskip("jax").jit, CALLS[name]
    first, second = tl.tensor(x), tl.tensor(y)
    results = jit(lambda x, y: (call(x, second), call(first, y)))(first, second)
    tl.set_backend("numpy")
    for result in results:
        assert_close(result, call(x, y))


@pytest.mark.backends("jax")
def test_jit_solves_one_eigenproblem_at_a_time(backend):
    """Two stacks of them at once can leave jaxlib's threads waiting for each other."""
    trace = pytest.importorskip("jax").make_jaxpr(lambda x: list(ttt.tubal_tensor_train(x, 2)))
    program = str(trace(tl.tensor(gaussian((6, 7, 8, 8)))))
    shapes = re.findall(r"\[([\d,]+)\] = eigh", program)  # of the eigenvalues
    assert shapes
    assert all("," not in shape.removeprefix("1,") for shape in shapes)
