"""What GDAL knows of a raster, through rasterio: its place on Earth, its bands and its gaps."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.checks import import_extra
from ..._common.errors import BadFileError
from . import palettes
from .base import (
    NOTE,
    Metadata,
    Raw,
    Request,
    as_cube,
    as_numbers,
    from_note,
    known,
    leaving_out,
    note,
)

GEOREFERENCING = ("crs", "transform", "control_points", "rpcs")
# GDAL's formats that have no reader of their own here. Those whose files may name other files or
# servers to read from, such as VRT, are left out.
_DRIVERS = (
    "EHdr AAIGrid AIG GRASSASCIIGrid HFA LAN GRIB NITF DTED SRTMHGT USGSDEM BT GTX PCRaster RST "
    "SAGA GSAG GSBG GS7BG RRASTER GenBin ISCE ROI_PAC"
)
_WORLD_FILES = ".wld .tfw .tifw .tiffw .pgw .pngw .jgw .jpgw .j2w .bpw .gfw .tab"
_OVERRIDING = (".aux.xml", ".msk")  # GDAL trusts these more than the raster itself
_SIDECARS = (*_OVERRIDING, *_WORLD_FILES.split(), ".rpb", "_rpc.txt", ".imd", ".vat.dbf")
# These domains of tags say how a file is stored, or have keys of their own in the metadata.
_OTHER_DOMAINS = ("IMAGE_STRUCTURE", "SUBDATASETS", "DERIVED_SUBDATASETS", "RPC", "COLOR_PROFILE")
# What rasterio can neither read nor write, by its element in GDAL's own description of a raster.
_UNREAD = {b"<CategoryNames": "class names", b"<GDALRasterAttributeTable": "the attribute table"}
# Our keys, and rasterio's.
_BAND_PROPERTIES = {
    "band_names": "descriptions",
    "scales": "scales",
    "offsets": "offsets",
    "units": "units",
}
# Our keys, and the tags in which GDAL keeps ENVI's fields of the same meaning.
_BAND_TAGS = {"wavelengths": "wavelength", "fwhm": "fwhm"}
_IMAGERY_TAGS = {"wavelengths": "CENTRAL_WAVELENGTH_UM", "fwhm": "FWHM_UM"}  # GDAL's own for them


@contextmanager
def opened(path: Path, driver: str, mode: str = "r", **options: Any) -> Iterator[Any]:
    """The driver is named, since GDAL has others that follow a file's links to anywhere."""
    rasterio = import_extra("rasterio", "io")
    # In one big read, GDAL would take the missing end of a truncated file for zeros.
    settings = rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True, GDAL_ONE_BIG_READ=False)
    with warnings.catch_warnings(), settings:
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path.resolve(), mode, driver=driver, **options) as raster:
            yield raster


def driver_of(path: Path) -> str | None:
    """The first of `_DRIVERS` that opens `path`."""
    for driver in _DRIVERS.split():
        with suppress(ImportError, OSError), opened(path, driver):
            return driver
    return None


def files_of(path: Path) -> list[Path]:
    with opened(path, str(driver_of(path))) as raster:
        return [Path(name) for name in raster.files]


def sidecars_of(path: Path) -> list[Path]:
    found = []
    for stem, suffix in itertools.product((path.with_suffix(""), path), _SIDECARS):
        names = [Path(f"{stem}{each}") for each in (suffix, suffix.upper())]
        found += [name for name in names if name.is_file()][:1]
    return found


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
    if gcps and not crs:  # rasterio insists on one, though it may be empty
        crs = rasterio.CRS()
    return known(crs=crs, transform=affine, gcps=gcps, rpcs=rpcs)


def _texts(texts: tuple[str | None, ...]) -> list[str] | None:
    return [text or "" for text in texts] if any(texts) else None


def _domains_of(raster: Any, band: int) -> dict[str, Metadata]:
    """The tags outside the default domain. Band 0 is the file."""
    names = [name for name in raster.tag_namespaces(band) if name not in _OTHER_DOMAINS]
    return {name: tags for name in names if name and (tags := raster.tags(band, ns=name))}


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
    band_domains = [_domains_of(raster, band) for band in raster.indexes]
    for key, name in _IMAGERY_TAGS.items() if "wavelengths" not in metadata else ():
        if values := as_numbers(each.get("IMAGERY", {}).get(name) for each in band_domains):
            metadata |= {key: values, "wavelength_units": "Micrometers"}
    return metadata | known(
        tags=tags or None,
        domains=_domains_of(raster, 0) or None,
        band_tags=band_tags if any(band_tags) else None,
        band_domains=band_domains if any(band_domains) else None,
        icc_profile=raster.tags(ns="COLOR_PROFILE").get("SOURCE_ICC_PROFILE"),
    )


def _bands_of(raster: Any) -> Metadata:
    colours = [colour.name for colour in raster.colorinterp]
    return known(
        nodata=raster.nodata if len(set(map(str, raster.nodatavals))) == 1 else None,
        overviews=raster.overviews(1) or None,
        alpha=colours[-1] == "alpha" or None,
        band_names=_texts(raster.descriptions),
        scales=None if set(raster.scales) == {1} else raster.scales,
        offsets=raster.offsets if any(raster.offsets) else None,
        units=_texts(raster.units),
        colours=None if set(colours) <= {"gray", "undefined", "palette"} else colours,
    )


def _unread(raster: Any, path: Path) -> list[str]:
    with import_extra("rasterio", "io").MemoryFile(ext=".vrt") as file:
        import_extra("rasterio.shutil", "io").copy(raster, file.name, driver="VRT")
        description = file.read()
    tables = [each.name for each in sidecars_of(path) if each.suffix.lower() == ".dbf"]
    return [name for element, name in _UNREAD.items() if element in description] + tables


