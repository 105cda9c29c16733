"""Entries that are not approximated, and come back exactly: above all, those without data."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor

_FLAGS_IN_A_NUMBER = 64  # A mask of exact entries counts as the doubles that would hold it.


class Fill(NamedTuple):
    where: np.ndarray  # on the host, with length 1 along the axes where it does not vary
    value: float | np.ndarray  # one for all, or one for each entry, in the order of `picked`
    is_data: bool = False  # True for the likes of a constant alpha channel


class Tally(NamedTuple):
    """What the fills of an array amount to."""

    n_gaps: int = 0
    n_exact: int = 0  # entries with data that come back exactly
    n_params: int = 0  # the real numbers that are kept for those

    @classmethod
    def of(cls, fills: Sequence[Fill], shape: Sequence[int]) -> Tally:
        n_gaps = _n_covered([fill for fill in fills if not fill.is_data], shape)
        has_exact = any(fill.is_data for fill in fills)
        return cls(n_gaps, _n_covered(fills, shape) - n_gaps if has_exact else 0, n_kept(fills))

    def shares(self, shape: Sequence[int]) -> str:
        """To be appended to a description of the array."""
        counts = {"without data": self.n_gaps, "kept exactly": self.n_exact}
        return "".join(f", {n / math.prod(shape):.1%} {name}" for name, n in counts.items() if n)


def n_kept(fills: Sequence[Fill]) -> int:
    """The real numbers that the masks and the values of exact entries take."""
    count = sum(fill.where.size // _FLAGS_IN_A_NUMBER for fill in fills if fill.is_data)
    values = [fill.value for fill in fills if isinstance(fill.value, np.ndarray)]
    return count + sum(rows.size * (2 if rows.dtype.kind == "c" else 1) for rows in values)


def _n_covered(fills: Sequence[Fill], shape: Sequence[int]) -> int:
    if (free := outside(fills)) is None:
        return 0
    return (free.size - int(np.count_nonzero(free))) * (math.prod(shape) // free.size)


def compact(mask: np.ndarray) -> np.ndarray:
    """`mask` with length 1 along each axis where it does not vary. It broadcasts back."""
    for axis in reversed(range(mask.ndim)):
        first = mask.take([0], axis)
        if (mask == first).all():
            mask = first
    return mask


def picked(values: Tensor, where: np.ndarray) -> np.ndarray:
    """A host row for each True of `where`. It runs over the axes along which that is constant."""
    mask = _backend.host_mask(where.squeeze(), values)
    return _backend.to_host(tl.transpose(values, _varying_first(where))[mask])


def _varying_first(where: np.ndarray) -> list[int]:
    return sorted(range(where.ndim), key=lambda axis: where.shape[axis] == 1)


def outside(fills: Sequence[Fill]) -> np.ndarray | None:
    """True where none of `fills` lies, in a shape that broadcasts; None if there are none."""
    return ~functools.reduce(np.logical_or, [fill.where for fill in fills]) if fills else None


def holding(array: np.ndarray, value: Any) -> np.ndarray:
    """True at the entries that are `value`. Here NaN is itself, and -0.0 is not 0."""
    if np.isnan(value):
        return np.asarray(np.isnan(array))
    return np.asarray((array == value) & (np.signbit(array.real) == np.signbit(value)))


def with_fills(
    values: Tensor, fills: Sequence[Fill], positions: Sequence[np.ndarray] | None = None
) -> Tensor:
    """`values`, which are the whole array or its entries at `positions`, with the fills in."""
    for where, stored, _ in fills:
        value = _placed(stored, where, values.shape, positions) if np.ndim(stored) else stored
        if positions is not None:
            pairs = zip(positions, where.shape, strict=True)
            where = where[tuple(index if size > 1 else 0 for index, size in pairs)]
        fill = _backend.promote(_backend.constant(value, values), values)[0]
        values = tl.where(_backend.host_mask(where, values), fill, values)
    return values


def _placed(
    rows: Any, where: np.ndarray, shape: Sequence[int], positions: Sequence[np.ndarray] | None
) -> np.ndarray:
    """The inverse of `picked`, for the whole array or at `positions`. The rest is arbitrary."""
    if positions is None:
        whole = np.zeros(shape, rows.dtype)
        whole.transpose(_varying_first(where))[where.squeeze()] = rows
        return whole
    pairs = list(zip(positions, where.shape, strict=True))
    flat = np.ravel_multi_index([index if size > 1 else 0 for index, size in pairs], where.shape)
    row = np.searchsorted(np.flatnonzero(where), flat).clip(max=len(rows) - 1)
    return np.asarray(rows[row, *(index for index, size in pairs if size == 1)])
