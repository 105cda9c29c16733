"""A netCDF variable as a raster: its bands last, north up, and placed as GDAL places it."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path

import numpy as np

from ..._common.checks import warn
from . import gdal, netcdf
from .base import Metadata, known
from .variables import values_of

# What marks the rows and the columns of a map: a dimension's name, or its coordinate's attributes.
_ROWS = re.compile(r"[rn]?lat|(grid_)?latitude|y|projection_y_coordinate|degrees?_?n(orth)?", re.I)
_COLUMNS = re.compile(
    r"[rn]?lon|(grid_)?longitude|x|projection_x_coordinate|degrees?_?e(ast)?", re.I
)


def _axis(own: Metadata, marks: re.Pattern[str]) -> int | None:
    for axis, name in enumerate(own.get("dimensions", ())):
        attributes = netcdf.near(own, name).get("attributes", {})
        texts = [name, *(attributes.get(key) for key in ("axis", "standard_name", "units"))]
        if any(marks.fullmatch(str(text)) for text in texts):
            return axis
    return None


def _place(own: Metadata, names: list[str], shape: tuple[int, ...]) -> Metadata:
    """GDAL knows CF's projections and units. It is shown a blank image on the same grid."""
    mapping = str(own.get("attributes", {}).get("grid_mapping")).partition(":")[0]
    beside = {name: each for name in (*names, mapping) if (each := netcdf.near(own, name))}
    for name in beside.keys() & names:
        marks = dict(beside[name].get("attributes", {}))
        if name in ("x", "y") and not str(marks.get("units")).startswith("degree"):
            marks.setdefault("standard_name", f"projection_{name}_coordinate")
        if str(marks.get("standard_name")).startswith("projection"):
            marks.pop("axis", None)  # or GDAL takes an x of 200 for a longitude of -160
        beside[name] = beside[name] | {"attributes": marks}
    if mapping in beside:
        beside[mapping] = beside[mapping] | {"values": 0, "dtype": "int32", "shape": []}
        beside[mapping]["dimensions"] = []
    attributes = {"grid_mapping": mapping} if mapping in beside else {}
    layout = {"dimensions": names, "beside": beside, "attributes": attributes}
    with tempfile.TemporaryDirectory() as folder:
        netcdf.write(Path(folder, "a.nc"), np.zeros(shape, "i1"), {"netcdf": layout})
        try:
            with gdal.opened(Path(folder, "a.nc"), "netCDF") as raster:
                return gdal.place_of(raster)
        except OSError:  # some builds of GDAL lack this driver
            return {}


def _runs_against(coordinate: Metadata, step: float) -> bool:
    if coordinate.get("dtype", "U") in ("S", "U"):
        return False
    first, last = values_of(coordinate).ravel()[[0, -1]].astype(float)
    scale = np.ravel(coordinate.get("attributes", {}).get("scale_factor", 1))[0]
    return bool((last - first) * scale * step < 0)


def as_map(stored: np.ndarray, metadata: Metadata) -> tuple[np.ndarray, Metadata]:
    """All other axes become the bands. `netcdf.write` undoes this, by the key "as_map"."""
    own = metadata.get("netcdf", {})
    axes = [axis for marks in (_ROWS, _COLUMNS) if (axis := _axis(own, marks)) is not None]
    if len(set(axes)) < 2 or "as_map" in own or len(own["dimensions"]) != stored.ndim:
        return stored, metadata
    names = [own["dimensions"][axis] for axis in axes]
    if netcdf.has_bands(own):  # reading has moved the first axis to the end
        axes = [(axis - 1) % stored.ndim for axis in axes]
    moved = np.moveaxis(stored, axes, (0, 1))
    grid = [netcdf.near(own, name) for name in names]
    if any(each and each["shape"] != [n] for each, n in zip(grid, moved.shape, strict=False)):
        return stored, metadata  # the array has been cut, and its coordinates have not
    given = known({key: metadata.get(key) for key in gdal.GEOREFERENCING})
    place = _place(own, names, moved.shape[:2]) | known(crs=given.get("crs"))
    # A transform that is not merely that of the coordinates is the user's, or is more exact.
    if "transform" in given and given["transform"] != netcdf.transform_of(own):
        place = given
    place, flips = given | place, []
    if "transform" in place:
        steps = place["transform"][4], place["transform"][0]
        flips = [axis for axis in (0, 1) if _runs_against(grid[axis], steps[axis])]
    elif any(grid) or "coordinates" in own.get("attributes", {}):
        warn("The coordinates are no even grid, so other programs cannot place it. Write .nc.")
    cube = np.flip(moved, tuple(flips)).reshape(*moved.shape[:2], *[-1] * (stored.ndim > 2))
    steps_taken = {"axes": axes, "flips": flips, "shape": list(moved.shape), "place": given}
    metadata = metadata | place | {"netcdf": own | {"as_map": steps_taken}}
    if np.size(metadata.get("wavelengths", ())) != np.atleast_3d(cube).shape[-1]:
        metadata.pop("wavelengths", None)  # they are still among the coordinates
    return cube, metadata
