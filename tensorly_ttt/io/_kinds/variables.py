"""Files of named variables: which one is the data, and what its attributes say about it.

Attributes follow the CF conventions, which netCDF, Zarr and most HDF5 products use.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._dataset import plain
from .base import NOTE, Metadata, Raw, from_note, known

_MOST_BESIDE = 2**16  # entries of a variable that is kept although the data does not refer to it
_REFERRING = ("coordinates", "grid_mapping", "bounds", "climatology")
_WAVELENGTHS = re.compile(r"(^|[/.])(wave_?lengths?|wa?vl|wl|lambda)$", re.IGNORECASE)
_PACKING = ("scale_factor", "add_offset")
_MASKING = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max", "_Unsigned")


@dataclass
class Variable:
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    is_numeric: bool = True
    attributes: dict[str, Any] = field(default_factory=dict)
    dimensions: Sequence[str] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def n_long_axes(self) -> int:
        return sum(size > 1 for size in self.shape)


def _referred_to(variable: Variable) -> set[str]:
    texts = [str(plain(variable.attributes.get(name, ""))) for name in _REFERRING]
    return {*variable.dimensions, *" ".join(texts).replace(":", " ").split()}


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def chosen(variables: Mapping[str, Variable], key: str | None) -> str:
    """Without a key, the one variable that is more than a size, a label or a coordinate."""
    numeric = {name: each for name, each in variables.items() if each.is_numeric and each.size}
    if not numeric:
        raise ValueError("it holds no numeric array.")
    if key is None:
        support = set().union(*map(_referred_to, variables.values()))
        names = [name for name in numeric if _leaf(name) not in support] or list(numeric)
        names = [name for name in names if numeric[name].size > 1] or names
        largest = max(names, key=lambda name: numeric[name].size)
        if numeric[largest].n_long_axes > 1:
            names = [name for name in names if numeric[name].n_long_axes > 1]
    else:
        names = [key] if key in numeric else [n for n in numeric if _steps(n) == _steps(key)]
    if len(names) == 1:
        return names[0]
    listing = ", ".join(f"{name} {each.shape}" for name, each in numeric.items())
    problem = "it holds several variables" if key is None else f"it has no array {key!r}"
    raise ValueError(f"{problem}. Choose one with --key (key= in Python): {listing}.")


def _steps(path: str) -> list[str]:
    """So that a.b{2}, /a/b/2 and a.b(2) are one path."""
    return re.findall(r"[^/.{}()\[\]]+", path)


def described(attributes: Mapping[str, Any]) -> Metadata:
    """Attributes in JSON's types, with the dtypes that those do not tell."""
    dtypes = {
        name: value.dtype.name
        for name, value in attributes.items()
        if isinstance(value, (np.ndarray, np.generic)) and value.dtype.kind in "biuf"
    }
    return known({"attributes": plain(attributes) or None, "attribute_dtypes": dtypes or None})


def attributes_of(description: Metadata) -> dict[str, Any]:
    """The inverse of `described`. What is neither text nor numbers becomes text."""

    def restored(value: Any, dtype: str | None) -> Any:
        if dtype is not None:
            return np.array(value, dtype)[()]
        parts = value if isinstance(value, list) and value else [value]
        is_uniform = {type(part) for part in parts} in ({str}, {int}, {float}, {int, float})
        return value if is_uniform else str(value)

    dtypes, attributes = description.get("attribute_dtypes", {}), description.get("attributes", {})
    return {name: restored(value, dtypes.get(name)) for name, value in attributes.items()}


def values_of(description: Metadata) -> np.ndarray:
    return np.array(description["values"], description["dtype"]).reshape(description["shape"])


def _beside(variables: Mapping[str, Variable], name: str) -> dict[str, Metadata]:
    """The coordinates of a variable, and whatever else is small and no image."""
    needed = _referred_to(variables[name])
    needed = needed.union(*(_referred_to(v) for n, v in variables.items() if _leaf(n) in needed))
    found = {}
    for other, each in variables.items():
        is_small = each.n_long_axes <= 1 and each.size <= _MOST_BESIDE
        if other != name and (is_small or _leaf(other) in needed):
            values = each.load()
            if values.dtype.kind in "biufSUOT":
                dtype = {"S": "S", "U": "U", "O": "U", "T": "U"}.get(values.dtype.kind)
                found[other] = {
                    "values": plain(values),
                    "dtype": dtype or values.dtype.name,
                    "shape": list(values.shape),
                    "dimensions": list(each.dimensions),
                    **described(each.attributes),
                }
    return found


