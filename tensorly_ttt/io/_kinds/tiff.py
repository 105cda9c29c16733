"""TIFF. tifffile reads the pixels, since it knows stacks of pages, and GDAL the rest."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import import_extra, warn
from ..._errors import BadFileError
from . import base, gdal
from .base import BAND_KEYS, Metadata, Raw, Request, from_note, known, made_upright, note

_NOTE_TAG = 65000  # the first of the tags that TIFF leaves for private use
_GDAL_METADATA, _GDAL_NODATA = 42112, 42113
# GeoTIFF's pixel scale, tie points, transformation and keys, the RPCs, and GDAL's own two.
_GDAL_TAGS = (33550, 33922, 34264, 34735, 50844, _GDAL_METADATA, _GDAL_NODATA)
_WHITE_IS_ZERO, _RGB, _PALETTE, _YCBCR = 0, 2, 3, 6  # values of the tag "photometric"
# Palettes and YCbCr are read as RGB, so that is how their arrays are written back.
_PHOTOMETRIC = {_WHITE_IS_ZERO: "miniswhite", _RGB: "rgb", _PALETTE: "rgb", _YCBCR: "rgb"}
_UNSPECIFIED, _PREMULTIPLIED_ALPHA, _ALPHA = 0, 1, 2  # kinds of extra samples
_WIDER_FOR_GDAL = {"bool": "uint8", "float16": "float32"}  # for the dtypes that GDAL lacks
_TRUNCATED = "it is truncated or damaged ({}). Copy it again."


@contextmanager
def _failing_on_logged_errors() -> Iterator[None]:
    """tifffile logs a broken chain of pages, and goes on with those that it has."""
    errors: list[str] = []

    def record(entry: logging.LogRecord) -> bool:
        if entry.levelno >= logging.ERROR and "page" in entry.getMessage().lower():
            errors.append(entry.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(record)
    try:
        yield
    finally:
        logger.removeFilter(record)
    if errors:
        raise BadFileError(_TRUNCATED.format(errors[0]))


def _chosen_series(file: Any, key: str | None) -> list[Any]:
    """Pages that were written one by one are a series each. Those of one shape belong together."""
    groups: dict[Any, list[Any]] = {}
    for series in file.series:
        if not (series.keyframe.is_mask or (series.keyframe.is_reduced and len(file.series) > 1)):
            groups.setdefault((series.shape, series.dtype), []).append(series)
    options = list(groups.values()) or [file.series[:1]]
    listing = ", ".join(f"{n} {each[0].shape} x {len(each)}" for n, each in enumerate(options))
    if key is not None and key not in map(str, range(len(options))):
        raise BadFileError(
            f"it has no images {key!r}. Leave out the key, or give one of: {listing}."
        )
    if key is None and len(options) > 1:
        warn(
            f"{file.filename} holds images of several shapes, and only the first are read. "
            f"Choose with --key (key= in Python): {listing}."
        )
    return options[int(key or 0)]


def _pixels(file: Any, group: list[Any]) -> tuple[np.ndarray, str]:
    """The array, and tifffile's letters for its axes: I(mages), Y, X and S(amples, or bands)."""
    for page in (page for series in group for page in series.pages):
        if page is None:
            raise BadFileError(_TRUNCATED.format("pages are missing"))
        end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)), default=0)
        if page.parent is file and end > file.filehandle.size:
            raise BadFileError(_TRUNCATED.format(f"it has {file.filehandle.size} of {end} bytes"))
    arrays = [series.asarray() for series in group]
    if len(group) == 1:
        return arrays[0], group[0].axes
    return np.stack(arrays), "I" + group[0].axes


