"""Entries that are not approximated, and come back exactly: above all, those without data."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor


class Fill(NamedTuple):
    where: np.ndarray  # on the host, with length 1 along the axes where it does not vary
    value: float
    is_data: bool = False  # True for the likes of a constant alpha channel


def compact(mask: np.ndarray) -> np.ndarray:
    """`mask` with length 1 along each axis where it does not vary. It broadcasts back."""
    for axis in reversed(range(mask.ndim)):
        first = mask.take([0], axis)
        if (mask == first).all():
            mask = first
    return mask


def outside(fills: Sequence[Fill]) -> np.ndarray | None:
    """True where none of `fills` lies, in a shape that broadcasts; None if there are none."""
    return ~functools.reduce(np.logical_or, [fill.where for fill in fills]) if fills else None


def with_fills(
    values: Tensor, fills: Sequence[Fill], positions: Sequence[np.ndarray] | None = None
) -> Tensor:
    """`values`, which are the whole array or its entries at `positions`, with the fills in."""
    for where, value, _ in fills:
        if positions is not None:
            pairs = zip(positions, where.shape, strict=True)
            where = where[tuple(index if size > 1 else 0 for index, size in pairs)]
        fill = _backend.promote(_backend.constant(value, values), values)[0]
        values = tl.where(_backend.host_mask(where, values), fill, values)
    return values
