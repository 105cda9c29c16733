"""Linear systems under the t-product."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.types import FixedTransform
from .._numerics import linalg, scaling
from .products import check_square, normalise_each, prepare


def _check_full_rank(stacks: Sequence[Tensor]) -> None:
    """One test for all backends: their own solvers raise different errors, or return NaN."""
    if _backend.is_abstract(stacks[0]):
        return
    values = np.concatenate(
        [_backend.to_host(_backend.singular_values(_backend.detach(stack))) for stack in stacks]
    )
    threshold = max(stacks[0].shape[-2:]) * _backend.eps(stacks[0]) * values[..., 0].max(axis=0)
    if (values[..., -1] <= threshold).any():
        raise np.linalg.LinAlgError(
            "The tensor is singular to working precision: a transformed slice has deficient rank. "
            "Add a multiple of t_identity, or truncate it with t_svd."
        )


def _solve(matrices: Tensor, sides: Tensor) -> Tensor:
    rows, columns = matrices.shape[-2:]
    if rows == columns:
        return tl.solve(matrices, sides)
    if rows > columns:
        basis, triangle = tl.qr(matrices)
        return tl.solve(triangle, tl.matmul(linalg.adjoint(basis), sides))
    basis, triangle = tl.qr(linalg.adjoint(matrices))
    return tl.matmul(basis, tl.solve(linalg.adjoint(triangle), sides))


@_backend.guarded
def t_solve(a: Tensor, b: Tensor, *, transform: FixedTransform = "fft") -> Tensor:
    """Solve ``a * x = b``: least squares if `a` is tall, least norm if it is wide.

    Parameters
    ----------
    a : tensor of shape (..., I, J, T)
        Every transformed slice must have full rank.
    b : tensor of shape (..., I, K, T)
        The right-hand sides. Leading axes broadcast.
    transform : "fft", "dct" or matrix
        See `t_product`. Unless it is a multiple of a unitary matrix, the squares or the norm
        that are least are those of the transformed slices.

    Returns
    -------
    tensor of shape (..., J, K, T)

    Raises
    ------
    numpy.linalg.LinAlgError
        If `a` is singular, on every backend. Under ``jax.jit`` this cannot be checked.
    """
    (a, b), resolved = prepare((a, b), transform)
    if a.shape[-3] != b.shape[-3]:
        raise ValueError(
            f"Cannot solve with shapes {tuple(a.shape)} and {tuple(b.shape)}: "
            "they must be (..., I, J, T) and (..., I, K, T)."
        )
    a, exponent = normalise_each(a)
    batch = np.broadcast_shapes(a.shape[:-3], b.shape[:-3])
    stacks = resolved.forward(a)
    _check_full_rank(stacks)
    solutions = []
    for stack, sides in zip(stacks, resolved.forward(b), strict=True):
        spread = _backend.zeros((*batch, 1, 1), stack)  # CuPy's solve does not broadcast
        solutions.append(_solve(stack + spread, sides + spread))
    return scaling.rescale(resolved.inverse(solutions), -exponent)


@_backend.guarded
def t_inverse(tensor: Tensor, *, transform: FixedTransform = "fft") -> Tensor:
    """Return the inverse under the t-product. To apply it, `t_solve` is more accurate.

    `tensor` has shape ``(..., I, I, T)``.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the tensor is singular, as in `t_solve`.
    """
    (tensor,), resolved = prepare([tensor], transform)
    check_square(tensor, "t_inverse", " For least squares, use t_solve.")
    identity = _backend.identity(tensor.shape[-2], tensor)[..., None] * resolved.unit(tensor)
    return t_solve(tensor, identity, transform=transform)