def read(path: Path, request: Request) -> Raw:
    with _failing_on_logged_errors(), import_extra("tifffile", "io").TiffFile(path) as file:
        group = _chosen_series(file, request.key)
        (array, axes), page = _pixels(file, group), group[0].keyframe
        if "S" in axes and not request.is_bare:
            array, axes = np.moveaxis(array, axes.index("S"), -1), axes.replace("S", "") + "S"
        knows_more = gdal.sidecars_of(path) or any(code in page.tags for code in _GDAL_TAGS)
        if knows_more or any(series.keyframe.is_mask for series in file.series):
            raw = gdal.described(array, path, "GTiff")
            if np.ndim(raw.gaps) and axes.startswith("S"):
                raw.gaps = np.moveaxis(np.asarray(raw.gaps), -1, 0)
        else:
            raw = Raw(array)
        raw.metadata = from_note(page.tags.valueof(_NOTE_TAG)) | raw.metadata
        # tifffile notes the shape in the description. It would be wrong for a part of the array.
        if file.is_shaped:
            raw.metadata.get("tags", {}).pop("TIFFTAG_IMAGEDESCRIPTION", None)
        if not knows_more or not axes.startswith(("YX", "SYX")):
            raw.metadata["tiff"] = _layout(file, page, array, axes)
        if axes == "YXS" and page.extrasamples[-1:] in ((_PREMULTIPLIED_ALPHA,), (_ALPHA,)):
            raw.metadata["alpha"] = True
        if page.photometric == _PALETTE and page.colormap is not None:
            _resolve_palette(raw, page.colormap.T)
        if "YX" in axes:
            raw = made_upright(raw, page.tags.valueof(base.ORIENTATION_TAG, 1), axes.index("Y"))
    return raw


def _layout(file: Any, page: Any, array: np.ndarray, axes: str) -> Metadata:
    """What `_write_plain` needs to write the same kind of TIFF again."""
    is_turned = page.tags.valueof(base.ORIENTATION_TAG) in base.SWAPPING_ORIENTATIONS
    return known(
        has_samples="S" in axes or page.photometric == _PALETTE,
        photometric=_PHOTOMETRIC.get(page.photometric, "minisblack"),
        resolution=list(page.resolution)[:: -1 if is_turned else 1],
        resolutionunit=int(page.resolutionunit),
        # ImageJ and OME describe the axes here, so it holds only for this shape and dtype.
        description=None if file.is_shaped else page.description or None,
        describes=[array.dtype.name, *array.shape],
    )


def _resolve_palette(raw: Raw, palette: np.ndarray) -> None:
    # A palette is 16-bit in name, but nearly always holds 8-bit colours times 256 or 257.
    for factor in (256, 257):
        if palette.max() > np.iinfo(np.uint8).max and (palette % factor == 0).all():
            palette = palette // factor
    nodata = raw.metadata.pop("nodata", None)
    raw.gaps = np.asarray(raw.gaps if nodata is None else raw.array == nodata)[..., None]
    raw.array = palette.astype(np.min_scalar_type(palette.max()))[raw.array.astype(np.intp)]
    for key in (*BAND_KEYS, "band_tags"):
        raw.metadata.pop(key, None)
    if "tiff" not in raw.metadata:
        raw.metadata["colours"] = ["red", "green", "blue"]


def write(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    has_place = any(key in metadata for key in gdal.GEOREFERENCING)
    is_raster = "tiff" not in metadata and any(key in metadata for key in (*BAND_KEYS, "tags"))
    if has_place and stored.dtype.name in _WIDER_FOR_GDAL:
        stored = stored.astype(_WIDER_FOR_GDAL[stored.dtype.name])
    if (has_place or is_raster) and stored.ndim <= 3 and stored.dtype.name not in _WIDER_FOR_GDAL:
        gdal.write_geotiff(path, stored, metadata)
    else:
        _write_plain(path, stored, metadata)


def _write_plain(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    if stored.ndim < 2:
        raise ValueError("A TIFF needs at least 2 axes. Write .npy.")
    own = metadata.pop("tiff", {})
    has_channels = stored.ndim > 2 and stored.shape[-1] > 1
    has_samples = has_channels and own.get("has_samples", stored.ndim == 3)
    photometric = own.get("photometric", "rgb" if stored.dtype.kind == "u" else "minisblack")
    if photometric == "rgb" and not (has_samples and stored.shape[-1] in (3, 4)):
        photometric = "minisblack"
    options = {key: own[key] for key in ("resolution", "resolutionunit") if key in own}
    if has_samples:
        has_alpha = metadata.pop("alpha", False)
        extra = stored.shape[-1] - (3 if photometric == "rgb" else 1)
        options["planarconfig"] = "contig"
        options["extrasamples"] = [_UNSPECIFIED] * extra
        if has_alpha and extra:
            options["extrasamples"][-1] = _ALPHA
    if "description" in own and own.get("describes") == [stored.dtype.name, *stored.shape]:
        options |= {"description": own["description"].encode(), "metadata": None}
    texts = {_GDAL_NODATA: str(metadata.pop("nodata", "")), _NOTE_TAG: note(metadata)}
    tags = [(code, "s", 0, text, True) for code, text in texts.items() if text]
    tifffile = import_extra("tifffile", "io")
    tifffile.imwrite(path, stored, photometric=photometric, extratags=tags, **options)
