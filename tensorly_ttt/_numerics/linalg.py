"""Truncated factorisation of a stack of matrices ``(k, m, n)``: the hot kernel.

A factorisation has two halves, so that a caller can pick the rank in between: a `Spectrum`
finds the singular vectors of the short side, and `cut` projects on the leading ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .threads import parallel_map, spans, team_size

# Together, these bring the error of a randomised SVD within about 1% of the best, also where
# singular values fall slowly.
_OVERSAMPLING = 6  # the least number of columns that a sketch takes beyond the rank
_POWER_ITERATIONS = 3  # each one weakens the small singular values in the sketch
# A block of columns is at least this many times as wide as tall, so that the work on it outweighs
# that of adding up its Gram matrix.
_GRAM_ASPECT = 4
_QR_ASPECT = 16  # blocks for QR are wider, since merging their triangles takes another QR
_SHARED_WORK = 2**25  # multiplications, from which threads pay however small the operands are
_TINY_PRODUCT = 2**11  # entries, for which any planning takes longer than the product
_PRODUCT_PARTS = 8  # a large product is cut into this many: enough to keep a few threads busy
_EIGENSOLVER_COST = 2  # times the cube of the side, at the speed of a matrix product

_DEAR_QR = 2**16  # multiplications; a smaller QR takes less time than the calls that would avoid it
_NEWTON_REACH = 16  # in units of eps: the most that a step may leave columns from orthonormal


class Spectrum(NamedTuple):
    """Leading singular values and vectors of each matrix in a stack."""

    squares: Tensor  # (k, count): squared singular values, largest first
    vectors: Tensor  # (k, min(m, n), count): left vectors if m <= n, else right ones
    rest: Tensor  # (k,): the sum of the squares beyond `count`


def summed_squares(spectrum: Spectrum) -> np.ndarray:
    """On the host, what each rank holds in all the matrices together."""
    squares = _backend.to_host(spectrum.squares)
    return np.asarray(squares[0] if len(squares) == 1 else squares.sum(0, float), float)


def tail_energies(spectrum: Spectrum) -> np.ndarray:
    """On the host, what the first matrix loses at each rank, from 0 to all that were found."""
    squares = _backend.to_host(spectrum.squares)[0]
    return np.append(np.cumsum(squares[::-1], dtype=float)[::-1], 0.0)


def transpose(stack: Tensor) -> Tensor:
    return stack.swapaxes(-1, -2)


def adjoint(stack: Tensor) -> Tensor:
    return transpose(tl.conj(stack) if _backend.is_complex(stack) else stack)


def size(tensor: Tensor) -> int:
    return math.prod(tensor.shape)


def identities(count: int, side: int, like: Tensor) -> Tensor:
    return _backend.zeros((count, 1, 1), like) + _backend.identity(side, like)


def _wide(stack: Tensor) -> Tensor:
    """The stack or its adjoint, whichever has no more rows than columns."""
    return stack if stack.shape[1] <= stack.shape[2] else adjoint(stack)


def gram_resolution(side: int, like: Tensor) -> float:
    """The least share of the energy that the Gram route may be trusted to discard.

    Its eigenvalues are off by about ``eps * largest``. That must be a small part of the tail: with
    the power 2/3 it is ``eps ** (1/3)`` of it, which is 0.5% in float32.
    """
    return float(math.sqrt(side) * _backend.eps(like) ** (2 / 3))


def _per_batch(kernel: Callable[[Tensor], Spectrum], stack: Tensor) -> Spectrum:
    """Apply `kernel` to a few matrices at a time, so that threads can share the stack."""
    if stack.shape[0] == 1 or not _backend.wants_threads():
        return kernel(stack)
    # A batch takes half the cache, and leaves the rest to what the kernel makes of it.
    batches = spans(stack.shape[0], _backend.cache_entries(stack) // (2 * size(stack[0])))
    parts = parallel_map(lambda batch: kernel(stack[batch]), batches, size(stack))
    if len(parts) == 1:
        return parts[0]
    return Spectrum(*(tl.concatenate(field) for field in zip(*parts, strict=True)))


def _column_blocks(wide: Tensor, least_aspect: int) -> list[Tensor]:
    count, rows, columns = wide.shape
    step = max(_backend.cache_entries(wide) // (count * rows), least_aspect * rows)
    return [wide[..., span] for span in spans(columns, step)] if step < columns else [wide]


def gram(wide: Tensor) -> Tensor:
    """``A @ A^H``, summed over blocks of columns: BLAS cannot share a long inner axis."""
    if len(blocks := _column_blocks(wide, _GRAM_ASPECT)) == 1:
        return _backend.times_adjoint(wide)
    grams = parallel_map(_backend.times_adjoint, blocks, size(wide))
    return sum(grams[1:], grams[0])


def triangle(wide: Tensor) -> Tensor:
    """A small `L` with ``L @ L^H = A @ A^H`` to full precision, by tall-skinny QR."""
    blocks = _column_blocks(wide, _QR_ASPECT)
    if len(blocks) > 1:
        return triangle(tl.concatenate(parallel_map(triangle, blocks, size(wide)), axis=2))
    return transpose(_backend.triangular_factor(transpose(wide)))


@_backend.compiled("count", "n_vectors")
def spectrum_of_gram(grams: Tensor, count: int, n_vectors: int | None = None) -> Spectrum:
    values, vectors = _backend.leading_eigenpairs(grams, n_vectors or count)
    leading = values[:, :count]
    squares = leading * (leading > 0)  # rounding can make a zero eigenvalue negative
    return Spectrum(squares, vectors, values[:, count:].sum(1))


@_backend.compiled("count", "n_vectors")
def gram_spectrum(stack: Tensor, count: int, n_vectors: int | None = None) -> Spectrum:
    """Fastest, but blind below `gram_resolution`. Fewer vectors than `count` save time."""
    return _per_batch(lambda part: spectrum_of_gram(gram(_wide(part)), count, n_vectors), stack)


@_backend.compiled("count", "qr_first")
def svd_spectrum(stack: Tensor, count: int, *, qr_first: bool = True) -> Spectrum:
    """Exact to working precision. With `qr_first`, a wide matrix is first made square by a QR."""

    def kernel(part: Tensor) -> Spectrum:
        wide = _wide(part)
        if qr_first and wide.shape[2] > 2 * wide.shape[1]:
            wide = triangle(wide)
        vectors, values, _ = tl.svd(wide, full_matrices=False)
        squares = values**2
        return Spectrum(
            squares[:, :count], vectors[..., :count], tl.sum(squares[:, count:], axis=1)
        )

    return _per_batch(kernel, stack)


def _sketch_width(count: int) -> int:
    return count + max(_OVERSAMPLING, count // 2)


def sketch_pays(shape: Sequence[int], count: int) -> bool:
    """Whether `randomized_spectrum` needs under half the multiplications of `gram_spectrum`."""
    side, length = sorted(shape[1:])
    exact = side * side * (length / 2 + _EIGENSOLVER_COST * side)
    return (2 * _POWER_ITERATIONS + 1) * _sketch_width(count) * side * length < exact / 2


def randomized_spectrum(stack: Tensor, count: int, seed: int, *, in_single: bool) -> Spectrum:
    """Subspace iteration from a Gaussian sketch (Halko, Martinsson and Tropp, 2011).

    It is blind below `gram_resolution`, which `in_single` makes that of single precision. The
    vectors are orthonormal in the stack's own precision all the same.
    """
    shape = (min(stack.shape[1:]), _sketch_width(count))
    gaussian = np.random.default_rng(seed).standard_normal(shape)

    def kernel(part: Tensor) -> Spectrum:
        energy = _backend.squared_norms(part)
        # At norm 1, no matrix can overflow in single precision.
        unit = part * ((energy + (energy == 0)) ** -0.5)[:, None, None]
        wide = _wide(_backend.as_single(unit) if in_single else unit)
        wide, basis = _backend.promote(wide, _backend.constant(gaussian, wide))
        projected = tl.matmul(adjoint(basis), wide)
        for _ in range(_POWER_ITERATIONS):
            basis = tl.qr(tl.matmul(wide, adjoint(projected)))[0]
            projected = tl.matmul(adjoint(basis), wide)
        shares, vectors, _ = spectrum_of_gram(tl.matmul(projected, adjoint(projected)), count)
        vectors = _backend.in_precision_of(tl.matmul(basis, vectors), part)
        for _ in range(2):  # Newton's steps towards orthonormal columns; each doubles the digits
            vectors = 1.5 * vectors - 0.5 * tl.matmul(vectors, tl.matmul(adjoint(vectors), vectors))
        squares = energy[:, None] * shares
        return Spectrum(squares, vectors, energy - tl.sum(squares, axis=1))

    return _per_batch(kernel, stack)


@_backend.compiled("rank")
def cut(stack: Tensor, vectors: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Return orthonormal columns `Q` for the best approximation of this rank, and ``Q^H A``."""
    columns = leading_basis(stack, vectors, rank)
    return columns, product(adjoint(columns), stack)


