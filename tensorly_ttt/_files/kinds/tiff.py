"""TIFF. tifffile reads the pixels, since it knows stacks of pages, and GDAL the rest."""

from __future__ import annotations

import base64
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.checks import import_extra, warn
from ..._common.errors import BadFileError
from . import base, gdal, palettes, tiff_tags
from .base import Metadata, Raw, Request, from_note, known, made_upright
from .tiff_tags import GDAL_TAGS, ICC_TAG, NOTE_TAG

STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # of TIFF and BigTIFF, in both byte orders
_SAMPLES = {"rgb": 3, "cielab": 3, "separated": 4}  # of a colour; any further ones are extra
# TIFF has these codes for the meaning of an extra sample.
_UNSPECIFIED = 0  # a band like any other
_PREMULTIPLIED_ALPHA = 1  # opacity, by which the colours have been multiplied
_ALPHA = 2  # opacity that leaves the colours as they are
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
        is_planar = "SYX" in axes
        if "S" in axes and not request.is_bare:
            array, axes = np.moveaxis(array, axes.index("S"), -1), axes.replace("S", "") + "S"
        has_mask = any(series.keyframe.is_mask for series in file.series)
        knows_more = gdal.sidecars_of(path) or any(code in page.tags for code in GDAL_TAGS)
        raw = gdal.described(array, path, "GTiff") if knows_more or has_mask else Raw(array)
        if np.ndim(raw.gaps) and "SYX" in axes:
            raw.gaps = np.moveaxis(np.asarray(raw.gaps), -1, 0)
        raw.metadata = from_note(page.tags.valueof(NOTE_TAG)) | raw.metadata
        raw.metadata |= known(planar=is_planar or None)
        # tifffile notes the shape in the description. It would be wrong for a part of the array.
        if file.is_shaped:
            raw.metadata.get("tags", {}).pop("TIFFTAG_IMAGEDESCRIPTION", None)
        # GDAL can write a single page again, if it is of an ordinary kind.
        is_raster = (knows_more or has_mask) and axes in ("YX", "YXS") and _is_ordinary(page)
        if not is_raster:
            raw.metadata["tiff"] = tiff_tags.layout_of(file, group, array, axes)
            raw.metadata["tiff"] |= {"has_gdal_tags": True} if knows_more else {}
        unread = tiff_tags.unread(file, group, by_gdal=bool(is_raster))
        raw.metadata = base.leaving_out(unread, raw.metadata)
        _add_colours(raw, page, request)
        if "YX" in axes:
            raw = made_upright(raw, page.tags.valueof(base.ORIENTATION_TAG, 1), axes.index("Y"))
    return raw


def _is_ordinary(page: Any) -> bool:
    is_grey_or_rgb = page.photometric.name in ("MINISBLACK", "RGB", "PALETTE", "YCBCR")
    return is_grey_or_rgb and _PREMULTIPLIED_ALPHA not in page.extrasamples and not page.is_imagej


def _add_colours(raw: Raw, page: Any, request: Request) -> None:
    if page.photometric.name == "SEPARATED":  # GDAL describes the RGBA that it would make of CMYK
        raw.metadata |= {"alpha": None, "colours": None}
    if page.extrasamples[-1:] in ((_PREMULTIPLIED_ALPHA,), (_ALPHA,)):
        raw.metadata["alpha"] = True
    if profile := page.tags.valueof(ICC_TAG):
        raw.metadata["icc_profile"] = base64.b64encode(profile).decode()
    if page.photometric.name == "PALETTE" and page.colormap is not None:
        raw.metadata["palette"] = palettes.palette_of(page.colormap.T)
        if raw.array.dtype == bool:
            raw.array = raw.array.astype(np.uint8)
        if not request.keeps_indices:
            palettes.resolve_palette(raw)
    elif page.photometric.name == "MINISWHITE":  # GDAL makes up a palette for it
        raw.metadata.pop("palette", None)


def can_mask(gaps: np.ndarray) -> bool:
    """Whether one mask band can mark `gaps`, which it does for all bands alike."""
    return gaps.ndim == 2 or (gaps.ndim == 3 and bool((gaps == gaps[..., :1]).all()))


def write(
    path: Path, stored: np.ndarray, metadata: Metadata, gaps: np.ndarray | None = None
) -> None:
    own = metadata.get("tiff", {})
    has_place = any(key in metadata for key in gdal.GEOREFERENCING)
    is_raster = not own and any(key in metadata for key in (*base.EACH_BAND, "tags", "domains"))
    if (has_place or gaps is not None) and stored.dtype.name in _WIDER_FOR_GDAL:
        stored = stored.astype(_WIDER_FOR_GDAL[stored.dtype.name])
    fits_gdal = stored.ndim <= 3 and stored.dtype.name not in _WIDER_FOR_GDAL
    is_beyond_gdal = own.get("has_gdal_tags") and own["describes"][1:] == list(stored.shape)
    if gaps is not None or ((has_place or is_raster) and fits_gdal and not is_beyond_gdal):
        gdal.write_geotiff(path, stored, metadata, gaps)
    else:
        _write_plain(path, stored, metadata)


def _write_plain(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    if stored.ndim < 2:
        raise ValueError("A TIFF needs at least 2 axes. Write .npy.")
    own = metadata.pop("tiff", {})
    is_same = own.get("describes", [])[1:] == list(stored.shape)
    has_channels = stored.ndim > 2 and stored.shape[-1] > 1
    has_samples = has_channels and own.get("has_samples", stored.ndim == 3)
    samples = stored.shape[-1] if has_samples else 1
    photometric = own.get("photometric", "rgb" if stored.dtype.kind == "u" else "minisblack")
    if photometric in _SAMPLES and not (is_same or samples - _SAMPLES[photometric] in (0, 1)):
        photometric = "minisblack"
    options = tiff_tags.description_for(own, stored)
    if "dpi" in metadata and not own:
        options |= {"resolution": metadata.pop("dpi"), "resolutionunit": "inch"}
    if has_samples:
        extra = [_UNSPECIFIED] * (samples - _SAMPLES.get(photometric, 1))
        if metadata.pop("alpha", False) and extra:
            extra[-1] = _ALPHA
        options["extrasamples"] = own.get("extrasamples", extra) if is_same else extra
        options["planarconfig"] = "separate" if metadata.pop("planar", False) else "contig"
        if options["planarconfig"] == "separate":
            stored = np.moveaxis(stored, -1, -3)
    elif (palette := palettes.take_tiff_palette(metadata, stored.dtype)) is not None:
        photometric, options["colormap"] = "palette", palette.T
    tags = tiff_tags.tags_for(own, metadata, samples if is_same else None)
    tifffile = import_extra("tifffile", "io")
    tifffile.imwrite(path, stored, photometric=photometric, extratags=tags, **options)
