"""What to stop at.

A decomposition takes given ranks, a bound on the error, or a budget of numbers. `compress` takes an
`ArrayTarget`, which becomes one of those for a train of floats, and is met as it is by the codec.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .. import _backend
from .._backend import Tensor
from . import checks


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


class ArrayTarget(NamedTuple):
    """The one of rel_error, rmse, max_error, max_bytes and ratio that `compress` was given."""

    name: str
    value: Any  # a number, or for "max_error" also a host array of them

    @classmethod
    def of(cls, **arguments: Any) -> ArrayTarget:
        checks.check_one_target("rel_error=0.05 or max_error=2", **arguments)
        name, value = next(each for each in arguments.items() if each[1] is not None)
        if name == "rel_error":
            return cls(name, checks.check_rel_error(value))
        if name == "max_bytes":
            is_whole = isinstance(value, float) and value.is_integer()  # such as 1e6
            return cls(name, checks.check_count(name, int(value or 0) if is_whole else value))
        is_array = isinstance(value, (list, tuple)) or len(getattr(value, "shape", ())) > 0
        if name == "max_error" and is_array:
            return cls(name, _checked_bounds(value))
        return cls(name, checks.check_number(name, value, positive=name == "ratio"))

    @property
    def is_budget(self) -> bool:
        """Whether it bounds the size, and not the error."""
        return self.name in ("max_bytes", "ratio")

    @property
    def needs_bytes(self) -> bool:
        """Whether only a coded stream can meet it, and no train of floats."""
        return self.name in ("max_error", "max_bytes")


def _checked_bounds(value: Any) -> np.ndarray:
    bounds = np.asarray(_backend.to_host(value) if _backend.is_native(value) else value)
    if bounds.dtype.kind not in "iuf" or not (np.isfinite(bounds) & (bounds >= 0)).all():
        raise ValueError(
            "max_error must hold finite numbers of at least 0, also where the array has no data."
        )
    return bounds.astype(float)
