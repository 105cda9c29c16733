"""A folder with one image for each band or frame."""

from __future__ import annotations

from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from ..._errors import BadFileError
from .base import BAND_KEYS, Raw, Request, in_natural_order


def images_in(folder: Path, suffixes: Collection[str], pattern: str | None = None) -> list[Path]:
    found = (each for each in folder.glob(pattern or "*") if not each.name.startswith("."))
    images = [each for each in found if each.suffix.lower() in suffixes and each.is_file()]
    return sorted(images, key=lambda each: in_natural_order(each.name))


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
    of_one = (*BAND_KEYS, "band_tags", "colours", "tiff", "text")
    metadata = {key: value for key, value in first.metadata.items() if key not in of_one}
    for key in BAND_KEYS if first.array.ndim == 2 else ():
        if all(len(part.metadata.get(key, ())) == 1 for part in parts):
            metadata[key] = [part.metadata[key][0] for part in parts]
    metadata.setdefault("band_names", [path.stem for path in paths])
    gaps = None
    if any(part.gaps is not None for part in parts):
        masks = [False if part.gaps is None else part.gaps for part in parts]
        gaps = np.stack([np.broadcast_to(mask, first.array.shape) for mask in masks], axis=-1)
    return Raw(np.stack([part.array for part in parts], axis=-1), metadata, gaps)
