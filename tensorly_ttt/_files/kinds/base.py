"""What the readers and writers share."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._data.dataset import LEFT_OUT, plain

Metadata: TypeAlias = dict[str, Any]

NOTE = "tensorly_ttt"  # the name of the field in which a file keeps a note
ORIENTATION_TAG = 274  # in TIFF, and in the EXIF of other images
# Orientations from 1 to 8 say how to show an image: swap its axes if need be, and then flip these.
SWAPPING_ORIENTATIONS = (5, 6, 7, 8)
_FLIPS = {2: [1], 3: [0, 1], 4: [0], 6: [1], 7: [0, 1], 8: [0]}
# Keys with one value for each band.
BAND_KEYS = ("wavelengths", "fwhm", "bbl", "band_names", "scales", "offsets", "units")
EACH_BAND = (*BAND_KEYS, "band_tags", "band_domains")  # these two have a dict for each


class Request(NamedTuple):
    """What the caller of `read` asked for."""

    key: str | None = None
    image_size: tuple[int, ...] | None = None
    gray: bool = False
    is_bare: bool = False  # for read_array, which keeps the file's axes and has no metadata
    keeps_indices: bool = False  # rather than look them up in an image's palette


@dataclass
class Raw:
    """What a reader found: the values as stored, not yet masked or scaled."""

    array: np.ndarray
    metadata: Metadata = field(default_factory=dict)  # None values are dropped
    # True at gaps that the metadata does not declare. It broadcasts to the array.
    gaps: np.ndarray | bool = False


def start_of(path: Path, length: int) -> bytes:
    with open(path, "rb") as file:
        return file.read(length)


def note(metadata: Metadata) -> str:
    """`metadata` as one line of ASCII, which is harmless in any header; "" if it is empty."""
    return json.dumps(plain(metadata), separators=(",", ":")) if metadata else ""


def from_note(text: Any) -> Metadata:
    try:
        metadata = json.loads(text or "{}")
    except (TypeError, ValueError):  # another program has used the name, or has cut the text
        return {}
    return metadata if isinstance(metadata, dict) else {}


def known(metadata: Metadata | None = None, /, **more: Any) -> Metadata:
    """As `dict`, without the keys whose value is None."""
    return {k: value for k, value in dict(metadata or {}, **more).items() if value is not None}


def leaving_out(names: Iterable[str], metadata: Metadata | None = None) -> Metadata:
    """`metadata`, with more parts of the file that do not come back. `compress` names them."""
    names = [*(metadata or {}).get(LEFT_OUT, []), *names]
    return (metadata or {}) | ({LEFT_OUT: names} if names else {})


def as_numbers(texts: Iterable[Any]) -> list[float] | None:
    """None unless every one of `texts` spells a number."""
    try:
        return [float(text) for text in texts]
    except (TypeError, ValueError):
        return None


def as_cube(array: np.ndarray, kind: str) -> np.ndarray:
    if array.ndim not in (2, 3):
        raise ValueError(
            f"{kind} holds height x width x bands, not shape {array.shape}. Write .nc, .h5 or .npy."
        )
    return np.atleast_3d(array)


def made_upright(raw: Raw, orientation: int, rows: int = 0) -> Raw:
    """Apply the value of an `ORIENTATION_TAG`. `rows` is the axis of the rows."""

    def turned(image: np.ndarray) -> np.ndarray:
        if orientation in SWAPPING_ORIENTATIONS:
            image = image.swapaxes(rows, rows + 1)
        return np.flip(image, tuple(rows + axis for axis in _FLIPS.get(orientation, [])))

    # Georeferencing refers to the rows as they are stored.
    if raw.metadata.keys() & {"transform", "control_points", "rpcs"}:
        return raw
    return Raw(turned(raw.array), raw.metadata, turned(np.broadcast_to(raw.gaps, raw.array.shape)))
