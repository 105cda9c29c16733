"""What must come back exactly is set aside, and what floats cannot hold is charged to the bound."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ... import _backend
from ..._common import checks
from ..._common.targets import ArrayTarget
from ..._numerics import chunked, scaling
from ..codec.original import whole_range
from .inputs import Input, as_stored, lost_in_rounding

# A bound within this many roundings of the entries is met by keeping them. Coding them would leave
# the other entries too little of their bounds, since one allowance for rounding serves them all.
_FINEST_BOUND = 16


def with_exact_values(source: Input, exact: Any) -> Input:
    """Keep the entries that equal `exact`, which is None, a value or several."""
    if exact is None:
        return source
    if _backend.is_chunked(source.values):
        raise ValueError("exact needs the array in memory. Call its compute() first.")
    given = _backend.to_host(exact) if _backend.is_native(exact) else exact
    for value in np.ravel(list(given) if isinstance(given, (set, frozenset)) else given):
        number = as_stored(checks.check_nodata(value, "exact"), source, "exact")
        source = source.keeping(_backend.to_host(source.values == number))
    return source


def with_exact_entries(source: Input, target: ArrayTarget) -> Input:
    """Keep what a bound of 0 demands and the coder would not give."""
    if _backend.is_chunked(source.values) or target.name != "max_error":
        return source
    array, bound = _backend.to_host(source.values), source.bounds(target)
    if not bound.any():
        # Floats are then stored as they are, but whole numbers are coded, and lose a zero's sign.
        is_negative_zero = np.signbit(array.real) & (array == 0)
        is_coded = is_negative_zero.any() and whole_range(array, source.valid)
        return source.keeping(is_negative_zero) if is_coded else source
    if bound.size == 1:
        return source
    peaks = _largest(array, bound.shape)
    return source.keeping(bound <= _FINEST_BOUND * _backend.eps(array) * peaks)


def without_rounding(source: Input, target: ArrayTarget) -> tuple[ArrayTarget, float]:
    """What is left of `target` once the entries are floats, and the relative error of that step."""
    if source.lost is None:
        return target, 0.0
    valid, array = source.valid, _backend.to_host(source.values)
    with _backend.using("numpy"):
        norm, lost = scaling.length(array), scaling.length(source.lost)
    share = lost / norm if norm else 1.0
    if target.is_budget:
        left = target.value
    elif target.name == "max_error":
        bound = source.bounds(target)
        left = bound - _largest(source.lost, bound.shape)
    else:
        count = max(source.n_valid, 1)
        left = target.value - (share if target.name == "rel_error" else lost / math.sqrt(count))
    if np.min(left) < 0 or (valid is not None and source.lost.any(where=~valid)):
        raise _refusal(source, array.dtype, source.lost.max())
    return target._replace(value=left), share


def check_chunks_as_floats(source: Input, rel_error: float) -> None:
    """For a Dask array. It takes a pass, so it is done only for a bound as fine as the rounding."""
    given = source.values.dtype
    dtype = np.dtype(_backend.dtype_name(chunked.scalar_like(source.values)))
    may_round = given.itemsize + (given.kind in "iu") > dtype.itemsize
    if may_round and rel_error < np.finfo(dtype).eps:
        lost = chunked.largest_of(functools.partial(_lost_in_chunk, dtype), source.values)
        if lost > 0:
            raise _refusal(source, dtype, lost)


def _lost_in_chunk(dtype: np.dtype, chunk: np.ndarray) -> float:
    with _backend.using("numpy"):
        lost = lost_in_rounding(chunk, chunk.astype(dtype), None) if chunk.size else None
    return 0.0 if lost is None else float(lost.max())


def _refusal(source: Input, dtype: np.dtype, lost: float) -> ValueError:
    fault = "large" if "int" in source.source_dtype else "precise"
    return ValueError(
        f"These {source.source_dtype} values are too {fault} for {dtype}, which is off by up to "
        f"{lost:g} there. Subtract an offset first, allow a larger error, or convert the array "
        f"to {dtype} yourself."
    )


def _largest(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The largest magnitude along the axes where `shape` is 1."""
    axes = tuple(axis for axis, size in enumerate(shape) if size == 1)
    real = np.abs(array) if array.dtype.kind == "c" else array
    return np.asarray(np.maximum(real.max(axes, keepdims=True), -real.min(axes, keepdims=True)))
