"""The tags of a TIFF that tifffile is to write again: pixel size, description, and the rest."""

from __future__ import annotations

import base64
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.checks import import_extra, warn
from . import gdal
from .base import EACH_BAND, ORIENTATION_TAG, SWAPPING_ORIENTATIONS, Metadata, known, note

NOTE_TAG = 65000  # the first of the tags that TIFF leaves for private use
ICC_TAG = 34675
_GDAL_NODATA = 42113  # the tag in which GDAL keeps the fill value
_XMP = 700  # the tag for Adobe's metadata
_SOFTWARE = 305  # the tag that names the program that wrote the file
_TEXT = 2  # the type of a tag that holds ASCII
_BYTES = 7  # the type of a tag that holds raw bytes
# GeoTIFF's pixel scale, tie points, transformation and keys, the RPCs, and GDAL's own two.
GDAL_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844, 42112, _GDAL_NODATA)
# The tags that say how pixels are stored, and those that have keys of their own in the metadata.
_HANDLED = {
    *(254, 255, 256, 257, 258, 259, 262, 266, 270, 273, 277, 278, 279, 280, 281, 282, 283, 284),
    *(292, 293, 296, 297, 317, 320, 322, 323, 324, 325, 330, 338, 339, 340, 341, 347, 50674),
    *(*range(512, 533), *GDAL_TAGS, ORIENTATION_TAG, ICC_TAG, NOTE_TAG),
}
# Tags from here on are private. Such a tag may point into its file, so it is not safe to copy.
_FIRST_PRIVATE = 32768
# Private tags are copied if they are text, or one of these: IPTC, Photoshop's, those of Zeiss's
# and FEI's electron microscopes, and ImageJ's two.
_SELF_CONTAINED = (33723, 34377, 34118, 34680, 34682, 50838, 50839)
_KEPT_BY_GDAL = (269, _SOFTWARE, 306, 315, 316, 33432, _XMP)
_PHOTOMETRIC = {0: "miniswhite", 2: "rgb", 5: "separated", 6: "rgb", 8: "cielab"}  # 6 is read so


def _is_copied(tag: Any) -> bool:
    if tag.code == _XMP:  # it may repeat the orientation, which is applied
        return bool(tag.parent.pages.first.tags.valueof(ORIENTATION_TAG, 1) == 1)
    return tag.code < _FIRST_PRIVATE or tag.dtype == _TEXT or tag.code in _SELF_CONTAINED


def _is_all_of_ome(file: Any, group: list[Any]) -> bool:
    """OME's XML says which page is where, so it holds only for all of them in the same order."""
    pages = [page.offset for series in group for page in series.pages if page.parent is file]
    return not group[0].is_multifile and pages == [page.offset for page in file.pages]


def unread(file: Any, group: list[Any], *, by_gdal: bool) -> list[str]:
    """What neither `layout_of` keeps, nor GDAL if the file is left to it."""
    first, last = group[0].keyframe, group[-1].pages[-1].aspage()
    tags = [tag for tag in first.tags if tag.code not in _HANDLED]
    kept = [tag.code in _KEPT_BY_GDAL if by_gdal else _is_copied(tag) for tag in tags]
    names = [f"the tag {tag.name}" for tag, is_kept in zip(tags, kept, strict=True) if not is_kept]
    if file.is_ome and not _is_all_of_ome(file, group):
        names.append("the OME-XML, other than the axes and the pixel size")
    elif last.description not in ("", first.description) and not file.is_ome:
        names.append("the descriptions of the pages after the first")
    return names


