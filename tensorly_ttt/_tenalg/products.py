"""The t-product, and the operations that need no factorisation."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.checks import check_all_finite, check_context, check_count, check_tensor
from .._common.types import FixedTransform
from .._numerics import linalg, scaling
from .._numerics.threads import own_threads
from .._transforms import SHORT_TUBE, Transform, algebra_transform

# From this many entries on, a t-product of short tubes is shared among our threads. A smaller one
# would be over before they had started, and is left to those of BLAS, which are always there.
_OWN_THREADS_IF_SHORT = 2**20
# The threads of BLAS do not share the FFT of a long tube, so there ours pay with fewer entries.
_OWN_THREADS_IF_LONG = 2**17


def prepare(
    operands: Sequence[Any], transform: FixedTransform, min_ndim: int = 3
) -> tuple[list[Tensor], Transform]:
    """Check the operands, and give them one dtype and one number of axes."""
    tensors = _backend.promote(*[check_tensor(operand, min_ndim) for operand in operands])
    first, *others = [tuple(tensor.shape) for tensor in tensors]
    for shape in others:
        if shape[-1] != first[-1] or shape[:-3] != first[:-3]:
            tensors = _aligned(tensors)
            break
    resolved = algebra_transform(transform, first[-1], tensors[0])
    return list(map(resolved.typed, tensors)) if resolved.is_complex else tensors, resolved


def _aligned(tensors: Sequence[Tensor]) -> list[Tensor]:
    shapes = [tuple(tensor.shape) for tensor in tensors]
    if len({shape[-1] for shape in shapes}) > 1:
        raise ValueError(f"The tubes (last axes) must have one length; got shapes {shapes}.")
    try:
        np.broadcast_shapes(*(shape[:-3] for shape in shapes))
    except ValueError:
        raise ValueError(f"The leading axes do not broadcast; got shapes {shapes}.") from None
    ndim = max(map(len, shapes))
    return [tensor[(None,) * (ndim - tensor.ndim)] for tensor in tensors]


def normalise_each(tensor: Tensor) -> tuple[Tensor, scaling.Exponent]:
    """As `scaling.normalise`, with exponents ``(..., 1, 1, 1)`` for the members of a batch.

    With one for all, a small member would underflow beside a large one.
    """
    if tensor.ndim == 3:
        return scaling.normalise(tensor)
    entries = tl.reshape(_backend.detach(tensor), (*tensor.shape[:-3], 1, 1, 1, -1))
    largest, limit = tl.max(tl.abs(entries), axis=-1), -_backend.finfo(tensor).minexp
    check_all_finite(largest)
    exponent = tl.clip(tl.log2(largest + (largest == 0)) // 1, -limit, limit)
    return tensor * 2.0**-exponent, exponent


def check_square(tensor: Tensor, name: str, remedy: str = "") -> None:
    if tensor.shape[-3] != tensor.shape[-2]:
        raise ValueError(f"{name} needs shape (..., I, I, T); got {tuple(tensor.shape)}.{remedy}")


@_backend.guarded
def t_product(a: Tensor, b: Tensor, *more: Tensor, transform: FixedTransform = "fft") -> Tensor:
    r"""Multiply matrices of tubes.

    The shapes are ``(..., I, J, T) * (..., J, K, T) -> (..., I, K, T)``.
    With "fft", tubes multiply by circular convolution: the result is the block-circulant matrix
    of `a` times the stacked slices of `b`, with no normalisation [1]_:

    .. math::

       (A * B)[i, k, t] = \sum_j \sum_{s=0}^{T-1} A[i, j, s] \; B[j, k, (t - s) \bmod T].

    :doc:`/mathematics` works one by hand.

    Parameters
    ----------
    a, b, *more : tensor
        The factors, from left to right. Leading axes broadcast.
    transform : "fft", "dct" or matrix
        Tubes multiply entry by entry after this transform. "dct" is the orthonormal DCT-II. A
        ``T x T`` matrix ``M`` may be any invertible one, and acts as ``M @ tube``; rounding errors
        grow with its condition number. A complex one gives a complex result. The exception is the
        DFT matrix, which is "fft", unless autograd or jit follows it.

    References
    ----------
    .. [1] M. E. Kilmer and C. D. Martin, "Factorization strategies for third-order tensors", Linear
       Algebra and its Applications 435(3), 641-658, 2011.

    Examples
    --------
    >>> a, b = np.array([[[1.0, 2.0, 3.0]]]), np.array([[[0.0, 1.0, 0.0]]])
    >>> ttt.t_product(a, b).round(6)
    array([[[3., 1., 2.]]])
    """
    tensors, resolved = prepare((a, b, *more), transform)
    for left, right in itertools.pairwise(tensors):
        if left.shape[-2] != right.shape[-3]:
            raise ValueError(
                f"Cannot multiply shapes {tuple(left.shape)} and {tuple(right.shape)}: "
                "they must be (..., I, J, T) and (..., J, K, T)."
            )
    least = _OWN_THREADS_IF_SHORT if resolved.length <= SHORT_TUBE else _OWN_THREADS_IF_LONG
    if not _backend.wants_threads() or (entries := sum(map(linalg.size, tensors))) < least:
        return resolved.multiply(tensors)
    with own_threads(entries):
        return resolved.multiply(tensors)


@_backend.guarded
def t_transpose(tensor: Tensor, *, transform: FixedTransform = "fft") -> Tensor:
    """Return the conjugate transpose under the t-product.

    The shapes are ``(..., I, J, T) -> (..., J, I, T)``.
    With "fft", each frontal slice is conjugated and transposed, and slices 2 to ``T`` are reversed.
    """
    (tensor,), resolved = prepare([tensor], transform)
    return tl.copy(resolved.conjugate(tensor.swapaxes(-3, -2)))


@_backend.guarded
def t_identity(
    size: int, tube_length: int, *, transform: FixedTransform = "fft", **context: Any
) -> Tensor:
    """Return the identity of the t-product, of shape ``(size, size, tube_length)``.

    With "fft", its first frontal slice is the identity matrix and the others are zero.
    It broadcasts against any batch.
    `context` is ``dtype``, ``device`` or ``requires_grad``, as for ``tensorly.tensor``.
    """
    size, length = check_count("size", size), check_count("tube_length", tube_length)
    like = check_context(context)
    unit = algebra_transform(transform, length, like).unit(like)
    return _backend.identity(size, unit)[..., None] * unit


@_backend.guarded
def t_trace(tensor: Tensor) -> Tensor:
    """Return the sum of the diagonal tubes.

    The shapes are ``(..., I, I, T) -> (..., T)``. It is the same for every transform.
    """
    tensor = check_tensor(tensor, min_ndim=3)
    check_square(tensor, "t_trace")
    return tl.einsum("...iit->...t", tensor)


@_backend.guarded
def t_outer(
    a: Tensor, b: Tensor, *more: Tensor, transform: FixedTransform = "fft", batch_ndim: int = 0
) -> Tensor:
    """Return the tubal outer product.

    The shapes are ``(I, T), (J, T), ... -> (I, J, ..., T)``.
    Tube ``(i, j, ...)`` is the t-product of the tubes ``a[i]``, ``b[j]``, ...; nothing is
    conjugated. A factor may have any number of axes before its tube. So batch axes must be
    declared: the first `batch_ndim` axes of all factors broadcast, and with one of them the shapes
    are ``(B, I, T), (B, J, T) -> (B, I, J, T)``.
    """
    start = check_count("batch_ndim", batch_ndim, minimum=0)
    operands = [check_tensor(operand, min_ndim=start + 1) for operand in (a, b, *more)]
    shape = [size for operand in operands for size in operand.shape[start:-1]]
    product, *rows = (
        tl.reshape(operand, (*operand.shape[:start], 1, -1, operand.shape[-1]))
        for operand in operands
    )
    for row in rows:
        column = tl.reshape(product, (*product.shape[:start], -1, 1, product.shape[-1]))
        product = t_product(column, row, transform=transform)
    return tl.reshape(product, (*product.shape[:start], *shape, -1))
