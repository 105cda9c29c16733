"""T-SVD and T-QR, and what follows from the singular values."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common import checks
from .._common.targets import ErrorTarget, RankTarget, Target
from .._common.types import FixedTransform, RandomState, Svd
from .._numerics import linalg, scaling
from .._numerics.threads import parallel_map
from .._slices.sources import Source, Stacks, source_of
from .._slices.truncation import UNLIMITED, Solver, truncation_for
from .._transforms import Invertible, Transform
from .products import normalise_each, prepare, t_product, t_transpose

_PRECISE = Solver("truncated_svd")
_LARGE_MEMBER = 2**13  # entries from which the Gram route saves more than a call for each one costs


def _thin_svd(stack: Tensor) -> list[Tensor]:
    if not _backend.wants_threads():
        return list(tl.svd(stack, full_matrices=False))
    parts = parallel_map(
        lambda one: tl.svd(one, full_matrices=False), list(stack), linalg.size(stack)
    )
    return [tl.stack(factor) for factor in zip(*parts, strict=True)]


def _singular_values(tensor: Tensor, transform: Transform) -> list[Tensor]:
    return [_backend.singular_values(stack) for stack in transform.forward(tensor)]


def _least_rank(tensor: Tensor, transform: Transform, share: float) -> int:
    """The least rank at which each member loses at most this share of its slices' energy."""
    groups = zip(transform.groups, _singular_values(tensor, transform), strict=True)
    squares = sum(
        transform.multiplicity(ids[0]) * (_backend.to_host(values).astype(float) ** 2).sum(axis=0)
        for ids, values in groups
    )
    tails = np.cumsum(np.flip(squares, -1), axis=-1)
    return max(int((tails > share * tails[..., -1:]).sum(axis=-1).max()), 1)


def _batched(stacks: Sequence[Tensor], batch: Sequence[int]) -> Tensor:
    """Join the members' stacks, with the batch axes after the slice axis."""
    return tl.reshape(tl.stack(stacks, axis=1), (-1, *batch, *stacks[0].shape[1:]))


def _slice_svds(
    tensor: Tensor, transform: Transform, target: Target, solver: Solver
) -> list[list[Tensor]]:
    """The truncated ``u, s, vh`` of each group, with the batch axes after the slice axis."""
    *batch, rows, columns, _ = tensor.shape
    if isinstance(target, RankTarget) and target.inner_ranks[0] >= min(rows, columns):
        return [_thin_svd(stack) for stack in transform.forward(tensor)]
    source: Source
    if batch and solver.method == "auto":  # it must judge the Gram route for each member apart
        members = tl.reshape(tensor, (-1, *tensor.shape[-3:]))
        if _backend.wants_threads() and linalg.size(members[0]) >= _LARGE_MEMBER:
            alone = functools.partial(
                _slice_svds, transform=transform, target=target, solver=solver
            )
            groups = zip(*parallel_map(alone, list(members), linalg.size(tensor)), strict=True)
            return [
                [_batched(each, batch) for each in zip(*group, strict=True)] for group in groups
            ]
        solver = _PRECISE
    if batch:  # its members travel as further slices
        stacks = transform.forward(tensor)
        source = Stacks.holding([tl.reshape(stack, (-1, rows, columns)) for stack in stacks])
    else:
        source = source_of(tensor, transform, rows=rows)
    bases, remainder = truncation_for(target, transform, [UNLIMITED], solver).split(source, 0)
    factors = [_thin_svd(stack) for stack in remainder.in_memory().stacks]
    for basis, factor in zip(bases, factors, strict=True):
        factor[0] = tl.matmul(basis, factor[0])
        if batch:
            factor[:] = [tl.reshape(each, (-1, *batch, *each.shape[1:])) for each in factor]
    return factors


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
    `rel_error`, it is exact. Leading axes are a batch of separate T-SVDs; to decompose a tensor of
    more than three axes as a whole, use `tubal_tensor_train`.

    It is one matrix SVD for each slice :math:`f` of the transformed tensor [1]_:

    .. math::

       X = U * S * V^\top \quad \Longleftrightarrow \quad
       \hat X^{(f)} = \hat U^{(f)} \hat S^{(f)} \bigl(\hat V^{(f)}\bigr)^H.

    Parameters
    ----------
    tensor : tensor of shape (..., I, J, T)
        Real or complex.
    rank : int, optional
        The tubal rank ``R``, clipped to ``min(I, J)``.
    rel_error : float, optional
        Take the least rank whose relative Frobenius error is within this bound. A batch has one
        rank: the least that keeps each member within the bound.
    transform : "fft", "dct" or matrix
        See `t_product`. Unless it is a multiple of a unitary matrix, a truncation is the best one
        only for the transformed slices, and `rel_error` is divided by the condition number, so
        the rank may be more than the least.
    svd, random_state
        See `tubal_tensor_train`. For `rel_error`, a batch or such a matrix takes exact SVDs.

    Returns
    -------
    u : tensor of shape (..., I, R, T)
        Orthonormal columns: ``t_transpose(u) * u`` is the identity.
    s : tensor of shape (..., R, R, T)
        Each transformed slice is diagonal and holds that slice's singular values.
    v : tensor of shape (..., J, R, T)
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
    (tensor,), resolved = prepare([tensor], transform)
    solver, is_batch = Solver.of(svd, random_state), tensor.ndim > 3
    scaled, exponent = normalise_each(tensor)
    target: Target = RankTarget([UNLIMITED])
    is_delicate = False
    if rel_error is not None:
        checks.check_one_target("t_svd(x, rank=2)", rank=rank, rel_error=rel_error)
        checks.check_concrete(tensor, "rel_error")
        in_slices = rel_error = checks.check_rel_error(rel_error)
        if isinstance(resolved, Invertible):
            checks.check_concrete(resolved.rows, "rel_error")
            in_slices /= resolved.condition  # the most that a relative error grows on the way back
        is_delicate = checks.is_near_precision(in_slices, tensor)
        target = ErrorTarget(in_slices).with_margin(tensor)
        if is_batch or isinstance(resolved, Invertible):
            target, solver = RankTarget([_least_rank(scaled, resolved, target.share)]), _PRECISE
    elif rank is not None:
        target = RankTarget([checks.check_count("rank", rank)])

    factors = _slice_svds(scaled, resolved, target, solver)
    u = resolved.inverse([left for left, _, _ in factors])
    v = resolved.inverse([linalg.adjoint(right) for _, _, right in factors])
    diagonal = resolved.inverse([_backend.promote(values, left)[0] for left, values, _ in factors])
    s = _backend.identity(u.shape[-2], diagonal)[..., None] * diagonal[..., None, :, :]
    s = scaling.rescale(s, exponent)
    if rel_error is not None and is_delicate:
        rebuilt = t_product(u, s, t_transpose(v, transform=transform), transform=transform)
        members = (tl.reshape(each, (-1, *tensor.shape[-3:])) for each in (tensor, rebuilt))
        checks.warn_if_missed(max(map(scaling.relative_distance, *members)), rel_error, None)
    return u, s, v


