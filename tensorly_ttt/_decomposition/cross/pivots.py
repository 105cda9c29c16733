"""The step of cross approximation: choose rows that all slices can be interpolated from."""

from __future__ import annotations

import math

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._numerics import linalg, scaling

# A pivot whose runs are paid for stays, if it gains this share of the best gain. A lone slice can
# bear a poorer pivot than slices that must all live with it.
_LOYALTY, _LONE_LOYALTY = 0.65, 0.4
_RIDGE = 1e-4  # added to the pivots' Gram matrix, whose determinant would start at zero
_UNSEEN = 1e-10  # a direction that is this weak at the pivots cannot be interpolated from them


def column_bases(fibres: Tensor, weights: np.ndarray, share: float, cap: int) -> tuple[Tensor, int]:
    """Orthonormal columns for each slice, losing `share` of the energy; and the largest rank."""
    fibres, _ = scaling.normalise(fibres)
    side = min(fibres.shape[1:])
    is_fine = share < linalg.gram_resolution(side, fibres)
    spectrum = (linalg.svd_spectrum if is_fine else linalg.gram_spectrum)(fibres, side)
    energies = weights[:, None] * _backend.to_host(spectrum.squares)
    ascending = np.sort(energies, axis=None)
    threshold = ascending[np.searchsorted(np.cumsum(ascending), share * ascending.sum())]
    ranks = np.sum((energies >= threshold) & (energies > 0), axis=1).clip(max=cap)
    # One more direction costs no run, and shows where a spare pivot is of use.
    widths = np.where(ranks > 0, ranks + 1, 0).clip(max=min(cap, side))
    width = max(int(widths.max()), 1)
    is_kept = _backend.host_mask(np.arange(width) < widths[:, None], fibres)
    bases = linalg.cut(fibres, spectrum.vectors, width)[0] * is_kept[:, None]
    return bases, max(int(ranks.max()), 1)


def choose_rows(
    bases: Tensor, count: int, is_paid: np.ndarray, generator: np.random.Generator
) -> list[int]:
    """Add, one by one, the row that most raises the sum of the slices' log-determinants."""
    bases = bases[_backend.indices(np.flatnonzero(is_nonzero(bases)), bases)]
    # A row q multiplies the determinant of the Gram matrix G by 1 + q G^-1 q^H, its leverage.
    inverse = _backend.identity(bases.shape[2], bases) / _RIDGE
    leverages = tl.sum(tl.abs(bases) ** 2, axis=2) / _RIDGE
    discounts = np.where(is_paid, 1, _LOYALTY if bases.shape[0] > 1 else _LONE_LOYALTY)
    tie_breaks = 1e-9 * generator.random(len(is_paid))
    chosen: list[int] = []
    for _ in range(min(count, len(is_paid))):
        gains = _backend.to_host(tl.sum(tl.log(1 + leverages), axis=0)) + tie_breaks
        gains[chosen] = -math.inf
        row = int(np.argmax(gains * discounts))
        chosen.append(row)
        update = inverse @ linalg.adjoint(bases[:, row, None])
        update = update / tl.sqrt(1 + leverages[:, row, None, None])
        inverse = inverse - update * linalg.adjoint(update)  # Sherman and Morrison's formula
        leverages = tl.clip(leverages - tl.abs(bases @ update)[..., 0] ** 2, 0, None)
    return chosen


def interpolation(bases: Tensor, chosen: list[int]) -> Tensor:
    """The matrices that rebuild all rows from the `chosen` ones, by least squares."""
    left, values, right = tl.svd(bases[:, _backend.indices(chosen, bases)], full_matrices=False)
    is_seen = values > max(_UNSEEN, 16 * _backend.eps(bases)) * values[:, :1]
    reciprocals = is_seen / (values + ~is_seen)
    return bases @ (linalg.adjoint(right) @ (reciprocals[..., None] * linalg.adjoint(left)))


def is_nonzero(stack: Tensor) -> np.ndarray:
    """For each slice, whether it holds anything."""
    return _backend.to_host(tl.any(tl.reshape(stack != 0, (stack.shape[0], -1)), axis=1))
