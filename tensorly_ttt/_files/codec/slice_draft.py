"""What `draft` does for one train, done for every Fourier slice of the tube at once.

The slices have ranks of their own, so their cores are stacked with zeros beyond those ranks. Real
slices lie in the same complex stack, and only their real parts are coded.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from ... import _backend
from ..._folding import Folding
from ..._transforms import Fourier
from .cores import Part, orthonormalised
from .draft import Draft, Grid
from .original import Original
from .payload import Decoded, Quantised, grids_of
from .quantiser import Quantiser
from .slice_trains import Lines, SliceRanks, numbers_per_entry, slice_scales
from .unfoldings import WORST_CONDITION, leading_rows, lost_by, spectra, unfolded

# A direction stays while its energy for each number that it adds exceeds this many squared steps.
# These cores are dense, so few of those numbers are cheap zeros.
_LEAST_ENERGY = 0.2
_SAFE_SIZE = 2  # A vector whose entries have this many steps on average cannot round to zero.
# `settle_gaps` shrinks the step by this factor for each draft. The error in the gaps must fall
# faster than the step, or it is mistaken for a signal.
_SETTLING_FACTOR = 0.8
_SETTLING_DRAFTS = 24  # These end at a 200th of the coarsest step, and bound the time.
# A residual is over-relaxed by at most this factor. Nearer to 2, the fit oscillates. With 1, a file
# with half of its tubes missing was 2% larger.
_LARGEST_RELAXATION = 1.4


class Bond(NamedTuple):
    """The squared singular values ``(slices, directions)`` of one bond, and its two modes."""

    squares: np.ndarray
    size: int  # of the mode whose basis is sought
    next_size: int  # of the mode after it, towards the first core
    rest: int  # of all modes after it

    def ranks(self, before: np.ndarray, parts: np.ndarray, step: float) -> np.ndarray:
        """How many directions pay in each slice, given its rank at the bond `before`."""
        rows, count = before[:, None] * self.size, np.arange(1, self.squares.shape[1] + 1)
        # The next bond is not known yet, and is taken to have the same rank.
        numbers = parts[:, None] * (rows + np.minimum(count * self.next_size, self.rest))
        pays = (self.squares > _LEAST_ENERGY * step**2 * numbers) & (count <= rows)
        return np.asarray(pays.sum(axis=1))


def worth_a_train(
    energies: np.ndarray, parts: np.ndarray, sizes: Sequence[int], step: float
) -> np.ndarray:
    """1 for the slices that pay for a train of rank 1, and 0 for the others."""
    return np.asarray(energies > _LEAST_ENERGY * step**2 * parts * sum(sizes), int)


class SliceDrafter:
    """Drafts one array at any step. The first unfolding, which costs most, is solved once."""

    def __init__(self, array: np.ndarray, folding: Folding) -> None:
        self.grids = grids_of(folding, with_tube=False)
        self.sizes = [math.prod(grid) for grid in self.grids]
        self.transform = Fourier(folding.folded_shape[-1], is_complex=np.iscomplexobj(array))
        self.parts = numbers_per_entry(self.transform)
        self.flat = folding.fold(array).reshape(-1, self.transform.length)
        forward = scipy.fft.fft if self.transform.is_complex else scipy.fft.rfft
        scales = slice_scales(self.transform)[:, None]
        self.slices = np.multiply(forward(self.flat).T, scales, order="C")[:, None]
        self._energies = np.array([_backend.sum_of_squares(each) for each in self.slices])
        self._leading: tuple[np.ndarray, np.ndarray] | None = None

    def coarsest_step(self) -> float:
        """At this step, only the strongest slice pays for a train."""
        numbers = self.parts * sum(self.sizes)
        return math.sqrt((self._energies / numbers).max() / _LEAST_ENERGY)

    def draft(self, step: float) -> Draft:
        strongest = int(self._energies.argmax())  # It always stays, since a stream needs a slice.
        ranks = worth_a_train(self._energies, self.parts, self.sizes, step)
        ranks[strongest] = 1
        remainder, table, lost, bits = self.slices, list[np.ndarray](), 0.0, 0.0
        bases = list[tuple[Part, Lines]]()
        for n in range(len(self.grids) - 1, 0, -1):
            matrices = unfolded(remainder, self.sizes[n])
            squares, vectors = (not bases and self._leading) or spectra(matrices, step)
            self._leading = self._leading or (squares, vectors)
            bond = Bond(squares, self.sizes[n], self.sizes[n - 1], matrices.shape[2])
            before, ranks = ranks, bond.ranks(ranks, self.parts, step)
            ranks[strongest] = max(ranks[strongest], 1)

            lengths = _lengths(bond, before, ranks, self.parts, step)
            numbers = self.parts[strongest] * before[strongest] * bond.size
            lengths[strongest, 0] = max(lengths[strongest, 0], _SAFE_SIZE * math.sqrt(numbers))
            rows = leading_rows(matrices, vectors, ranks.max()) * lengths[..., None]
            lines = Lines.of(ranks, before, self.parts)
            quantiser = _quantiser(rows, lines, self.grids[n], 1.0).refined()
            (part,) = quantiser.rounded()
            basis, ranks = _as_decoded(part, lines, rows.shape, ranks)

            remainder = basis.conj() @ matrices
            lost += lost_by(basis, matrices, remainder, float(squares.sum()))
            bits += float(quantiser.cost.bits.sum())
            bases.append((part, lines))
            table.append(ranks)
        is_kept = np.minimum(ranks, 1)
        if not bases:
            lost = float(self._energies[is_kept == 0].sum())
        first = _quantiser(
            remainder.reshape(len(ranks), 1, -1),
            Lines.of(is_kept, ranks, self.parts),
            self.grids[0],
            step,
        )
        slice_ranks = SliceRanks(self.transform, np.array([*table, is_kept]) * is_kept)
        cores = [
            [part._replace(integers=part.integers[:, lines.row < kept[lines.slice]])]
            for (part, lines), kept in zip(bases, slice_ranks.table, strict=False)
        ]
        bits += float(first.cost.bits.sum())
        return Draft(step, cores, first, lost, bits, slice_ranks=slice_ranks)


def over_relaxed(model: np.ndarray, data: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """What to fit next. The residual is seen only where `valid`, so it counts for more there."""
    share = max(valid.mean(), 1 / _LARGEST_RELAXATION)  # If all entries are exact, none is valid.
    return np.asarray(model + 1 / share * valid * (data - model))


def settle_gaps(original: Original, folding: Folding) -> None:
    """Fill the gaps from ever finer drafts, starting at the coarsest that there is.

    A smooth filling misses delayed signals altogether, and a fine draft would only learn it back.
    """
    if original.valid is None or original.energy == 0:
        return
    step, model = None, np.zeros_like(original.values)
    for _ in range(_SETTLING_DRAFTS):
        drafter = SliceDrafter(over_relaxed(model, original.values, original.valid), folding)
        step = _SETTLING_FACTOR * (step or drafter.coarsest_step())
        draft = drafter.draft(step)
        if draft.bits > original.count:  # At a bit for each entry, it has begun to fit the gaps.
            break
        quantised = Quantised(draft.cores(1.0), step, 0, slice_ranks=draft.slice_ranks)
        model = Decoded.of(quantised, folding, original.dtype).plain()
        original.refill(model)


def _lengths(
    bond: Bond, before: np.ndarray, ranks: np.ndarray, parts: np.ndarray, step: float
) -> np.ndarray:
    """The length, in steps, at which each vector of a basis is rounded.

    It is the singular value, so that an error in any entry costs the same. The next core makes up
    for errors within the span of the basis, so a basis that nearly fills its space is shortened,
    though not until its entries vanish.
    """
    rows = np.maximum(before, 1)[:, None] * bond.size
    squares = bond.squares[:, : ranks.max()] / step**2
    exposed = 1 - ranks[:, None] / rows
    return np.asarray(np.sqrt(np.clip(parts[:, None] * rows, exposed * squares, squares)))


def _quantiser(rows: np.ndarray, lines: Lines, grid: Grid, step: float) -> Quantiser:
    """For the lines of a stack of cores ``(slices, rank, rank before * mode)``."""
    values = rows.reshape(*rows.shape[:2], -1, math.prod(grid))[lines[:3]]
    values = np.where(lines.part[:, None], values.imag, values.real)
    return Quantiser.of(values.reshape(1, -1, *grid), step, n_plain_axes=1)


def _as_decoded(
    part: Part, lines: Lines, shape: Grid, ranks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The orthonormal rows as the decoder will have them, and how many of them each slice keeps."""
    values = part.values().reshape(len(lines.slice), -1)
    rows = np.zeros((*shape[:2], shape[2] // values.shape[1], values.shape[1], 2))
    rows[lines.slice, lines.row, lines.column, :, lines.part] = values
    basis, triangles = orthonormalised(rows.view(complex).reshape(shape))
    lengths = np.linalg.norm(triangles, axis=1, keepdims=True)
    triangles = triangles / (lengths + (lengths == 0))
    # Rounding may have made a weak vector zero, or nearly a sum of those before it.
    is_sound = np.abs(triangles.diagonal(axis1=1, axis2=2)) > WORST_CONDITION**-0.5
    ranks = np.minimum(ranks, is_sound.cumprod(axis=1).sum(axis=1))
    for n in np.flatnonzero(ranks > 2):  # Two sound vectors are always well conditioned.
        while np.linalg.cond(triangles[n, : ranks[n], : ranks[n]]) > WORST_CONDITION:
            ranks[n] -= ranks[n] // 8 + 1
    is_kept = np.arange(shape[1]) < ranks[:, None]
    return (basis * is_kept[..., None])[:, : ranks.max()], ranks
