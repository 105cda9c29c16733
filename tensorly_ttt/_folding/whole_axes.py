"""The array unfolded, with a whole axis as its tube: the rival of whatever the search found.

Delayed copies of a signal have a low rank in each Fourier slice, but only while the tube is whole.
The search crops and shortens its samples, and so cannot see that. These candidates are therefore
really run, unless `lower_bound` shows that they cannot win.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .. import _backend
from .._common.targets import ErrorTarget
from .._common.types import is_named
from .estimate import Choice
from .folding import Folding
from .lower_bound import is_out_of_reach
from .samples import WINDOW_ENTRIES, sampled
from .search import LONGEST_CHANNEL

# The array as given must never be missed. Another axis is only a guess at where time is, so a run
# is worth its time only if it may get by with this share of the numbers.
_SHARE_OF_A_GUESS = 0.8
_SHORTEST_GUESS = 16  # A shorter axis is hardly time, and leaves slices that are slow to test.
# Gaps are filled to suit the train to beat, which makes any other look larger than it need be. So
# the array as given may then seem this many times too large, beyond the gaps' share of the entries.
_DOUBT_WITH_GAPS = 1.5


class Goal(NamedTuple):
    """What a rival has to match."""

    n_params: int
    rel_error: float


def rivals(array: Any, folding: Folding | None, transform: Any) -> list[Choice]:
    """The array as given, and then with its first or longest axis as the tube, as time often is."""
    shape, is_open = tuple(array.shape), is_named(transform, "auto")
    if folding is not None and not (is_open and folding == Folding.with_tube(shape, -1)):
        return []
    if len(shape) == 1:  # A single tube has no copies to share anything with.
        return []
    axes = [len(shape) - 1]
    if folding is None and math.prod(shape) <= WINDOW_ENTRIES and not _backend.is_chunked(array):
        axes += [axis for axis in (shape.index(max(shape)), 0) if shape[axis] >= _SHORTEST_GUESS]
    if is_named(transform, "pca"):
        axes = [axis for axis in axes if shape[axis] <= LONGEST_CHANNEL]
    foldings = [Folding.with_tube(shape, axis) for axis in dict.fromkeys(axes)]
    return [Choice(each, "fft" if is_open else transform) for each in foldings]


def may_reach(filled: Any, rival: Choice, goal: Goal, valid_share: float) -> bool:
    """Whether a run of `rival` is worth its time. `valid_share` of the entries hold data."""
    (axis,) = rival.folding.modes[-1]
    size = _SHARE_OF_A_GUESS * goal.n_params
    if axis == filled.ndim - 1:
        doubt = 1 if valid_share == 1 else _DOUBT_WITH_GAPS / valid_share
        size = doubt * goal.n_params
    with sampled(filled, ErrorTarget(goal.rel_error), keep=[axis]) as (array, _, _):
        # Of a Dask array, this is a window. At equal ranks, cores shrink as their modes do.
        size *= max(array.shape[n] / filled.shape[n] for n in range(filled.ndim) if n != axis)
        tensor = Folding.with_tube(array.shape, axis).fold(array)
        return not is_out_of_reach(tensor, rival.transform, size, goal.rel_error**2)
