"""The record of an `ArrayTarget`, such as ``{"max_error": 0.25}``, and its field in a stream.

That dict is what `CompressedArray.target` shows, and what an archive holds as JSON.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._common.checks import check_number
from ..._common.targets import ArrayTarget
from ..._data.fills import compact
from .wire import Reader, Writer

# A name is stored as its place in this list.
_NAMES = ("rel_error", "rmse", "max_error", "max_bytes", "ratio")
_ARRAY = len(_NAMES)  # This stands in the place of a name for an array of bounds.
_MOST_BYTES = 2**12  # The field must leave room in the header, and a record must not cost much.
_MOST_BOUNDS = 2**22  # No more than these can deflate to that size, so more are not tried.


def recorded(target: ArrayTarget) -> dict[str, Any]:
    """The target as a file will hold it: of bounds that are too many, only the loosest."""
    name, value = target
    if np.ndim(value) == 0:
        return checked_target({name: value})
    for bounds in (value, compact(np.asarray(value))):
        if np.size(bounds) <= _MOST_BOUNDS and len(write_target({name: bounds})) <= _MOST_BYTES:
            return {name: np.array(bounds, float)}
    return {name: float(np.max(value))}


def checked_target(target: Any) -> dict[str, Any]:
    """A target of one number."""
    if not (isinstance(target, dict) and len(target) == 1 and target.keys() <= set(_NAMES)):
        raise ValueError(f"target must be None, or a dict of one of {_NAMES}; got {target!r}.")
    ((name, value),) = target.items()
    number = check_number(name, value)
    return {name: int(number) if name == "max_bytes" else number}


def write_target(target: dict[str, Any]) -> bytes:
    field = Writer()
    if isinstance(target, dict) and np.ndim(bounds := target.get("max_error", 0)):
        field.count(_ARRAY)
        field.counts(np.shape(bounds))
        field.deflated(np.asarray(bounds, "<f8").tobytes())
    else:
        ((name, value),) = checked_target(target).items()
        field.count(_NAMES.index(name))
        field.real(value)
    return bytes(field.content)


def read_target(content: bytes) -> dict[str, Any]:
    field = Reader(content)
    if (number := field.count(most=_ARRAY)) == _ARRAY:
        shape = field.counts()
        bounds = np.frombuffer(field.deflated(8 * math.prod(shape)), "<f8")
        target = {"max_error": bounds.reshape(shape).astype(float)}
    else:
        target = checked_target({_NAMES[number]: field.real()})
    field.expect_end()
    return target
