"""ENVI cubes: a text header, which users edit, beside a raw data file."""

from __future__ import annotations

import codecs
import math
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import import_extra

_AXES_ON_DISK = {
    "bsq": ("bands", "lines", "samples"),
    "bil": ("lines", "bands", "samples"),
    "bip": ("lines", "samples", "bands"),
}
_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".hyspex")


def _first_file(names: list[Path]) -> Path | None:
    spellings = (each for name in names for each in (name, name.with_suffix(name.suffix.upper())))
    return next((name for name in spellings if name.is_file()), None)


def header_beside(path: Path) -> Path | None:
    if path.suffix.lower() == ".hdr":
        return path
    return _first_file([Path(f"{path}.hdr"), path.with_suffix(".hdr")])


def _parse_header(envi: Any, path: Path) -> dict[str, Any]:
    """Spectral Python parses it, once the marks of text editors are gone."""
    raw = path.read_bytes()
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    lines = [" ".join(line.split()) for line in text.splitlines() if line.strip()]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about upper-case names, which are fine
        clean = Path(folder, "clean.hdr")
        clean.write_text("\n".join(lines) + "\n", encoding="ascii", errors="replace")
        return dict(envi.read_envi_header(str(clean)))


def _integer(header: dict[str, Any], name: str, least: int, default: str | None = None) -> int:
    value = header.get(name, default)
    if not isinstance(value, str) or not value.isdecimal() or int(value) < least:
        raise ValueError(f"the ENVI header needs a line '{name} = <whole number>'; got {value!r}.")
    return int(value)


def read_envi(header_path: Path, data_path: Path | None) -> np.ndarray:
    envi = import_extra("spectral.io.envi", "io")
    header = _parse_header(envi, header_path)
    sizes = {name: _integer(header, name, 1) for name in _AXES_ON_DISK["bip"]}
    offset = _integer(header, "header offset", 0, "0")
    code, interleave = str(_integer(header, "data type", 1)), str(header.get("interleave")).lower()
    if code not in envi.envi_to_dtype:
        raise ValueError(
            f"ENVI data type {code} is unknown. Known: {', '.join(envi.envi_to_dtype)}."
        )
    dtype = np.dtype(envi.envi_to_dtype[code])
    byte_order = _integer(header, "byte order", 0, "0" if dtype.itemsize == 1 else None)
    if interleave not in _AXES_ON_DISK or byte_order > 1:
        raise ValueError(
            "the ENVI header needs interleave = bsq, bil or bip, and byte order = 0 or 1; "
            f"got {interleave} and {byte_order}."
        )
    stem = header_path.with_suffix("")
    data_path = data_path or _first_file([Path(f"{stem}{suffix}") for suffix in _DATA_SUFFIXES])
    if data_path is None:
        raise ValueError(
            f"no data file such as {stem.name}.img lies beside it. Pass the data file."
        )
    count = math.prod(sizes.values())
    expected, actual = offset + count * dtype.itemsize, data_path.stat().st_size
    if actual < expected:
        raise ValueError(
            f"the header calls for {expected} bytes, but {data_path.name} has {actual}. "
            "Copy the file again, or correct the header."
        )
    axes = _AXES_ON_DISK[interleave]
    cube = np.fromfile(data_path, dtype.newbyteorder("<>"[byte_order]), count, offset=offset)
    return cube.reshape([sizes[name] for name in axes]).transpose(
        [axes.index(name) for name in sizes]
    )
