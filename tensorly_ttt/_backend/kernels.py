"""Hot operations that are put together from those in the table."""

from __future__ import annotations

import numpy as np
import tensorly as tl

from .table import Tensor, active
from .tracing import compiled


def leading_eigenpairs(stack: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """All eigenvalues of Hermitian matrices, largest first, and the first `count` vectors."""
    values, vectors = active().eigenpairs(stack, count)
    return tl.flip(values, axis=-1), tl.flip(vectors[..., -count:], axis=-1)


def real_dot(first: Tensor, second: Tensor) -> float:
    """``Re sum(conj(first) * second)``, in pieces short enough to add up accurately in float32."""
    backend = active()
    flat = tl.reshape(backend.detach(first), (-1,))
    other = flat if second is first else tl.reshape(backend.detach(second), (-1,))
    if (step := backend.dot_length) is None:
        return float(_real_dot(flat, other))
    dot, starts = backend.library.vdot, range(0, flat.shape[0], step)
    with np.errstate(all="ignore"):  # callers look for an overflow, and then rescale
        return sum(float(dot(flat[n : n + step], other[n : n + step]).real) for n in starts)


@compiled()
def _real_dot(first: Tensor, second: Tensor) -> Tensor:
    return tl.sum((tl.conj(first) * second).real)


def sum_of_squares(tensor: Tensor) -> float:
    return real_dot(tensor, tensor)


def wants_threads() -> bool:
    """Whether we run slices on threads. The other backends schedule their own work."""
    return active().wants_threads
