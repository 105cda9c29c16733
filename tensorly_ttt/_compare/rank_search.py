"""Find good ranks for a method that only takes ranks, by trying them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._common.targets import ErrorTarget, SizeTarget, TradeOff
from .._numerics.bracketing import Bracket
from .._numerics.threads import parallel_map

Ranks: TypeAlias = tuple[int, ...]

_FINE_ENOUGH = 1.02  # The bisection stops at scales this close, which mostly give the same ranks.
_LONG_STRIDE = 1.5  # A scale first moves by this factor from a profile, which is only rough.
_SHORT_STRIDE = 1.1  # After rebalancing, the ranks are nearly right, so it moves by less.
# Until the target is bracketed, strides grow by up to this factor, so that few runs are needed.
_STRIDE_GROWTH = 1.2
_NUDGE = 1.25  # Each rank is divided by this in turn, to measure what its last part is worth.
# A rank moves by this power of its worth over the median worth. It is well below 1 because all
# ranks move at once, and each changes the worth of its neighbours.
_DAMPING = 0.3
_LARGEST_MOVE = 0.4  # A worth holds only nearby, so a rank's logarithm moves by at most this.


class Attempt(NamedTuple):
    rel_error: float
    n_params: int

    def meets(self, target: TradeOff) -> bool:
        if isinstance(target, SizeTarget):
            return self.n_params <= target.n_params
        return self.rel_error <= target.rel_error

    def score(self, target: TradeOff) -> tuple[float, ...]:
        """Lower is better. Of the attempts that miss, the nearest is best."""
        limited, minimised = self if isinstance(target, ErrorTarget) else self[::-1]
        return (0, minimised, limited) if self.meets(target) else (1, limited, minimised)


class RankSearch:
    """Scales a profile of ranks until it just meets the target, rebalances it, and scales again."""

    def __init__(
        self, run: Callable[[Ranks], Attempt], limits: Sequence[int], target: TradeOff
    ) -> None:
        self._run, self._limits, self._target = run, np.array(limits, float), target
        self._attempts: dict[Ranks, Attempt] = {}

    def best(self, profile: Sequence[float]) -> Ranks:
        self._scale(np.array(profile, float), stride=_LONG_STRIDE)
        if len(self._limits) > 1:
            self._scale(self._rebalanced(self._leader()), stride=_SHORT_STRIDE)
        return self._leader()

    def near(self, ranks: Ranks) -> Ranks:
        """Only scale `ranks`, which a search on a cheaper problem has balanced."""
        self._scale(np.array(ranks, float), stride=_FINE_ENOUGH**2)
        return self._leader()

    def _leader(self) -> Ranks:
        return min(self._attempts, key=lambda ranks: self._attempts[ranks].score(self._target))

    def _rounded(self, ranks: np.ndarray) -> Ranks:
        return tuple(int(rank) for rank in np.clip(np.round(ranks), 1, self._limits))

    def _try(self, ranks: Ranks) -> Attempt:
        if ranks not in self._attempts:
            self._attempts[ranks] = self._run(ranks)
        return self._attempts[ranks]

    def _scale(self, profile: np.ndarray, stride: float) -> None:
        """Try multiples of `profile`, closing in on the one at which the target is just met."""
        scales, scale = Bracket(), 1.0
        while not scales.is_within(_FINE_ENOUGH):
            ranks = self._rounded(scale * profile)
            if self._try(ranks).meets(self._target) == isinstance(self._target, ErrorTarget):
                scales.high, at_end = scale, max(ranks, default=1) == 1
            else:
                scales.low, at_end = scale, ranks == self._rounded(self._limits)
            if at_end:
                return
            scale = scales.middle(stride)
            stride = min(stride**2, _STRIDE_GROWTH * stride)

    def _rebalanced(self, ranks: Ranks) -> np.ndarray:
        """Raise the ranks whose last part removed most error per number; lower the others."""
        base, values = self._try(ranks), np.full(len(ranks), np.nan)
        nudged = [
            (*ranks[:n], max(1, int(rank / _NUDGE)), *ranks[n + 1 :])
            for n, rank in enumerate(ranks)
        ]
        for n, lower in enumerate(parallel_map(self._try, nudged, base.n_params * len(ranks))):
            if lower.n_params < base.n_params:
                gain = max(lower.rel_error**2 - base.rel_error**2, 1e-300)
                values[n] = math.log(gain / (base.n_params - lower.n_params))
        if np.isnan(values).all():
            return np.array(ranks, float)
        shifts = np.nan_to_num(_DAMPING * (values - np.nanmedian(values)))
        return np.asarray(ranks * np.exp(np.clip(shifts, -_LARGEST_MOVE, _LARGEST_MOVE)))
