"""A Zarr store. Its metadata is described as netCDF's, whose model xarray gives it."""

from __future__ import annotations

import base64
import posixpath
import struct
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.checks import import_extra
from .base import Raw, Request, known
from .netcdf import as_raster
from .variables import Variable, read_variable


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def _fill_value(array: Any) -> Any:
    """xarray keeps it as Zarr's own in version 2, and floats as coded bytes in version 3."""
    value = array.attrs.get("_FillValue")
    if value is None and "_ARRAY_DIMENSIONS" in array.attrs:
        return array.metadata.fill_value
    if not (isinstance(value, str) and array.dtype.kind == "f"):
        return value
    try:
        return array.dtype.type(value)  # other programs write "NaN"
    except ValueError:
        return array.dtype.type(*struct.unpack("<d", base64.b64decode(value)))


def _variable(array: Any) -> Variable:
    attributes = known(dict(array.attrs) | {"_FillValue": _fill_value(array)})
    names = attributes.pop("_ARRAY_DIMENSIONS", getattr(array.metadata, "dimension_names", None))
    dimensions = names if names and all(names) else ()
    is_numeric = array.dtype.kind in "biufc"
    return Variable(array.shape, lambda: np.asarray(array[...]), is_numeric, attributes, dimensions)


def read(path: Path, request: Request) -> Raw:
    zarr = import_extra("zarr", "io")
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        return as_raster(read_variable({path.stem: _variable(root)}, request, "netcdf", {}))
    members = dict(sorted([("", root), *root.members(max_depth=None)]))
    variables = {name: _variable(m) for name, m in members.items() if isinstance(m, zarr.Array)}
    groups = {name: dict(m.attrs) for name, m in members.items() if name not in variables}
    raw = read_variable(variables, request, "netcdf", groups)
    # Zarr has no dimensions of its own, so two groups may use one name for different lengths.
    raw.metadata["netcdf"]["is_unlimited"] = {
        posixpath.join(posixpath.dirname(name), dimension): False
        for name, variable in variables.items()
        for dimension in variable.dimensions
    }
    return as_raster(raw)
