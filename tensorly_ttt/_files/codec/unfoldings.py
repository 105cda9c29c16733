"""The steps of a TT-SVD that drafts and sketches share, on stacks of matrices.

They run from the last mode to the first, and are only as precise as the quantiser's step demands.
"""

from __future__ import annotations

import numpy as np

from ... import _backend
from ..._numerics import linalg
from ..._numerics.threads import spans

# A rounded basis may have at most this condition number, so that another LAPACK orthonormalises it
# to nearly the same vectors.
WORST_CONDITION = 1000
# A difference of two energies is trusted only above this many times their rounding error.
_TRUSTED_DIFFERENCE = 1e4
_AT_ONCE = 2**18  # An error is measured on this many entries at a time, to save memory.


def unfolded(remainder: np.ndarray, size: int) -> np.ndarray:
    """From ``(slices, rank, rest * size)`` to ``(slices, rank * size, rest)``."""
    count, rank = remainder.shape[:2]
    return remainder.reshape(count, rank, -1, size).swapaxes(2, 3).reshape(count, rank * size, -1)


def spectra(matrices: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The squared singular values of each matrix, and the vectors of its short side.

    They come from the Gram matrix, unless its rounding noise would show at so fine a step.
    """
    side = min(matrices.shape[1:])
    squares, vectors, _ = linalg.gram_spectrum(matrices, side)
    if _is_too_noisy(matrices, squares, step):
        squares, vectors, _ = linalg.svd_spectrum(matrices, side)
    return squares, vectors


def squares_alone(matrices: np.ndarray, step: float) -> np.ndarray:
    """The first half of `spectra`, in a third of its time."""
    wide = matrices.swapaxes(1, 2) if matrices.shape[1] > matrices.shape[2] else matrices
    squares = np.linalg.eigvalsh(linalg.gram(wide))[:, ::-1].clip(0)
    return spectra(matrices, step)[0] if _is_too_noisy(matrices, squares, step) else squares


def _is_too_noisy(matrices: np.ndarray, squares: np.ndarray, step: float) -> bool:
    """Whether the rounding noise of the Gram matrices would show at so fine a step."""
    noise = linalg.gram_resolution(squares.shape[1], matrices) * float(squares.max())
    return noise > matrices[0].size * step**2


def leading_rows(matrices: np.ndarray, vectors: np.ndarray, rank: int) -> np.ndarray:
    """``(slices, rank, rows)``: the left singular vectors, from those that `spectra` gives."""
    vectors = vectors[..., :rank]
    if matrices.shape[1] > matrices.shape[2]:
        vectors = matrices @ vectors
    rows = vectors.swapaxes(1, 2).copy()
    rows[..., 0] += ~rows.any(axis=2)  # A slice of zeros has no direction, so any will do.
    # A phase is arbitrary. With this one, the vectors of a real slice are real.
    rows /= np.take_along_axis(rows, np.abs(rows).argmax(axis=2)[..., None], axis=2)
    return np.asarray(rows / np.linalg.norm(rows, axis=2, keepdims=True))


def lost_by(basis: np.ndarray, matrix: np.ndarray, remainder: np.ndarray, energy: float) -> float:
    """The squared error of a projection: a difference of energies, unless too much cancels."""
    lost = energy - _backend.sum_of_squares(remainder)
    if lost > _TRUSTED_DIFFERENCE * _backend.eps(remainder) * energy:
        return lost
    parts = spans(matrix.shape[-1], _AT_ONCE * matrix.shape[-1] // matrix.size)
    return sum(
        _backend.sum_of_squares(matrix[..., part] - basis.swapaxes(-2, -1) @ remainder[..., part])
        for part in parts
    )
