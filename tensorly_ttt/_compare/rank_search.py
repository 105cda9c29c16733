"""Find good ranks for a method that only takes ranks, by trying them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._numerics.threads import parallel_map
from .._targets import ErrorTarget, SizeTarget, TradeOff

Ranks: TypeAlias = tuple[int, ...]

_FINE_ENOUGH = 1.02  # ratio of two scales at which the bisection stops
_NUDGE = 1.25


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
        self._scale(np.array(profile, float), step=1.5)
        if len(self._limits) > 1:
            self._scale(self._rebalanced(self._leader()), step=1.1)
        return self._leader()

    def near(self, ranks: Ranks) -> Ranks:
        """Only scale `ranks`, which a search on a cheaper problem has balanced."""
        self._scale(np.array(ranks, float), step=_FINE_ENOUGH**2)
        return self._leader()

    def _leader(self) -> Ranks:
        return min(self._attempts, key=lambda ranks: self._attempts[ranks].score(self._target))

    def _rounded(self, ranks: np.ndarray) -> Ranks:
        return tuple(int(rank) for rank in np.clip(np.round(ranks), 1, self._limits))

    def _try(self, ranks: Ranks) -> Attempt:
        if ranks not in self._attempts:
            self._attempts[ranks] = self._run(ranks)
        return self._attempts[ranks]

    def _scale(self, profile: np.ndarray, step: float) -> None:
        low, high, scale = 0.0, math.inf, 1.0
        while high > low * _FINE_ENOUGH:
            ranks = self._rounded(scale * profile)
            if self._try(ranks).meets(self._target) == isinstance(self._target, ErrorTarget):
                high, at_end = scale, max(ranks, default=1) == 1
            else:
                low, at_end = scale, ranks == self._rounded(self._limits)
            if at_end:
                return
            scale = low * step if high == math.inf else math.sqrt(low * high) or high / step
            step = min(step**2, 1.2 * step)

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
        shifts = np.nan_to_num(0.3 * (values - np.nanmedian(values)))
        return np.asarray(ranks * np.exp(np.clip(shifts, -0.4, 0.4)))
