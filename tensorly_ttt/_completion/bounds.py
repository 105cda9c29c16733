"""Values that the data does not cross, as rain does not go below zero."""

from __future__ import annotations

from typing import NamedTuple

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .problem import Problem

# Data that merely tails off has few entries at the ends of its range. Something stops it at an
# end that this share of them reach.
_CROWDED = 0.01
# Ice cover creeps up to 1 without reaching it, so entries also count if they lie within this share
# of the range from its end. It then takes twice as many as evenly spread values would put there.
_NEAR = 0.01
_FEWEST = 10  # fewer entries at an end are no crowd
# The held-back entries sit on a bound as often as any, so a model that merely overshoots it has an
# error of that size there. One that crosses it by this many times its error does so in earnest.
_IN_EARNEST = 100


class Bounds(NamedTuple):
    """None on a side that is open."""

    least: float | None = None
    greatest: float | None = None

    @classmethod
    def of(cls, problem: Problem) -> Bounds:
        if _backend.is_complex(problem.values):
            return cls()
        seen = problem.values[problem.known]
        least, greatest = float(tl.min(seen)), float(tl.max(seen))

        def is_crowded(end: float, other_end: float) -> bool:
            others = problem.n_known - int(tl.sum(seen == other_end))
            at_end = int(tl.sum(seen == end))
            near_end = int(tl.sum(tl.abs(seen - end) <= _NEAR * (greatest - least)))
            return at_end >= max(_CROWDED * others, _FEWEST) or near_end >= max(
                2 * _NEAR * others, _FEWEST
            )

        return cls(
            least if is_crowded(least, greatest) else None,
            greatest if is_crowded(greatest, least) else None,
        )

    def clipped(self, estimate: Tensor) -> Tensor:
        for end, side in ((self.least, -1), (self.greatest, 1)):
            if end is not None:
                is_beyond = side * estimate > side * end
                estimate = tl.where(is_beyond, _backend.constant(end, estimate), estimate)
        return estimate

    def are_refuted(self, problem: Problem, estimate: Tensor, error: float) -> bool:
        """Whether `estimate` is further beyond them than its held-back `error` can explain."""
        excess = _backend.sum_of_squares(self.clipped(estimate) - estimate) / problem.n_known
        excess /= _IN_EARNEST**2
        return excess > error and not problem.is_exact(excess)
