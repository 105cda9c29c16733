"""A cheap copy of a large tensor, on which `compare` balances a method's ranks.

It keeps the leading principal components of the last axis, and counts the others as lost. The
ranks are then scaled on the tensor itself, until they just meet the bound there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.targets import ErrorTarget, TradeOff
from .._numerics import linalg, scaling
from .._numerics.reduced import Components
from .formats import n_params_of
from .rank_search import Attempt, Ranks

Decompose: TypeAlias = Callable[[Tensor, Ranks], Any]

_LARGE = 2**20  # With fewer entries, the search is quick on the tensor itself.
_LOST = 0.15  # The dropped components may take this share of the allowed squared error.
_FEWEST_COMPONENTS = 8  # With fewer, the proxy itself would limit the ranks that are tried.
_LEAST_SHRINKAGE = 3  # A proxy that is not this many times smaller saves less time than it costs.


class Proxy(NamedTuple):
    tensor: Tensor
    lost: float  # This share of the energy is in the dropped components.
    length: int  # The last axis had this length.

    @classmethod
    def of(cls, tensor: Tensor, target: TradeOff) -> Proxy | None:
        """None where it would save little."""
        length, entries = tensor.shape[-1], linalg.size(tensor)
        if not isinstance(target, ErrorTarget) or entries < max(_LARGE, length**2):
            return None
        components = Components(tensor)
        kept = max(components.rank_for(_LOST * target.share), _FEWEST_COMPONENTS)
        if _LEAST_SHRINKAGE * kept > length or components.energy == 0:
            return None
        return cls(components.shortened(kept), float(components.lost[kept]), length)

    def bound_for(self, rel_error: float) -> float:
        """The error on the proxy that makes this one on the whole."""
        return math.sqrt((rel_error**2 - self.lost) / (1 - self.lost))

    def attempt(self, decompose: Decompose, ranks: Ranks) -> Attempt:
        """About what `decompose` would give for the whole tensor."""
        result = decompose(self.tensor, ranks)
        dense = tl.reshape(result.to_tensor(), self.tensor.shape)
        share = scaling.relative_distance(self.tensor, dense) ** 2
        size = growing = n_params_of(result)
        if getattr(result, "tube_length", 1) == 1:  # Then only the last factor has that axis.
            growing = linalg.size(result.factors[-1]) * (1 + _backend.is_complex(dense))
        size += round(growing * (self.length / self.tensor.shape[-1] - 1))
        return Attempt(math.sqrt(self.lost + share * (1 - self.lost)), size)