@_backend.guarded
def t_qr(tensor: Tensor, *, transform: FixedTransform = "fft") -> tuple[Tensor, Tensor]:
    """Return the thin T-QR ``tensor = q * r``.

    `tensor` has shape ``(..., I, J, T)``.
    ``t_transpose(q) * q`` is the identity, and each frontal slice of `r` is upper triangular.
    """
    (tensor,), resolved = prepare([tensor], transform)
    tensor, exponent = normalise_each(tensor)
    q, r = map(resolved.inverse, zip(*map(tl.qr, resolved.forward(tensor)), strict=True))
    return q, scaling.rescale(r, exponent)


@_backend.guarded
def tubal_rank(
    tensor: Tensor, *, tol: float | None = None, transform: FixedTransform = "fft"
) -> Any:  # an int, or an array of them
    """Return the largest rank among the transformed slices of ``(..., I, J, T)``.

    A singular value counts if it exceeds `tol` times the largest one of all slices. The default
    is ``max(I, J, T) * eps``, times the condition number of the transform. The result is an int, or
    for a batch a NumPy array of shape ``(...)`` with the rank of each member.
    """
    (tensor,), resolved = prepare([tensor], transform)
    checks.check_concrete(tensor, "tubal_rank")
    default = max(tensor.shape[-3:]) * _backend.eps(tensor)
    if isinstance(resolved, Invertible):  # rounding errors of the tubes grow in the slices
        checks.check_concrete(resolved.rows, "tubal_rank")
        default *= resolved.condition
    tol = checks.check_number("tol", default if tol is None else tol)
    groups = _singular_values(normalise_each(tensor)[0], resolved)
    values = np.concatenate([_backend.to_host(group) for group in groups])
    ranks = (values > tol * values.max(axis=(0, -1), keepdims=True)).sum(axis=-1).max(axis=0)
    return ranks if ranks.ndim else int(ranks)


@_backend.guarded
def t_nuclear_norm(tensor: Tensor, *, transform: FixedTransform = "fft") -> Tensor:
    """Return the tubal nuclear norm: ``(..., I, J, T) -> (...)``.

    It is the sum of the singular values of all ``T`` slices, divided by the mean squared norm of
    the transform's rows. That is 1 for an orthogonal transform. For "fft" it is ``T``, which gives
    the nuclear norm of the block-circulant matrix over ``T``.
    """
    (tensor,), resolved = prepare([tensor], transform)
    tensor, exponent = normalise_each(tensor)
    total = sum(
        resolved.energy_weight(ids[0]) * tl.sum(group, axis=(0, -1))
        for ids, group in zip(resolved.groups, _singular_values(tensor, resolved), strict=True)
    )
    return scaling.rescale(total, exponent if tensor.ndim == 3 else exponent[..., 0, 0, 0])
