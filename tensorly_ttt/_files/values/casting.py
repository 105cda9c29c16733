"""From decoded floats to the dtype of a file."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor

# GDAL takes floats within a few units in the last place for the fill value, so data stays this
# many away. They are units of half the value, whose spacing is finite even for the largest float.
_UNITS_FROM_FILL = 8


def limits_of(dtype: np.dtype) -> tuple[float, float]:
    """The least and the greatest float that fit a real dtype."""
    if dtype.kind == "b":
        return 0.0, 1.0
    if dtype.kind not in "iu":
        return float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    limits = np.iinfo(dtype)
    # As a float, the largest 64-bit integer rounds up and out of range.
    top = float(limits.max) if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    return float(limits.min), float(top)


def unused_value(values: np.ndarray) -> float | None:
    """A fill value that no entry of `values` equals; None if their dtype has none left.

    Floats get NaN. Integers get the free value nearest to the end of the dtype where fill values
    usually lie: the top if it is unsigned, and otherwise the bottom.
    """
    if values.dtype.kind not in "iu":
        return None if values.dtype.kind == "b" else np.nan
    limits, used = np.iinfo(values.dtype), set(np.unique(values).tolist())
    inwards = range(limits.min, limits.max + 1) if limits.min else range(limits.max, -1, -1)
    return next((value for value in inwards if value not in used), None)


def nearest(values: np.ndarray, dtype: np.dtype, avoided: Collection[float] = ()) -> np.ndarray:
    """The nearest values that `dtype` has, other than the `avoided` ones.

    For a dtype of integers, `values` must hold no NaN.
    """
    if values.dtype == dtype or dtype.kind == "c" or np.can_cast(values.dtype, dtype):
        result = values.astype(dtype)
    elif values.dtype.kind in "iu" and dtype.kind in "iu":
        ours, theirs = np.iinfo(values.dtype), np.iinfo(dtype)
        result = np.clip(values, max(ours.min, theirs.min), min(ours.max, theirs.max)).astype(dtype)
    elif dtype.kind == "f":
        wide = values.astype(float)
        result = np.where(np.isinf(wide), wide, np.clip(wide, *limits_of(dtype))).astype(dtype)
    else:
        result = np.clip(np.rint(values, dtype=float), *limits_of(dtype)).astype(dtype)
    result = np.asarray(result)
    for value in avoided if dtype.kind in "iuf" else ():
        if (hit := result == value).any():
            below, above = (_next_free(value, way, dtype, avoided) for way in (-1, 1))
            if below is None or above is None:
                result[hit] = above if below is None else below
            else:
                result[hit] = np.where(values[hit] >= value, above, below)
    return result


def rounded(values: Tensor, dtype: np.dtype, avoided: Collection[float] = ()) -> Tensor:
    """As `nearest` for finite real `values`, but in their own dtype and on their device."""
    lowest, highest = limits_of(dtype)
    if dtype.kind != "f":
        result = tl.clip(values.round(), lowest, highest)
    elif dtype.itemsize < _backend.finfo(values).dtype.itemsize:
        narrow = _backend.astype(tl.clip(values, lowest, highest), dtype.name)
        result = _backend.in_precision_of(narrow, values)
    else:
        result = values
    for value in (each for each in avoided if abs(each) <= float(_backend.finfo(values).max)):
        free = [_next_free(value, way, dtype, avoided) for way in (-1, 1)]
        sides = [_backend.constant(each, values) for each in free if each is not None]
        beside = tl.where(values >= float(value), sides[-1], sides[0])
        result = tl.where(result == float(value), beside, result)
    return result


def _next_free(value: float, way: int, dtype: np.dtype, avoided: Collection[float]) -> float | None:
    """The next value of `dtype` in this direction that is not avoided; None at its end."""
    end = limits_of(dtype)[way > 0]
    while value in avoided:
        if way * value >= way * end:
            return None
        if dtype.kind == "f":
            gap = _UNITS_FROM_FILL * abs(float(np.spacing(dtype.type(value / 2))))
            value = float(dtype.type(value + way * max(gap, float(np.finfo(dtype).tiny))))
        else:
            value = int(value) + way
    return value
