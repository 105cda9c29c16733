"""From decoded floats to the dtype of a file."""

from __future__ import annotations

import numpy as np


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


def nearest(values: np.ndarray, dtype: np.dtype, avoided: float | None = None) -> np.ndarray:
    """The nearest values that `dtype` has, other than the fill value `avoided`. No NaN for ints."""
    if values.dtype == dtype or dtype.kind == "c" or np.can_cast(values.dtype, dtype):
        result = values.astype(dtype)
    elif values.dtype.kind in "iu" and dtype.kind in "iu":
        ours, theirs = np.iinfo(values.dtype), np.iinfo(dtype)
        result = np.clip(values, max(ours.min, theirs.min), min(ours.max, theirs.max)).astype(dtype)
    else:
        wide = values.astype(float) if dtype.kind == "f" else np.rint(values, dtype=float)
        clipped = np.clip(wide, *limits_of(dtype))
        result = (np.where(np.isinf(wide), wide, clipped) if dtype.kind == "f" else clipped).astype(
            dtype
        )
    if avoided is None or dtype.kind not in "iuf" or not (hit := result == avoided).any():
        return np.asarray(result)
    lowest, highest = limits_of(dtype)
    goes_up = ((values[hit] >= avoided) | (avoided <= lowest)) & (avoided < highest)
    if dtype.kind == "f":
        result[hit] = np.nextafter(result[hit], np.where(goes_up, highest, lowest).astype(dtype))
    else:
        result[hit] = np.where(goes_up, result[hit] + dtype.type(1), result[hit] - dtype.type(1))
    return np.asarray(result)
