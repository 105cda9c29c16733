"""Every float argument of the algebra against finite differences, and under the compilers."""

import numpy as np
import pytest
import tensorly as tl
from reference import assert_close, gaussian, host, product

import tensorly_ttt as ttt

A, B = gaussian((3, 3, 4)), gaussian((3, 3, 4), seed=1)
MATRIX = np.eye(4) + gaussian((4, 4), seed=2) / 4


def rebuilt(u, s, v, **given):
    return ttt.t_product(u, s, ttt.t_transpose(v, **given), **given)


CALLS = {
    "t_product": lambda a, b, _, **given: ttt.t_product(a, b, a, **given),
    "t_transpose": lambda a, b, _, **given: ttt.t_transpose(a, **given),
    "t_identity": lambda a, b, _, **given: ttt.t_identity(3, 4, **given, dtype=a.dtype) * a,
    "t_trace": lambda a, b, _, **given: ttt.t_trace(a),
    "t_outer": lambda a, b, _, **given: ttt.t_outer(a[0], b[0], **given),
    "t_solve": lambda a, b, _, **given: ttt.t_solve(a, b, **given),
    "t_inverse": lambda a, b, _, **given: ttt.t_inverse(a, **given),
    "t_qr": lambda a, b, _, **given: ttt.t_qr(a, **given)[1],
    "t_svd": lambda a, b, _, **given: rebuilt(*ttt.t_svd(a, 2, **given), **given),
    "t_nuclear_norm": lambda a, b, _, **given: ttt.t_nuclear_norm(a, **given),
    "t_svt": lambda a, b, threshold, **given: ttt.t_svt(a, threshold, **given),
    "batch": lambda a, b, threshold, **given: ttt.t_svt(
        rebuilt(*ttt.t_svd(tl.stack([a, b]), 2, **given), **given),
        tl.stack([threshold, threshold / 2]),
        **given,
    ),
}


def gradients_of(loss, values, backend):
    tensors = [tl.tensor(value) for value in values]
    if backend == "jax":
        jax = pytest.importorskip("jax")
        return jax.jit(jax.grad(loss))(tensors)
    loss([tensor.requires_grad_() for tensor in tensors]).backward()
    return [0 * tensor if tensor.grad is None else tensor.grad for tensor in tensors]


@pytest.mark.backends("pytorch", "jax")
@pytest.mark.parametrize("name", CALLS)
def test_gradient_by_each_argument(backend, name):
    def loss(arguments):
        result = CALLS[name](*arguments[:3], transform=arguments[3])
        return tl.sum(tl.sin(result))

    values = [A, B, np.array(1.0), MATRIX]
    gradients = [host(each) for each in gradients_of(loss, values, backend)]
    tl.set_backend("numpy")
    for n, (value, gradient) in enumerate(zip(values, gradients, strict=True)):
        step = gaussian(value.shape, seed=[3, n])
        up, down = value + 1e-6 * step, value - 1e-6 * step
        rise = loss([*values[:n], up, *values[n + 1 :]]) - loss(
            [*values[:n], down, *values[n + 1 :]]
        )
        assert np.vdot(gradient, up - down) == pytest.approx(rise, rel=1e-5, abs=1e-13), n


@pytest.mark.backends("pytorch", "jax")
def test_the_threshold_is_checked_and_has_a_gradient_outside_jit(backend):
    def total(threshold):
        return ttt.t_nuclear_norm(ttt.t_svt(tl.tensor(A.astype("f4")), threshold))

    threshold = tl.tensor(np.array(0.01))
    if backend == "jax":
        slope = pytest.importorskip("jax").grad(total)(threshold)
    else:
        total(threshold.requires_grad_()).backward()
        slope = threshold.grad
    assert float(slope) == pytest.approx(-3, rel=1e-4)  # each slice's three values fall with it
    assert host(total(threshold)).dtype == np.float32
    with pytest.raises(ValueError, match="threshold"):
        total(-threshold)


@pytest.mark.backends("pytorch")
def test_a_matrix_that_needs_gradients_is_checked_too(backend):
    with pytest.raises(ValueError, match="singular"):
        ttt.t_product(A, B, transform=tl.tensor(np.ones((4, 4))).requires_grad_())


@pytest.mark.backends("pytorch")
@pytest.mark.parametrize("transform", ["fft", "dct"])
def test_full_precision_under_torch_compile(backend, transform, request):
    if request.config.getoption("pretend_gpu"):
        pytest.skip("the compiler cannot trace the stand-in")

    def three_ways(a, b):
        dense = ttt.ttt_to_tensor([a[None], b[:, :, None]], transform=transform)
        inverse = ttt.t_inverse(b, transform=transform)
        return ttt.t_product(a, b, transform=transform), dense, inverse

    torch = pytest.importorskip("torch")
    torch.compiler.reset()  # it warns only once of code that it should not have traced
    compiled = torch.compile(three_ways, backend="eager")
    a, b = tl.tensor(gaussian((3, 3, 5))), tl.tensor(gaussian((3, 3, 5), seed=1))
    *products, inverse = compiled(a, b)
    for each in products:
        assert_close(each, product(host(a), host(b), transform), 1e-14)
    assert_close(product(product(host(a), host(b), transform), host(inverse), transform), host(a))