@_backend.compiled("rank")
def leading_basis(stack: Tensor, vectors: Tensor, rank: int) -> Tensor:
    """The `Q` of `cut`."""
    leading = _backend.contiguous(vectors[..., :rank])
    return _orthonormal(stack @ leading) if stack.shape[1] > stack.shape[2] else leading


def _orthonormal(columns: Tensor) -> Tensor:
    """Orthonormal columns that span these, which are orthogonal but for rounding errors.

    Scaling them magnifies those errors where a column is short. One step of Newton's method squares
    what is left, and is much quicker than the QR that serves where that is not enough.
    """
    count, rows, rank = columns.shape
    if rows * rank**2 >= _DEAR_QR and not _backend.is_recorded(columns):
        inner = tl.matmul(adjoint(columns), columns)
        squares, eps = tl.einsum("kii->ki", inner).real, _backend.eps(columns)
        if tl.min(squares) > _backend.finfo(columns).tiny / eps:
            scales, unit = squares[..., None] ** -0.5, identities(count, rank, columns)
            defect = scales * inner * transpose(scales) - unit
            if tl.max(_backend.squared_norms(defect)) <= _NEWTON_REACH * eps:
                return tl.matmul(columns, scales * (unit - 0.5 * defect))
    return _backend.orthonormal_factor(columns)


