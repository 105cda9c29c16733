"""The array unfolded, with a whole axis as its tube: what the result of the search has to beat.

Delayed copies of a signal have a low rank in each Fourier slice, but only while the tube is whole.
The search crops and shortens its samples, and so cannot see that. These candidates are therefore
really run. Only where a run is dear, on Dask or with gaps, must an estimate speak for it first.
"""

from __future__ import annotations

import math
from typing import Any

from .. import _backend
from .._common.targets import ErrorTarget
from .._common.types import is_named
from .estimate import Choice, estimates
from .folding import Folding
from .samples import WINDOW_ENTRIES, sampled
from .search import LONGEST_CHANNEL

_SHORTEST_TIME_AXIS = 16  # A shorter axis that is not the last is hardly time.
# Gaps are filled to suit the train to beat, which makes any other look larger than it need be. So
# a candidate may then seem this many times too large, beyond the gaps' share of the entries.
_MARGIN_WITH_GAPS = 1.5
_MARGIN_OF_AN_ESTIMATE = 1.2  # It rests on two sweeps, and further ones still save a little.


def whole_tubes(array: Any, folding: Folding | None, transform: Any) -> list[Choice]:
    """The array as given, and then with its first or longest axis as the tube, as time often is."""
    shape, is_open = tuple(array.shape), is_named(transform, "auto")
    if folding is not None and not (is_open and folding == Folding.with_tube(shape, -1)):
        return []
    if len(shape) == 1:  # A single tube has no copies to share anything with.
        return []
    axes = [len(shape) - 1]
    if folding is None and math.prod(shape) <= WINDOW_ENTRIES and not _backend.is_chunked(array):
        axes += [
            axis for axis in (shape.index(max(shape)), 0) if shape[axis] >= _SHORTEST_TIME_AXIS
        ]
    if is_named(transform, "pca"):
        axes = [axis for axis in axes if shape[axis] <= LONGEST_CHANNEL]
    foldings = [Folding.with_tube(shape, axis) for axis in dict.fromkeys(axes)]
    return [Choice(each, "fft" if is_open else transform) for each in foldings]


def may_win(
    filled: Any, choice: Choice, target: ErrorTarget, size: int, valid_share: float
) -> bool:
    """Whether `choice` may meet `target` in `size` numbers. `valid_share` of the entries count."""
    (axis,) = choice.folding.modes[-1]
    allowed = size * (1 if valid_share == 1 else _MARGIN_WITH_GAPS / valid_share)
    with sampled(filled, target, keep=[axis]) as sample:
        # Of a Dask array, this is a window. At equal ranks, cores shrink as their modes do.
        shape = sample.array.shape
        allowed *= max(shape[n] / filled.shape[n] for n in range(filled.ndim) if n != axis)
        (estimate,) = estimates(sample, [choice._replace(folding=Folding.with_tube(shape, axis))])
    return bool(estimate.cost <= _MARGIN_OF_AN_ESTIMATE * allowed)
