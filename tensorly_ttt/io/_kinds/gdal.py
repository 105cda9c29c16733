"""What GDAL knows of a raster, through rasterio: its place on Earth, its bands and its gaps."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import import_extra
from .base import NOTE, Metadata, Raw, as_cube, as_numbers, from_note, known, note

GEOREFERENCING = ("crs", "transform", "control_points", "rpcs")
_WORLD_FILES = (".wld", ".tfw", ".tifw", ".tiffw", ".pgw", ".pngw", ".jgw", ".jpgw", ".j2w", ".bpw")
_OVERRIDING = (".aux.xml", ".msk")  # GDAL trusts these more than the raster itself
_SIDECARS = (*_OVERRIDING, *_WORLD_FILES)
# Our keys, and rasterio's.
_BAND_PROPERTIES = {
    "band_names": "descriptions",
    "scales": "scales",
    "offsets": "offsets",
    "units": "units",
}
# Our keys, and the tags in which GDAL keeps ENVI's fields of the same meaning.
_BAND_TAGS = {"wavelengths": "wavelength", "fwhm": "fwhm"}


@contextmanager
def opened(path: Path, driver: str, mode: str = "r", **options: Any) -> Iterator[Any]:
    """The driver is named, since GDAL has others that follow a file's links to anywhere."""
    rasterio = import_extra("rasterio", "io")
    with warnings.catch_warnings(), rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path.resolve(), mode, driver=driver, **options) as raster:
            yield raster


def sidecars_of(path: Path) -> list[Path]:
    stems = (path.with_suffix(""), path)
    names = [Path(f"{stem}{suffix}") for stem in stems for suffix in _SIDECARS]
    return [name for name in names if name.is_file()]


def overriding_files(path: Path) -> list[Path]:
    return [name for suffix in _OVERRIDING if (name := Path(f"{path}{suffix}")).is_file()]


def place_of(raster: Any) -> Metadata:
    points, points_crs = raster.gcps
    crs = raster.crs or points_crs
    return known(
        crs=crs.to_wkt() if crs else None,
        transform=None if raster.transform.is_identity else list(raster.transform[:6]),
        control_points=[[p.row, p.col, p.x, p.y, p.z] for p in points] or None,
        rpcs=raster.tags(ns="RPC") or None,
    )


def placement(metadata: Metadata) -> dict[str, Any]:
    """The inverse of `place_of`, as arguments of `opened`. It takes its keys out of `metadata`."""
    rasterio = import_extra("rasterio", "io")
    crs, transform, points, rpcs = (metadata.pop(key, None) for key in GEOREFERENCING)
    affine = transform and rasterio.Affine(*transform[:6])
    gcps = points and [rasterio.control.GroundControlPoint(*each) for each in points]
    return known(crs=crs, transform=affine, gcps=gcps, rpcs=rpcs)


def _texts(texts: tuple[str | None, ...]) -> list[str] | None:
    return [text or "" for text in texts] if any(texts) else None


def _tags_of(raster: Any) -> Metadata:
    tags = raster.tags()
    metadata = from_note(tags.pop(NOTE, None))
    # Statistics would be wrong for the values that are written back.
    band_tags = [
        {name: text for name, text in raster.tags(band).items() if "STATISTICS_" not in name}
        for band in raster.indexes
    ]
    for key, name in _BAND_TAGS.items():
        if values := as_numbers(each.get(name) for each in band_tags):
            metadata[key] = values
            for each in band_tags:
                del each[name]
    if "wavelengths" in metadata:
        units = [each.pop("wavelength_units", None) for each in (*band_tags, tags)]
        metadata |= known(wavelength_units=units[0] or units[-1])
    return metadata | known(tags=tags or None, band_tags=band_tags if any(band_tags) else None)


def _bands_of(raster: Any) -> Metadata:
    colours = [colour.name for colour in raster.colorinterp]
    return known(
        nodata=raster.nodata,
        band_names=_texts(raster.descriptions),
        scales=None if set(raster.scales) == {1} else raster.scales,
        offsets=raster.offsets if any(raster.offsets) else None,
        units=_texts(raster.units),
        colours=None if set(colours) <= {"gray", "undefined", "palette"} else colours,
    )


def described(array: np.ndarray, path: Path, driver: str) -> Raw:
    """`array`, which another library has read from `path`, with what GDAL adds."""
    with opened(path, driver) as raster:
        metadata = _tags_of(raster) | place_of(raster) | _bands_of(raster)
        # Any other kind of mask is GDAL's view of the fill value or of an alpha channel.
        if [flag.name for flag in raster.mask_flag_enums[0]] != ["per_dataset"]:
            return Raw(array, metadata)
        gaps = raster.read_masks(1) == 0
    return Raw(array, metadata, gaps[..., None] if array.ndim == 3 else gaps)


def write_geotiff(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    cube = as_cube(stored, "A GeoTIFF")
    height, width, count = cube.shape
    colours, nodata = metadata.pop("colours", []), metadata.pop("nodata", None)
    options = {"height": height, "width": width, "count": count, "dtype": cube.dtype}
    options |= {"compress": "deflate", "bigtiff": "if_safer", "nodata": nodata}
    options["photometric"] = "rgb" if colours[:3] == ["red", "green", "blue"] else "minisblack"
    if count > 1 and metadata.pop("alpha", False):
        options["alpha"] = "yes"
    with opened(path, "GTiff", "w", **options, **placement(metadata)) as raster:
        if len(colours) == count:
            names = import_extra("rasterio.enums", "io").ColorInterp
            raster.colorinterp = [names[colour] for colour in colours]
        for key, name in _BAND_PROPERTIES.items():
            if isinstance(metadata.get(key), list):
                setattr(raster, name, metadata.pop(key))
        _tag_bands(raster, metadata)
        tags = metadata.pop("tags", {})
        _tag(raster, 0, tags | ({NOTE: note(metadata)} if metadata else {}))
        raster.write(np.moveaxis(cube, -1, 0))
    # GDAL may lose an error that comes as the file closes, so the last row is read back.
    with opened(path, "GTiff") as raster:
        raster.read(count, window=((height - 1, height), (0, width)))


def _tag_bands(raster: Any, metadata: Metadata) -> None:
    band_tags = metadata.pop("band_tags", [])
    columns = {
        name: metadata.pop(key)
        for key, name in _BAND_TAGS.items()
        if isinstance(metadata.get(key), list)
    }
    if "wavelength" in columns and "wavelength_units" in metadata:
        columns["wavelength_units"] = [metadata.pop("wavelength_units")] * raster.count
    for band in range(raster.count):
        tags = band_tags[band] if len(band_tags) == raster.count else {}
        _tag(raster, band + 1, tags | {name: each[band] for name, each in columns.items()})


def _tag(raster: Any, band: int, tags: Metadata) -> None:
    """Band 0 is the file. Two names go to upper case, or rasterio takes them for its arguments."""
    tags = {name.upper() if name in ("ns", "bidx") else name: text for name, text in tags.items()}
    raster.update_tags(band, **tags)
