"""netCDF 3 and 4, by netCDF4."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..._checks import import_extra
from .base import NOTE, Metadata, Raw, Request, note
from .variables import (
    Variable,
    attributes_for,
    attributes_of,
    read_variable,
    values_of,
    with_wavelengths,
)

_RASTER = ("band", "y", "x")  # as GDAL and rioxarray name and order them


def _library() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")  # harmless, says NumPy
        return import_extra("netCDF4", "io")


def _walk(group: Any) -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        yield f"{group.path}/{name}".lstrip("/"), variable
    for child in group.groups.values():
        yield from _walk(child)


def _values(variable: Any) -> np.ndarray:
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return np.asarray(variable[...])


def _check_complete(path: Path, file: Any) -> None:
    """The library reads zeros beyond the end of a netCDF 3 file."""
    if not file.data_model.startswith("NETCDF3"):
        return
    needed = sum(v.dtype.itemsize * math.prod(v.shape) for v in file.variables.values())
    is_short = needed > path.stat().st_size
    if not is_short and file.data_model != "NETCDF3_64BIT_DATA":
        try:
            with open(path, "rb") as stream:
                scipy.io.netcdf_file(stream, mmap=False)
        except (IndexError, ValueError):
            is_short = True
    if is_short:
        raise ValueError("it is truncated: its variables need more bytes. Copy it again.")


def read(path: Path, request: Request) -> Raw:
    netcdf = _library()
    with netcdf.Dataset(path.resolve()) as file:  # a relative name could be taken for a URL
        _check_complete(path, file)
        variables = {
            name: Variable(
                each.shape,
                functools.partial(_values, each),
                np.dtype(each.dtype).kind in "iuf",
                vars(each),
                each.dimensions,
            )
            for name, each in _walk(file)
        }
        raw = read_variable(variables, request.key, "netcdf", vars(file))
    # Entries that were never written hold the default fill value of their dtype.
    default = netcdf.default_fillvals.get(raw.array.dtype.str[1:])
    is_open = "nodata" not in raw.metadata and raw.array.itemsize > 1
    if is_open and "_NoFill" not in raw.metadata and (raw.array == default).any():
        raw.metadata["nodata"] = default
    raw.metadata.pop("_NoFill", None)
    return as_raster(raw)


def as_raster(raw: Raw) -> Raw:
    """Find the georeferencing, and put an axis that is named "band" last."""
    own = raw.metadata["netcdf"]
    mapping = own.get("beside", {}).get(own.get("attributes", {}).get("grid_mapping"), {})
    attributes = mapping.get("attributes", {})
    if crs := attributes.get("crs_wkt", attributes.get("spatial_ref")):
        raw.metadata.setdefault("crs", crs)
    axes = [own.get("beside", {}).get(name) for name in own.get("dimensions", [])[-2:]]
    if crs and len(axes) == 2 and all(axes) and (raw.array.ndim == 2 or _has_bands(own)):
        y, x = (np.array(axis["values"], float) for axis in axes)
        if all(len(v) > 1 and np.allclose(np.diff(v), v[1] - v[0], atol=0) for v in (x, y)):
            dx, dy = (float(v[-1] - v[0]) / (len(v) - 1) for v in (x, y))
            raw.metadata.setdefault("transform", [dx, 0.0, x[0] - dx / 2, 0.0, dy, y[0] - dy / 2])
    if _has_bands(own):
        raw.array = np.moveaxis(raw.array, 0, -1)
    return raw


def _has_bands(own: Metadata) -> bool:
    return len(own.get("dimensions", ())) == 3 and own["dimensions"][0] == "band"


def _new_layout(shape: Sequence[int], metadata: Metadata) -> Metadata:
    """For an array from another kind of file."""
    if len(shape) not in (2, 3) or "transform" not in metadata:
        return {"dimensions": [f"dim_{axis}" for axis in range(len(shape))]}
    a, b, c, d, e, f = metadata["transform"]
    mapping: Metadata = {"GeoTransform": " ".join(map(repr, (c, a, b, f, d, e)))}
    mapping |= dict.fromkeys(
        ["crs_wkt", "spatial_ref"] * ("crs" in metadata), metadata.get("crs", "")
    )
    beside = {"spatial_ref": {"values": 0, "dtype": "int32", "shape": [], "attributes": mapping}}
    for name, start, step, size in (("y", f, e, shape[0]), ("x", c, a, shape[1])) * (b == d == 0):
        attributes = {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate"}
        beside[name] = {"values": start + step * (np.arange(size) + 0.5), "dtype": "float64"}
        beside[name] |= {"shape": [size], "dimensions": [name], "attributes": attributes}
    attributes = {"grid_mapping": "spatial_ref"}
    return {"dimensions": _RASTER[-len(shape) :], "beside": beside, "attributes": attributes}


def _add(
    file: Any, name: str, values: np.ndarray, dimensions: Sequence[str], attributes: Metadata
) -> Any:
    if len(dimensions) != values.ndim:
        raise ValueError(f"{name} has the axes {dimensions}, but shape {values.shape}.")
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
        if len(file.dimensions[dimension]) != size:
            raise ValueError(
                f"The metadata's {name} has {size} entries along {dimension}, and the array "
                f"{len(file.dimensions[dimension])}. Correct or remove its key 'netcdf'."
            )
    is_text = values.dtype.kind == "U"
    variable = file.createVariable(
        name,
        str if is_text else values.dtype,
        dimensions,
        compression="zlib" if values.ndim > 1 and not is_text else None,
        fill_value=attributes.pop("_FillValue", False),
    )
    variable.set_auto_maskandscale(False)
    variable[...] = values.astype(object) if is_text else values
    variable.setncatts(attributes)
    return variable


def write(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    own = metadata.pop("netcdf", None) or _new_layout(stored.shape, metadata)
    dimensions = own.get("dimensions") or _new_layout(stored.shape, {})["dimensions"]
    if _has_bands(own):
        stored = np.moveaxis(stored, -1, 0)
    netcdf, attributes = _library(), attributes_for(stored, metadata, own)
    if (
        "_FillValue" not in attributes
        and (stored == netcdf.default_fillvals[stored.dtype.str[1:]]).any()
    ):
        metadata["_NoFill"] = True  # such as a saturated pixel of 65535, which is data
    bands = [dimensions[0 if _has_bands(own) else -1]]
    beside = own.get("beside", {})
    if len(metadata.get("wavelengths", ())) == stored.shape[list(dimensions).index(bands[0])]:
        beside = with_wavelengths(beside, metadata, bands)
    with netcdf.Dataset(path.resolve(), "w") as file:
        file.setncatts(attributes_of(own.get("file", {})))
        data = _add(file, own.get("name", "data"), stored, dimensions, attributes)
        for name, each in beside.items():
            _add(file, name, values_of(each), each.get("dimensions", ()), attributes_of(each))
        if metadata:
            data.setncattr(NOTE, note(metadata))
