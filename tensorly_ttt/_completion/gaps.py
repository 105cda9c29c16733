"""The kinds of gap in a mask, and observed entries to hold back in the pattern of each.

A lost frame or a cloud is much harder to fill than as many scattered entries, so scattered
held-back entries would promise too much. All of this works on the host.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

# Hold back this share of the observed entries, and never more than the second, or else the
# contest would be about a harder problem than the real one.
_SHARE, _LARGEST_SHARE = 0.08, 0.2
# With fewer places held back, luck picks the winner. More entries than the second add nothing.
_FEWEST, _ENOUGH = 20, 20_000
_BY_CHANCE = 0.01  # a pattern that scattered gaps would form this rarely is taken to be no accident
_DEVIATIONS = 4  # so is a count that lies this many standard deviations above what they would give
_NARROWEST_HOLE = 3  # in a narrower one, every entry still has a known neighbour
_TIPS = 0.02  # squares leave out the tips of a round hole, but less than this share of it
_SHIFTS_TRIED = 12  # random places at which to look for room for a copy of the holes
_FEW = 5  # with fewer holes or slices, the error of others says little about theirs


class Kind(NamedTuple):
    """Gaps of one pattern. They span the axes along which `where` has length 1."""

    where: np.ndarray
    entries: int  # how many of its gaps are to be estimated, and belong to no coarser kind
    is_wide: bool  # holes, as opposed to places that are scattered or thin

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, size in enumerate(self.where.shape) if size > 1)

    def spanned(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The axes of an array of `shape` along which these gaps leave nothing."""
        return tuple(axis for axis, size in enumerate(shape) if self.where.shape[axis] < size)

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
        (box,) = scipy.ndimage.find_objects(self.where.astype(np.uint8))
        within = ", ".join(
            f"{span.start}:{span.stop}" if axis in self.axes else ":"
            for axis, span in enumerate(box)
        )
        return f"the {'wide holes' if self.is_wide else 'gaps'} within [{within}]"


def _spannable(shape: Sequence[int]) -> list[tuple[int, ...]]:
    """Sets of axes that gaps may span, the largest first: slices, planes, lines and entries."""
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    counts = sorted({n for n in (len(axes) - 1, len(axes) - 2, 1) if 0 < n < len(axes)})
    return [each for n in counts[::-1] for each in itertools.combinations(axes, n)] + [()]


def _holes(where: np.ndarray, density: float) -> np.ndarray:
    """The places in squares of gaps so large that chance would not have formed them."""
    area = math.log(_BY_CHANCE / where.size) / math.log(min(density, 0.999))  # never log(1)
    side, holes = max(math.ceil(math.sqrt(area)), _NARROWEST_HOLE), np.zeros_like(where)
    long_axes = [axis for axis, size in enumerate(where.shape) if size >= side]
    for plane in itertools.combinations(long_axes, 2):
        square = [side if axis in plane else 1 for axis in range(where.ndim)]
        holes |= scipy.ndimage.grey_opening(where, square, mode="constant")
    if 0 < np.count_nonzero(where & ~holes) < _TIPS * np.count_nonzero(holes):
        # As a kind of their own, they would cost a contest on the whole array.
        holes = scipy.ndimage.binary_dilation(holes, iterations=side, mask=where)
    return holes


def kinds_of(gaps: np.ndarray) -> list[Kind]:
    """The kinds, from the coarsest to the finest. Together they cover `gaps`."""
    if (length := gaps.shape[-1]) > 1 and (gaps == gaps[..., :1]).all():
        # Whole tubes line up by chance far more often than as many scattered entries would.
        return [kind._replace(entries=length * kind.entries) for kind in kinds_of(gaps[..., :1])]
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
            by_chance = expected + _DEVIATIONS * math.sqrt(expected) + 1
            if where.sum() <= (by_chance if expected > _BY_CHANCE else 0):
                continue
        holes = _holes(where, float(where.mean()) if spanned else density)
        for part, is_wide in ((holes, True), (where & ~holes, False)):
            if claimed := np.count_nonzero(left & part):
                kinds.append(Kind(part, int(claimed), is_wide))
                left = left & ~part
    return kinds


def wanted_of(kinds: Sequence[Kind], wanted: np.ndarray) -> list[Kind]:
    """The `kinds` that have any of the gaps `wanted`, counting only those.

    A hole that is wanted in part stays whole, since its size is what makes it hard to fill.
    """
    found = []
    for kind in kinds:
        own, where = wanted & kind.where, kind.where
        if not own.any():
            continue
        if kind.is_wide or kind.is_slices:
            labels = scipy.ndimage.label(where)[0]
            where = np.isin(labels, labels[own.any(kind.spanned(own.shape), keepdims=True)])
        found.append(Kind(where, int(np.count_nonzero(own)), kind.is_wide))
        wanted = wanted & ~own
    return found


def _at_random(kind: Kind, known: np.ndarray, generator: Any) -> np.ndarray:
    """Places of the same form as the gaps of `kind`: single entries, lines or slices."""
    spanned = kind.spanned(known.shape)
    places = np.flatnonzero(known.any(spanned))
    enough = max(_ENOUGH * kind.where.size / known.size, _FEWEST)
    # A handful of stripes would decide by luck, so small problems give up a larger share.
    few = min(_LARGEST_SHARE * len(places), _FEWEST)
    count = math.ceil(max(min(_SHARE * len(places), enough), few))
    if spanned:  # more lines than are really lost would run together, and be harder to fill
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
    around = np.any([np.roll(kind.where, way, axis) for axis in kind.axes for way in (-1, 1)], 0)
    best, least = kind.where, math.inf
    for copy in _shifted(kind, generator):
        if (overlap := int(np.count_nonzero(copy & around))) < least:
            best, least = copy, overlap
        if overlap == 0:
            break
    # Cut the copy off along its longest axis, where it would hide too much of what is known.
    longest = max(kind.axes, key=lambda axis: known.shape[axis])
    others = tuple(axis for axis in range(known.ndim) if axis != longest)
    hidden = np.cumsum((best & known).sum(others, keepdims=True), axis=longest)
    return np.asarray(best & (hidden <= _LARGEST_SHARE * np.count_nonzero(known)))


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
