"""Metadata as bytes: JSON, with its long lists of numbers taken out and stored in binary.

Coordinates and flags can be as large as the array, and as text they would outweigh its train.
They come back as the lists that they were, with every bit and every type.
"""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np

from ..._data.dataset import as_json
from .wire import Reader, Writer

_SHORTEST = 32  # Fewer numbers than this take little as text, where they deflate with the rest.
_MOST_DECIMALS = 9  # Numbers that were typed or printed seldom have more.
_SAMPLE = 2**13  # Ways to store an array are compared on about this many of its entries.
_NOT_FINITE = ("nan", "inf", "-inf")  # Readers spell these as text, since JSON lacks them.


class _Kind(IntEnum):
    """What the 64-bit integers of an array stand for."""

    BOOL = 0
    SIGNED = 1
    UNSIGNED = 2
    FLOAT32 = 3
    FLOAT64 = 4
    DECIMAL = 5  # This plus n is for floats with n decimals.


def write_metadata(metadata: dict[str, Any], stream: Writer) -> None:
    arrays, nulls = Writer(), 0

    def without_arrays(value: Any) -> Any:
        nonlocal nulls
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            value = value.tolist()
        if isinstance(value, dict):
            if not all(isinstance(key, str) for key in value):  # JSON may merge 1 and "1".
                value = json.loads(as_json(value))
            return {key: without_arrays(each) for key, each in value.items()}
        if isinstance(value, (list, tuple)):
            if (content := _array_bytes(value)) is None:
                return [without_arrays(each) for each in value]
            arrays.count(nulls)
            arrays.content += content
            value = None
        nulls += value is None
        return value

    stream.deflated(as_json(without_arrays(dict(metadata))).encode())
    stream.content += arrays.content


def read_text(stream: Reader) -> dict[str, Any]:
    """The metadata with None in place of each array. In version 2, that is all of it."""
    metadata = json.loads(stream.deflated() or b"{}")
    if not isinstance(metadata, dict):
        raise ValueError("its metadata is no dict")
    return metadata


def read_metadata(stream: Reader) -> dict[str, Any]:
    metadata, arrays, nulls = read_text(stream), dict[int, Any](), -1
    while stream.remaining:
        place = stream.count()
        arrays[place] = _read_array(stream)

    def with_arrays(value: Any) -> Any:
        nonlocal nulls
        if isinstance(value, dict):
            return {key: with_arrays(each) for key, each in value.items()}
        if isinstance(value, list):
            return [with_arrays(each) for each in value]
        nulls += value is None
        return arrays.pop(nulls, None) if value is None else value

    metadata = with_arrays(metadata)
    if arrays:
        raise ValueError("its metadata has no place for one of its arrays")
    return metadata


def _array_bytes(lists: Any) -> bytes | None:
    """None unless `lists` are a long array of one type, which is smaller in binary."""
    try:
        entries = np.array(lists, object)
    except ValueError:  # They are ragged.
        return None
    if entries.size < _SHORTEST or (found := _as_integers(entries)) is None:
        return None
    kind, has_text, integers = found
    stream = Writer()
    stream.count(kind, has_text)
    stream.counts(integers.shape)
    axes = _best_differences(integers)
    stream.counts(axes)
    planes = _planes(integers, axes)
    stream.count(len(planes))
    stream.deflated(planes.tobytes())
    if entries.size <= _SAMPLE and _cost(as_json({"": lists}).encode()) < len(stream.content):
        return None
    return bytes(stream.content)


