"""From ``max_error`` to how near the train and its corrections must come to each entry."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .corrections import WholeNumbers

# The bounds are stored with the train. If the distinct ones number more than this share of the
# entries, they are rounded down to powers of two, which loses fewer bits than their digits take.
_MANY_UNITS = 0.01


class EntryBound(NamedTuple):
    """Where the bounds differ, the array is coded over a `unit` that makes them all alike."""

    bound: float | np.ndarray  # as it will be verified, in the units of the user's array
    reach: float  # over `unit`, and before any allowance for the rounding of floats
    unit: np.ndarray | None  # It broadcasts to the array.
    whole: WholeNumbers | None

    @classmethod
    def of(
        cls,
        bound: float | np.ndarray,
        room: np.ndarray,
        whole_range: tuple[float, float] | None,
        avoided: float,
        n_entries: int,
    ) -> EntryBound:
        """`room` is what the rounding to the type of a file leaves of `bound`.

        Whole numbers never decode to the value `avoided`, which marks the gaps.
        """
        whole = None
        if whole_range is not None:
            is_inside = bool(whole_range[0] < avoided < whole_range[1] and room.max() >= 1)
            whole = WholeNumbers(*whole_range, avoided if is_inside else math.nan)
            # The decoder rounds to whole numbers, which forgives up to a half. Where it has to
            # step over the avoided value, it adds up to 1.
            room = np.maximum(np.floor(room) - is_inside, 0) + 0.5
        if room.min() > 0 and len(np.unique(room)) > max(_MANY_UNITS * n_entries, 1):
            room = np.ldexp(0.5, np.frexp(room)[1])
        if room.min() in (0, room.max()):
            return cls(bound, float(room.min()), None, whole)
        return cls(bound, 1.0, room, whole)
