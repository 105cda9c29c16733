"""The step of cross approximation: choose rows that all slices can be interpolated from."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._numerics import linalg, scaling

# A pivot whose runs are paid for stays, if it gains this share of the best gain.
_HYSTERESIS = 0.65
# A lone slice can bear a poorer pivot than slices that must all live with it.
_SCALAR_HYSTERESIS = 0.4
# This is added to the pivots' Gram matrix, whose determinant would start at zero.
_REGULARISATION = 1e-4
# A direction that is this weak at the pivots cannot be interpolated from them.
_PSEUDOINVERSE_CUTOFF = 1e-10
# A row of this leverage has a direction to itself, as a failed run or the tip of a jump has.
_OUTLIER_LEVERAGE = 0.9999
# With fewer rows than this for each direction, smooth sources reach that leverage too.
_MIN_ROWS_PER_RANK = 4
# In a matrix that is nearer to a square, even the least singular value of noise is close to zero.
_MIN_ASPECT_RATIO = 1.5


class ColumnSpace(NamedTuple):
    """What the fibres of one mode show."""

    bases: Tensor  # orthonormal columns for each slice
    rank: int  # the largest of any slice
    noise: float  # the most white noise that they can hold, relative to their norm
    has_outlier: bool


def column_space(fibres: Tensor, weights: np.ndarray, share: float, cap: int) -> ColumnSpace:
    """Truncate all slices at one threshold, losing `share` of the energy."""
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
    noise = _noise_bound(energies, *fibres.shape[1:])
    if not is_fine:  # a Gram matrix cannot see noise below its resolution
        noise = max(noise, math.sqrt(linalg.gram_resolution(side, fibres)))
    return ColumnSpace(bases, max(int(ranks.max()), 1), noise, _has_outlier(bases, ranks))


def _noise_bound(energies: np.ndarray, rows: int, columns: int) -> float:
    """The least singular value of unit noise is near ``sqrt(rows) - sqrt(columns)``."""
    if rows < _MIN_ASPECT_RATIO * columns:
        return math.inf
    variance = max(energies[:, -1].sum(), 0) / (math.sqrt(rows) - math.sqrt(columns)) ** 2
    return scaling.root_ratio(variance * rows * columns, energies.sum())


def _has_outlier(bases: Tensor, ranks: np.ndarray) -> bool:
    _, rows, width = bases.shape
    ranks = np.where(_MIN_ROWS_PER_RANK * ranks <= rows, ranks, 0)
    is_counted = _backend.host_mask(np.arange(width) < ranks[:, None], bases)
    leverages = tl.sum(tl.abs(bases * is_counted[:, None]) ** 2, axis=2)
    return float(tl.max(leverages)) > _OUTLIER_LEVERAGE


def choose_rows(
    bases: Tensor, count: int, is_paid: np.ndarray, generator: np.random.Generator
) -> list[int]:
    """Add, one by one, the row that most raises the sum of the slices' log-determinants."""
    bases = bases[_backend.indices(np.flatnonzero(is_nonzero(bases)), bases)]
    # A row q multiplies the determinant of the Gram matrix G by 1 + q G^-1 q^H, its leverage.
    inverse = _backend.identity(bases.shape[2], bases) / _REGULARISATION
    leverages = tl.sum(tl.abs(bases) ** 2, axis=2) / _REGULARISATION
    discounts = np.where(is_paid, 1, _HYSTERESIS if bases.shape[0] > 1 else _SCALAR_HYSTERESIS)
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
    is_seen = values > max(_PSEUDOINVERSE_CUTOFF, 16 * _backend.eps(bases)) * values[:, :1]
    reciprocals = is_seen / (values + ~is_seen)
    return bases @ (linalg.adjoint(right) @ (reciprocals[..., None] * linalg.adjoint(left)))


def is_nonzero(stack: Tensor) -> np.ndarray:
    """For each slice, whether it holds anything."""
    return _backend.to_host(tl.any(tl.reshape(stack != 0, (stack.shape[0], -1)), axis=1))
