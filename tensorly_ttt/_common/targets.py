"""What a decomposition stops at: given ranks, a bound on the error, or a budget of numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from .. import _backend
from .._backend import Tensor


@dataclass(frozen=True)
class RankTarget:
    """The least error at these ranks, one for each bond."""

    inner_ranks: Sequence[int]


@dataclass(frozen=True)
class ErrorTarget:
    """The fewest numbers within a relative error, which `each_slice` asks of every slice."""

    rel_error: float
    each_slice: bool = False

    @property
    def share(self) -> float:
        """The share of the energy, the sum of all squares, that may be lost."""
        return self.rel_error**2

    def with_share(self, share: float) -> ErrorTarget:
        return replace(self, rel_error=max(share, 0.0) ** 0.5)

    def with_margin(self, like: Tensor) -> ErrorTarget:
        """A little tighter, to leave room for rounding errors in the precision of `like`.

        The result itself is rounded by a few eps, and the sums that judge it by a small fraction.
        """
        eps = _backend.eps(like)
        return self.with_share(max(self.rel_error - 8 * eps, 0.0) ** 2 * (1 - eps ** (1 / 3)))


@dataclass(frozen=True)
class SizeTarget:
    """The least error within this many stored numbers."""

    n_params: int


TradeOff: TypeAlias = ErrorTarget | SizeTarget  # the targets that leave the ranks to us
Target: TypeAlias = RankTarget | TradeOff
