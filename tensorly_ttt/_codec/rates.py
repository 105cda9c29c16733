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
DEAD_ZONE = 0.66  # of a step: about where rounding to 1 starts to be worth its bits

_BINS_PER_OCTAVE, _LOWEST_OCTAVE, _HIGHEST_OCTAVE = 8, -14, 46
_FIRST_BIN = _BINS_PER_OCTAVE * (127 + _LOWEST_OCTAVE)  # in the top bits of a float32
_N_BINS = _BINS_PER_OCTAVE * (_HIGHEST_OCTAVE - _LOWEST_OCTAVE)
_CENTRES = ((np.arange(_N_BINS, dtype=np.int32) + _FIRST_BIN << 20) + 2**19).view(np.float32)
_ROUNDING_ERROR = 0.085  # in squared steps: a little above 1 / 12, for rounding towards zero
_CONTEXT_GAIN = 0.92  # of the bits that say where the nonzeros are, what the neighbours leave
_SHORTEST_CUT_AXIS = 24


class Cost(NamedTuple):
    """For each slice."""

    error: np.ndarray  # squared, in squared steps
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
    """Cut the longest axes at a half and an eighth, as the coder's contexts tell octaves apart."""
    regions = np.zeros(shape, np.intp)
    for axis in sorted(range(len(shape)), key=shape.__getitem__)[-3:]:
        if (size := shape[axis]) >= _SHORTEST_CUT_AXIS:
            lines = regions.swapaxes(0, axis)
            lines *= 3
            lines[size // 8 :] += 1
            lines[(size + 1) // 2 :] += 1
    return regions


def cost_of(counts: np.ndarray, step: float = 1.0) -> Cost:
    sizes = _CENTRES.astype(float) / step
    is_kept = np.clip(_BINS_PER_OCTAVE * np.log2(sizes / DEAD_ZONE) + 0.5, 0, 1)
    errors = (1 - is_kept) * np.minimum(sizes, 1) ** 2 + is_kept * _ROUNDING_ERROR
    above_one = np.maximum(sizes, 1)
    lengths = is_kept * (3 + np.log2(above_one) - 2 / above_one)  # of the sign and the magnitude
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


def central_window(shape: Sequence[int], entries: int) -> tuple[slice, ...]:
    """A window of at most about this many entries, cut from the longest axes."""
    sizes = list(shape)
    while np.prod(sizes, dtype=float) > entries:
        longest = int(np.argmax(sizes))
        sizes[longest] -= max(sizes[longest] // 16, 1)
    return tuple(
        slice((n - size) // 2, (n + size) // 2) for n, size in zip(shape, sizes, strict=True)
    )


def some_of(count: int, most: int) -> np.ndarray:
    """Up to `most` indices below `count`, dense at the start, where slices differ most."""
    return np.unique(np.geomspace(1, count, most).round().astype(int)) - 1
