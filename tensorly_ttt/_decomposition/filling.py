"""Values for the gaps of a tensor, since a decomposition or a coder needs every entry.

`smoothly_filled` makes a first guess, and `refilled` replaces a guess by what a train would give.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common import checks
from .._common.errors import UnreachableTargetError
from .._common.targets import ErrorTarget, SizeTarget, Target

LOOSEST = 0.99  # the largest relative error to ask for; at 1, no train would be needed at all
# Gaps take the values of ever finer trains, which have this many times the error of the target,
# or its size divided by this. A fine train at the start would only reproduce the first guess.
REFILL_FACTORS = (8, 4, 2, 1.4, 1, 1)
_FINEST_REFILL = 1e4  # in units of eps; a smaller error would spend ranks on rounding errors


def observed_entries(tensor: Any, mask: Any) -> tuple[Tensor, Tensor]:
    """The data with zeros in place of what is hidden, and the full boolean mask."""
    tensor, unmasked = _backend.in_memory(tensor), None
    if np.ma.isMaskedArray(tensor):
        tensor, unmasked = tensor.data, ~np.ma.getmaskarray(tensor)
    tensor = _backend.detach(checks.check_tensor(tensor))
    checks.check_concrete(tensor, "A fit to observed entries")
    known = tensor == tensor  # NaN differs from itself
    for each in (mask, unmasked):
        if each is not None:
            known = known & checks.check_mask(each, tensor)
    if not tl.any(known):
        raise ValueError("The mask is empty: no entry is observed. In a mask, 1 means observed.")
    values = tl.where(known, tensor, tl.zeros_like(tensor))
    return _backend.contiguous(values), _backend.contiguous(known)


def real_like(tensor: Tensor, like: Tensor) -> Tensor:
    """Without its imaginary part if `like` is real, which a complex transform may have added."""
    return tensor if _backend.is_complex(like) else tensor.real


def restored(filled: Tensor, known: Tensor, guess: Tensor) -> Tensor:
    """The known entries of `filled`, and `guess` in the gaps."""
    return tl.where(known, filled, real_like(guess, filled))


def smoothly_filled(values: Tensor, weights: np.ndarray) -> Tensor:
    """Fill each gap from a copy of half the size, which is filled likewise. Gaps must hold 0.

    `weights` is the mask of the known entries; in the copies, it is the share of each that is
    known. Only the axes along which it varies are halved, so a missing pixel never mixes bands.
    """
    if weights.all() or not weights.any():
        return values
    axes = [axis for axis, size in enumerate(weights.shape) if size > 1]
    sums, totals = values * _backend.constant(weights, values), weights
    for axis in axes:  # average each pair; at an odd length, the last entry pairs with itself
        pairs = np.minimum(np.arange(-(-weights.shape[axis] // 2) * 2), weights.shape[axis] - 1)
        sums = taken(sums, pairs[::2], axis) / 2 + taken(sums, pairs[1::2], axis) / 2
        totals = totals.take(pairs[::2], axis) / 2 + totals.take(pairs[1::2], axis) / 2
    guess = smoothly_filled(sums / _backend.constant(totals + (totals == 0), values), totals)
    for axis in axes:  # linear interpolation between the two nearest coarse entries
        fine = np.arange(weights.shape[axis])
        farther = np.clip(fine // 2 + 2 * (fine % 2) - 1, 0, totals.shape[axis] - 1)
        guess = 0.75 * taken(guess, fine // 2, axis) + 0.25 * taken(guess, farther, axis)
    return tl.where(_backend.host_mask(weights > 0, values), values, guess)


def taken(tensor: Tensor, positions: np.ndarray, axis: int) -> Tensor:
    """`np.take`, for a tensor of any backend."""
    return _backend.take(tensor, _backend.indices(positions, tensor), axis)


def refilled(
    filled: Tensor, known: Tensor, target: Target, approximate: Callable[[Tensor, Target], Tensor]
) -> Tensor:
    """Put values in the gaps that a train for `target` gives anyway, and so cost nothing."""
    for factor in REFILL_FACTORS:
        coarser = target
        if isinstance(target, ErrorTarget):
            bound = max(factor * target.rel_error, _FINEST_REFILL * _backend.eps(filled))
            coarser = ErrorTarget(min(bound, LOOSEST))
        elif isinstance(target, SizeTarget):
            coarser = SizeTarget(int(target.n_params / factor))
        with suppress(UnreachableTargetError):  # the first sizes may be below the least possible
            filled = restored(filled, known, approximate(filled, coarser))
    return filled
