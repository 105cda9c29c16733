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

from ... import _backend
from ..._folding import Folding
from ..._numerics import linalg
from ..._numerics.bracketing import zero_of
from .cores import Part, as_real, orthonormalised, rows_of
from .payload import grids_of
from .quantiser import Quantiser
from .rates import ERROR_PER_BIT, bits_to_reach
from .slice_trains import SliceRanks
from .unfoldings import WORST_CONDITION, lost_by, spectra, unfolded

Grid: TypeAlias = tuple[int, ...]

# A direction stays while its energy for each stored entry exceeds this many squared steps. That
# is generous, because most of those entries will be zeros, which cost little.
_LEAST_ENERGY = 0.05
# Ranks that lose this share of the allowed error leave little to the rounding. One more may then
# be cheaper than a fine step: it saved 6% of a file at an error of 25%.
_LITTLE_ROOM = 0.55
_OCTAVES = (-10, 10)  # A scale is sought this far from its start. Beyond, a new draft is due.
_SAME_OCTAVE = 0.001  # The error of a small core jumps, so a search also ends at scales this close.


class Directions(NamedTuple):
    """The singular values of an unfolding ``(rank * mode, rest)``, and its short side's vectors."""

    matrix: np.ndarray
    squares: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, step: float) -> Directions:
        squares, vectors = spectra(matrix[None], step)
        return cls(matrix, squares[0].astype(float), vectors[0])

    def rank(self, step: float, allowed: float = math.inf) -> int:
        """Those that may pay at this step, and at least enough to lose less than `allowed`."""
        paying = np.count_nonzero(self.squares > _LEAST_ENERGY * step**2 * sum(self.matrix.shape))
        tails = self.tails()[:-1]
        needed = np.count_nonzero(tails >= allowed)
        with_room = min(np.count_nonzero(tails >= _LITTLE_ROOM * allowed), needed + 1)
        return max(int(paying), int(with_room), 1)

    def tails(self) -> np.ndarray:
        """For each rank from 0 up, the squared error of truncating to it."""
        return np.append(np.cumsum(self.squares[::-1])[::-1], 0)

    def scaled(self, chosen: np.ndarray | slice) -> np.ndarray:
        """Rows: the left singular vectors times their singular values."""
        vectors = self.vectors[:, chosen]
        if self.matrix.shape[0] > self.matrix.shape[1]:
            return np.asarray(self.matrix @ vectors).T
        return np.asarray(vectors * np.sqrt(self.squares[chosen])).T

    def exposed_share(self, step: float) -> float:
        """The share of a basis's rounding error that shows in the result.

        An error towards a dropped direction counts in full. One towards a kept direction is made
        up for by the next core, at a cost that is smaller the stronger that direction is. So a
        basis can take a coarser step than the first core. The 0.01 keeps the share above zero.
        """
        rows, columns = self.matrix.shape
        noise = step**2 / 12 * columns
        return 1 - float(np.sum(1 - noise / np.maximum(self.squares, noise))) / (rows + 0.01)


