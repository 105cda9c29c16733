"""What the two methods of robust PCA share: their input, their output and when they stop."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ... import _backend
from ..._backend import Tensor
from ..._common.types import AnyTransform
from ..._tensors import TTTensor

_MOST_USED = 0.9  # of the data's degrees of freedom; a train may have more numbers than the data


class Problem(NamedTuple):
    data: Tensor  # with a typical size of 1
    known: Tensor
    ranks: Sequence[int]  # caps on the inner ranks, or none
    count_unit: float  # the value of one event in small counts, and else 0


class Fit(NamedTuple):
    train: TTTensor
    dense: Tensor  # the train's entries
    limits: Tensor  # a larger residual is an outlier; it broadcasts against the data
    score: float  # a typical residual, with a charge for the numbers that the train takes
    is_exact: bool
    has_stalled: bool


Method = Callable[[Problem, AnyTransform], Iterator[Fit]]  # ever better fits, without end


def settled(fits: Iterator[Fit], n_iter_max: int) -> Fit:
    """The first fit that more rounds would not improve, or the last one allowed."""
    for _ in range(n_iter_max):
        fit = next(fits)
        if fit.is_exact or fit.has_stalled:
            break
    return fit


def finest_spread(data: Tensor) -> float:
    """A spread that the rounding errors of a fit stay below, on data of size 1."""
    return _backend.eps(data) ** (3 / 4)


def learned_slice(data: Tensor) -> float:
    """The mean square of the strongest principal component of unit noise (Marchenko and Pastur)."""
    return (1 + data.shape[-1] / math.sqrt(math.prod(data.shape))) ** 2


def share_used(train: TTTensor) -> float:
    """Roughly the share of any noise that a fit with so many numbers absorbs."""
    return min(1 / train.compression_ratio, _MOST_USED)