def product(left: Tensor, right: Tensor, room: np.ndarray | None = None) -> Tensor:
    """``left @ right`` for large stacks, shared among threads by slices, rows or columns.

    On NumPy, `room` may be flat memory for the result.
    """
    if not _backend.wants_threads():
        return _backend.stack_product(left, right)
    if left.size + right.size < _TINY_PRODUCT:
        return left @ right
    shape = (left.shape[0], left.shape[1], right.shape[2])
    entries = left.size + right.size + math.prod(shape)
    # What fits in a few caches is done before threads could start, unless it is much arithmetic.
    is_cached = entries < 4 * _backend.cache_entries(left)
    out = None if room is None else room.reshape(shape)
    if is_cached and (left.size * shape[2] < _SHARED_WORK or team_size() == 1):
        return np.matmul(left, right, out=out)  # only NumPy wants threads
    result = np.empty(shape, np.result_type(left, right)) if out is None else out
    axis = 0 if is_cached or shape[0] >= _PRODUCT_PARTS else 1 if shape[1] > shape[2] else 2

    def fill(span: slice) -> None:
        where = [slice(None)] * 3
        where[axis] = span
        slices, rows, columns = where
        np.matmul(left[slices, rows], right[slices, :, columns], out=result[tuple(where)])

    parallel_map(fill, spans(shape[axis], -(-shape[axis] // _PRODUCT_PARTS)), entries)
    return result