def projected(basis: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.asarray(linalg.product(basis.conj().astype(matrix.dtype)[None], matrix[None])[0])


@dataclass(frozen=True)
class Draft:
    """A train whose bases are final. The step of its first core can still be adjusted."""

    step: float
    bases: list[list[Part]]  # They run from the last mode to the second.
    first: Quantiser
    lost: float  # The projection on the bases has this squared error, whatever the scale.
    bits: float  # This estimate covers all cores.
    slice_ranks: SliceRanks | None = None  # They are given for a Fourier tube.
    floor: float = 0.0  # This much of `lost` is due to the ranks, so no finer step would save it.

    def squared_error(self, scale: float) -> float:
        return self.lost + self.step**2 * self.first.squared_error(scale)

    def scale_for(self, squared_error: float, scale: float, tolerance: float) -> float:
        """The scale of the first core's step that should give this error, starting at `scale`."""
        wanted = squared_error - self.lost
        if wanted <= 0:  # The bases alone lose too much, so only point the caller to a finer step.
            return scale / 2

        def excess(scale: float) -> float:
            """The error is nearly a power of the scale, so its logarithm interpolates well."""
            error = self.squared_error(scale) - self.lost
            is_settled = error <= 0 or abs(error - wanted) <= tolerance * squared_error
            return 0.0 if is_settled else math.log(error / wanted)

        return zero_of(excess, scale, _OCTAVES, _SAME_OCTAVE)

    def cores(self, scale: float) -> list[list[Part]]:
        return [*self.bases, self.first.rounded(scale)]

    def refined(self) -> Draft:
        return replace(self, first=self.first.refined())


class Drafter:
    """Drafts one array at any step. The first unfolding, which costs most, is solved once."""

    def __init__(self, array: np.ndarray, folding: Folding) -> None:
        self.grids = grids_of(folding)
        # With the last mode apart, this needs no copy if that mode is at either end of the array.
        self.flat = folding.fold(array).reshape(1, -1, math.prod(self.grids[-1]))
        self._leading: Directions | None = None

    def directions(self, remainder: np.ndarray, grid: Grid, step: float) -> Directions:
        """Those of the next bond: `remainder` is ``(rank, ... * mode)``, with a mode of `grid`."""
        if remainder is self.flat and self._leading is not None:
            return self._leading
        found = Directions.of(unfolded(remainder[None], math.prod(grid))[0], step)
        self._leading = self._leading or found
        return found

    def draft(self, step: float, allowed: float = math.inf) -> Draft:
        """If the squared error that will be `allowed` is known, the ranks are chosen for it."""
        remainder, bases, lost, floors = self.flat, list[Quantiser](), 0.0, np.zeros(2)
        for grid in self.grids[:0:-1]:
            floor = floors[len(remainder)]
            directions = self.directions(remainder, grid, step)
            rank = directions.rank(step, allowed - floor)
            basis, rows = _quantised_basis(directions, rank, (len(remainder), *grid), step)
            bases.append(basis)
            remainder = projected(rows, directions.matrix)
            energy = float(directions.squares.sum())
            lost += lost_by(rows, directions.matrix, remainder, energy)
            floors = floor + directions.tails()
        slices = as_real(remainder.reshape(-1, *self.grids[0]))
        first, parts = Quantiser.of(slices, step), [basis.rounded() for basis in bases]
        rank = len(remainder)
        if bases:  # Only now is the cost of the first bond's ranks known, so drop the weak ones.
            energies = np.array([_backend.sum_of_squares(each) for each in slices])
            per_rank = len(slices) // rank
            del slices, remainder  # They may be as large as the array.
            # These are the errors and the bits of the train at each rank from 1 up.
            dropped = np.append(np.cumsum(energies[::-1])[-2::-1], 0)
            errors = (lost + dropped + np.cumsum(first.cost.error) * step**2)[
                per_rank - 1 :: per_rank
            ]
            bits = np.cumsum(first.cost.bits + bases[-1].cost.bits)[per_rank - 1 :: per_rank]
            rank = _best_rank(errors, floors[1 : rank + 1], bits, step, allowed)
            kept = np.arange(len(energies)) < rank * per_rank
            first, parts[-1] = first.only(kept), _only(parts[-1], kept)
            lost += float(energies[~kept].sum())
        total = sum(float(each.cost.bits.sum()) for each in (*bases, first))
        return Draft(step, parts, first, lost, total, floor=float(floors[rank]))


def _only(parts: Sequence[Part], kept: np.ndarray) -> list[Part]:
    return [
        part._replace(members=part.members[kept], integers=part.integers[kept[part.members]])
        for part in parts
        if part.members[kept].any()
    ]


def _best_rank(
    errors: np.ndarray, floors: np.ndarray, bits: np.ndarray, step: float, allowed: float
) -> int:
    """The one with the fewest bits at the `allowed` error, or else the best trade at this step.

    The trade alone would drop a strong direction at a certain step, where the error would then
    jump past a whole range of bounds.
    """
    if floors[-1] < allowed < math.inf:
        return int(np.argmin(bits + bits_to_reach(allowed, errors, floors, step))) + 1
    return int(np.argmin(bits + errors / step**2 / ERROR_PER_BIT)) + 1


def _quantised_basis(
    directions: Directions, rank: int, shape: Grid, step: float
) -> tuple[Quantiser, np.ndarray]:
    """A basis, and its orthonormal rows as the decoder will have them."""
    vectors = directions.scaled(slice(rank))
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
            return quantiser, basis
        if not kept.any():  # Even the first vector was lost, so try a much finer step.
            return _quantised_basis(directions, rank, shape, step / 4)
        quantiser = quantiser.only(np.repeat(kept, 1 + is_complex))


def _well_conditioned(triangle: np.ndarray) -> np.ndarray:
    """Drop the vectors that rounding made zero, or nearly a sum of those before them."""
    lengths = np.linalg.norm(triangle, axis=0)
    kept = np.abs(triangle.diagonal()) > lengths / math.sqrt(WORST_CONDITION)
    if kept.all() and np.linalg.cond(triangle / lengths) > WORST_CONDITION:
        # No single vector is to blame, so drop the weakest eighth. The caller then tries again.
        kept[-(len(kept) // 8 + 1) :] = False
    return np.asarray(kept)
