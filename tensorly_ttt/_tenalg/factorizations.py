"""T-SVD and T-QR, and what follows from the singular values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend, _checks
from .._backend import Tensor
from .._numerics import linalg, scaling
from .._numerics.threads import parallel_map
from .._slices.sources import source_of
from .._slices.truncation import UNLIMITED, Solver, truncation_for
from .._targets import ErrorTarget, RankTarget, Target
from .._transforms import Transform
from .._types import FixedTransform, RandomState, Svd
from .products import prepare, t_product, t_transpose


def _prepare_matrix(tensor: Any, transform: FixedTransform, name: str) -> tuple[Tensor, Transform]:
    (tensor,), resolved = prepare([tensor], transform)
    if tensor.ndim != 3:
        raise ValueError(
            f"{name} needs shape (I, J, T); got {tuple(tensor.shape)}. "
            "Reshape it, or use tubal_tensor_train for more axes."
        )
    return tensor, resolved


def _thin_svd(stack: Tensor) -> list[Tensor]:
    if not _backend.wants_threads():
        return list(tl.svd(stack, full_matrices=False))
    parts = parallel_map(
        lambda one: tl.svd(one, full_matrices=False), list(stack), linalg.size(stack)
    )
    return [tl.stack(factor) for factor in zip(*parts, strict=True)]


@_backend.lending
def t_svd(
    tensor: Tensor,
    rank: int | None = None,
    *,
    rel_error: float | None = None,
    transform: FixedTransform = "fft",
    svd: Svd = "auto",
    random_state: RandomState = None,
) -> tuple[Tensor, Tensor, Tensor]:
    r"""Return the thin T-SVD ``tensor ~ u * s * t_transpose(v)``.

    Truncated, it is the best approximation of its tubal rank. With neither `rank` nor
    `rel_error`, it is exact. For more than three axes, use `tubal_tensor_train`.

    It is one matrix SVD for each slice :math:`f` of the transformed tensor [1]_:

    .. math::

       X = U * S * V^\top \quad \Longleftrightarrow \quad
       \hat X^{(f)} = \hat U^{(f)} \hat S^{(f)} \bigl(\hat V^{(f)}\bigr)^H.

    Parameters
    ----------
    tensor : tensor of shape (I, J, T)
        Real or complex.
    rank : int, optional
        The tubal rank ``R``, clipped to ``min(I, J)``.
    rel_error : float, optional
        Take the least rank whose relative Frobenius error is within this bound.
    transform : "fft", "dct" or matrix
        See `t_product`.
    svd, random_state
        See `tubal_tensor_train`.

    Returns
    -------
    u : tensor of shape (I, R, T)
        Orthonormal columns: ``t_transpose(u) * u`` is the identity.
    s : tensor of shape (R, R, T)
        Each transformed slice is diagonal and holds that slice's singular values.
    v : tensor of shape (J, R, T)
        Orthonormal columns.

    References
    ----------
    .. [1] M. E. Kilmer and C. D. Martin, "Factorization strategies for third-order tensors", Linear
       Algebra and its Applications 435(3), 641-658, 2011.

    Examples
    --------
    >>> x = np.random.default_rng(0).random((6, 5, 4))
    >>> u, s, v = ttt.t_svd(x)
    >>> np.allclose(ttt.t_product(u, s, ttt.t_transpose(v)), x)
    True
    """
    tensor, resolved = _prepare_matrix(tensor, transform, "t_svd")
    solver = Solver.of(svd, random_state)
    scaled, exponent = scaling.normalise(tensor)
    target: Target = RankTarget([UNLIMITED])
    if rel_error is not None:
        _checks.check_one_target("t_svd(x, rank=2)", rank=rank, rel_error=rel_error)
        _checks.check_concrete(tensor, "rel_error")
        rel_error = _checks.check_rel_error(rel_error)
        target = ErrorTarget(rel_error).with_margin(tensor)
    elif rank is not None:
        target = RankTarget([_checks.check_count("rank", rank)])

    if rel_error is None and (rank or UNLIMITED) >= min(tensor.shape[:2]):
        factors = [_thin_svd(stack) for stack in resolved.forward(scaled)]
    else:
        truncation = truncation_for(target, resolved, [UNLIMITED], solver)
        bases, remainder = truncation.split(source_of(scaled, resolved, rows=tensor.shape[0]), 0)
        factors = [_thin_svd(stack) for stack in remainder.in_memory().stacks]
        for basis, factor in zip(bases, factors, strict=True):
            factor[0] = tl.matmul(basis, factor[0])

    u = resolved.inverse([left for left, _, _ in factors])
    v = resolved.inverse([linalg.adjoint(right) for _, _, right in factors])
    diagonal = resolved.inverse([_backend.promote(values, left)[0] for left, values, _ in factors])
    s = scaling.rescale(_backend.identity(u.shape[1], diagonal)[..., None] * diagonal, exponent)
    if rel_error is not None and _checks.is_near_precision(rel_error, tensor):
        rebuilt = t_product(u, s, t_transpose(v, transform=transform), transform=transform)
        _checks.warn_if_missed(scaling.relative_distance(tensor, rebuilt), rel_error, None)
    return u, s, v


@_backend.guarded
def t_qr(tensor: Tensor, *, transform: FixedTransform = "fft") -> tuple[Tensor, Tensor]:
    """Return the thin T-QR ``tensor = q * r``.

    `tensor` has shape ``(..., I, J, T)``.
    ``t_transpose(q) * q`` is the identity, and each frontal slice of `r` is upper triangular.
    """
    (tensor,), resolved = prepare([tensor], transform)
    tensor, exponent = scaling.normalise(tensor)
    q, r = map(resolved.inverse, zip(*map(tl.qr, resolved.forward(tensor)), strict=True))
    return q, scaling.rescale(r, exponent)


def _singular_values(tensor: Tensor, transform: Transform) -> tuple[Sequence[Tensor], Any]:
    tensor, exponent = scaling.normalise(tensor)
    return [_backend.singular_values(stack) for stack in transform.forward(tensor)], exponent


@_backend.guarded
def tubal_rank(
    tensor: Tensor, *, tol: float | None = None, transform: FixedTransform = "fft"
) -> int:
    """Return the largest rank among the transformed slices of ``(I, J, T)``.

    A singular value counts if it exceeds `tol` times the largest one of all slices. The default
    is ``max(I, J, T) * eps``.
    """
    tensor, resolved = _prepare_matrix(tensor, transform, "tubal_rank")
    _checks.check_concrete(tensor, "tubal_rank")
    default = max(tensor.shape) * _backend.eps(tensor)
    tol = _checks.check_number("tol", default if tol is None else tol)
    values = np.concatenate([_backend.to_host(v) for v in _singular_values(tensor, resolved)[0]])
    return int((values > tol * values.max()).sum(axis=1).max())


@_backend.guarded
def t_nuclear_norm(tensor: Tensor, *, transform: FixedTransform = "fft") -> Tensor:
    """Return the tubal nuclear norm of ``(I, J, T)``.

    With "fft" it is the sum of the singular values of all ``T`` slices, divided by ``T``: the
    nuclear norm of the block-circulant matrix over ``T``. With an orthogonal transform it is the
    plain sum. Either way, `t_svt` is its proximal operator.
    """
    tensor, resolved = _prepare_matrix(tensor, transform, "t_nuclear_norm")
    values, exponent = _singular_values(tensor, resolved)
    total = sum(
        resolved.energy_weight(ids[0]) * tl.sum(group)
        for ids, group in zip(resolved.groups, values, strict=True)
    )
    return scaling.rescale(total, exponent)


@_backend.guarded
def t_svt(
    tensor: Tensor, threshold: float | Tensor, *, transform: FixedTransform = "fft"
) -> Tensor:
    """Shrink the singular values of each transformed slice of ``(I, J, T)`` by `threshold`.

    The result minimises ``threshold * t_nuclear_norm(y) + ||y - tensor||^2 / 2``.
    A `threshold` that is a scalar tensor gets a gradient.
    """
    tensor, resolved = _prepare_matrix(tensor, transform, "t_svt")
    threshold = _checks.check_differentiable_number("threshold", threshold, tensor)
    tensor, exponent = scaling.normalise(tensor)
    shrunk = []
    for left, values, right in map(_thin_svd, resolved.forward(tensor)):
        values = values - scaling.rescale(threshold, -exponent)
        shrunk.append(tl.matmul(left * tl.clip(values, 0, None)[:, None, :], right))
    return scaling.rescale(resolved.inverse(shrunk), exponent)
