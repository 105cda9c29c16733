"""The kinds of gap in a mask, and observed entries to hold back in the pattern of each.

A lost frame or a cloud is much harder to fill than as many scattered entries, so scattered
held-back entries would promise too much. All of this works on the host.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

_SHARE, _LARGEST_SHARE = 0.08, 0.2  # of the observed entries, to hold back
_FEWEST, _ENOUGH = 20, 20_000  # places to hold back; entries from which more add nothing
_BY_CHANCE = 0.01  # a pattern that scattered gaps would form this often is taken to be no accident
_SHIFTS_TRIED = 12
_FEW = 5  # with fewer holes or slices, the error of others says little about theirs


class Kind(NamedTuple):
    """Gaps of one pattern. They span the axes along which `where` has length 1."""

    where: np.ndarray
    entries: int  # those that are in no coarser kind
    is_wide: bool  # holes, as opposed to places that are scattered or thin

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, size in enumerate(self.where.shape) if size > 1)

    @property
    def is_slices(self) -> bool:
        return len(self.axes) == 1

    @property
    def is_rare(self) -> bool:
        if self.is_slices:
            return int(self.where.sum()) < _FEW
        return self.is_wide and scipy.ndimage.label(self.where)[1] < _FEW

    def __str__(self) -> str:
        if self.is_slices:
            lost = np.flatnonzero(self.where).tolist()
            listing = ", ".join(map(str, lost[:_FEW])) + ", ..." * (len(lost) > _FEW)
            return f"the whole slices {listing} of axis {self.axes[0]}"
        spans = [np.flatnonzero(self.where.any(_others(self.where, axis))) for axis in self.axes]
        box = dict(zip(self.axes, (f"{span[0]}:{span[-1] + 1}" for span in spans), strict=True))
        within = ", ".join(box.get(axis, ":") for axis in range(self.where.ndim))
        return f"the {'wide holes' if self.is_wide else 'gaps'} within [{within}]"


def _others(array: np.ndarray, axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(array.ndim) if other != axis)


def _spannable(shape: Sequence[int]) -> list[tuple[int, ...]]:
    """Sets of axes that gaps may span, the largest first: slices, planes, lines and entries."""
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    counts = sorted({n for n in (len(axes) - 1, len(axes) - 2, 1) if 0 < n < len(axes)})
    return [each for n in counts[::-1] for each in itertools.combinations(axes, n)] + [()]


def _holes(where: np.ndarray, density: float) -> np.ndarray:
    """The places in squares of gaps so large that chance would not have formed them."""
    needed = math.log(_BY_CHANCE / where.size) / math.log(min(density, 0.999))
    side, holes = max(math.ceil(math.sqrt(needed)), 3), np.zeros_like(where)
    long_axes = [axis for axis, size in enumerate(where.shape) if size >= side]
    for first, second in itertools.combinations(long_axes, 2):
        centres = _along(np.logical_and, _along(np.logical_and, where, first, side), second, side)
        if centres.any():
            ends = [(side - 1,) * 2 if a in (first, second) else (0, 0) for a in range(where.ndim)]
            grown = _along(np.logical_or, np.pad(centres, ends), first, side)
            holes |= _along(np.logical_or, grown, second, side)
    return holes


def _along(join: Any, mask: np.ndarray, axis: int, length: int) -> np.ndarray:
    """Join each run of `length` entries, by doubling."""
    done, before = 1, (slice(None),) * axis
    while done < length:
        step = min(done, length - done)
        mask = join(mask[(*before, slice(step, None))], mask[(*before, slice(-step))])
        done += step
    return mask


def kinds_of(gaps: np.ndarray) -> list[Kind]:
    """From the coarsest to the finest. Together they cover `gaps`."""
    kinds, left = [], gaps
    for spanned in _spannable(gaps.shape):
        count = np.count_nonzero(left)
        if count == 0:
            break
        density = count / (count + gaps.size - np.count_nonzero(gaps))
        where = np.asarray(gaps.all(spanned, keepdims=True) & left.any(spanned, keepdims=True))
        if spanned:  # count only places that stand out from what scattered gaps would cover
            lengths = (left | ~gaps).sum(spanned)
            expected = float(np.sum(density ** lengths[lengths > 0]))
            if where.sum() <= (expected + 4 * math.sqrt(expected) + 1) * (expected > _BY_CHANCE):
                continue
        holes = _holes(where, float(where.mean()) if spanned else density)
        for part, is_wide in ((holes, True), (where & ~holes, False)):
            if claimed := np.count_nonzero(left & part):
                kinds.append(Kind(part, int(claimed), is_wide))
                left = left & ~part
    return kinds


def _at_random(kind: Kind, known: np.ndarray, generator: Any) -> np.ndarray:
    spanned = tuple(
        axis for axis in range(known.ndim) if kind.where.shape[axis] < known.shape[axis]
    )
    places = np.flatnonzero(known.any(spanned))
    enough = max(_ENOUGH * kind.where.size / known.size, _FEWEST)
    # A handful of stripes would decide by luck, so small problems give up a larger share.
    few = min(_LARGEST_SHARE * len(places), _FEWEST)
    count = math.ceil(max(min(_SHARE * len(places), enough), few))
    if spanned:  # more than there are would run together, and be harder
        count = min(count, max(int(kind.where.sum()), _FEW + 1))
    held = np.zeros(kind.where.shape, bool)
    held.flat[generator.permutation(places)[:count]] = True
    return held


def _shifted(kind: Kind, generator: Any) -> Iterator[np.ndarray]:
    """Copies of the pattern. Those that move only along the tube come first: they show the same
    part of a scene in other frames or bands."""
    for axes in (kind.axes[-1:] if kind.axes[-1] == kind.where.ndim - 1 else (), kind.axes):
        for _ in range(_SHIFTS_TRIED if axes else 0):
            shifts = [int(generator.random() * kind.where.shape[axis]) for axis in axes]
            yield np.roll(kind.where, shifts, axes)


def _moved(kind: Kind, known: np.ndarray, generator: Any) -> np.ndarray:
    """The first copy that keeps clear of the original, or else the one that overlaps it least."""
    around = functools.reduce(
        np.logical_or, (np.roll(kind.where, way, axis) for axis in kind.axes for way in (-1, 1))
    )
    best, least = kind.where, math.inf
    for copy in _shifted(kind, generator):
        if (overlap := int(np.count_nonzero(copy & around))) < least:
            best, least = copy, overlap
        if overlap == 0:
            break
    if np.count_nonzero(best & known) > _LARGEST_SHARE * np.count_nonzero(known):
        axis = max(kind.axes, key=lambda each: known.shape[each])  # keep a part of the copy
        running = np.cumsum((best & known).sum(_others(known, axis)))
        is_kept = running <= _LARGEST_SHARE * np.count_nonzero(known)
        best = best & np.expand_dims(is_kept, _others(known, axis))
    return best


def held_back(kinds: Sequence[Kind], known: np.ndarray, generator: Any) -> list[np.ndarray]:
    """For each kind, the flat positions of some known entries. At least one stays known."""
    positions = []
    for kind in kinds:
        held = known & (_moved if kind.is_wide else _at_random)(kind, known, generator)
        if not (known & ~held).any():
            held = np.zeros_like(known)
        positions.append(np.flatnonzero(held))
        known = known & ~held
    return positions
