"""An array together with what its file said about it."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

LEFT_OUT = "left_out"  # the key of metadata that lists the parts of a file that were not read


@dataclass(frozen=True, eq=False)
class Dataset:
    """What `read` returns. `compress`, `complete` and `write` take it in place of an array.

    Attributes
    ----------
    array : numpy.ndarray
        A masked array if the file declares entries without data. Rasters have their bands last.
    metadata : dict
        Only what JSON can hold. :doc:`/files` lists the keys.
    """

    array: np.ndarray
    metadata: dict[str, Any] = field(default_factory=dict)

    @property
    def mask(self) -> np.ndarray | None:
        """True where the array has data; None if it has everywhere."""
        return ~np.ma.getmaskarray(self.array) if np.ma.is_masked(self.array) else None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if np.ma.is_masked(self.array):
            raise ValueError(
                "This dataset has entries without data. Use its .array, which masks them, or "
                "estimate them with tensorly_ttt.complete."
            )
        return np.array(self.array, dtype, copy=copy)

    def __repr__(self) -> str:
        gaps = f", {np.ma.count_masked(self.array):,} without data" * (self.mask is not None)
        return (
            f"Dataset({self.array.dtype} {self.array.shape}{gaps}, metadata={list(self.metadata)})"
        )


def no_measurements(metadata: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    """True at class codes and at alpha, where a near value is a wrong one. It broadcasts."""
    where = np.full([1] * len(shape), isinstance(metadata.get("palette"), list))
    if len(shape) < 3:
        return where
    # A TIFF has its pages first, and an animation or a folder has them after the channels.
    axis = len(shape) - 1 if metadata.get("tiff", {}).get("has_samples") else 2
    colours, count = metadata.get("colours"), shape[axis]
    if isinstance(colours, list) and len(colours) == count:
        is_alpha = np.array(colours) == "alpha"
    else:
        is_alpha = (np.arange(count) == count - 1) & bool(metadata.get("alpha") and count > 1)
    return where | is_alpha.reshape(count, *[1] * (len(shape) - 1 - axis))


def plain(value: Any) -> Any:
    """`value` in JSON's types. JSON has no NaN or infinity, so they become "nan" and "inf"."""
    if isinstance(value, (np.ndarray, np.generic)):
        return plain(value.tolist()) if value.dtype.kind in "biufSUOT" else str(value)
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(each) for each in value]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    is_plain = isinstance(value, (str, int)) or (isinstance(value, float) and math.isfinite(value))
    return value if is_plain or value is None else str(value)


def as_json(metadata: Mapping[str, Any]) -> str:
    """Unlike `plain`, this keeps NaN as a number, and refuses what it would have to make text."""

    def listed(value: Any) -> Any:
        if isinstance(value, (np.ndarray, np.generic)) and value.dtype.kind in "biufU":
            return value.tolist()
        raise TypeError(
            f"Metadata must be text, numbers, lists and dicts; got {type(value).__name__}. "
            "Convert it, for example with str()."
        )

    return json.dumps(dict(metadata), separators=(",", ":"), default=listed)
