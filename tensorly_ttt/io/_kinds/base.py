"""What the readers and writers share."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._data.dataset import plain

Metadata: TypeAlias = dict[str, Any]

NOTE = "tensorly_ttt"  # the name of the field in which a file keeps a note
# Keys with one value for each band.
BAND_KEYS = ("wavelengths", "fwhm", "bbl", "band_names", "scales", "offsets", "units")


class Request(NamedTuple):
    key: str | None = None
    image_size: tuple[int, ...] | None = None
    gray: bool = False
    is_bare: bool = False  # for read_array, which keeps the file's axes and has no metadata


@dataclass
class Raw:
    array: np.ndarray
    metadata: Metadata = field(default_factory=dict)  # None values are dropped
    gaps: np.ndarray | None = None  # beyond those that the metadata declares; it may broadcast


def note(metadata: Metadata) -> str:
    """One line of ASCII, which is harmless in any header; empty if there is nothing to say."""
    return json.dumps(plain(metadata), separators=(",", ":")) if metadata else ""


def from_note(text: Any) -> Metadata:
    try:
        metadata = json.loads(text or "{}")
    except (TypeError, ValueError):  # another program has used the name, or has cut the text
        return {}
    return metadata if isinstance(metadata, dict) else {}


def known(metadata: Metadata) -> Metadata:
    return {key: value for key, value in metadata.items() if value is not None}


def as_cube(array: np.ndarray, kind: str) -> np.ndarray:
    if array.ndim not in (2, 3):
        raise ValueError(
            f"{kind} holds height x width x bands, not shape {array.shape}. Write .nc, .h5 or .npy."
        )
    return np.atleast_3d(array)


def as_colours(indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """TIFF's palettes are 16-bit in name, but nearly always hold 8-bit colours."""
    if palette.max() > 255 and (palette % 256 == 0).all():
        palette = palette // 256
    elif palette.max() > 255 and (palette % 257 == 0).all():
        palette = palette // 257
    return np.asarray(palette.astype(np.min_scalar_type(palette.max()))[indices.astype(np.intp)])


def _turned(image: np.ndarray, orientation: int, rows: int = 0) -> np.ndarray:
    """Apply an orientation of TIFF and EXIF, from 1 to 8. `rows` is the axis of the rows."""
    if orientation in (5, 6, 7, 8):
        image = image.swapaxes(rows, rows + 1)
    flips = {2: [1], 3: [0, 1], 4: [0], 6: [1], 7: [0, 1], 8: [0]}.get(orientation, [])
    return np.flip(image, tuple(rows + axis for axis in flips))


def made_upright(raw: Raw, orientation: int, rows: int = 0) -> Raw:
    if "transform" in raw.metadata:  # it refers to the rows as they are stored
        return raw
    gaps = None if raw.gaps is None else _turned(raw.gaps, orientation, rows)
    return Raw(_turned(raw.array, orientation, rows), raw.metadata, gaps)


def in_natural_order(name: str) -> list[Any]:
    """A key that sorts band_2 before band_10."""
    parts = re.split(r"(\d+)", name.lower())
    return [int(part) if n % 2 else part for n, part in enumerate(parts)]
