"""Robust standard deviations, called *spreads*, by which a residual is judged."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..filling import taken

SPREADS_PER_MEDIAN = 1.4826  # the standard deviation of normal noise, over its median magnitude
OUTLIER = 3.5  # an outlier is this many spreads off; normal noise is so once in 2,000 entries
_FEWEST_FOR_MEDIAN = 32  # the median of fewer entries is unreliable
_ENOUGH_FOR_MEDIAN = 512  # more entries only make it slower
SHORTEST_FIBRE = 12  # a fibre is a line of entries along one axis; a shorter one is not judged
# Half of a fibre may be outliers by chance, so it is judged by its lower third, not by its median.
_FIBRE_PART = 3
_MEDIAN_PER_THIRD = 1.4  # a little under the 1.57 of normal noise, so that chance widens few fibres
HARDEST_FIBRE = 8.0  # a fibre of over this many times the usual spread is a stripe or a dead pixel
# Two large neighbours support an entry by this share of what three would. With more, spikes would
# shelter each other.
_TWO_NEIGHBOURS = 0.4
_SAME_COUNT = 1e-4  # scaled counts are rounded, so they may be off by this share of their unit
_WINDOW = 5  # an entry and its neighbours; a wider one would miss pulses of a few samples


class _Slabs(NamedTuple):
    """A sample of the entries at each index of one axis, as rows of flat positions."""

    entries: Tensor
    known: Tensor


def sample_slabs(known: Tensor) -> list[_Slabs]:
    shape, generator = tuple(known.shape), np.random.default_rng(0)
    slabs = []
    for axis, size in enumerate(shape):
        others, stride = math.prod(shape) // size, math.prod(shape[axis + 1 :])
        count = min(
            others, max(_ENOUGH_FOR_MEDIAN, _ENOUGH_FOR_MEDIAN * _FEWEST_FOR_MEDIAN // size)
        )
        before, after = np.divmod(generator.choice(others, count, replace=False), stride)
        flat = (before * size + np.arange(size)[:, None]) * stride + after
        entries = _backend.indices(flat, known)
        slabs.append(_Slabs(entries, tl.reshape(known, (-1,))[entries]))
    return slabs


class Gauge:
    """Gives the robust standard deviation of each entry's residual, and a typical one.

    It is that of the entry's band, widened in the slabs and fibres that are hard to fit.
    Otherwise a rare material, a strong row or a peak would be taken for outliers as a whole.
    """

    def __init__(self, known: Tensor, slabs: Sequence[_Slabs], least: float) -> None:
        self._known, self._slabs, self._least = known, slabs, least
        self._first_excess: Tensor | None = None

    def __call__(self, sizes: Tensor) -> tuple[Tensor, float]:
        spreads, typical = self._of_slabs(sizes)
        hardest = _backend.zeros((), sizes) + 1
        for axis, length in enumerate(sizes.shape):
            if length >= SHORTEST_FIBRE:
                step = max(length // (2 * SHORTEST_FIBRE), 1)
                some = (slice(None),) * axis + (slice(None, None, step),)
                ratios = sizes[some] / spreads[some]
                fibres = _MEDIAN_PER_THIRD * quantiles(ratios, self._known[some], axis, _FIBRE_PART)
                hardest = tl.maximum(hardest, tl.clip(fibres, 1, HARDEST_FIBRE))
        return spreads * hardest * SPREADS_PER_MEDIAN, SPREADS_PER_MEDIAN * typical

    def _of_slabs(self, sizes: Tensor) -> tuple[Tensor, float]:
        flat, slabs = tl.reshape(sizes, (-1,)), self._slabs
        *modes, bands = (
            quantiles(flat[each.entries], each.known, 1)[:, 0] + self._least / 2 for each in slabs
        )
        typical = float(quantiles(bands, tl.any(slabs[-1].known, axis=1), 0)[0]) or self._least
        widest = tl.zeros_like(bands[:1])
        widening = widest + 1
        for medians, slab in zip(modes, slabs, strict=False):
            reliable = medians[:, None] * (slab.entries.shape[1] >= _FEWEST_FOR_MEDIAN)
            widening = widening[..., None, :] * tl.clip(reliable / typical, 1, None)
            widest = tl.maximum(widest[..., None, :], reliable)
        product, widest = widening * bands, tl.maximum(widest, bands)
        # Where a strong row meets a strong column, their sizes multiply. Misfits do not: an outlier
        # there would spoil both, and then hide in their product for good. So the product may exceed
        # its widest factor only as far as it did in the data itself.
        if self._first_excess is None:
            self._first_excess = tl.clip(product / widest, 1, None)
        return tl.minimum(product, self._first_excess * widest), typical


def neighbourhood(sizes: Tensor) -> Tensor:
    """The size that three of an entry's four neighbours reach, along the axis where it is largest.

    The samples of a pulse or an edge support each other along some axis. Scattered spikes do not.
    A wave may cross zero at two of the neighbours, so one on each side gives some support too.
    """
    level = tl.zeros_like(sizes)
    for axis, length in enumerate(sizes.shape):
        if length < _WINDOW:
            continue
        # At either end, the window wraps onto the next entries inside.
        padded = taken(sizes, np.r_[3, 4, :length, length - 5, length - 4], axis)
        before = (slice(None),) * axis
        first, second = padded[(*before, slice(-1))], padded[(*before, slice(1, None))]
        highs, lows = tl.maximum(first, second), tl.minimum(first, second)
        left, right = (*before, slice(length)), (*before, slice(3, None))
        both_sides = tl.minimum(highs[left], highs[right])
        three = tl.minimum(both_sides, tl.maximum(lows[left], lows[right]))
        level = tl.maximum(level, tl.maximum(three, _TWO_NEIGHBOURS * both_sides))
    return level


def count_unit(data: Tensor, known: Tensor) -> float:
    """The value of one event if the data are small counts, and else 0.

    Most of such data is 0 or 1, so by its own spread every event would be an outlier.
    """
    sizes = tl.abs(data)
    events = sizes[known & (sizes > 0)]
    if not events.shape[0]:
        return 0.0
    unit = float(tl.min(events))
    ones, twos = (int(tl.sum(tl.abs(events - n * unit) < _SAME_COUNT * unit)) for n in (1, 2))
    return unit if twos and ones + twos > events.shape[0] / 2 else 0.0


def medians(values: Tensor, known: Tensor, axis: int) -> Tensor:
    """As `quantiles`, and of the real and the imaginary parts in turn."""
    real = quantiles(values.real, known, axis)
    return real + 1j * quantiles(values.imag, known, axis) if _backend.is_complex(values) else real


def quantiles(values: Tensor, known: Tensor, axis: int, part: int = 2) -> Tensor:
    """The ``1 / part`` quantile of the known entries along `axis`, which stays; else 0."""
    shape = list(values.shape)
    length, shape[axis] = shape[axis], 1
    values = tl.where(known, values, _backend.zeros((), values) + math.inf)
    rows = tl.sort(tl.reshape(tl.moveaxis(values, axis, -1), (-1, length)), axis=1)
    counts = tl.reshape(tl.sum(known, axis=axis), (-1,))
    middle = rows[_backend.indices(np.arange(rows.shape[0]), rows), counts // part]
    return tl.reshape(tl.where(counts > 0, middle, tl.zeros_like(middle)), shape)