def layout_of(file: Any, group: list[Any], array: np.ndarray, axes: str) -> Metadata:
    """What it takes to write the same kind of TIFF again."""
    page, series = group[0].keyframe, group[0]
    is_turned = page.tags.valueof(ORIENTATION_TAG) in SWAPPING_ORIENTATIONS
    # The description of ImageJ or OME names the axes, so it holds only for this shape and dtype.
    description, details = page.description or None, None
    if file.is_shaped:
        description, details = None, dict(file.shaped_metadata[file.series.index(series)])
        details = known(details, shape=None, axes=None if len(group) > 1 else details.get("axes"))
    elif file.is_imagej:
        description = f"{description}\n"  # tifffile strips the end of the last line
    elif file.is_ome and not _is_all_of_ome(file, group):
        pixels = re.findall(r"<(?:\w+:)?Pixels\s[^>]*", file.ome_metadata)
        sizes = re.findall(r'(PhysicalSize\w+)="([^"]*)"', pixels[file.series.index(series)])
        description, details = None, dict(sizes, axes="Q" * (len(group) > 1) + series.axes)
    elif description is None and len(group) == 1 and len(series.pages) > 1:
        details = {"axes": series.axes}
    tags = [tag.astuple() for tag in page.tags if tag.code not in _HANDLED and _is_copied(tag)]
    return known(
        has_samples="S" in axes,
        photometric=_PHOTOMETRIC.get(page.photometric, "minisblack"),
        extrasamples=list(map(int, page.extrasamples)) or None,
        resolution=list(page.resolution)[:: -1 if is_turned else 1],
        resolutionunit=int(page.resolutionunit),
        description=description,
        details=details or None,
        ome=(file.is_ome and description is None) or None,
        describes=[array.dtype.name, *array.shape],
        byteorder=file.byteorder,  # that of the tags
        tags=[[*map(int, tag[:3]), base64.b64encode(tag[3]).decode()] for tag in tags] or None,
    )


def description_for(own: Metadata, stored: np.ndarray) -> dict[str, Any]:
    """Arguments of tifffile's `imwrite` for a result of `layout_of`."""
    options: Metadata = {
        key: own[key] for key in ("resolution", "resolutionunit", "byteorder") if key in own
    }
    if any(tag[0] == _SOFTWARE for tag in own.get("tags", ())):
        options["software"] = False
    dtype, *shape = own.get("describes", [None])
    if "description" in own and (dtype, *shape) == (stored.dtype.name, *stored.shape):
        options |= {"description": own["description"].encode(), "metadata": None}
    elif "details" in own and len(shape) == stored.ndim:
        options |= {"metadata": own["details"], "ome": own.get("ome")}
    elif "description" in own:
        warn(
            "The source's TIFF description, where a microscope notes its axes and pixel size, is "
            "not written: the shape or the dtype has changed. Keep both to keep it."
        )
    return options


def _spelled_by_gdal(metadata: Metadata, bands: int) -> list[tuple[Any, ...]]:
    """GDAL writes its tags into a raster of one pixel, from which they are copied."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.tif")
        gdal.write_geotiff(path, np.zeros((1, 1, bands), np.uint8), metadata)
        with import_extra("tifffile", "io").TiffFile(path) as file:
            # Numbers go as numbers, since the other file may have another byte order.
            return [
                (*tag.astuple()[:3], tag.astuple()[3] if tag.dtype == _TEXT else tag.value, True)
                for tag in file.pages.first.tags
                if tag.code in GDAL_TAGS
            ]


def tags_for(own: Metadata, metadata: Metadata, bands: int | None) -> list[tuple[Any, ...]]:
    """All further tags, for all of `metadata`. `bands` is their number, if it is the source's."""
    tags = [(*tag[:3], base64.b64decode(tag[3]), True) for tag in own.get("tags", ())]
    if profile := base64.b64decode(metadata.pop("icc_profile", "")):
        tags.append((ICC_TAG, _BYTES, len(profile), profile, True))
    more = (*EACH_BAND, "tags", "domains") if bands and own.get("has_gdal_tags") else ()
    if keys := [key for key in (*gdal.GEOREFERENCING, *more) if key in metadata]:
        tags += _spelled_by_gdal({key: metadata.pop(key) for key in keys}, bands or 1)
    texts = {_GDAL_NODATA: str(metadata.pop("nodata", "")), NOTE_TAG: note(metadata)}
    return tags + [(code, "s", 0, text, True) for code, text in texts.items() if text]
