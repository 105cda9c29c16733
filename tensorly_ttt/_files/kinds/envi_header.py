"""The fields of an ENVI header, to metadata and back."""

from __future__ import annotations

import re
import tempfile
import urllib.parse
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.checks import warn
from ..._common.errors import BadFileError
from . import envi_map, gdal
from .base import NOTE, Metadata, as_numbers, from_note, known, note
from .envi_text import parse_header, usual_name

# Our keys, and ENVI's. Any other field keeps its name.
_FIELDS = {
    "nodata": "data ignore value",
    "wavelengths": "wavelength",
    "wavelength_units": "wavelength units",
    "band_names": "band names",
    "scales": "data gain values",
    "offsets": "data offset values",
}
_NUMBER_FOR_EACH_BAND = ("wavelengths", "fwhm", "bbl", "scales", "offsets")
_SINGLE_NUMBERS = ("nodata", "reflectance scale factor")
_KEYS = {field: key for key, field in _FIELDS.items()}
# The fields that put the image on a map.
_PLACE = ("map info", "coordinate system string", "projection info")
# These would change how the data or the note is read, so metadata may not set them.
_NOT_COPIED = ("file compression", "major frame offsets", "minor frame offsets", NOTE)
_PLAIN_NAME = re.compile(r"[a-z][a-z0-9_()./-]*( [a-z0-9_()./-]+)*")
_LINE_LENGTH = 100  # a longer list gets a line for each entry, for people who edit the header
_LONGEST_VALUE = 5000  # GDAL stops reading a header at a line of 10,000 characters
# A header has fewer digits than a float, so its grid may be off by this share of a pixel's size.
_PIXEL_SHARE = 1e-6
_COORDINATE_SHARE = 1e-13  # a large coordinate may lose this share of itself in printing, too


def metadata_of(fields: dict[str, Any], bands: int, *, with_place: bool) -> Metadata:
    """`fields` are those that do not describe the layout."""
    noted = from_note(urllib.parse.unquote("".join(fields.pop(NOTE, ""))))
    metadata = {_KEYS.get(field, field): value for field, value in fields.items()}
    for key in _SINGLE_NUMBERS:
        value = metadata.pop(key, "")
        if text := ", ".join(dict.fromkeys(filter(None, np.ravel(value).tolist()))):
            metadata[key] = _number(_FIELDS.get(key, key), text)
    if is_library(fields) and np.size(metadata.get("band_names", [])) == 1:
        metadata["band names"] = metadata.pop("band_names")  # it names the library
    for key in (*_NUMBER_FOR_EACH_BAND, "band_names"):
        if key in metadata:
            metadata |= _for_each_band(key, metadata.pop(key), bands)
    if with_place and any(metadata.get("map info", ())):
        metadata["map info"] = envi_map.tidied(metadata["map info"])
        metadata |= _place_of({name: metadata[name] for name in _PLACE if name in metadata})
        if "coordinate system string" not in metadata:
            envi_map.warn_of_guesses(metadata["map info"], metadata.get("crs", ""))
    # The note has the exact text of whatever had to be simplified, unless it was edited since.
    for key, exact in noted.items():
        if key not in metadata or metadata[key] == _simplified(exact):
            metadata[key] = exact
    return metadata


def is_library(fields: Metadata) -> bool:
    """A spectral library has one band, with a spectrum on each of its lines."""
    return str(fields.get("file type")).lower().split()[-2:] == ["spectral", "library"]


def _number(field: str, text: str) -> float:
    try:
        return int(text) if text.lstrip("-").isdecimal() else float(text)
    except ValueError:
        raise BadFileError(f"the header's {field} must be a number; got {text!r}.") from None


def _for_each_band(key: str, value: Any, bands: int) -> Metadata:
    """A list that does not fit the bands is kept under another key, where nothing relies on it."""
    texts = [value] if isinstance(value, str) else value
    # A list that ends in a comma has one empty entry too many.
    texts = texts[:-1] if len(texts) == bands + 1 and not texts[-1] else texts
    values = as_numbers(texts) if key in _NUMBER_FOR_EACH_BAND else texts
    if values is not None and len(values) == bands:
        return {key: [int(flag) for flag in values] if key == "bbl" else values}
    if not any(texts):
        return {}
    field, count = _FIELDS.get(key, key), f"has {len(texts)} entries for {bands} bands"
    problem = "holds text that is no number" if values is None else count
    warn(f"The ENVI header's {field} {problem}. It is kept as 'unmatched {field}'.")
    return {f"unmatched {field}": texts}


