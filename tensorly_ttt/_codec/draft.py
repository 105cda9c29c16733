"""TT-SVD that quantises each core as it goes, from the last mode to the first.

Each core but the first is a *basis*: the leading singular vectors, times their singular values,
so that an error in any entry costs the same and one step serves all. The decoder orthonormalises
the rounded vectors. The data is projected on exactly that basis, which absorbs all rounding
within its span. The first core takes what remains, and holds the energy.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .. import _backend
from .._folding import Folding
from .._numerics import linalg
from .cores import Part, as_real, orthonormalised, rows_of
from .payload import grids_of
from .quantiser import Quantiser
from .rates import ERROR_PER_BIT

Grid: TypeAlias = tuple[int, ...]

# A direction stays while its energy for each stored entry exceeds this many squared steps. That
# is generous, because most of those entries will be zeros, which cost little.
LEAST_ENERGY = 0.05
_WORST_CONDITION = 1000  # of a rounded basis, so that another LAPACK finds nearly the same one


class Directions(NamedTuple):
    """The singular values of an unfolding ``(rank * mode, rest)``, and its short side's vectors."""

    matrix: np.ndarray
    squares: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, step: float) -> Directions:
        side = min(matrix.shape)
        squares, vectors, _ = linalg.gram_spectrum(matrix[None], side)
        if linalg.gram_resolution(side, matrix) * squares[0, 0] > matrix.size * step**2:
            squares, vectors, _ = linalg.svd_spectrum(matrix[None], side)
        return cls(matrix, squares[0].astype(float), vectors[0])

    def rank(self, step: float) -> int:
        floor = LEAST_ENERGY * step**2 * sum(self.matrix.shape)
        return max(int(np.count_nonzero(self.squares > floor)), 1)

    def scaled(self, chosen: np.ndarray | slice) -> np.ndarray:
        """Rows: the left singular vectors times their singular values."""
        vectors = self.vectors[:, chosen]
        if self.matrix.shape[0] > self.matrix.shape[1]:
            return np.asarray(self.matrix @ vectors).T
        return np.asarray(vectors * np.sqrt(self.squares[chosen])).T

    def exposed_share(self, step: float) -> float:
        """Of a rounding error in the basis, the share that matters.

        Towards a direction that is dropped it is a full error. Towards one that is kept, it only
        adds to the variance that is coded there, which costs less the larger that is.
        """
        rows, columns = self.matrix.shape
        noise = step**2 / 12 * columns
        return 1 - float(np.sum(1 - noise / np.maximum(self.squares, noise))) / (rows + 0.01)


def unfolding(remainder: np.ndarray, grid: Grid) -> np.ndarray:
    """``(rank, ... * mode)`` as ``(rank * mode, ...)``."""
    split = remainder.reshape(len(remainder), -1, math.prod(grid))
    return split.swapaxes(1, 2).reshape(-1, split.shape[1])


