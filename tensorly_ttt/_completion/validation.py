"""Observed entries to hold back, in the pattern of each kind of gap, and the errors on them.

A lost frame, a cloud or every second trace is much harder to fill than as many scattered entries,
so scattered held-back entries would promise too much. Masks are handled on the host.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.ndimage
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .gaps import FEW, FEWEST_PLACES, Kind
from .problem import Problem

_SHARE = 0.08  # of the observed entries is held back at random
# With more than this share held back, the contest would be about a harder problem than the real
# one. Only regular gaps need more, since a part of their pattern would not alias.
_LARGEST_SHARE = 0.2
_ENOUGH_ENTRIES = 20_000  # more do not change the winner
_SHIFTS_TRIED = 12  # random places at which to look for room for a copy of the holes
# A copy stands for the holes if its entries lie, on average, this share as far from known ones.
_LEAST_DEPTH = 0.6
# A few large errors can make up most of a mean square, and a small sample tends to miss them. So
# the estimate is raised by this many standard errors, which is nothing for a large sample.
_STANDARD_ERRORS = 2
_FLAT = 0.5  # a fill is flat if it has less than this share of the variance that it should have


def _at_random(kind: Kind, known: np.ndarray, generator: Any) -> np.ndarray:
    """Places of the same form as the gaps of `kind`: single entries, lines or slices."""
    spanned = kind.spanned(known.shape)
    places = np.flatnonzero(known.any(spanned))
    enough = max(_ENOUGH_ENTRIES * kind.where.size / known.size, FEWEST_PLACES)
    # A handful of stripes would decide by luck, so small problems give up a larger share.
    few = min(_LARGEST_SHARE * len(places), FEWEST_PLACES)
    count = math.ceil(max(min(_SHARE * len(places), enough), few))
    if spanned:  # more lines than are really lost would run together, and be harder to fill
        count = min(count, max(int(kind.where.sum()), FEW + 1))
    held = np.zeros(kind.where.shape, bool)
    held.flat[generator.permutation(places)[:count]] = True
    return held


def _regular(kind: Kind) -> np.ndarray:
    """The pattern once more: between its own gaps if there is room, or else at twice the scale."""
    where, periods = kind.where, kind.periods
    between = np.roll(where, periods[axis := max(periods)] // 2, axis) & ~where
    if between.sum() <= (~where).sum() / 2 and between.sum() >= where.sum() / 2:
        return np.asarray(between)
    indices = np.indices(where.shape, sparse=True)
    # A train cannot tell a checkerboard from one with its signs flipped. The larger pattern poses
    # that riddle only if it leaves the tube alone.
    axes = [axis for axis in periods if axis < where.ndim - 1] or list(periods)
    cells = sum(indices[axis] // periods[axis] for axis in axes)
    return np.broadcast_to(cells % 2 == 1, where.shape)


def _copies(kind: Kind, generator: Any) -> Iterator[np.ndarray]:
    """Copies of the pattern, the most telling first.

    One that moves only along the tube shows the same part of a scene in other frames or bands. A
    mirror image keeps a hole at an edge, where it is harder to fill.
    """
    where, axes = kind.where, kind.axes

    def shifted(along: tuple[int, ...]) -> Iterator[np.ndarray]:
        for _ in range(_SHIFTS_TRIED):
            yield np.roll(where, [int(generator.random() * where.shape[n]) for n in along], along)

    if axes[-1] == where.ndim - 1:
        yield from shifted(axes[-1:])
    yield from (np.flip(where, axis) for axis in axes if where.take([0, -1], axis).any())
    yield from shifted(axes)


def _moved(kind: Kind, known: np.ndarray, generator: Any) -> np.ndarray:
    """The first copy that keeps clear of the original, or else the one that overlaps it least."""
    around = scipy.ndimage.binary_dilation(kind.where)
    best, least = kind.where, math.inf
    for copy in _copies(kind, generator):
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
        if kind.is_regular:
            held = known & _regular(kind)
        else:
            held = known & (_moved if kind.is_clustered else _at_random)(kind, known, generator)
        if not (known & ~held).any():
            held = np.zeros_like(known)
        positions.append(np.flatnonzero(held))
        known = known & ~held
    return positions


def stands_for(kind: Kind, positions: np.ndarray, known: np.ndarray) -> bool:
    """Whether the entries at `positions`, of those `known`, are as hard to fill as these gaps."""
    if len(positions) == 0 or not kind.is_clustered:
        return len(positions) > 0
    spanned, held = kind.spanned(known.shape), np.zeros_like(known)
    held.flat[positions] = True
    known, held = (np.asarray(each.any(spanned, keepdims=True)) for each in (known, held))

    def depth(where: np.ndarray, gaps: np.ndarray) -> float:
        return float(scipy.ndimage.distance_transform_cdt(gaps, "taxicab")[where].mean())

    return depth(held, held | ~known) >= _LEAST_DEPTH * depth(kind.where, ~known)


class Judge:
    """The mean squared error to expect in the gaps of one kind, from the entries held back."""

    def __init__(self, problem: Problem, kind: Kind, positions: np.ndarray) -> None:
        self.kind, self.positions, self._mean = kind, positions, problem.mean
        self._held = _backend.indices(positions, problem.values)
        self._truth = _entries(problem.values, self._held)
        gaps = np.flatnonzero(kind.where & ~_backend.to_host(problem.known))
        self._gaps = _backend.indices(gaps[:: len(gaps) // _ENOUGH_ENTRIES + 1], problem.values)

    def error(self, estimate: Tensor) -> float:
        held = _entries(estimate, self._held)
        error = _mean_square(held - self._truth)
        if not self.kind.is_regular:
            return error
        # A model can learn a regular pattern as part of the data, and then leaves the real gaps
        # flat. They lie among the held-back entries, so they should vary about as much as those.
        there, here = (_mean_square(x - self._mean) for x in (_entries(estimate, self._gaps), held))
        return error + (math.sqrt(here) - math.sqrt(there)) ** 2 * (there < _FLAT * here)

    def reported_error(self, trial: Tensor, final: Tensor) -> float:
        """For the `final` fit, given the `trial` that lacked the held-back entries."""
        squares = _backend.to_host(tl.abs(_entries(trial, self._held) - self._truth)) ** 2.0
        if self.kind.lacks_tubes:  # The errors within a tube are not independent.
            tubes = np.unique(self.positions // trial.shape[-1], return_inverse=True)[1]
            squares = np.bincount(tubes, squares) * (tubes.max() + 1) / len(tubes)
        margin = _STANDARD_ERRORS * float(np.std(squares, dtype=float)) / math.sqrt(len(squares))
        # If a few more known entries move the real gaps this far, they are no surer than that.
        moved = _mean_square(_entries(trial, self._gaps) - _entries(final, self._gaps))
        return max(self.error(trial) + margin, moved)


def _entries(tensor: Tensor, positions: Tensor) -> Tensor:
    return tl.reshape(tensor, (-1,))[positions]


def _mean_square(entries: Tensor) -> float:
    return _backend.sum_of_squares(entries) / max(len(entries), 1)
