"""A Zarr store. Its metadata is described as netCDF's, whose model xarray gives it."""

from __future__ import annotations

import base64
import functools
import struct
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import import_extra
from .base import Raw, Request
from .netcdf import as_raster
from .variables import Variable, read_variable


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def _values(array: Any) -> np.ndarray:
    return np.asarray(array[...])


def _variable(array: Any) -> Variable:
    attributes = dict(array.attrs)
    dimensions = attributes.pop("_ARRAY_DIMENSIONS", None)
    # xarray keeps the fill value as Zarr's own in version 2, and as coded bytes in version 3.
    if dimensions is not None and array.metadata.fill_value is not None:
        attributes["_FillValue"] = array.metadata.fill_value
    elif isinstance(attributes.get("_FillValue"), str) and array.dtype.kind == "f":
        attributes["_FillValue"] = struct.unpack("<d", base64.b64decode(attributes["_FillValue"]))[
            0
        ]
    dimensions = dimensions or getattr(array.metadata, "dimension_names", None) or ()
    load, is_numeric = functools.partial(_values, array), array.dtype.kind in "biufc"
    return Variable(
        array.shape, load, is_numeric, attributes, dimensions if all(dimensions) else ()
    )


def read(path: Path, request: Request) -> Raw:
    zarr = import_extra("zarr", "io")
    root = zarr.open(path, mode="r")
    is_group = isinstance(root, zarr.Group)
    members = sorted(root.members(max_depth=None)) if is_group else [(path.stem, root)]
    variables = {name: _variable(each) for name, each in members if isinstance(each, zarr.Array)}
    about = dict(root.attrs) if is_group else {}
    return as_raster(read_variable(variables, request.key, "netcdf", about))