def projected(basis: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.asarray(linalg.product(basis.conj().astype(matrix.dtype)[None], matrix[None])[0])


class _Basis(NamedTuple):
    quantiser: Quantiser
    rows: np.ndarray  # orthonormal, as the decoder will have them


@dataclass(frozen=True)
class Draft:
    """A train whose bases are final. The step of its first core can still be adjusted."""

    step: float
    bases: list[list[Part]]  # from the last mode to the second
    first: Quantiser
    lost: float  # the squared error of the projection on the bases
    other_bits: float  # estimated, of the bases

    def squared_error(self, scale: float) -> float:
        return self.lost + self.step**2 * self.first.squared_error(scale)

    def cores(self, scale: float) -> list[list[Part]]:
        return [*self.bases, self.first.rounded(scale)]

    def refined(self) -> Draft:
        return replace(self, first=self.first.refined())


class Drafter:
    """Drafts one array at any step. The first unfolding, which costs most, is solved once."""

    def __init__(self, array: np.ndarray, folding: Folding) -> None:
        self.grids = grids_of(folding)
        self.flat = np.ascontiguousarray(folding.fold(array)).reshape(1, -1)
        self._leading: Directions | None = None

    def leading(self, step: float) -> Directions:
        if self._leading is None:
            self._leading = Directions.of(unfolding(self.flat, self.grids[-1]), step)
        return self._leading

    def draft(self, step: float) -> Draft:
        remainder, bases, matrix = self.flat, list[_Basis](), self.flat
        per_rank, lost = 1 + np.iscomplexobj(remainder), 0.0
        for grid in self.grids[:0:-1]:
            directions = (
                Directions.of(unfolding(remainder, grid), step) if bases else self.leading(step)
            )
            bases.append(_quantised_basis(directions, (len(remainder), *grid), step))
            matrix = directions.matrix
            remainder = projected(bases[-1].rows, matrix)
            lost += _lost(directions, bases[-1].rows, remainder)
        slices = as_real(remainder.reshape(-1, *self.grids[0]))
        first = Quantiser.of(slices, step)
        if bases:
            energies = np.array([_backend.sum_of_squares(each) for each in slices])
            kept = _paying(energies / step**2, first, bases[-1].quantiser, per_rank)
            first, lost = first.only(kept), lost + float(energies[~kept].sum())
        parts = [basis.quantiser.rounded() for basis in bases]
        if bases:
            parts[-1] = _only(parts[-1], kept)
        bits = sum(float(basis.quantiser.cost.bits.sum()) for basis in bases)
        return Draft(step, parts, first, lost, bits)


def _only(parts: Sequence[Part], kept: np.ndarray) -> list[Part]:
    return [
        part._replace(members=part.members[kept], integers=part.integers[kept[part.members]])
        for part in parts
        if part.members[kept].any()
    ]


def _paying(energies: np.ndarray, first: Quantiser, basis: Quantiser, per_rank: int) -> np.ndarray:
    """The leading slices that are worth their bits in both cores that they touch."""
    gains = energies / ERROR_PER_BIT - first.cost.total - basis.cost.bits
    rank = int(np.cumsum(gains.reshape(-1, per_rank).sum(axis=1)).argmax()) + 1
    return np.arange(len(gains)) < rank * per_rank


def _lost(directions: Directions, basis: np.ndarray, remainder: np.ndarray) -> float:
    energy = float(directions.squares.sum())
    lost = energy - _backend.sum_of_squares(remainder)
    if lost > 1e4 * _backend.eps(remainder) * energy:
        return lost
    return _backend.sum_of_squares(directions.matrix - basis.T @ remainder)  # too much cancelled


def _quantised_basis(directions: Directions, shape: Sequence[int], step: float) -> _Basis:
    vectors = directions.scaled(slice(directions.rank(step)))
    is_complex = np.iscomplexobj(vectors)
    if not vectors[0].any():
        vectors = np.ones_like(vectors[:1])
    # The first vector must not round to zero, since a train has at least rank 1.
    step = min(step / math.sqrt(directions.exposed_share(step)), np.abs(vectors[0]).max() / 2)
    slices = as_real(vectors.reshape(-1, *shape))
    quantiser = Quantiser.of(slices, step, n_plain_axes=1).refined()
    while True:
        rows = rows_of(quantiser.rounded(), is_complex=is_complex)
        basis, triangle = orthonormalised(rows)
        kept = _well_conditioned(triangle)
        if kept.all():
            return _Basis(quantiser, basis)
        if not kept.any():
            return _quantised_basis(directions, shape, step / 4)
        quantiser = quantiser.only(np.repeat(kept, 1 + is_complex))


def _well_conditioned(triangle: np.ndarray) -> np.ndarray:
    """Drop the vectors that rounding made zero, or nearly a sum of those before them."""
    lengths = np.linalg.norm(triangle, axis=0)
    kept = np.abs(triangle.diagonal()) > lengths / math.sqrt(_WORST_CONDITION)
    if kept.all() and np.linalg.cond(triangle / lengths) > _WORST_CONDITION:
        kept[-(len(kept) // 8 + 1) :] = False
    return np.asarray(kept)
