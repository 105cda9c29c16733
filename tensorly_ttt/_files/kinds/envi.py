"""ENVI cubes: a text header, which users edit, beside a raw data file."""

from __future__ import annotations

import gzip
import math
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.checks import import_extra, warn
from ..._common.errors import BadFileError
from . import gdal
from .base import Metadata, Raw, Request, as_cube, as_numbers
from .envi_header import header_text, is_library, metadata_of
from .envi_text import parse_header

_AXES_ON_DISK = {
    "bsq": ("bands", "lines", "samples"),
    "bil": ("lines", "bands", "samples"),
    "bip": ("lines", "samples", "bands"),
}
_PRINTED_PRECISION = 1e-5  # headers give floats with as few as six digits
DATA_SUFFIXES = (".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".hyspex")


def _first_file(names: list[Path]) -> Path | None:
    spellings = (each for name in names for each in (name, name.with_suffix(name.suffix.upper())))
    return next((name for name in spellings if name.is_file()), None)


def header_beside(path: Path) -> Path | None:
    if path.suffix.lower() == ".hdr":
        return path
    return _first_file([Path(f"{stem}.hdr") for stem in (path, path.with_suffix(""))])


def data_beside(path: Path) -> Path | None:
    if path.suffix.lower() != ".hdr":
        return path
    stem = path.with_suffix("")
    suffixes = ("", *DATA_SUFFIXES, ".img.gz", ".dat.gz", ".gz")
    return _first_file([Path(f"{stem}{suffix}") for suffix in suffixes])


def pair_to_write(path: Path) -> tuple[Path, Path]:
    """The header and the data file, of which `path` names one.

    If the other exists under a name that readers would find, it is replaced, so that no stale
    partner is left beside the new file.
    """
    if path.suffix.lower() != ".hdr":
        return header_beside(path) or path.with_suffix(".hdr"), path
    stem, found = path.with_suffix(""), data_beside(path)
    if found is not None and path.exists():
        return path, found
    if found == stem and stem.suffix.lower() not in DATA_SUFFIXES:
        raise ValueError(f"Readers would take {stem} for the data of {path}. Choose another name.")
    return path, stem if stem.suffix.lower() in DATA_SUFFIXES else Path(f"{stem}.img")


def _integer(header: dict[str, Any], name: str, least: int, default: str | None = None) -> int:
    value = header.pop(name, default)
    if not isinstance(value, str) or not value.isdecimal() or int(value) < least:
        raise BadFileError(
            f"the ENVI header needs a line '{name} = <whole number>'; got {value!r}."
        )
    return int(value)


def _dtypes() -> dict[str, np.dtype]:
    codes = import_extra("spectral.io.envi", "io").envi_to_dtype
    return {code: np.dtype(letter) for code, letter in codes.items()}


def _check_size(expected: int, actual: int, name: str) -> None:
    sizes = f"the header calls for {expected} bytes, but {name} has {actual}"
    if actual < expected:
        raise BadFileError(f"{sizes}, so it is truncated. Copy it again, or correct the header.")
    if actual > expected:
        warn(f"The ENVI header may not match its data: {sizes}. Check its sizes and data type.")


def read(path: Path, request: Request) -> Raw:
    header_path, data_path = header_beside(path), data_beside(path)
    assert header_path is not None
    header = parse_header(header_path)
    sizes = {name: _integer(header, name, 1) for name in _AXES_ON_DISK["bip"]}
    offset, code = _integer(header, "header offset", 0, "0"), str(_integer(header, "data type", 1))
    if code not in _dtypes():
        raise BadFileError(f"ENVI data type {code} is unknown. Known: {', '.join(_dtypes())}.")
    interleave = str(header.pop("interleave", "bsq" if sizes["bands"] == 1 else None)).lower()
    if "byte order" not in header and _dtypes()[code].itemsize > 1:
        warn(
            f"{header_path.name} gives no byte order, so little-endian is assumed. Add the line "
            "'byte order = 0', or 1 for big-endian."
        )
    byte_order = _integer(header, "byte order", 0, "0")
    if interleave not in _AXES_ON_DISK or byte_order > 1:
        raise BadFileError(
            "the ENVI header needs interleave = bsq, bil or bip, and byte order = 0 or 1; "
            f"got {interleave} and {byte_order}."
        )
    if data_path is None:
        raise BadFileError(
            f"no data file such as {path.stem}.img lies beside it. Pass the data file."
        )
    for name in ("major frame offsets", "minor frame offsets"):
        if set(header.pop(name, ["0"])) != {"0"}:
            raise BadFileError(f"'{name}' is not supported. Convert the file with gdal_translate.")
    dtype = _dtypes()[code].newbyteorder(">" if byte_order else "<")
    count = math.prod(sizes.values())
    if _integer(header, "file compression", 0, "0") or data_path.suffix.lower() == ".gz":
        content = bytearray(gzip.decompress(data_path.read_bytes()))
        _check_size(offset + count * dtype.itemsize, len(content), f"{data_path.name}, unzipped,")
        cube = np.frombuffer(content, dtype, count, offset)
    else:
        _check_size(offset + count * dtype.itemsize, data_path.stat().st_size, data_path.name)
        cube = np.fromfile(data_path, dtype, count, offset=offset)
    axes = _AXES_ON_DISK[interleave]
    cube = cube.reshape([sizes[name] for name in axes]).transpose([axes.index(n) for n in sizes])
    gaps = _gaps_by_band(cube, header)
    bands = sizes["samples" if is_library(header) and sizes["bands"] == 1 else "bands"]
    metadata = metadata_of(header, bands, with_place=not request.is_bare)
    return _with_sidecars(Raw(cube, metadata | {"interleave": interleave}, gaps), data_path)


def _gaps_by_band(cube: np.ndarray, header: dict[str, Any]) -> np.ndarray | bool:
    """Bands that differ in their fill values get a mask, since metadata has only one."""
    texts = header.get("data ignore value")
    values = as_numbers(texts) if isinstance(texts, list) else None
    if not values or len(values) != cube.shape[-1] or len(np.unique(values)) == 1:
        return False
    del header["data ignore value"]
    warn(f"The bands have the fill values {', '.join(texts or ())}. One new value replaces them.")
    return np.asarray(cube == np.array(values, cube.dtype if cube.dtype.kind == "f" else float))


def _with_sidecars(raw: Raw, data_path: Path) -> Raw:
    """Add what GDAL keeps beside a cube. It is shown those files beside a blank one."""
    if not (sidecars := gdal.overriding_files(data_path)):
        return raw
    # A sparse GeoTIFF takes no room, and GDAL ignores a sidecar's georeferencing beside ENVI.
    layout = dict(zip(("height", "width", "count"), raw.array.shape, strict=True))
    options = {"dtype": raw.array.dtype.name, "photometric": "minisblack", "sparse_ok": True}
    with tempfile.TemporaryDirectory() as folder:
        blank = Path(folder, "a.tif")
        with gdal.opened(blank, "GTiff", "w", **layout, **options):
            pass
        for sidecar in sidecars:
            shutil.copyfile(sidecar, f"{blank}{sidecar.name.removeprefix(data_path.name)}")
        more = gdal.described(raw.array, blank, "GTiff")
    ours, theirs = (each.metadata.get("nodata", math.nan) for each in (raw, more))
    if abs(float(ours) - float(theirs)) > _PRINTED_PRECISION * abs(float(ours)):
        warn(f"{sidecars[0]} gives the fill value {theirs}. The header's {ours} is used instead.")
    return Raw(raw.array, more.metadata | raw.metadata, raw.gaps | more.gaps)


def write(path: Path, stored: np.ndarray, metadata: Metadata, pair: tuple[Path, Path]) -> None:
    """`pair` has the names of the two files, which are written beside `path`."""
    cube = as_cube(stored, "ENVI")
    if is_library(metadata) and cube.shape[1] == 1:  # `with_bands_last` has turned it
        cube = cube.swapaxes(1, 2)
    interleave = str(metadata.pop("interleave", "bsq")).lower()
    if pair[1].suffix[1:].lower() in _AXES_ON_DISK:
        interleave = pair[1].suffix[1:].lower()
    if interleave not in _AXES_ON_DISK:
        raise ValueError(f"The metadata's interleave must be bsq, bil or bip; got {interleave}.")
    sizes = dict(zip(_AXES_ON_DISK["bip"], cube.shape, strict=True))
    layout = sizes | {"header offset": 0, "interleave": interleave, "byte order": 0}
    layout["data type"] = next(code for code, dtype in _dtypes().items() if dtype == cube.dtype)
    text = header_text(layout, metadata)
    path.with_name(pair[0].name).write_text(text, encoding="utf-8", newline="\n")
    on_disk = cube.transpose([list(sizes).index(name) for name in _AXES_ON_DISK[interleave]])
    with open(path.with_name(pair[1].name), "wb") as file:
        for plane in on_disk:  # one at a time, to spare a copy of the cube
            file.write(plane.astype(cube.dtype.newbyteorder("<")).tobytes())
