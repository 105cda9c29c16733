"""The fields of an ENVI header, found in its text as people and their editors leave it."""

from __future__ import annotations

import codecs
import itertools
import re
from pathlib import Path
from typing import Any

from ..._common.checks import warn
from ..._common.errors import BadFileError
from .base import as_numbers
from .envi_map import GRID, plain_number, squashed

# A value in braces may begin on the next line, and may hold a pair of braces of its own.
_FIELD = re.compile(
    r"""^(?P<name>[^=\n]+)=\s*?
    (?: \s*\{ (?: (?P<lines>(?:[^{}]|\{[^{}]*\})*) | (?P<line>.*) ) \} )? (?P<rest>.*)$""",
    re.MULTILINE | re.VERBOSE,
)
_REMARK = re.compile(r"(;|#|//).*")
# These hold one word or number, so a remark after it can be told from the value.
_ONE_WORD = (
    *("samples", "lines", "bands", "header offset", "data type", "interleave", "byte order"),
    *("file compression", "data ignore value", "reflectance scale factor", "wavelength units"),
)
_FOR_EACH_BAND = ("wavelength", "fwhm", "data gain values", "data offset values")
_MEANINGFUL = (
    *(*_ONE_WORD, *_FOR_EACH_BAND, "band names", "file type", "major frame offsets"),
    *("minor frame offsets", "map info", "projection info", "coordinate system string"),
)
_WITH_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # 9,999 may be no decimal at all
_WITH_ZONE = ("utm", "state plane", "arbitrary")


def _lines(path: Path) -> list[str]:
    raw = path.read_bytes()
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    lines = [line.strip(" \t\xa0\x1a") for line in re.split(r"[\r\n]+", text)]
    return [line for line in lines if line and not line.startswith(";")]


def usual_name(name: str) -> str:
    """ENVI's own spelling of a name such as byte_order or ByteOrder."""
    return next((usual for usual in _MEANINGFUL if squashed(usual) == squashed(name)), name)


def parse_header(path: Path) -> dict[str, Any]:
    """Each field by its name in lower case, as a text or, if it is in braces, a list of texts."""
    lines = _lines(path)
    if not lines or not lines[0].upper().startswith("ENVI"):
        raise BadFileError(f"{path.name} is no ENVI header: its first line must be ENVI.")
    fields: dict[str, Any] = {}
    text = "\n".join(lines[1:])
    matches = list(_FIELD.finditer(text))
    names = [" ".join(found["name"].lower().split()) for found in matches]
    for typed, found in zip(names, matches, strict=True):
        # Beside a "data type", a "data_type" is a field of the user's own.
        name = typed if usual_name(typed) in names else usual_name(typed)
        inner, rest = found["line"] or found["lines"], found["rest"].strip()
        if inner is None and name == "map info" and not rest.startswith("{"):
            inner, rest = rest, ""
        if inner is None and rest.startswith("{"):
            raise BadFileError(f"the brace after '{name} =' in {path.name} is not closed.")
        if inner is None:
            value = _REMARK.sub("", rest).strip() if name in _ONE_WORD else rest
            is_number = name in _ONE_WORD and _has_decimal_commas([value])
            value = value.replace(",", ".") if is_number else value
        else:
            if _REMARK.sub("", rest).strip(" ,"):
                warn(f"{path.name} has {rest!r} after the braces of its {name}. It is left out.")
            value = inner.strip() if name == "description" else _entries(name, inner, fields)
        if fields.setdefault(name, value) != value:
            warn(f"{path.name} gives its {name} twice. The last one is used.")
            fields[name] = value
    if stray := [
        line for line in _REMARK.sub("", _FIELD.sub("", text)).split("\n") if line.strip()
    ]:
        warn(f"{path.name} has lines without 'name =', which are left out, such as {stray[0]!r}.")
    return fields


def _has_decimal_commas(texts: list[str]) -> bool:
    return any(_WITH_COMMA.fullmatch(text) and not _THOUSANDS.fullmatch(text) for text in texts)


def _entries(name: str, text: str, fields: dict[str, Any]) -> list[str]:
    """A comma between digits is decimal only if the list has too many entries otherwise."""
    entries = [entry.strip() for entry in text.split(",")]
    spaced = re.split(r"\s*(?:,\s|;)\s*", text.strip())
    mended = [s.replace(",", ".") if _WITH_COMMA.fullmatch(s) else s for s in spaced]
    if name == "map info":
        most = len(GRID) + entries[0].lower().startswith(_WITH_ZONE)
        if _numbers_after_name(entries) <= most or entries == spaced:
            return entries
        if _has_decimal_commas(spaced) and len(GRID) <= _numbers_after_name(mended) <= most:
            return mended
        raise BadFileError(
            "the header's map info has too many numbers, perhaps through commas within them. "
            "Write them as in 500000.5."
        )
    if not _has_decimal_commas(spaced):
        return list(map(plain_number, entries)) if name == "projection info" else entries
    if name == "projection info":
        return mended if "." not in text and as_numbers(mended[:3]) else entries
    counts = (fields.get("bands"), fields.get("samples") if fields.get("bands") == "1" else None)
    is_for_bands = name in (*_FOR_EACH_BAND, "data ignore value") and str(len(mended)) in counts
    return mended if is_for_bands and str(len(entries)) not in counts else entries


def _numbers_after_name(entries: list[str]) -> int:
    return len(list(itertools.takewhile(lambda entry: as_numbers([entry]), entries[1:])))
