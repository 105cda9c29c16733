"""What quantising would cost and lose, estimated from histograms, without coding anything."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from .sparsify import SHORTEST_WAVELET, Map, Maps

# The squared error, in squared steps, that one bit is worth. At high rates it is ln(2) / 6.
ERROR_PER_BIT = 0.125
# A magnitude below this many steps is rounded to 0, since a 1 would not be worth its bits.
DEAD_ZONE = 0.66

# A bin is the exponent and the top three mantissa bits of a float32, so no logarithm is needed.
# The octaves reach from far inside the dead zone to beyond the largest integer.
_BINS_PER_OCTAVE, _LOWEST_OCTAVE, _HIGHEST_OCTAVE = 8, -14, 46
_FIRST_BIN = _BINS_PER_OCTAVE * (127 + _LOWEST_OCTAVE)
_N_BINS = _BINS_PER_OCTAVE * (_HIGHEST_OCTAVE - _LOWEST_OCTAVE)
_CENTRES = ((np.arange(_N_BINS, dtype=np.int32) + _FIRST_BIN << 20) + 2**19).view(np.float32)
# The mean squared error of rounding, in squared steps. It is above 1 / 12 as we favour zero.
_ROUNDING_ERROR = 0.085
# The coder predicts from their neighbours where the nonzeros are, and needs only this share of the
# bits that their frequency alone suggests.
_CONTEXT_GAIN = 0.92
_SHORTEST_CUT_AXIS = 24  # The regions of a shorter axis would have too few entries to count on.


class Cost(NamedTuple):
    """The error and the bits of each slice."""

    error: np.ndarray  # It is a sum of squares, in squared steps.
    bits: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """Both in bits. Of two ways to code a slice, the one with the lower total is better."""
        return np.asarray(self.error / ERROR_PER_BIT + self.bits)


def histograms(slices: np.ndarray) -> np.ndarray:
    """``(slices, regions, bins)``: how many entries have each magnitude, on a logarithmic scale."""
    regions = _regions(slices.shape[1:])
    offsets, count = (regions * _N_BINS - _FIRST_BIN).ravel(), int(regions.max()) + 1
    bins = np.abs(slices, dtype=np.float32, order="C").view(np.int32).reshape(len(slices), -1)
    bins >>= 20
    np.clip(bins, _FIRST_BIN, _FIRST_BIN + _N_BINS - 1, out=bins)
    counts = [np.bincount(row + offsets, minlength=count * _N_BINS) for row in bins]
    return np.array(counts, np.float32).reshape(len(slices), count, _N_BINS)


def _regions(shape: Sequence[int]) -> np.ndarray:
    """Number the regions that result from cutting the three longest axes at an eighth and a half.

    After a map, low and high frequencies differ in size, and the coder adapts to that. One
    histogram for the whole slice would overestimate the bits.
    """
    regions = np.zeros(shape, np.intp)
    for axis in sorted(range(len(shape)), key=shape.__getitem__)[-3:]:
        if (size := shape[axis]) >= _SHORTEST_CUT_AXIS:
            lines = regions.swapaxes(0, axis)
            lines *= 3
            lines[size // 8 :] += 1
            lines[(size + 1) // 2 :] += 1
    return regions


def cost_of(counts: np.ndarray, step: float = 1.0) -> Cost:
    """The cost of rounding to multiples of `step`, from `histograms`."""
    sizes = _CENTRES.astype(float) / step
    # The bin at the edge of the dead zone is kept in part, so that the cost is smooth in the step.
    is_kept = np.clip(_BINS_PER_OCTAVE * np.log2(sizes / DEAD_ZONE) + 0.5, 0, 1)
    errors = (1 - is_kept) * np.minimum(sizes, 1) ** 2 + is_kept * _ROUNDING_ERROR
    above_one = np.maximum(sizes, 1)
    # A nonzero's sign and magnitude take 1 bit if it is 1, and about 3 + log2 of it if it is large.
    lengths = is_kept * (3 + np.log2(above_one) - 2 / above_one)
    sums = counts.reshape(-1, _N_BINS) @ np.array([is_kept, errors, lengths, 1 + 0 * sizes], "f4").T
    kept, error, length, entries = sums.T.reshape(4, *counts.shape[:-1]).astype(float)
    places = entries * binary_entropy(kept / entries)
    return Cost(error.sum(axis=-1), (_CONTEXT_GAIN * places + length).sum(axis=-1))


def binary_entropy(share: np.ndarray) -> np.ndarray:
    share = np.clip(share, 0, 1)
    return np.asarray(scipy.special.entr(share) + scipy.special.entr(1 - share)) / np.log(2)


def uniform_maps(grid: Sequence[int]) -> list[Maps]:
    """One kind of map along all axes."""
    wavelets = tuple(Map.WAVELET if size >= 2 * SHORTEST_WAVELET else Map.COSINE for size in grid)
    return list(dict.fromkeys([wavelets, (Map.COSINE,) * len(grid), (Map.NONE,) * len(grid)]))


def mixed_maps(grid: Sequence[int]) -> list[Maps]:
    """The uniform ones, and those that differ from them along one of the three longest axes."""
    longest = sorted(range(len(grid)), key=grid.__getitem__)[-3:]
    uniform = uniform_maps(grid)
    mixed = [
        (*one[:axis], other[axis], *one[axis + 1 :])
        for one, other in itertools.permutations(uniform, 2)
        for axis in longest
    ]
    return list(dict.fromkeys(uniform + mixed))


def some_of(count: int, most: int) -> np.ndarray:
    """Up to `most` indices below `count`, dense at the start, where slices differ most."""
    return np.unique(np.geomspace(1, count, most).round().astype(int)) - 1
