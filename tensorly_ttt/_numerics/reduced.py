"""Smaller stand-ins for a large tensor: a central window, parts from all over, a shorter axis."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from . import linalg
from .threads import spans

# A sample takes this many parts. More would be fairer to the whole, but each has borders.
_PARTS = 4
_BATCH = 2**17  # a batch of slices has about this many entries, to stay in the cache
# A slice with more entries is cut, to bound the memory. Smaller ones stay whole, since each cut
# adds a border.
_LARGEST_SLICE = 2**21


def central_window(
    shape: Sequence[int], entries: int, keep: Sequence[int] = (), *, aligned: bool = False
) -> tuple[slice, ...]:
    """A window of at most `entries` entries, cut from the longest axes that are not in `keep`.

    The longest side loses a sixteenth at a time, so that the window is nearly as large as allowed.
    If `aligned`, a side that is cut is a power of two and starts at a multiple of itself instead.
    The window then splits into the same binary digits as the whole.
    """
    sizes, free = list(shape), [axis for axis in range(len(shape)) if axis not in keep]
    while math.prod(sizes) > entries and any(sizes[axis] > 1 for axis in free):
        longest = max(free, key=sizes.__getitem__)
        size = sizes[longest]
        sizes[longest] = 2 ** (size - 1).bit_length() // 2 if aligned else size - max(size // 16, 1)
    starts = [
        (full // size - 1) // 2 * size if aligned else (full - size) // 2
        for full, size in zip(shape, sizes, strict=True)
    ]
    return tuple(slice(start, start + size) for start, size in zip(starts, sizes, strict=True))


def _starts(full: int, size: int) -> np.ndarray:
    """Where `_PARTS` runs of this size start, if each is centred on its own share of an axis."""
    centres = (np.arange(_PARTS) + 0.5) * full / _PARTS
    return np.clip(np.rint(centres - size / 2).astype(int), 0, full - size)


def tiles(slices: np.ndarray, entries: int) -> np.ndarray:
    """``(slices, tiles, ...)``: windows from all over each slice, with about `entries` in all.

    A slice of up to twice that size is one tile, since cutting it would save little.
    """
    shape = slices.shape[1:]
    if math.prod(shape) <= 2 * entries:
        return slices[:, None]
    sizes = [side.stop - side.start for side in central_window(shape, entries // _PARTS)]
    # Each axis takes its starts in another order, so that the tiles do not lie on one diagonal.
    starts = [np.roll(_starts(shape[axis], size), axis) for axis, size in enumerate(sizes)]
    return np.stack([slices[:, *map(slice, at, at + sizes)] for at in np.transpose(starts)], axis=1)


def batches(shape: Sequence[int]) -> list[tuple[slice, ...]]:
    """Windows that cover a stack of slices: a few whole slices, or a part of a very large one."""
    entries = math.prod(shape[1:])
    cuts = spans(shape[1], _LARGEST_SLICE * shape[1] // entries)
    return [(span, cut) for span in spans(shape[0], _BATCH // entries) for cut in cuts]


def mosaic(array: np.ndarray, entries: int) -> np.ndarray:
    """At most `entries` entries: runs from all over each long axis, joined into one array.

    An array of up to twice that size is returned itself, since cutting it would save little.
    """
    if array.size <= 2 * entries:
        return array
    kept = []
    for full, side in zip(array.shape, central_window(array.shape, entries), strict=True):
        size = side.stop - side.start
        run = size // _PARTS
        is_cut = size < full and run > 0
        kept.append(np.add.outer(_starts(full, run), range(run)).ravel() if is_cut else np.r_[side])
    return np.asarray(array[np.ix_(*kept)])


class Components:
    """The principal components along one axis of a tensor, strongest first.

    ``lost[rank]`` is the share of the energy that lies outside the first `rank` of them.
    """

    def __init__(self, tensor: Tensor, axis: int = -1) -> None:
        self._moved, self._axis = tl.moveaxis(tensor, axis, -1), axis
        self._lines = tl.reshape(self._moved, (1, -1, tensor.shape[axis]))
        gram = linalg.gram(linalg.adjoint(self._lines))
        spectrum = linalg.spectrum_of_gram(gram, tensor.shape[axis])
        tails = linalg.tail_energies(spectrum)
        self.vectors, self.energy = spectrum.vectors, float(tails[0])
        self.lost = tails / (self.energy or 1.0)

    def rank_for(self, share: float) -> int:
        """The fewest components that lose at most this share of the energy."""
        return int(np.count_nonzero(self.lost > share))

    def shortened(self, rank: int) -> Tensor:
        """The tensor with its axis replaced by the coefficients of the first `rank` components."""
        lines = linalg.product(self._lines, _backend.contiguous(self.vectors[..., :rank]))
        moved = tl.reshape(lines, (*self._moved.shape[:-1], rank))
        return _backend.contiguous(tl.moveaxis(moved, -1, self._axis))
