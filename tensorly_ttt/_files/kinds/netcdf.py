"""netCDF 3 and 4, by netCDF4."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._common.checks import import_extra
from ..._common.errors import BadFileError
from ..values.casting import unused_value
from .base import NOTE, Metadata, Raw, Request, known, leaving_out, note, start_of
from .variables import (
    Variable,
    attributes_for,
    attributes_of,
    groups_of,
    is_unsigned,
    read_variable,
    values_of,
    with_wavelengths,
)

CLASSIC_STARTS = (b"CDF\x01", b"CDF\x02", b"CDF\x05")  # netCDF 4 starts as HDF5 does
_NAMESAKES = {  # other formats that go by the same suffixes
    b"\x0e\x03\x13\x01": "HDF4",
    **dict.fromkeys([b"\xcd\xf3\x00\x01", b"\xcd\xf2\x60\x02"], "NASA's CDF"),
}
_RASTER = ("band", "y", "x")  # as GDAL and rioxarray name and order them
_CLASSIC_DTYPES = ("i1", "i2", "i4", "f4", "f8", "S1")  # all that netCDF 3 holds
_PADDING = b"\x01" * 2**16  # more than the library reads ahead
_STAND_IN = "_FillValue is a stand-in"  # a key of the note: the source had no fill value


def _library() -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")  # harmless, says NumPy
        return import_extra("netCDF4", "io")


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def _path_in(group: Any, name: str = "") -> str:
    return f"{group.path}/{name}".strip("/")


def _values(variable: Any, index: Any = ...) -> np.ndarray:
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return np.asarray(variable[index])


def _variable(variable: Any) -> Variable:
    is_ragged = isinstance(variable.datatype, _library().VLType)
    is_numeric = not is_ragged and variable.dtype.kind in "iuf"
    load = functools.partial(_values, variable)
    return Variable(variable.shape, load, is_numeric, vars(variable), variable.dimensions)


def _last_entries(file: Any) -> list[bytes]:
    return [_values(v, (-1,) * v.ndim).tobytes() for v in file.variables.values() if v.size]


def _is_short(path: Path, file: Any) -> bool:
    """The library reads zeros beyond the end of a netCDF 3 file, even in its header.

    So the file is opened again with other bytes after its end. If it is whole, nothing changes.
    """
    if not file.data_model.startswith("NETCDF3"):
        return False
    needed = sum(v.dtype.itemsize * math.prod(v.shape) for v in file.variables.values())
    if not file.variables or needed > path.stat().st_size:
        return True
    try:
        with _library().Dataset("padded", memory=path.read_bytes() + _PADDING) as padded:
            return _last_entries(padded) != _last_entries(file)
    except (IndexError, OSError, RuntimeError, ValueError):
        return True


def read(path: Path, request: Request) -> Raw:
    if kind := _NAMESAKES.get(start_of(path, 4)):
        raise BadFileError(f"it is {kind}, which is not supported. Convert it to netCDF.")
    with _library().Dataset(path.resolve()) as file:  # a relative name could be taken for a URL
        if _is_short(path, file):
            raise BadFileError("it is truncated: its variables need more bytes. Copy it again.")
        groups = list(_groups(file))
        variables = {_path_in(g, n): _variable(v) for g in groups for n, v in g.variables.items()}
        raw = read_variable(variables, request, "netcdf", {_path_in(g): vars(g) for g in groups})
        dimensions = {_path_in(g, n): d for g in groups for n, d in g.dimensions.items()}
        is_unlimited = {name: each.isunlimited() for name, each in dimensions.items()}
        enums = [f"the labels of {name}" for group in groups for name in group.enumtypes]
        raw.metadata = leaving_out(enums, raw.metadata)
        raw.metadata["netcdf"] |= {"format": file.data_model, "is_unlimited": is_unlimited}
    _declare_default_fill(raw)
    return as_raster(raw)


def _default_fill(dtype: np.dtype, attributes: Metadata) -> float | None:
    """What entries hold that were never written. Readers mask it, unless there is a _FillValue."""
    if "_FillValue" in attributes or dtype.itemsize == 1 or is_unsigned(attributes):
        return None
    return _library().default_fillvals.get(dtype.str[1:])


def _declare_default_fill(raw: Raw) -> None:
    """Mask what other readers mask by default, and drop a stand-in that `_data_entry` added."""
    metadata, attributes = raw.metadata, raw.metadata["netcdf"].get("attributes", {})
    if metadata.pop(_STAND_IN, False):
        metadata.pop("nodata", None)
        attributes.pop("_FillValue", None)
        return
    default = _default_fill(raw.array.dtype, attributes)
    if default is None or default == metadata.get("nodata"):
        return
    is_used = (raw.array == default).any()
    if is_used and "nodata" not in metadata:
        metadata["nodata"] = default
    elif is_used or raw.array.dtype.kind in "iu":  # so that no integer is rounded to it
        metadata["missing_values"] = [*metadata.get("missing_values", []), default]


def as_raster(raw: Raw) -> Raw:
    """Find the georeferencing, and put an axis that is named "band" last."""
    own = raw.metadata["netcdf"]
    mapping = near(own, str(own.get("attributes", {}).get("grid_mapping"))).get("attributes", {})
    if crs := mapping.get("crs_wkt", mapping.get("spatial_ref")):
        raw.metadata.setdefault("crs", crs)
        if (raw.array.ndim == 2 or has_bands(own)) and (transform := transform_of(own)):
            raw.metadata.setdefault("transform", transform)
    if has_bands(own):
        raw.array = np.moveaxis(raw.array, 0, -1)
    return raw


def _scopes(variable: str, name: str) -> list[str]:
    """The paths that `name` may stand for in a variable: in its group, and then further out."""
    groups = variable.split("/")[:-1]
    return ["/".join([*groups[:depth], name]) for depth in range(len(groups), -1, -1)]


def near(own: Metadata, name: str) -> Metadata:
    """The variable that the data means by `name`; empty if there is none."""
    beside = own.get("beside", {})
    return next((beside[path] for path in _scopes(own["name"], name) if path in beside), {})


def _edge_and_step(coordinate: Metadata) -> tuple[float, float] | None:
    """The outer edge and the size of the pixels with these centres; None if they are uneven."""
    if coordinate.get("dtype", "U") in ("S", "U") or len(coordinate["shape"]) != 1:
        return None
    centres = values_of(coordinate)
    if len(centres) < 2:
        return None
    first, last = float(centres[0]), float(centres[-1])
    step = (last - first) / (len(centres) - 1)
    # A difference has the rounding errors of two centres.
    rounding = 2 * np.spacing(np.abs(centres).max()) if centres.dtype.kind == "f" else 0
    is_even = np.allclose(np.diff(centres.astype(float)), step, atol=rounding)
    return (first - step / 2, step) if is_even else None


def transform_of(own: Metadata) -> list[float] | None:
    if "dimensions" not in own:
        return None
    y, x = (_edge_and_step(near(own, name)) for name in own["dimensions"][-2:])
    if x is None or y is None:
        return None
    (left, width), (top, height) = x, y
    return [width, 0.0, left, 0.0, height, top]


def has_bands(own: Metadata) -> bool:
    return len(own.get("dimensions", ())) == 3 and own["dimensions"][0] == "band"


def _coordinate(name: str, edge: float, step: float, size: int) -> Metadata:
    return {
        "values": edge + step * (np.arange(size) + 0.5),
        "dtype": "float64",
        "shape": [size],
        "dimensions": [name],
        "attributes": {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate"},
    }


def _new_layout(shape: Sequence[int], metadata: Metadata) -> Metadata:
    """For a raster from another kind of file: the variables in which GDAL seeks its place."""
    if len(shape) not in (2, 3) or "transform" not in metadata:
        return {}
    width, x_shear, left, y_shear, height, top = map(float, metadata["transform"][:6])
    in_gdal_order = (left, width, x_shear, top, y_shear, height)
    mapping = {"GeoTransform": " ".join(map(repr, in_gdal_order))}
    if "crs" in metadata:
        mapping["crs_wkt"] = mapping["spatial_ref"] = metadata["crs"]
    beside = {"spatial_ref": {"values": 0, "dtype": "int32", "shape": [], "attributes": mapping}}
    if x_shear == y_shear == 0:  # a rotated grid has no coordinate for each axis
        beside["y"] = _coordinate("y", top, height, shape[0])
        beside["x"] = _coordinate("x", left, width, shape[1])
    attributes = {"grid_mapping": "spatial_ref"}
    return {"dimensions": _RASTER[-len(shape) :], "beside": beside, "attributes": attributes}


class _Entry(NamedTuple):
    """A variable that is to be written."""

    values: np.ndarray
    dimensions: Sequence[str]
    attributes: dict[str, Any]


def _group(file: Any, path: str) -> Any:
    return file.createGroup(path) if path else file


def _define_dimensions(file: Any, entries: dict[str, _Entry], is_unlimited: Metadata) -> None:
    """Each goes into the group that had it, or else to the root."""
    sizes: dict[str, int] = {}
    for name, (values, dimensions, _) in entries.items():
        if len(dimensions) != values.ndim:
            raise ValueError(
                f"The metadata gives {name} the axes {dimensions}, but its shape is "
                f"{values.shape}. Correct or remove its key 'netcdf'."
            )
        for dimension, size in zip(dimensions, values.shape, strict=True):
            path = next((p for p in _scopes(name, dimension) if p in is_unlimited), dimension)
            if sizes.setdefault(path, size) != size:
                raise ValueError(
                    f"The metadata's {name} has {size} entries along {dimension}, and the array "
                    f"{sizes[path]}. Correct or remove its key 'netcdf'."
                )
    for path, size in sizes.items():
        group, _, dimension = path.rpartition("/")
        _group(file, group).createDimension(dimension, None if is_unlimited.get(path) else size)


def _add(file: Any, path: str, entry: _Entry) -> None:
    values, attributes = entry.values, dict(entry.attributes)
    if values.dtype.kind == "b":  # Zarr has these, and netCDF has not
        values = values.astype("i1")
    elif values.dtype.kind == "S" and values.itemsize > 1:
        values = np.char.decode(values, errors="replace")
    is_text = values.dtype.kind == "U"
    group, _, name = path.rpartition("/")
    variable = _group(file, group).createVariable(
        name,
        str if is_text else values.dtype,
        entry.dimensions,
        compression="zlib" if values.ndim > 1 and not is_text else None,
        fill_value=attributes.pop("_FillValue", False),
    )
    variable.set_auto_maskandscale(False)
    if values.size:
        variable[...] = values.astype(object) if is_text else values
    variable.setncatts(attributes)


def _as_signed(entry: _Entry) -> _Entry:
    """Unsigned integers as netCDF 3 stores them: as signed ones, with the mark _Unsigned."""
    unsigned, signed = entry.values.dtype, f"i{entry.values.itemsize}"
    attributes = {
        name: np.asarray(value).view(signed)[()] if np.asarray(value).dtype == unsigned else value
        for name, value in entry.attributes.items()
    }
    return _Entry(entry.values.view(signed), entry.dimensions, attributes | {"_Unsigned": "true"})


def _data_entry(
    stored: np.ndarray, dimensions: Sequence[str], metadata: Metadata, own: Metadata
) -> _Entry:
    old = own.get("attributes", {})
    implied = _default_fill(stored.dtype, old)
    # `_declare_default_fill` may have listed the default fill value, which needs no attribute.
    if implied not in np.ravel(old.get("missing_value", [])).tolist():
        metadata["missing_values"] = [v for v in metadata.get("missing_values", []) if v != implied]
    entry = _Entry(stored, dimensions, attributes_for(stored, metadata, own))
    if stored.dtype.kind == "u" and is_unsigned(old):
        entry = _as_signed(entry)
    default = _default_fill(stored.dtype, entry.attributes)
    is_masked = default is not None and "missing_value" not in entry.attributes
    if is_masked and (stored == default).any():
        # Readers would mask data that equals the default fill value, such as a saturated pixel of
        # 65535. Only declaring another fill value prevents that.
        metadata[_STAND_IN] = True
        entry.attributes.update(known(_FillValue=unused_value(stored)))
    if metadata:
        entry.attributes[NOTE] = note(metadata)
    return entry


def _format(own: Metadata, entries: dict[str, _Entry]) -> str:
    """The format of the source, unless a dtype has been chosen that it lacks."""
    is_classic = all(each.values.dtype.str[1:] in _CLASSIC_DTYPES for each in entries.values())
    source = str(own.get("format", "NETCDF4"))
    return source if is_classic or source == "NETCDF3_64BIT_DATA" else "NETCDF4"


def _as_in_source(stored: np.ndarray, metadata: Metadata, steps: Metadata) -> np.ndarray:
    """The inverse of `placing.as_map`."""
    for key in ("crs", "transform"):
        metadata.pop(key, None)
    metadata |= steps["place"]
    return np.moveaxis(
        np.flip(stored.reshape(steps["shape"]), steps["flips"]), (0, 1), steps["axes"]
    )


def write(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    own = metadata.pop("netcdf", None) or _new_layout(stored.shape, metadata)
    if "as_map" in own and list(stored.shape[:2]) == own["as_map"]["shape"][:2]:
        stored = _as_in_source(stored, metadata, own["as_map"])
    dimensions = own.get("dimensions") or [f"dim_{axis}" for axis in range(stored.ndim)]
    beside = own.get("beside", {})
    if "format" not in own and len(metadata.get("wavelengths", ())) == stored.shape[-1]:
        beside = with_wavelengths(beside, metadata, [dimensions[0 if has_bands(own) else -1]])
    if has_bands(own):
        stored = np.moveaxis(stored, -1, 0)
    entries = {own.get("name", "data"): _data_entry(stored, dimensions, metadata, own)}
    for name, each in beside.items():
        entries[name] = _Entry(values_of(each), each.get("dimensions", ()), attributes_of(each))
    with _library().Dataset(path.resolve(), "w", format=_format(own, entries)) as file:
        for group, attributes in groups_of(own).items():
            _group(file, group).setncatts(attributes)
        _define_dimensions(file, entries, own.get("is_unlimited", {}))
        for name, entry in entries.items():
            _add(file, name, entry)
