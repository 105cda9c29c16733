"""Two ways to a smaller stand-in for a large tensor: a central window, and a shorter axis."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from . import linalg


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
