"""Which entries are known, and which of those are held back to judge the models."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend, _checks
from .._backend import Tensor
from .._dataset import Dataset

_HELD_BACK_SHARE = 0.08
_LARGEST_SHARE = 0.2
_FEWEST_HELD_BACK, _ENOUGH_HELD_BACK = 20, 20_000


def known_entries(tensor: Any, mask: Any) -> tuple[Tensor, Tensor]:
    """The data with zeros in place of what is hidden, and the full boolean mask."""
    unmasked = None
    tensor = tensor.array if isinstance(tensor, Dataset) else _backend.in_memory(tensor)
    if np.ma.isMaskedArray(tensor):
        tensor, unmasked = tensor.data, ~np.ma.getmaskarray(tensor)
    tensor = _backend.detach(_checks.check_tensor(tensor))
    _checks.check_concrete(tensor, "complete")
    known = tensor == tensor  # NaN differs from itself
    for each in (mask, unmasked):
        if each is not None:
            known = known & _checks.check_mask(each, tensor)
    if not tl.any(known):
        raise ValueError("The mask is empty: no entry is observed. In a mask, 1 means observed.")
    return tl.where(known, tensor, tl.zeros_like(tensor)), known


def hold_back(known: Tensor, like: Tensor, generator: Any) -> Tensor:
    """A random part of the known entries, in the pattern of the gaps.

    If whole pixels or stripes are missing, single held-back entries would be too easy to guess.
    """
    pattern = _backend.to_host(known)
    for axis in reversed(range(pattern.ndim)):
        first = pattern.take([0], axis)
        if first.sum() >= 1 / _HELD_BACK_SHARE and (pattern == first).all():
            pattern = first
    candidates = np.flatnonzero(pattern)
    enough = _ENOUGH_HELD_BACK * pattern.size / math.prod(known.shape)
    # A handful of stripes would decide by luck, so small problems give up a larger share.
    few = min(_LARGEST_SHARE * len(candidates), _FEWEST_HELD_BACK)
    count = math.ceil(max(min(_HELD_BACK_SHARE * len(candidates), enough), few))
    held = np.zeros(pattern.shape)
    held.flat[generator.permutation(candidates)[:count]] = 1
    return known & (_backend.constant(held, like) == 1)