def _place_of(fields: Metadata) -> Metadata:
    """GDAL knows ENVI's projections. It is shown a cube of one entry with these fields."""
    layout = {"samples": 1, "lines": 1, "bands": 1, "data type": 1, "interleave": "bsq"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.hdr").write_text(_text(layout | fields), encoding="utf-8")
        Path(folder, "a.img").write_bytes(bytes(2))
        with gdal.opened(Path(folder, "a.img"), "ENVI") as raster:
            return gdal.place_of(raster)


def _fields_for(place: Metadata) -> Metadata:
    """The inverse of `_place_of`."""
    options = {"width": 1, "height": 1, "count": 1, "dtype": "uint8"} | gdal.placement(dict(place))
    with tempfile.TemporaryDirectory() as folder:
        with gdal.opened(Path(folder, "a.img"), "ENVI", "w", **options):
            pass  # GDAL writes the header as it closes the file
        fields = parse_header(Path(folder, "a.hdr"))
    return {name: fields[name] for name in _PLACE if name in fields}


def _simplified(value: Any) -> Any:
    """ENVI has no escapes, so a brace, a comma or a line break could begin another field."""

    def line(text: str) -> str:
        return " ".join(text.translate(str.maketrans("{}", "()")).split()).lstrip("; ")

    if isinstance(value, list):
        return [line(v).replace(",", ";") if isinstance(v, str) else v for v in value]
    return line(value) if isinstance(value, str) else value


def _text(fields: Metadata) -> str:
    def spelled(name: str, value: Any) -> str:
        if name == "description":
            return f"{{{value}}}"
        if not isinstance(value, list):
            return str(value)
        parts = list(map(str, value))
        # GDAL refuses very long lines, and wants those that place the image unbroken.
        comma = ",\n " if sum(map(len, parts)) > _LINE_LENGTH and name not in _PLACE else ", "
        # A coordinate system is one text of WKT, which the parser has split at its commas.
        return "{" + ("," if name == _PLACE[1] else comma).join(parts) + "}"

    return "".join(["ENVI\n", *(f"{n} = {spelled(n, value)}\n" for n, value in fields.items())])


def _is_same_grid(ours: list[float], theirs: list[float] | None) -> bool:
    atol = _PIXEL_SHARE * max(abs(ours[n]) for n in (0, 1, 3, 4))  # 2 and 5 are the corner
    return theirs is not None and np.allclose(ours[:6], theirs, rtol=_COORDINATE_SHARE, atol=atol)


def _is_tidy(fields: Metadata) -> bool:
    """Earlier releases kept map info as it was typed, and such a header might not open again."""
    entries = list(map(str, fields.get("map info", ())))
    try:
        return envi_map.tidied(entries) == entries
    except BadFileError:
        return False


def _take_place(metadata: Metadata) -> Metadata:
    """The fields that place the image. What they cannot say stays in `metadata`, for the note."""
    place = known({key: metadata.get(key) for key in ("crs", "transform")})
    fields = {name: _simplified(metadata.pop(name)) for name in _PLACE if name in metadata}
    if place and not (_is_tidy(fields) and _place_of(fields) == place):
        if "transform" not in place:  # ENVI has no place for a projection alone
            return {}
        fields = _fields_for(place)
        if not _is_same_grid(place["transform"], _place_of(fields).get("transform")):
            warn(
                "An ENVI header cannot hold this transform, so other programs will find no "
                "georeferencing. Write a GeoTIFF (.tif)."
            )
            return {}
    for key in place:
        del metadata[key]
    return fields


def _fits_field(key: str, value: Any) -> bool:
    """Whether readers would take the value for what it is, if it were a field of the header."""
    parts = value if isinstance(value, list) else [value]
    if not parts or not all(type(part) in (str, int, float) for part in parts):
        return False
    if _KEYS.get(key, key) in (*_SINGLE_NUMBERS, *_NUMBER_FOR_EACH_BAND):
        return as_numbers(parts) is not None
    is_short = all(len(str(part).encode()) < _LONGEST_VALUE for part in parts)
    is_itself = key in _FIELDS or usual_name(key) == key
    return is_short and is_itself and bool(_PLAIN_NAME.fullmatch(key))


def header_text(layout: Metadata, metadata: Metadata) -> str:
    fields, rest = {"file type": "ENVI Standard"} | _take_place(metadata), {}
    taken = {*layout, *_NOT_COPIED, *gdal.GEOREFERENCING}
    taken |= {field for key, field in _FIELDS.items() if key in metadata}
    for key, value in metadata.items():
        is_field = key not in taken and _fits_field(key, value)
        if is_field:
            fields[_FIELDS.get(key, key)] = _simplified(value)
        if not is_field or _simplified(value) != value:
            rest[key] = value
    if rest:
        quoted = urllib.parse.quote(note(rest), safe='"[]:')
        fields[NOTE] = re.findall(f".{{1,{_LINE_LENGTH}}}", quoted)
    return _text(layout | fields)
