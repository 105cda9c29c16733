"""The hot operations, each by the fastest route that its library has."""

from __future__ import annotations

import sys

import numpy as np
import scipy.fft
import tensorly as tl

from . import lapack
from .active import Tensor, is_torch, library
from .arrays import identity
from .dtypes import is_complex, is_double
from .tracing import compiled, detach

_CACHE_ENTRIES = 2**18
_LARGE_MATRIX = 48  # side, below which the overhead of several calls outweighs their savings


def matmul_into(left: Tensor, right: Tensor, out: Tensor) -> None:
    library().matmul(left, right, out=out)


def fourier(kind: str, tensor: Tensor, length: int) -> Tensor:
    """Apply "fft", "ifft", "rfft" or "irfft" of the given length along the last axis."""
    if tl.get_backend() == "numpy":
        return getattr(scipy.fft, kind)(tensor, length)
    return getattr(library().fft, kind)(tensor, length)


def triangular_factor(stack: Tensor) -> Tensor:
    """The R of a thin QR, without the cost of Q."""
    if is_torch():
        return tl.qr(stack, mode="reduced" if stack.requires_grad else "r")[1]
    return tl.qr(stack, mode="r")


def inverse(stack: Tensor) -> Tensor:
    if tl.get_backend() == "numpy":
        return np.linalg.inv(stack)
    return tl.solve(stack, tl.zeros_like(stack) + identity(stack.shape[-1], stack))


def singular_values(stack: Tensor) -> Tensor:
    if is_torch():
        return library().linalg.svdvals(stack)
    return tl.svd(stack, full_matrices=False, compute_uv=False)


def leading_eigenpairs(stack: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` largest eigenvalues of Hermitian matrices, largest first, and their vectors."""
    size, partial = stack.shape[1], None
    is_plain = is_double(stack) and not is_complex(stack) and 4 * count > size  # NumPy's best case
    if tl.get_backend() == "numpy" and size >= _LARGE_MATRIX and not is_plain:
        partial = lapack.leading_eigenpairs(stack, count)
    values, vectors = partial or tl.eigh(stack)
    return tl.flip(values[..., -count:], axis=-1), tl.flip(vectors[..., -count:], axis=-1)


def times_adjoint(stack: Tensor) -> Tensor:
    """``A @ A^H``. NumPy itself uses a rank-k update only for real matrices."""
    if not is_complex(stack):
        return tl.matmul(stack, stack.swapaxes(1, 2))
    if tl.get_backend() == "numpy" and stack.shape[1] * stack.shape[2] >= 2**13:
        grams = lapack.complex_gram(stack)
        if grams is not None:
            return grams
    return tl.matmul(stack, tl.conj(stack).swapaxes(1, 2))


def real_dot(first: Tensor, second: Tensor) -> float:
    """``Re sum(conj(first) * second)``, in pieces short enough to add up accurately in float32."""
    flat = tl.reshape(detach(first), (-1,))
    other = flat if second is first else tl.reshape(detach(second), (-1,))
    if tl.get_backend() in ("jax", "cupy"):
        return float(_real_dot(flat, other))
    step = 2**18 if is_torch() else 2**13  # NumPy's are too short to wake BLAS threads
    dot = library().vdot
    with np.errstate(all="ignore"):
        starts = range(0, flat.shape[0], step)
        return sum(float(dot(flat[n : n + step], other[n : n + step]).real) for n in starts)


@compiled()
def _real_dot(first: Tensor, second: Tensor) -> Tensor:
    return tl.sum((tl.conj(first) * second).real)


def sum_of_squares(tensor: Tensor) -> float:
    return real_dot(tensor, tensor)


def squared_norms(stack: Tensor) -> Tensor:
    """Of each matrix."""
    flat = tl.reshape(stack, (stack.shape[0], -1))
    if tl.get_backend() == "numpy":
        return np.vecdot(flat, flat).real
    return tl.sum((tl.conj(flat) * flat).real, axis=1)


def cache_entries(tensor: Tensor) -> int:
    """Entries that a blocked pass should take at once; all of them where blocks do not pay."""
    if tl.get_backend() == "numpy":
        return _CACHE_ENTRIES
    if is_torch() and tensor.device.type == "cpu" and not tensor.requires_grad:
        return 2 * _CACHE_ENTRIES
    return sys.maxsize


def wants_threads() -> bool:
    """Whether we run slices on threads. The other backends schedule their own work."""
    return bool(tl.get_backend() == "numpy")