def _as_integers(entries: np.ndarray) -> tuple[int, bool, np.ndarray] | None:
    """The kind, whether what is not finite is spelled as text, and the integers."""
    flat = entries.ravel()
    types = set(map(type, flat))
    if types == {bool}:
        return _Kind.BOOL, False, entries.astype(np.int64)
    if types == {int}:
        for kind, dtype in ((_Kind.SIGNED, np.int64), (_Kind.UNSIGNED, np.uint64)):
            if np.iinfo(dtype).min <= flat.min() and flat.max() <= np.iinfo(dtype).max:
                return kind, False, entries.astype(dtype).view(np.int64)
    texts = [each for each in flat if type(each) is str] if str in types else []
    if not (types <= {float, str} and set(texts) <= set(_NOT_FINITE)):
        return None
    values = entries.astype(float)
    if texts and len(texts) != np.count_nonzero(~np.isfinite(values)):
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        for way, integers_of in _ways_for_floats():
            # A few entries rule out most kinds, at little cost.
            if all(_is_exact(part, way, integers_of) for part in (values.flat[:_SAMPLE], values)):
                return way, bool(texts), integers_of(values)
    return _Kind.FLOAT64, bool(texts), values.view(np.int64)


def _ways_for_floats() -> list[tuple[int, Callable[..., np.ndarray]]]:
    decimals = [
        (_Kind.DECIMAL + n, lambda values, n=n: np.rint(values * 10.0**n).astype(np.int64))
        for n in range(_MOST_DECIMALS + 1)
    ]
    return [*decimals, (_Kind.FLOAT32, lambda values: values.astype("f4").view("i4").astype("i8"))]


def _is_exact(values: np.ndarray, kind: int, integers_of: Callable[..., np.ndarray]) -> bool:
    return _values(integers_of(values), kind).tobytes() == values.tobytes()


def _values(integers: np.ndarray, kind: int) -> np.ndarray:
    if kind >= _Kind.DECIMAL:
        return integers / 10.0 ** (kind - _Kind.DECIMAL)
    if kind == _Kind.FLOAT32:
        return integers.astype("i4").view("f4").astype(float)
    return integers != 0 if kind == _Kind.BOOL else integers.view(("i8", "u8", "", "f8")[kind - 1])


def _best_differences(integers: np.ndarray) -> list[int]:
    """The axes along which to take differences, one after another, for as long as that pays."""
    sample, axes = integers, list[int]()
    while sample.size > _SAMPLE:
        sample = np.array_split(sample, 2, np.argmax(sample.shape))[0]
    while True:
        options = [axes, *([*axes, axis] for axis in range(sample.ndim))]
        best = min(options, key=lambda option: _cost(_planes(sample, option).tobytes()))
        if best is axes or len(axes) == 2 * sample.ndim:
            return axes
        axes = best


def _cost(content: bytes) -> int:
    return len(zlib.compress(content))


def _planes(integers: np.ndarray, axes: list[int]) -> np.ndarray:
    """Byte 0 of every difference, byte 1 of every one, and so on, as far as any is not zero."""
    for axis in axes:
        integers = np.diff(integers, axis=axis, prepend=0)
    counts = ((integers << 1) ^ (integers >> 63)).astype("<u8").reshape(-1, 1)
    return counts.view(np.uint8).T[: max(-(-int(counts.max()).bit_length() // 8), 1)]


def _read_array(stream: Reader) -> Any:
    kind, has_text = stream.count(most=_Kind.DECIMAL + _MOST_DECIMALS), stream.count(most=1)
    shape, axes, width = stream.counts(), stream.counts(), stream.count(1, 8)
    if min(shape, default=0) < 1 or len(axes) > 2 * len(shape):
        raise ValueError("an array in its metadata is inconsistent")
    planes = np.frombuffer(stream.deflated(width * math.prod(shape)), np.uint8).reshape(width, -1)
    counts = np.ascontiguousarray(np.pad(planes.T, [(0, 0), (0, 8 - width)])).view("<u8")
    integers = ((counts >> 1).astype(np.int64) ^ -(counts & 1).astype(np.int64)).reshape(shape)
    for axis in axes:
        integers = integers.cumsum(axis)
    values = _values(integers, kind)
    if not has_text:
        return values.tolist()
    entries, is_text = values.astype(object), ~np.isfinite(values)
    entries[is_text] = [str(each) for each in entries[is_text]]
    return entries.tolist()
