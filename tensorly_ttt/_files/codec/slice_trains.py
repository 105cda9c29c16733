"""A train for each Fourier slice of the tube, as the stream has them, and the way back to cores.

The slices have ranks of their own, so their cores do not stack. All cores of one mode are instead
cut into *lines*, each a real vector along that mode, and the lines are coded as a single array.
Those at the same place in neighbouring slices follow each other, since they are of like size.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._slices.trains import Block
from ..._transforms import Fourier
from .cores import Part, orthonormalised
from .integers import IntegerReader, IntegerWriter

_NO_WAVELET = (False,) * 3  # The table of ranks is coded as one slice of two axes, without maps.


def numbers_per_entry(transform: Fourier) -> np.ndarray:
    """For each slice, 2 if it is complex and 1 if it is real."""
    is_real = 2 * np.arange(transform.n_slices) % transform.length == 0
    return 2 - (is_real & (not transform.is_complex))


def slice_scales(transform: Fourier) -> np.ndarray:
    """Times these, the slices have the energy of the array, so that one step serves them all."""
    copies = np.ones(transform.n_slices) if transform.is_complex else numbers_per_entry(transform)
    return np.asarray(np.sqrt(copies / transform.length))


class Lines(NamedTuple):
    """Where each line of a core belongs, in the order of the stream."""

    slice: np.ndarray
    row: np.ndarray  # Its index along the bond towards the first core.
    column: np.ndarray  # Its index along the other bond.
    part: np.ndarray  # It is 0 for the real part, and 1 for the imaginary one.

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, parts: np.ndarray) -> Lines:
        """For slices with these two ranks, and this many numbers for each entry."""
        counts = rows * columns * parts
        owner = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
        place, part = np.divmod(within, parts[owner])
        row, column = np.divmod(place, columns[owner])
        order = np.lexsort((column, row))  # It is stable, so ties stay in the order of the slices.
        return cls(owner[order], row[order], column[order], part[order])


@dataclass(frozen=True)
class SliceRanks:
    """`table` has a row for each core, from the last to the first, and a column for each slice.

    It holds the ranks towards the first core. They are all 0 for a slice that is dropped.
    """

    transform: Fourier
    table: np.ndarray

    def write(self, integers: IntegerWriter) -> None:
        integers.add_slices(self.table[None], _NO_WAVELET)

    @classmethod
    def read(
        cls, integers: IntegerReader, transform: Fourier, grids: Sequence[Sequence[int]]
    ) -> SliceRanks:
        table = integers.slices((1, len(grids), transform.n_slices), _NO_WAVELET)[0].astype(int)
        found, is_kept = cls(transform, table), table[-1] == 1
        sizes = np.array([math.prod(grid) for grid in grids[::-1]], float)[:, None]
        fits = (is_kept <= table) & (table <= is_kept * found._columns * sizes)
        if not (is_kept.any() and fits.all()):
            raise ValueError("its table of ranks is inconsistent")
        return found

    @property
    def _columns(self) -> np.ndarray:
        """Like `table`, the ranks towards the last core."""
        return np.concatenate([np.ones_like(self.table[:1]), self.table[:-1]])

    def core_shapes(self, grids: Sequence[Sequence[int]]) -> list[tuple[int, ...]]:
        # Floats cannot overflow, whatever ranks a damaged stream declares.
        counts = (self.table.astype(float) * self._columns) @ numbers_per_entry(self.transform)
        return [(1, int(count), *grid) for count, grid in zip(counts, grids[::-1], strict=True)]

    def blocks(self, coded: Sequence[Sequence[Part]], step: float) -> list[Block]:
        """The trains of the slices that are kept. Those of equal ranks and dtype share a block."""
        parts, kept = numbers_per_entry(self.transform), np.flatnonzero(self.table[-1])
        kinds = np.unique(np.vstack([self.table, parts])[:, kept], axis=1, return_inverse=True)[1]
        groups = [kept[kinds.ravel() == kind] for kind in range(kinds.max() + 1)]
        trains: list[list[np.ndarray]] = [[] for _ in groups]
        factors = step / slice_scales(self.transform)
        for n, ((core,), rows, columns) in enumerate(
            zip(coded, self.table, self._columns, strict=True), 1
        ):
            owners = Lines.of(rows, columns, parts).slice
            by_slice = np.argsort(owners, kind="stable")
            lines, starts = core.values().reshape(len(owners), -1), owners[by_slice].searchsorted
            for ids, train in zip(groups, trains, strict=True):
                shape = (len(ids), rows[ids[0]], columns[ids[0]], parts[ids[0]])
                chosen = by_slice[starts(ids)[:, None] + np.arange(math.prod(shape[1:]))]
                matrices = _joined(lines[chosen.reshape(shape)]).reshape(*shape[:2], -1)
                if n < len(coded):
                    matrices = orthonormalised(matrices)[0]
                else:
                    matrices = matrices * factors[ids, None, None]
                train.insert(0, matrices.reshape(*shape[:3], -1).swapaxes(2, 3))
        return [Block(tuple(ids.tolist()), each) for ids, each in zip(groups, trains, strict=True)]


def _joined(lines: np.ndarray) -> np.ndarray:
    """``(..., parts, mode)`` as real or complex ``(..., mode)``."""
    return lines[..., 0, :] + 1j * lines[..., 1, :] if lines.shape[-2] == 2 else lines[..., 0, :]
