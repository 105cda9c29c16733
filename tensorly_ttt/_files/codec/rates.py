"""What quantising would cost and lose, estimated without coding anything.

`histograms` give a rough cost at any step. `cost_in_context` gives a closer one at a single step,
since it sees, as the coder does, whether the nonzeros gather in a few places.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ..._numerics.reduced import batches
from .sparsify import SHORTEST_WAVELET, Map, Maps

# The squared error, in squared steps, that one bit is worth. At high rates it is ln(2) / 6.
ERROR_PER_BIT = 0.125
# A magnitude below this many steps is rounded to 0, since a 1 would not be worth its bits.
DEAD_ZONE = 0.66

# A bin is the exponent and the top three mantissa bits of a float32, so no logarithm is needed.
_BINS_PER_OCTAVE = 8
_LOWEST_OCTAVE = -14  # It lies far inside the dead zone.
_HIGHEST_OCTAVE = 46  # It lies beyond the largest integer.
_FIRST_BIN = _BINS_PER_OCTAVE * (127 + _LOWEST_OCTAVE)
_N_BINS = _BINS_PER_OCTAVE * (_HIGHEST_OCTAVE - _LOWEST_OCTAVE)
_CENTRES = ((np.arange(_N_BINS, dtype=np.int32) + _FIRST_BIN << 20) + 2**19).view(np.float32)
# The mean squared error of rounding, in squared steps. It is above 1 / 12 as we favour zero.
_ROUNDING_ERROR = 0.085
# The coder predicts from their neighbours where the nonzeros are, and needs only this share of the
# bits that their frequency alone suggests.
_CONTEXT_GAIN = 0.92
_SHORTEST_CUT_AXIS = 24  # The regions of a shorter axis would have too few entries to count on.
# An entry's class is the root of a sum over its neighbours, so rare large sums share a class.
_CLASS_OF_SUM = np.ceil(np.sqrt(np.arange(2**14))).astype(np.uint16)
# The coder also looks at earlier slices and coarser scales, and needs only this share of the bits.
_FURTHER_GAIN = 0.86
_N_LENGTHS = 48  # No integer that can be coded has as many binary digits.


class Cost(NamedTuple):
    """The error and the bits of each slice."""

    error: np.ndarray  # It is a sum of squares, in squared steps.
    bits: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """Both in bits. Of two ways to code a slice, the one with the lower total is better."""
        return np.asarray(self.error / ERROR_PER_BIT + self.bits)


def bits_to_reach(allowed: float, error: Any, floor: Any, step: float) -> Any:
    """The bits, or minus the bits saved, when the step is changed until the `error` is `allowed`.

    The ranks are held, so their truncation's error, `floor`, stays. The rest is due to rounding,
    and each bit buys less of it than the one before. All errors are sums of squares.
    """
    rounding, room = np.maximum(error - floor, 0), np.asarray(allowed - floor)
    ratio = rounding / np.where(room > 0, room, np.inf)
    return np.where(room > 0, 2 * (np.sqrt(ratio) - 1) * rounding / step**2 / ERROR_PER_BIT, np.inf)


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


def cost_in_context(slices: np.ndarray) -> Cost:
    """The cost of rounding to integers, where each is coded given its neighbours before it."""
    largest = np.rint(np.float32(max(slices.max(), -slices.min())))
    n_lengths = min(math.frexp(largest)[1] + 1, _N_LENGTHS)
    shape = int(_CLASS_OF_SUM[-1]) + 1, n_lengths
    errors, counts = np.zeros(len(slices)), np.zeros((len(slices), math.prod(shape)))
    for window in batches(slices.shape):
        exact = np.abs(slices[window], dtype=np.float32, order="C")
        rounded = np.rint(exact)
        rounded *= exact > DEAD_ZONE
        # The number of binary digits is read off the exponent of the float.
        lengths = (rounded.view(np.int32) >> 23).astype(np.uint16).clip(126, 125 + n_lengths) - 126
        exact -= rounded
        errors[window[0]] += np.square(exact, out=exact).reshape(len(exact), -1).sum(axis=1)
        classes = _CLASS_OF_SUM.take(_neighbourhood(lengths), mode="clip")
        pairs = (classes * n_lengths + lengths).reshape(len(exact), -1)
        counts[window[0]] += [np.bincount(row, minlength=counts.shape[1]) for row in pairs]
    table = counts.sum(axis=0).reshape(shape)
    # A pair that occurs once would seem free in a class of its own, so each class starts with half
    # of every length. The sign and the digits after the first are not predicted.
    bits = np.log2((table + 0.5).sum(axis=1, keepdims=True) / (table + 0.5)) + np.arange(shape[1])
    return Cost(errors, _FURTHER_GAIN * counts @ bits.ravel())


def _neighbourhood(values: np.ndarray) -> np.ndarray:
    """The sum over a box that ends at each entry of a slice. Those next to it count more.

    Shifting flat slices is far quicker. At a border, the box then wraps to the line before.
    """
    flat, shape = values.reshape(len(values), -1), values.shape[1:]
    box, next_to = flat, np.zeros_like(flat)
    for axis in sorted(np.flatnonzero(np.greater(shape, 1)), key=shape.__getitem__)[-3:]:
        before, box, stride = box, box.copy(), math.prod(shape[axis + 1 :])
        box[:, stride:] += before[:, :-stride]
        box[:, 2 * stride :] += before[:, : -2 * stride]
        next_to[:, stride:] += flat[:, :-stride]
    return np.asarray(box - flat + 2 * next_to).reshape(values.shape)


def binary_entropy(share: np.ndarray) -> np.ndarray:
    share = np.clip(share, 0, 1)
    return np.asarray(scipy.special.entr(share) + scipy.special.entr(1 - share)) / np.log(2)


def uniform_maps(grid: Sequence[int]) -> list[Maps]:
    """One kind of map along all axes."""
    wavelets = tuple(Map.WAVELET if size >= 2 * SHORTEST_WAVELET else Map.COSINE for size in grid)
    return list(dict.fromkeys([wavelets, (Map.COSINE,) * len(grid), (Map.NONE,) * len(grid)]))


def maps_near(maps: Maps, grid: Sequence[int]) -> list[Maps]:
    """Those that differ from `maps` along one of the three longest axes."""
    longest = sorted(range(len(grid)), key=grid.__getitem__)[-3:]
    return [
        (*maps[:axis], other[axis], *maps[axis + 1 :])
        for other in uniform_maps(grid)
        for axis in longest
        if other[axis] != maps[axis]
    ]


def some_of(count: int, most: int) -> np.ndarray:
    """Up to `most` indices below `count`, dense at the start, where slices differ most."""
    return np.unique(np.geomspace(1, count, most).round().astype(int)) - 1
