"""Hot operations that are put together from those in the table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorly as tl

from .interface import Tensor
from .table import active
from .tracing import compiled


def leading_eigenpairs(stack: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """All eigenvalues of Hermitian matrices, largest first, and the first `count` vectors."""
    backend = active()
    values, vectors = backend.eigenpairs(stack, count)
    return backend.reversed_columns(values), backend.reversed_columns(vectors[..., -count:])


def real_dot(first: Tensor, second: Tensor) -> float:
    """``Re sum(conj(first) * second)``, in pieces short enough to add up accurately in float32."""
    backend = active()
    flat = backend.detach(first).reshape(-1)
    other = flat if second is first else backend.detach(second).reshape(-1)
    if (step := backend.dot_length) is None:
        return float(_real_dot(flat, other))
    dot, total = backend.library.vdot, 0.0
    for start in range(0, flat.shape[0], step):
        total += float(dot(flat[start : start + step], other[start : start + step]).real)
    return total


@compiled()
def _real_dot(first: Tensor, second: Tensor) -> Tensor:
    return tl.sum((tl.conj(first) * second).real)


def sum_of_squares(tensor: Tensor) -> float:
    return real_dot(tensor, tensor)


def rough_energies(tensors: Sequence[Tensor]) -> list[float]:
    """The sum of squares of each, to tell its order of size. Empty if they cannot be read."""
    backend = active()
    if backend.library is np or not tensors:
        flats = (each.ravel("K") for each in tensors)  # in this order it need not be copied
        return [float(np.vdot(flat, flat).real) for flat in flats]
    energies = _energies(list(map(backend.detach, tensors)))
    return [] if backend.is_abstract(energies) else backend.to_host(energies).tolist()


@compiled()
def _energies(tensors: list[Tensor]) -> Tensor:
    return tl.stack([_real_dot(each, each) for each in tensors])


def wants_threads() -> bool:
    """Whether we run slices on threads. The other backends schedule their own work."""
    return active().wants_threads
