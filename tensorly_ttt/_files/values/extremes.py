"""The least and the greatest entry of a source. Nothing may decode beyond them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

# Another machine, or another order of contraction, is taken to differ by up to this many roundings.
_ROUNDINGS = 2**10


class Extremes(NamedTuple):
    lowest: float
    highest: float

    @classmethod
    def checked(cls, ends: Any) -> Extremes:
        lowest, highest = map(float, ends)
        if not -math.inf < lowest <= highest < math.inf:
            raise ValueError(f"its range, from {lowest} to {highest}, is none")
        return cls(lowest, highest)

    def may_bind(self, decoded: Extremes, eps: float) -> bool:
        """Whether a result with these extremes may need clipping. If not, no range is stored."""
        margin = _ROUNDINGS * eps * max(-self.lowest, self.highest)
        return not self.lowest + margin < decoded.lowest <= decoded.highest < self.highest - margin
