"""The family of foldings that `compress` searches.

A layout does not depend on the sizes of the axes, so one chosen on a sample applies to the
whole. Its *channel* axes (colours, bands) stay whole. The others are split into digits, from
the finest scale up, so that entries which are close in the array are close in the train.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Literal, TypeAlias

from .._common.types import TransformName
from .folding import Folding

Place: TypeAlias = Literal["tube", "coarse", "fine"]

_COARSEST_DIGIT = 7  # An axis is split until this much remains, since smaller digits only pad it.
_LARGEST_PRIME = 13  # A larger prime factor would be a large mode, so the axis is padded instead.
# Digits of one scale share a mode up to this size, which an update of two cores squares.
_LARGEST_MODE = 128
# Digits of one axis share a mode up to this size. With modes of 2, seismic data took 22% more.
_LARGEST_RUN = 4


@dataclass(frozen=True)
class Layout:
    """A recipe for a folding.

    `place` puts the channels in the tube, or at the coarse or the fine end of the train. `order`
    arranges the digits of the other axes: scale by scale, axis after axis, or in a "valley", where
    the first axis runs from fine to coarse and the others from coarse to fine. `radices` are the
    sizes of an axis's digits, finest first and the last repeating; None takes its prime factors.
    """

    channels: tuple[int, ...] = ()
    place: Place = "fine"
    order: Literal["interleaved", "valley", "sequential"] = "interleaved"
    radices: tuple[int, ...] | None = (2,)
    transform: TransformName = "fft"
    split_channels: bool = False

    def folding(self, shape: Sequence[int], max_tile: int | None = None) -> Folding:
        """With `max_tile`, only tiles of that many entries are split, and the fine end comes first.

        The leading modes then lie within the chunks of a Dask array, and nothing is shuffled.
        """
        spatial = [axis for axis in range(len(shape)) if axis not in self.channels]
        # No axis has more digits than bits, so the first depth splits them all fully.
        for depth in range(int(max(shape)).bit_length(), -1, -1):
            sizes = [self._digits(axis, size, depth) for axis, size in enumerate(shape)]
            # A tile has the channels, and all but the coarsest digit of the other axes.
            tile = math.prod(math.prod(each[axis in spatial :]) for axis, each in enumerate(sizes))
            if max_tile is None or tile <= max_tile:
                break
        split = [size for each in sizes for size in each]
        ends = list(accumulate(map(len, sizes)))
        digits = [list(range(end - len(each), end)) for end, each in zip(ends, sizes, strict=True)]

        chunked = [digits[axis][0] for axis in spatial] if max_tile else []
        axes = [[digit for digit in digits[axis] if digit not in chunked] for axis in spatial]
        modes = [[digit] for digit in chunked] + self._spatial_modes(axes, split)
        channels = [digit for axis in self.channels for digit in digits[axis]]
        if self.place == "coarse":
            modes = [[digit] for digit in reversed(channels)] + modes
        elif self.place == "fine":
            modes += [[digit] for digit in channels]
        modes = [mode for mode in modes if mode] or [[]]
        tube = channels if self.place == "tube" else []
        is_bare = math.prod(split[digit] for digit in tube) == 1
        if self.place == "tube" and is_bare and len(modes) > max(len(chunked), 1):
            tube = tube + modes.pop()  # Without channels, the finest mode is the tube.
        padded = list(map(math.prod, sizes))
        return Folding(shape, split, [*modes[:: -1 if max_tile else 1], tube], padded)

    def _digits(self, axis: int, size: int, depth: int) -> list[int]:
        """The sizes of an axis's digits, coarsest first. Their product may exceed `size`."""
        if axis in self.channels:
            return _balanced_factors(size) if self.split_channels else [size]
        fine: list[int] = []
        while size > _COARSEST_DIGIT and len(fine) < depth and self.radices != ():
            if self.radices is None:
                radix = next((p for p in range(2, _LARGEST_PRIME + 1) if size % p == 0), 2)
            else:
                radix = self.radices[min(len(fine), len(self.radices) - 1)]
            if radix >= size:
                break
            fine.append(radix)
            size = -(-size // radix)
        return [size, *reversed(fine)]

    def _spatial_modes(self, axes: list[list[int]], split: Sequence[int]) -> list[list[int]]:
        if self.order == "interleaved":
            levels = range(max(map(len, axes), default=0), 0, -1)
            groups = [[axis[-level] for axis in axes if level <= len(axis)] for level in levels]
            return [mode for group in groups for mode in _packed(group, split, _LARGEST_MODE)]
        if self.order == "valley":
            axes = [axes[0][::-1], *axes[1:]]
        return [mode for axis in axes for mode in _packed(axis, split, _LARGEST_RUN)]


def _packed(digits: Sequence[int], split: Sequence[int], limit: int) -> list[list[int]]:
    """Join neighbouring digits into modes of at most `limit` entries."""
    modes: list[list[int]] = []
    for digit in digits:
        if modes and math.prod(split[n] for n in modes[-1]) * split[digit] <= limit:
            modes[-1].append(digit)
        else:
            modes.append([digit])
    return modes


def _balanced_factors(size: int) -> list[int]:
    fine = max(n for n in range(1, math.isqrt(size) + 1) if size % n == 0)
    return [size // fine, fine] if fine > 1 else [size]


def narrow_bonds(folding: Folding, widest: int, place: Place | None) -> list[int]:
    """The bonds with at most `widest` entries on the channels' side, or else on either."""
    modes = folding.folded_shape[:-1]
    sides = [(math.prod(modes[:n]), math.prod(modes[n:])) for n in range(1, len(modes))]
    widths = [
        left if place == "coarse" else right if place == "fine" else min(left, right)
        for left, right in sides
    ]
    return [bond for bond, width in enumerate(widths) if width <= widest]


def merged(folding: Folding, kept_bonds: Sequence[int]) -> Folding:
    """Join the modes between the bonds that are kept."""
    starts = [0, *(bond + 1 for bond in kept_bonds)]
    stops = [*starts[1:], len(folding.modes) - 1]
    modes = [sum(folding.modes[a:b], ()) for a, b in zip(starts, stops, strict=True)]
    return replace(folding, modes=(*modes, folding.modes[-1]))
