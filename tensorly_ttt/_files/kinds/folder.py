"""A folder with one image for each band or frame."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from ..._common.errors import BadFileError
from ..._data.dataset import LEFT_OUT
from .base import EACH_BAND, Raw, Request, leaving_out


def _in_natural_order(path: Path) -> list[int | str]:
    """A key that sorts band_2 before band_10."""
    parts = re.split(r"(\d+)", path.name.lower())
    return [int(part) if n % 2 else part for n, part in enumerate(parts)]


def images_in(folder: Path, suffixes: Collection[str], pattern: str | None = None) -> list[Path]:
    found = (each for each in folder.glob(pattern or "*") if not each.name.startswith("."))
    images = [each for each in found if each.suffix.lower() in suffixes and each.is_file()]
    return sorted(images, key=_in_natural_order)


def stacked(paths: list[Path], request: Request, read: Callable[[Path, Request], Raw]) -> Raw:
    if not paths:
        raise BadFileError("it is no Zarr store, and holds no image (that matches the key).")
    parts = [read(path, request._replace(key=None)) for path in paths]
    first = parts[0]
    if request.keeps_indices and len({str(part.metadata.get("palette")) for part in parts}) > 1:
        raw = stacked(paths, request._replace(keeps_indices=False), read)
        raw.metadata = leaving_out(["the indices behind the colours"], raw.metadata)
        return raw
    for path, part in zip(paths, parts, strict=True):
        ours, theirs = (f"{each.array.dtype} {each.array.shape}" for each in (first, part))
        for key in ("crs", "transform", "nodata"):
            if ours == theirs and str(first.metadata.get(key)) != str(part.metadata.get(key)):
                ours, theirs = f"one {key}", "another"
        if ours != theirs:
            raise BadFileError(
                f"its images differ: {paths[0].name} has {ours}, and {path.name} {theirs}. "
                "Choose some with a pattern, such as --key '*.png' (key= in Python)."
            )
    # These keys describe a single image, and would be wrong for the stack.
    of_one = (*EACH_BAND, "colours", "tiff", "text", "planar")
    metadata = {key: value for key, value in first.metadata.items() if key not in of_one}
    lost = {
        key
        for part in parts
        for key, value in part.metadata.items()
        if key not in ("colours", "tiff", "planar") and str(value) != str(metadata.get(key))
    }
    for key in EACH_BAND if first.array.ndim == 2 else ():
        if all(len(part.metadata.get(key, ())) == 1 for part in parts):
            metadata[key] = [part.metadata[key][0] for part in parts]
            lost.discard(key)
    own = first.metadata.get("tiff", {})
    if own.get("resolution", [1, 1]) != [1, 1]:
        metadata["tiff"] = {key: own[key] for key in ("resolution", "resolutionunit")}
        metadata["tiff"]["photometric"] = "minisblack"
    lost |= own.keys() & {"description", "details"}
    unread = {name for part in parts for name in part.metadata.get(LEFT_OUT, ())}
    unread |= {f"each image's {key}" for key in lost - {LEFT_OUT}}
    metadata[LEFT_OUT] = sorted(unread) or None
    metadata.setdefault("band_names", [path.stem for path in paths])
    gaps = np.stack([np.broadcast_to(part.gaps, first.array.shape) for part in parts], axis=-1)
    return Raw(np.stack([part.array for part in parts], axis=-1), metadata, gaps)
