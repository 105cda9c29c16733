"""The palettes of TIFF, GDAL's rasters and other pictures: a colour for each value."""

from __future__ import annotations

import numpy as np

from ..._common.checks import warn
from .base import EACH_BAND, Metadata, Raw

_TO_16_BITS = 257  # takes 255 to 65535


def palette_of(colours: np.ndarray) -> list[list[int]]:
    """Rows of RGB or RGBA, without the black ones that pad a table to the size of its dtype."""
    # A TIFF's palette is 16-bit in name, but nearly always holds 8-bit colours times 256 or 257.
    for factor in (256, _TO_16_BITS):
        if colours.max() > 255 and (colours % factor == 0).all():
            colours = colours // factor
    return list(colours[: np.flatnonzero(colours.any(axis=1)).max(initial=0) + 1].tolist())


def _padded(palette: list[list[int]], size: int) -> np.ndarray:
    return np.pad(palette, [(0, max(size - len(palette), 0)), (0, 0)])


def resolve_palette(raw: Raw) -> None:
    """Replace the indices by their colours, on a new last axis."""
    table = _padded(raw.metadata.pop("palette"), int(raw.array.max()) + 1)
    nodata = raw.metadata.pop("nodata", None)
    raw.gaps = np.asarray(raw.gaps if nodata is None else raw.array == nodata)[..., None]
    raw.array = table.astype(np.min_scalar_type(table.max()))[raw.array.astype(np.intp)]
    for key in EACH_BAND:
        raw.metadata.pop(key, None)
    if "tiff" in raw.metadata:
        raw.metadata["tiff"] |= {"has_samples": True, "photometric": "rgb"}
    else:
        raw.metadata["colours"] = ["red", "green", "blue", "alpha"][: table.shape[1]]


def take_tiff_palette(metadata: Metadata, dtype: np.dtype) -> np.ndarray | None:
    """The 16-bit RGB of every value of `dtype`; None if there is no palette, or no place for it."""
    if "palette" not in metadata or dtype.name not in ("uint8", "uint16"):
        return None
    table = _padded(metadata.pop("palette"), size := np.iinfo(dtype).max + 1)[:size]
    if table.shape[1] > 3:
        warn("The palette of a TIFF has no transparency, so that is not kept. Write .png.")
    return np.asarray(table[:, :3] * (_TO_16_BITS if table.max() <= 255 else 1), np.uint16)


def take_palette(metadata: Metadata, pixels: np.ndarray) -> np.ndarray | None:
    """As `take_tiff_palette`, in 8 bits, with any alpha, and only as long as `pixels` need."""
    if "palette" not in metadata or pixels.dtype != np.uint8 or pixels.ndim != 2:
        return None
    table = _padded(metadata.pop("palette"), int(pixels.max()) + 1)[:256]
    return np.asarray(table >> 8 if table.max() > 255 else table, np.uint8)
