"""Values that the data does not cross, as rain does not go below zero."""

from __future__ import annotations

from typing import NamedTuple

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .problem import Problem

# Data that merely tails off has few entries at its least or greatest value. With this share of
# them there, and this many, something stops it.
_CROWDED, _FEWEST = 0.01, 10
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
        seen, many = problem.values[problem.known], max(_CROWDED * problem.n_known, _FEWEST)
        ends = tl.min(seen), tl.max(seen)
        return cls(*(float(end) if int(tl.sum(seen == end)) >= many else None for end in ends))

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
