"""The kinds of gap in a mask. All of this works on the host."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

_BY_CHANCE = 0.01  # a pattern that scattered gaps would form this rarely is taken to be no accident
_DEVIATIONS = 4  # so is a count that lies this many standard deviations above what they would give
_NARROWEST_HOLE = 3  # in a narrower one, every entry still has a known neighbour
_TIPS = 0.02  # squares leave out the tips of a round hole, but less than this share of it
FEWEST_PLACES = 20  # with fewer held back, as in a copy of a few runs, luck picks the winner
FEW = 5  # with fewer holes or slices, the error of others says little about theirs
# Gaps form clusters if the mask has this correlation with its neighbours. Runs of two have 0.5.
_CLUSTERED = 0.25
# Gaps are regular if the mask has this correlation with itself one period on. Every second trace
# still has that when a third of the others are lost too.
_REGULAR = 0.5
_LONGEST_PERIOD = 16  # gaps that are further apart do not bear on each other
_FEWEST_PERIODS = 3  # fewer repeats along an axis are no pattern
_CERTAIN = 0.75  # this correlation counts however few the places are


def _repeats(where: np.ndarray, axis: int, lag: int, correlation: float) -> bool:
    """Whether the mask has this correlation with itself at `lag`, and more than by chance."""
    lines, share = np.moveaxis(where, axis, 0), np.count_nonzero(where) / where.size
    changes = np.count_nonzero(lines[lag:] != lines[:-lag]) / lines[lag:].size
    by_chance = min((_DEVIATIONS - 1) / math.sqrt(where.size), _CERTAIN)
    return bool(changes < 2 * share * (1 - share) * (1 - max(correlation, by_chance)))


def _is_clustered(where: np.ndarray) -> bool:
    axes = [axis for axis, size in enumerate(where.shape) if size >= _NARROWEST_HOLE]
    return any(_repeats(where, axis, 1, _CLUSTERED) for axis in axes)


@dataclass(frozen=True, eq=False)
class Kind:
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
    def lacks_tubes(self) -> bool:
        return bool(self.where.shape[-1] == 1)

    @functools.cached_property
    def periods(self) -> dict[int, int]:
        """For each axis along which the gaps come at regular intervals, that interval."""
        periods = {}
        for axis in self.axes:
            longest = min(self.where.shape[axis] // _FEWEST_PERIODS, _LONGEST_PERIOD)
            repeats = (_repeats(self.where, axis, n, _REGULAR) for n in range(1, longest + 1))
            # Within a cluster, the mask repeats at every short lag. A period comes after that.
            pairs = enumerate(itertools.pairwise(repeats), start=2)
            if period := next((lag for lag, (last, now) in pairs if now and not last), None):
                periods[axis] = period
        return periods

    @property
    def is_regular(self) -> bool:
        return not self.is_wide and bool(self.periods)

    @functools.cached_property
    def is_clustered(self) -> bool:
        """Holes, runs, and blocks of slices."""
        is_large = self.is_slices or int(self.where.sum()) >= FEWEST_PLACES
        return self.is_wide or (is_large and not self.is_regular and _is_clustered(self.where))

    @property
    def is_rare(self) -> bool:
        """Whether there are only a few holes, slices or blocks of slices."""
        if not (self.is_slices or self.is_wide):
            return False
        count = scipy.ndimage.label(self.where)[1] if self.is_clustered else self.where.sum()
        return bool(count < FEW)

    def __str__(self) -> str:
        if self.is_slices:
            lost = np.flatnonzero(self.where).tolist()
            listing = ", ".join(map(str, lost[:FEW])) + ", ..." * (len(lost) > FEW)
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
        return np.asarray(scipy.ndimage.binary_dilation(holes, iterations=side, mask=where))
    # Squares also leave out small clouds and the rims of ragged ones, which are no scattered gaps.
    return where if holes.any() and _is_clustered(where & ~holes) else holes


def kinds_of(gaps: np.ndarray) -> list[Kind]:
    """The kinds, from the coarsest to the finest. Together they cover `gaps`."""
    if (length := gaps.shape[-1]) > 1 and (gaps == gaps[..., :1]).all():
        # Whole tubes line up by chance far more often than as many scattered entries would.
        return [replace(kind, entries=length * kind.entries) for kind in kinds_of(gaps[..., :1])]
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
