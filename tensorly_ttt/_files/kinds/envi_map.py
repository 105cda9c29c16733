"""An ENVI header's map info, in the one spelling that GDAL reads rightly.

GDAL refuses nothing. It reads a number up to its first odd character, takes any hemisphere but
"South" for the north, and any datum or unit that it does not know for WGS-84 and metres.
"""

from __future__ import annotations

import re

from ..._common.checks import warn
from ..._common.errors import BadFileError

GRID = ("pixel x", "pixel y", "easting", "northing", "pixel width", "pixel height")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_BETWEEN_THOUSANDS = re.compile(r"(?<=\d)[\s'_](?=\d{3}(?!\d))")
_UTM_ZONES = range(1, 61)
_HEMISPHERES = {"North": "n north northern", "South": "s south southern"}
_DATUMS = {
    "WGS-84": "wgs84 wgs1984",
    "WGS-72": "wgs72 wgs1972",
    "North America 1983": "nad83 nad1983 northamerica1983 northamerican1983",
    "North America 1927": "nad27 nad1927 northamerica1927 northamerican1927",
}
_UNITS = {
    "Meters": "m meter meters metre metres",
    "Km": "km kilometers kilometres",
    "Feet": "ft foot feet",
    "Degrees": "deg degree degrees",
    "Nautical Miles": "nauticalmiles",
    **{name: name.lower() for name in ("Yards", "Miles", "Radians", "Minutes", "Seconds")},
}


def squashed(name: str) -> str:
    """What is left of a name whichever way it is typed."""
    return re.sub(r"[\W_]", "", name.lower())


def plain_number(text: str) -> str:
    """Without separators of thousands or a typographic minus. Other text stays as it is."""
    plain = _BETWEEN_THOUSANDS.sub("", text).replace("\N{MINUS SIGN}", "-")
    return plain if _NUMBER.fullmatch(plain) else text


def _usual(text: str, spellings: dict[str, str]) -> str:
    return next((name for name in spellings if squashed(text) in spellings[name].split()), text)


def _refusal(problem: str) -> BadFileError:
    return BadFileError(
        f"the header's map info {problem}. Correct it after this example: "
        "{UTM, 1, 1, 500000.5, 4000000.5, 2.5, 2.5, 33, North, WGS-84, units=Meters}."
    )


def _number(name: str, text: str) -> str:
    if not _NUMBER.fullmatch(number := plain_number(text)):
        raise _refusal(f"lacks a number: {text!r} stands where its {name} should")
    return number


def _option(entry: str) -> str:
    name, _, value = (part.strip() for part in entry.partition("="))
    if name.lower() in ("unit", "units"):
        return f"units={_usual(value, _UNITS)}"
    return f"rotation={_number('rotation', value)}" if name.lower() == "rotation" else entry


def tidied(entries: list[str]) -> list[str]:
    """Refuses what could put the image in the wrong place."""
    entries = [entry.strip("\"' ") for entry in entries]
    projection, *values = [entry for entry in entries if "=" not in entry] or [""]
    is_utm = projection.lower().startswith("utm")
    has_zone = is_utm or projection.lower().startswith("state plane")
    names = (*GRID, "zone") if has_zone else GRID
    numbers = list(map(_number, names, [*values, *[""] * len(names)]))
    words = [value for value in values[len(names) :] if value]
    if 0 in map(float, numbers[4:6]):
        raise _refusal("has a pixel size of 0, so perhaps it lacks a number")
    # An arbitrary grid may have a zone, which means nothing.
    if any(map(_NUMBER.fullmatch, words[projection.lower().startswith("arbitrary") :])):
        raise _refusal("has too many numbers, perhaps through commas within them")
    if is_utm:
        if float(numbers[-1]) not in _UTM_ZONES:
            raise _refusal(f"needs a UTM zone from 1 to 60; got {numbers[-1]}")
        hemisphere, *words = words or [""]
        if _usual(hemisphere, _HEMISPHERES) not in _HEMISPHERES:
            raise _refusal(f"needs the hemisphere, North or South; got {hemisphere!r}")
        words = [_usual(hemisphere, _HEMISPHERES), *words]
    options = [_option(entry) for entry in entries if "=" in entry]
    return [projection, *numbers, *(_usual(word, _DATUMS) for word in words), *options]


def warn_of_guesses(entries: list[str], crs: str) -> None:
    """`crs` is what GDAL has made of these tidied entries, without a coordinate system string."""
    if not crs or crs.startswith("LOCAL_CS"):
        return
    words = [each for each in entries[1:] if "=" not in each and not _NUMBER.fullmatch(each)]
    datum = next((word for word in words if word not in _HEMISPHERES), None)
    units = [each.removeprefix("units=") for each in entries if each.startswith("units=")]
    if datum is None and entries[0].lower().startswith("utm"):
        guess = "no datum, so North America 1927 is assumed"
    elif datum not in (None, "WGS-84") and 'DATUM["WGS_1984"' in crs:
        guess = f"the unknown datum {datum!r}, so WGS-84 is assumed"
    elif units and units[0] not in _UNITS:
        guess = f"the unknown units {units[0]!r}, which are ignored"
    else:
        return
    warn(f"The ENVI header's map info has {guess}. Correct it, or add a coordinate system string.")