def described(array: np.ndarray, path: Path, driver: str) -> Raw:
    """`array`, which has been read from `path` with its bands last, and what GDAL adds."""
    with opened(path, driver) as raster:
        raw = Raw(array, _tags_of(raster) | place_of(raster) | _bands_of(raster))
        unread = _unread(raster, path)
        with suppress(ValueError):  # rasterio's way to say that there is no palette
            colours = np.array(list(raster.colormap(1).values()))
            # GDAL makes the fill value's colour transparent. Only other transparency is news.
            if (colours[np.arange(len(colours)) != raster.nodata, 3] == 255).all():
                colours = colours[:, :3]
            if array.ndim == 2 and array.dtype.name in ("uint8", "uint16"):
                raw.metadata["palette"] = palettes.palette_of(colours)
            elif driver in _DRIVERS.split():  # the other readers know their palettes
                unread.append("the palette")
        # Any other kind of mask is GDAL's view of one fill value or of an alpha channel.
        flags = [{flag.name for flag in each} for each in raster.mask_flag_enums]
        if "per_dataset" in flags[0] and "alpha" not in flags[0]:
            gaps, raw.metadata["mask_band"] = raster.read_masks(1) == 0, True
            has_bands = raster.count > 1 or array.shape[-2:] != gaps.shape
            raw.gaps = gaps[..., None] if has_bands else gaps
        elif not all(flags) or len(set(map(str, raster.nodatavals))) > 1:
            raw.gaps = _bands_last(raster.read_masks() == 0)
    return Raw(array, leaving_out(unread, raw.metadata), raw.gaps)


def _bands_last(bands: np.ndarray) -> np.ndarray:
    return np.asarray(bands[0]) if len(bands) == 1 else np.moveaxis(bands, 0, -1)


def read(path: Path, request: Request) -> Raw:
    with opened(path, driver := str(driver_of(path))) as raster:
        if raster.subdatasets or len(set(raster.dtypes)) != 1:
            raise BadFileError("it holds several rasters. Take one out with gdal_translate.")
        array = _bands_last(raster.read())
    raw = described(array, path, driver)
    if "palette" in raw.metadata and not request.keeps_indices:
        palettes.resolve_palette(raw)
    return raw


def write_geotiff(
    path: Path, stored: np.ndarray, metadata: Metadata, gaps: np.ndarray | None = None
) -> None:
    """`gaps`, of height x width, become a mask band."""
    cube = as_cube(stored, "A GeoTIFF")
    height, width, count = cube.shape
    colours, nodata = metadata.pop("colours", []), metadata.pop("nodata", None)
    options = {"height": height, "width": width, "count": count, "dtype": cube.dtype}
    options |= {"compress": "deflate", "bigtiff": "if_safer", "nodata": nodata}
    options["photometric"] = "rgb" if colours[:3] == ["red", "green", "blue"] else "minisblack"
    options["interleave"] = "band" if metadata.pop("planar", False) else "pixel"
    if count > 1 and metadata.pop("alpha", False) and len(colours) != count:
        colours = ["gray", *["undefined"] * (count - 2), "alpha"]
    if options["photometric"] == "rgb" and cube.dtype.name in ("uint8", "uint16"):
        options |= known(source_icc_profile=metadata.pop("icc_profile", None))
    palette = palettes.take_tiff_palette(metadata, cube.dtype) if count == 1 else None
    overviews = metadata.pop("overviews", [])
    with opened(path, "GTiff", "w", **options, **placement(metadata)) as raster:
        if gaps is not None:  # before the tags, since NODATA_VALUES would take the mask's place
            raster.write_mask(~gaps)
        if palette is not None:
            raster.write_colormap(1, dict(enumerate((palette >> 8).tolist())))
        if len(colours) == count:
            names = import_extra("rasterio.enums", "io").ColorInterp
            raster.colorinterp = [names[colour] for colour in colours]
        for key, name in _BAND_PROPERTIES.items():
            if isinstance(metadata.get(key), list):
                setattr(raster, name, metadata.pop(key))
        _tag_bands(raster, metadata)
        for domain, tags in metadata.pop("domains", {}).items():
            _tag(raster, 0, tags, domain)
        tags = metadata.pop("tags", {})
        _tag(raster, 0, tags | ({NOTE: note(metadata)} if metadata else {}))
        raster.write(np.moveaxis(cube, -1, 0))
        if factors := [factor for factor in overviews if factor <= max(height, width)]:
            raster.build_overviews(factors)
    # GDAL may lose an error that comes as the file closes, so the last row is read back.
    with opened(path, "GTiff") as raster:
        raster.read(count, window=((height - 1, height), (0, width)))


def _tag_bands(raster: Any, metadata: Metadata) -> None:
    band_tags, band_domains = metadata.pop("band_tags", []), metadata.pop("band_domains", [])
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
        for domain, tags in band_domains[band].items() if len(band_domains) == raster.count else ():
            _tag(raster, band + 1, tags, domain)


def _tag(raster: Any, band: int, tags: Metadata, domain: str | None = None) -> None:
    """Band 0 is the file. Two names go to upper case, or rasterio takes them for its arguments."""
    tags = {name.upper() if name in ("ns", "bidx") else name: text for name, text in tags.items()}
    if domain and domain.startswith("xml:") and domain in tags:
        # Such a domain is one document, but rasterio can only write "name=text".
        text = tags[domain] if "=" in tags[domain] else f'<?xml version="1.0"?>{tags[domain]}'
        tags = dict([text.split("=", 1)])
    raster.update_tags(band, ns=domain, **tags)