def _numbers(attributes: Mapping[str, Any], name: str) -> list[Any]:
    values = np.ravel(attributes.get(name, []))
    return values.tolist() if values.dtype.kind in "iuf" else []


def _declared(attributes: Mapping[str, Any], dtype: np.dtype) -> Metadata:
    """The keys from which `Encoding` masks and scales."""
    missing = _numbers(attributes, "_FillValue") + _numbers(attributes, "missing_value")
    limits = _numbers(attributes, "valid_range")
    if len(limits) != 2:
        lowest, highest = (_numbers(attributes, name) for name in ("valid_min", "valid_max"))
        limits = (lowest or [-math.inf])[:1] + (highest or [math.inf])[:1]
    if dtype.kind == "u" and "_Unsigned" in attributes:
        modulus = 2 ** (8 * dtype.itemsize)
        missing, limits = (
            [v % modulus if type(v) is int else v for v in vs] for vs in (missing, limits)
        )
    packing = {name: _numbers(attributes, name) for name in _PACKING}
    packing = {name: values[0] for name, values in packing.items() if len(values) == 1}
    finite = [limit for limit in limits if math.isfinite(limit)]
    # Some products give the range of packed integers in unpacked units. It then masks nothing.
    is_unpacked = packing and dtype.kind in "iu" and any(type(each) is float for each in finite)
    return {
        "nodata": missing[0] if missing else None,
        "missing_values": [each for each in missing[1:] if each != missing[0]] or None,
        "valid_range": limits if finite and not is_unpacked and limits[0] < limits[1] else None,
        **packing,
    }


def read_variable(
    variables: Mapping[str, Variable], key: str | None, kind: str, about: Mapping[str, Any]
) -> Raw:
    """Metadata gets the key `kind`, from which a writer of that kind can rebuild the file."""
    name = chosen(variables, key)
    variable, beside = variables[name], _beside(variables, name)
    array, attributes = variable.load(), dict(variable.attributes)
    if array.dtype.kind == "i" and str(plain(attributes.get("_Unsigned"))).lower() == "true":
        array = array.view(array.dtype.str.replace("i", "u"))
    noted = from_note(attributes.pop(NOTE, None))
    own = {"name": name, "dimensions": list(variable.dimensions) or None, "beside": beside or None}
    own |= {**described(attributes), "file": described(about) or None}
    metadata = {kind: known(own), **known(_declared(attributes, array.dtype))}
    for other, each in (beside | {n: {"values": v} for n, v in plain(attributes).items()}).items():
        values = np.ravel(each["values"])
        if _WAVELENGTHS.search(other) and values.dtype.kind in "iuf" and len(values) in array.shape:
            metadata["wavelengths"] = values.tolist()
            metadata["wavelength_units"] = each.get("attributes", {}).get("units")
    return Raw(array, noted | known(metadata))


def attributes_for(stored: np.ndarray, metadata: Metadata, own: Metadata) -> dict[str, Any]:
    """The variable's attributes. Those that say how it is stored are taken out of `metadata`."""
    old = attributes_of(own)
    new = {name: value for name, value in old.items() if name not in _PACKING + _MASKING}
    for name in _PACKING:
        if name in metadata:
            value = float(metadata.pop(name))
            new[name] = old[name] if np.array_equal(np.ravel(old.get(name, [])), [value]) else value
    as_stored = stored.dtype.type
    others = metadata.pop("missing_values", [])
    if "nodata" in metadata:
        new["_FillValue"] = as_stored(metadata.pop("nodata"))
        if others or "missing_value" in old:
            new["missing_value"] = np.array(others or new["_FillValue"], stored.dtype)[()]
    limits = [float(limit) for limit in metadata.pop("valid_range", ["-inf", "inf"])]
    if all(map(math.isfinite, limits)) and not {"valid_min", "valid_max"} & set(old):
        return new | {"valid_range": np.array(limits).astype(stored.dtype)}
    ends = zip(("valid_min", "valid_max"), limits, strict=True)
    return new | {name: as_stored(limit) for name, limit in ends if math.isfinite(limit)}


def with_wavelengths(beside: Metadata, metadata: Metadata, dimensions: Sequence[str]) -> Metadata:
    """`beside`, with a variable for the wavelengths unless it has one."""
    values = metadata.get("wavelengths")
    if values is None or any(map(_WAVELENGTHS.search, beside)):
        return beside
    units = known({"units": metadata.get("wavelength_units")})
    new = {"values": values, "dtype": "float64", "shape": [len(values)], "attributes": units}
    return beside | {"wavelength": new | {"dimensions": list(dimensions)}}
