"""A first guess for the gaps: smooth, so that it costs a train or a coder little."""

from __future__ import annotations

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor


def smoothly_filled(values: Tensor, valid: np.ndarray) -> Tensor:
    """Fill each gap from a copy of half the size, which is filled likewise. Gaps must hold 0.

    Only the axes along which `valid` varies are halved, so a missing pixel never mixes bands.
    """
    return _filled(values, valid.astype(float)) if valid.any() else values


def _filled(values: Tensor, weights: np.ndarray) -> Tensor:
    if weights.all():
        return values
    axes = [axis for axis, size in enumerate(weights.shape) if size > 1]
    sums, totals = values * _backend.constant(weights, values), weights
    for axis in axes:
        pairs = np.minimum(np.arange(-(-weights.shape[axis] // 2) * 2), weights.shape[axis] - 1)
        sums = _taken(sums, pairs[::2], axis) / 2 + _taken(sums, pairs[1::2], axis) / 2
        totals = totals.take(pairs[::2], axis) / 2 + totals.take(pairs[1::2], axis) / 2
    guess = _filled(sums / _backend.constant(totals + (totals == 0), values), totals)
    for axis in axes:  # linear interpolation between the two nearest coarse entries
        fine = np.arange(weights.shape[axis])
        farther = np.clip(fine // 2 + 2 * (fine % 2) - 1, 0, totals.shape[axis] - 1)
        guess = 0.75 * _taken(guess, fine // 2, axis) + 0.25 * _taken(guess, farther, axis)
    return tl.where(_backend.host_mask(weights > 0, values), values, guess)


def _taken(tensor: Tensor, positions: np.ndarray, axis: int) -> Tensor:
    return tensor[(slice(None),) * axis + (_backend.indices(positions, tensor),)]
