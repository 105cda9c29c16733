"""Which entries are known, and which of those are held back to judge the models."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend, _checks
from .._backend import Tensor

_HELD_BACK_SHARE = 0.08
_LARGEST_SHARE = 0.2
_FEWEST_HELD_BACK, _ENOUGH_HELD_BACK = 20, 20_000


def known_entries(tensor: Any, mask: Any) -> tuple[Tensor, Tensor]:
    """The data with zeros in place of what is hidden, and the full boolean mask."""
    unmasked = None
    if np.ma.isMaskedArray(tensor):
        tensor, unmasked = tensor.data, ~np.ma.getmaskarray(tensor)
    tensor = _backend.detach(_checks.check_tensor(tensor))
    _checks.check_concrete(tensor, "complete")
    known = tensor == tensor  # NaN differs from itself
    for each in (mask, unmasked):
        if each is not None:
            known = known & _as_mask(each, tensor)
    if not tl.any(known):
        raise ValueError("The mask is empty: no entry is observed. In a mask, 1 means observed.")
    return tl.where(known, tensor, tl.zeros_like(tensor)), known


def _as_mask(mask: Any, tensor: Tensor) -> Tensor:
    mask = _backend.as_tensor(mask) if tl.is_tensor(mask) else _backend.constant(mask, tensor)
    shape, given = tuple(tensor.shape), tuple(mask.shape)
    if len(given) > len(shape) or any(
        m not in (1, n) for m, n in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"A mask of shape {given} does not broadcast to shape {shape}. For whole missing "
            "pixels, pass mask[..., None]."
        )
    if not tl.all((mask == 0) | (mask == 1)):
        raise ValueError("The mask must be boolean or hold only 0 (missing) and 1 (observed).")
    return mask == 1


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
