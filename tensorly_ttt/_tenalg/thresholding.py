"""Singular value thresholding, the proximal step of the tubal nuclear norm."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common import checks
from .._common.types import FixedTransform
from .._numerics import linalg, scaling
from .._numerics.threads import own_threads, parallel_map
from .products import normalise_each, prepare

# The Gram route's error, as a share of a slice's norm, is at most about eps * norm / threshold.
# For a threshold of at least this share of the norm, that leaves twelve digits.
_GRAM_THRESHOLD = 2e-4
_GRAM_SIDE = 48  # for smaller matrices, one SVD call for the whole stack is quicker


def _checked_threshold(threshold: Any, tensor: Tensor) -> Any:
    """A number or a scalar tensor, or else a tensor ``(..., 1)`` that broadcasts to the batch."""
    batch = tuple(tensor.shape[:-3])
    shape = tuple(np.shape(threshold)) if batch else ()
    if not shape:
        return checks.check_differentiable_number("threshold", threshold, tensor)
    pairs = zip(shape[::-1], batch[::-1], strict=False)
    if len(shape) > len(batch) or any(ours not in (1, theirs) for ours, theirs in pairs):
        raise ValueError(
            f"threshold must be a number, or broadcast to the batch {batch}; got shape {shape}."
        )
    thresholds = _backend.moved_to(threshold, tensor)
    if not _backend.is_abstract(detached := _backend.detach(thresholds)):
        values = _backend.to_host(detached)
        for extreme in (values.min(), values.max()):
            checks.check_number("threshold", extreme.item())
    return thresholds[..., None]


@_backend.guarded
def t_svt(
    tensor: Tensor, threshold: float | Tensor, *, transform: FixedTransform = "fft"
) -> Tensor:
    """Shrink the singular values of each transformed slice of ``(..., I, J, T)`` by `threshold`.

    The result minimises ``threshold * t_nuclear_norm(y) + ||y - tensor||^2 / 2``, if the transform
    is "fft", "dct" or a multiple of a unitary matrix. `threshold` is a number, or an array that
    broadcasts to the batch ``(...)``. One that is a tensor gets a gradient.
    """
    (tensor,), resolved = prepare([tensor], transform)
    threshold = _checked_threshold(threshold, tensor)
    tensor, exponent = normalise_each(tensor)
    threshold = scaling.rescale(threshold, -(exponent if tensor.ndim == 3 else exponent[..., 0, 0]))
    with own_threads(linalg.size(tensor)):
        shrunk = resolved.inverse(_shrunk_stacks(resolved.forward(tensor), threshold))
    return scaling.rescale(shrunk, exponent)


def _shrunk_stacks(stacks: list[Tensor], threshold: Any) -> list[Tensor]:
    if not _backend.wants_threads():
        return [_shrunk_by_svd(stack, threshold) for stack in stacks]
    # On NumPy, no gradient is needed, and each matrix can take its own route on its own thread.
    shrunk = [np.empty_like(stack) for stack in stacks]
    jobs = []
    for stack, result in zip(stacks, shrunk, strict=True):
        if min(stack.shape[-2:]) < _GRAM_SIDE:
            result[...] = _shrunk_by_svd(stack, threshold)
        else:
            limits = np.broadcast_to(threshold, (*stack.shape[:-2], 1))
            jobs += [(stack[n], limits[n].item(), result[n]) for n in np.ndindex(stack.shape[:-2])]

    def fill(job: tuple[Tensor, float, Tensor]) -> None:
        matrix, limit, result = job
        result[...] = _shrunk_matrix(matrix, limit)

    parallel_map(fill, jobs, sum(map(linalg.size, stacks)))
    return shrunk


def _shrunk_by_svd(stack: Tensor, threshold: Any) -> Tensor:
    left, values, right = tl.svd(stack, full_matrices=False)
    return tl.matmul(left * tl.clip(values - threshold, 0, None)[..., None, :], right)


def _shrunk_matrix(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """``U (1 - threshold / s) U^H A``, for which the Gram matrix gives all that is needed."""
    if matrix.shape[0] > matrix.shape[1]:
        return _shrunk_matrix(matrix.T, threshold).T
    matrix = np.ascontiguousarray(matrix, np.promote_types(matrix.dtype, np.float64))
    norm = math.sqrt(_backend.sum_of_squares(matrix))
    if threshold < _GRAM_THRESHOLD * norm:
        return _shrunk_by_svd(matrix, threshold)
    if threshold >= norm:
        return np.zeros_like(matrix)
    squares, vectors = _backend.eigenpairs_above(
        _backend.times_adjoint(matrix[None])[0], threshold**2
    )
    return (vectors * (1 - threshold / np.sqrt(squares))) @ (vectors.conj().T @ matrix)
