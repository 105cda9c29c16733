"""Searches along one positive number, such as a step or a scale, whose size is not known."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import scipy.optimize

_STRIDE = 2  # `zero_of` walks by this many octaves, over which a power law interpolates well.


@dataclass
class Bracket:
    """A threshold lies between `low` and `high`. The caller moves them as it tries values.

    It serves where each try is slow and the outcome is not smooth, so that the caller proposes
    values from a model of its own, and needs bisection only as a safeguard.
    """

    low: float = 0.0
    high: float = math.inf

    def __contains__(self, value: float) -> bool:
        return self.low < value < self.high

    def is_within(self, factor: float) -> bool:
        return self.high <= factor * self.low

    def middle(self, stride: float) -> float:
        """The geometric mean or, while one end is unknown, `stride` times beyond the other."""
        if self.high == math.inf:
            return self.low * stride
        return math.sqrt(self.low * self.high) if self.low else self.high / stride

    def safeguarded(self, proposal: float, stride: float = 2.0) -> float:
        return proposal if proposal in self else self.middle(stride)


def zero_of(
    rising: Callable[[float], float], start: float, octaves: tuple[int, int], tolerance: float
) -> float:
    """Where a smooth function crosses zero, or else the nearer end of the range.

    The range reaches from `start` down and up by `octaves`, and `tolerance` is in octaves too.
    """
    at = functools.cache(lambda octave: rising(start * 2.0**octave))
    octave, stride = 0, -_STRIDE if at(0) > 0 else _STRIDE
    while octaves[0] < octave < octaves[1] and at(octave) != 0:
        if (at(octave + stride) > 0) != (at(octave) > 0):
            root = scipy.optimize.brentq(at, octave, octave + stride, xtol=tolerance)
            return float(start * 2.0**root)
        octave += stride
    return start * 2.0**octave
