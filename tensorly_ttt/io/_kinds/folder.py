"""A folder with one image for each band or frame."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from ..._errors import BadFileError
from .base import BAND_KEYS, Raw, Request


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
    of_one = (*BAND_KEYS, "band_tags", "colours", "tiff", "text")
    metadata = {key: value for key, value in first.metadata.items() if key not in of_one}
    for key in BAND_KEYS if first.array.ndim == 2 else ():
        if all(len(part.metadata.get(key, ())) == 1 for part in parts):
            metadata[key] = [part.metadata[key][0] for part in parts]
    metadata.setdefault("band_names", [path.stem for path in paths])
    gaps = np.stack([np.broadcast_to(part.gaps, first.array.shape) for part in parts], axis=-1)
    return Raw(np.stack([part.array for part in parts], axis=-1), metadata, gaps)
