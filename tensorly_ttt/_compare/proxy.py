"""A cheap copy of a large tensor, on which `compare` balances a method's ranks.

It keeps the leading principal components of the last axis, and counts the others as lost. The
ranks are then scaled on the tensor itself, until they just meet the bound there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import linalg, scaling
from .._targets import ErrorTarget, TradeOff
from .._tensors import TubalCores
from .rank_search import Attempt, Ranks

Decompose: TypeAlias = Callable[[Tensor, Ranks], Any]

_LARGE = 2**20  # entries
_LOST = 0.15  # of the allowed squared error, at most


def n_params_of(result: Any) -> int:
    """Of our formats and of TensorLy's."""
    if isinstance(result, TubalCores):
        return result.n_params
    parts = [*result.factors, *([result.core] if hasattr(result, "core") else [])]
    return (1 + _backend.is_complex(parts[0])) * sum(map(linalg.size, parts))


class Proxy(NamedTuple):
    tensor: Tensor
    lost: float  # share of the energy
    length: int  # of the last axis that it stands for

    @classmethod
    def of(cls, tensor: Tensor, target: TradeOff) -> Proxy | None:
        """None where it would save little."""
        length, entries = tensor.shape[-1], linalg.size(tensor)
        if not isinstance(target, ErrorTarget) or entries < max(_LARGE, length**2):
            return None
        tubes = tl.reshape(tensor, (1, -1, length))
        spectrum = linalg.gram_spectrum(tubes, length)
        tails = linalg.tail_energies(spectrum)
        kept = max(int(np.count_nonzero(tails > _LOST * target.share * tails[0])), 8)
        if 3 * kept > length or tails[0] == 0:
            return None
        shorter = linalg.product(tubes, _backend.contiguous(spectrum.vectors[..., :kept]))
        return cls(tl.reshape(shorter, (*tensor.shape[:-1], kept)), tails[kept] / tails[0], length)

    def bound_for(self, rel_error: float) -> float:
        return math.sqrt((rel_error**2 - self.lost) / (1 - self.lost))

    def attempt(self, decompose: Decompose, ranks: Ranks) -> Attempt:
        """About what `decompose` would give for the whole tensor."""
        result = decompose(self.tensor, ranks)
        dense = tl.reshape(result.to_tensor(), self.tensor.shape)
        share = scaling.relative_distance(self.tensor, dense) ** 2
        size = growing = n_params_of(result)
        if getattr(result, "tube_length", 1) == 1:  # then only the last factor has that axis
            growing = linalg.size(result.factors[-1]) * (1 + _backend.is_complex(dense))
        size += round(growing * (self.length / self.tensor.shape[-1] - 1))
        return Attempt(math.sqrt(self.lost + share * (1 - self.lost)), size)
