"""Files of named variables: which one is the data, and what its attributes say about it.

Attributes follow the CF conventions, which netCDF, Zarr and most HDF5 products use.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._common.errors import BadFileError
from ..._data.dataset import plain
from ..values.casting import limits_of
from ..values.packing import Packing
from .base import NOTE, Metadata, Raw, Request, from_note, known, leaving_out

# A vector of up to this many entries is kept in the metadata even if the data does not refer to
# it. That holds any list of bands or dates, and leaves out a second series of measurements.
_MOST_BESIDE = 2**16
# The attributes in which a variable names the others that it needs.
_REFERRING = (
    *("coordinates", "grid_mapping", "bounds", "climatology", "ancillary_variables"),
    *("cell_measures", "formula_terms", "geometry", "node_coordinates", "node_count"),
)
_MOST_NEEDED = 2**25  # entries of such a variable; as a list in metadata, they take a gigabyte
_WAVELENGTHS = re.compile(r"(^|[/.])(wave_?lengths?|wa?vl|wl|lambda)$", re.IGNORECASE)
_PACKING = ("scale_factor", "add_offset")
_MASKING = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max", "_Unsigned")
_BYTES_AS_TEXT = "latin-1"  # it gives every byte back, whatever the true encoding is


@dataclass
class Variable:
    """An array in a file, which is read only if `load` is called."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    is_numeric: bool = True
    attributes: dict[str, Any] = field(default_factory=dict)
    dimensions: Sequence[str] = ()

    @classmethod
    def of(cls, array: np.ndarray) -> Variable:
        return cls(array.shape, lambda: array, array.dtype.kind in "biufc")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def n_long_axes(self) -> int:
        return sum(size > 1 for size in self.shape)


def _referred_to(variable: Variable) -> set[str]:
    texts = [str(plain(variable.attributes.get(name, ""))) for name in _REFERRING]
    names = [*variable.dimensions, *" ".join(texts).replace(":", " ").split()]
    return set(map(_leaf, names))


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def chosen(variables: Mapping[str, Variable], key: str | None) -> str:
    """Without a key, the one variable that is more than a size, a label or a coordinate."""
    numeric = {name: each for name, each in variables.items() if each.is_numeric}
    if not numeric:
        raise BadFileError("it holds no numeric array.")
    if key is None:
        names = _candidates(numeric, set().union(*map(_referred_to, variables.values())))
    else:
        names = [key] if key in numeric else [n for n in numeric if _steps(n) == _steps(key)]
    if len(names) == 1:
        return names[0]
    listing = ", ".join(f"{name} {each.shape}" for name, each in numeric.items())
    problem = "it holds several variables" if key is None else f"it has no array {key!r}"
    raise BadFileError(f"{problem}. Choose one with --key (key= in Python): {listing}.")


def _candidates(numeric: Mapping[str, Variable], support: set[str]) -> list[str]:
    """Each test narrows the choice, unless it would leave nothing."""
    tests: list[Callable[[str], bool]] = [
        lambda name: numeric[name].size > 0,
        lambda name: numeric[name].size > 1,
        lambda name: _leaf(name) not in support,
        lambda name: not _WAVELENGTHS.search(name),
    ]
    names = list(numeric)
    for test in tests:
        names = list(filter(test, names)) or names
    largest = max(names, key=lambda name: numeric[name].size)
    if numeric[largest].n_long_axes > 1:
        return [name for name in names if numeric[name].n_long_axes > 1]
    return names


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
    return known(attributes=plain(attributes) or None, attribute_dtypes=dtypes or None)


def attributes_of(description: Metadata) -> dict[str, Any]:
    """The inverse of `described`. What is neither text nor numbers becomes text."""

    def restored(value: Any, dtype: str | None) -> Any:
        if dtype is not None:
            return np.array(value, dtype)[()]
        parts = value if isinstance(value, list) and value else [value]
        is_uniform = {type(part) for part in parts} in ({str}, {int}, {float}, {int, float})
        return value if is_uniform else json.dumps(value)

    dtypes, attributes = description.get("attribute_dtypes", {}), description.get("attributes", {})
    return {name: restored(value, dtypes.get(name)) for name, value in attributes.items()}


def values_of(description: Metadata) -> np.ndarray:
    """The inverse of `_kept`."""
    if description["dtype"] == "S":
        values = np.char.encode(np.array(description["values"], str), _BYTES_AS_TEXT)
    else:
        values = np.array(description["values"], description["dtype"])
    return values.reshape(description["shape"])


def _kept(variable: Variable) -> Metadata | None:
    """A variable in JSON's types; None if it is neither real numbers nor text."""
    values = variable.load()
    kind = values.dtype.kind
    if kind == "S":
        dtype, listed = "S", np.char.decode(values, _BYTES_AS_TEXT)
    elif kind in "UT" or (kind == "O" and all(isinstance(v, (str, bytes)) for v in values.flat)):
        dtype, listed = "U", values
    elif kind in "biuf":
        dtype, listed = values.dtype.name, values
    else:
        return None
    return {
        "values": plain(listed),
        "dtype": dtype,
        "shape": list(values.shape),
        "dimensions": list(variable.dimensions),
        **described(variable.attributes),
    }


def _beside(variables: Mapping[str, Variable], name: str) -> dict[str, Metadata]:
    """The coordinates of a variable, and whatever else is small and no image."""
    needed: set[str] = set()
    more = _referred_to(variables[name])
    while more := more - needed:
        needed |= more
        more = more.union(*(_referred_to(v) for n, v in variables.items() if _leaf(n) in more))
    found = {}
    for other, each in variables.items():
        is_image = each.is_numeric and each.n_long_axes > 1
        is_small = not is_image and each.size <= _MOST_BESIDE
        if other != name and (is_small or (_leaf(other) in needed and each.size <= _MOST_NEEDED)):
            found[other] = _kept(each)
    return known(found)


def is_unsigned(attributes: Mapping[str, Any]) -> bool:
    """netCDF 3 has only signed integers, and marks those that are meant otherwise."""
    return str(plain(attributes.get("_Unsigned"))).lower() == "true"


def _numbers(attributes: Mapping[str, Any], name: str) -> list[Any]:
    values = np.ravel(attributes.get(name, []))
    return values.tolist() if values.dtype.kind in "iuf" else []


def _declared(attributes: Mapping[str, Any], dtype: np.dtype) -> Metadata:
    """The keys from which `Packing` masks and scales."""
    missing = _numbers(attributes, "_FillValue") + _numbers(attributes, "missing_value")
    limits = _numbers(attributes, "valid_range")
    if len(limits) != 2:
        lowest, highest = (_numbers(attributes, name) for name in ("valid_min", "valid_max"))
        limits = (lowest or [-math.inf])[:1] + (highest or [math.inf])[:1]
    if dtype.kind == "u" and "_Unsigned" in attributes:
        # The attributes are signed like the stored values, so -1 stands for the largest value.
        modulus = 2 ** (8 * dtype.itemsize)
        missing = [each % modulus if type(each) is int else each for each in missing]
        limits = [each % modulus if type(each) is int else each for each in limits]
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


def _wavelengths(beside: Metadata, attributes: Metadata, shape: Sequence[int]) -> Metadata:
    """From a variable or an attribute that is named so, and is as long as an axis."""
    as_variables = {name: {"values": value} for name, value in plain(attributes).items()}
    for name, each in (beside | as_variables).items():
        values = _numbers(each, "values") if _WAVELENGTHS.search(name) else []
        if values and len(values) in shape:
            units = each.get("attributes", {}).get("units")
            return {"wavelengths": values, "wavelength_units": units}
    return {}


def read_variable(
    variables: Mapping[str, Variable],
    request: Request,
    kind: str,
    groups: Mapping[str, Mapping[str, Any]],
) -> Raw:
    """Metadata gets the key `kind`, from which a writer of that kind can rebuild the file.

    `groups` has the attributes of each group by its path, which is "" for the file itself.
    """
    name = chosen(variables, request.key)
    variable = variables[name]
    beside = {} if request.is_bare else _beside(variables, name)
    array, attributes = variable.load(), dict(variable.attributes)
    if array.dtype.kind == "i" and is_unsigned(attributes):
        array = array.view(array.dtype.str.replace("i", "u"))
    noted = from_note(attributes.pop(NOTE, None))
    # The writer of this kind gets these back under the name `own`.
    own = known(
        name=name,
        dimensions=list(variable.dimensions) or None,
        beside=beside or None,
        **described(attributes),
        file=described(groups.get("", {})) or None,
        groups={path: described(each) for path, each in groups.items() if path and each} or None,
    )
    metadata = _declared(attributes, array.dtype) | _wavelengths(beside, attributes, array.shape)
    rest = [other for other in variables if other != name and other not in beside]
    return Raw(array, noted | {kind: own} | known(metadata) | leaving_out(rest))


def groups_of(own: Metadata) -> dict[str, dict[str, Any]]:
    """The `groups` that `read_variable` was given."""
    groups = {"": own.get("file", {})} | own.get("groups", {})
    return {path: attributes_of(each) for path, each in groups.items()}


def attributes_for(stored: np.ndarray, metadata: Metadata, own: Metadata) -> dict[str, Any]:
    """The variable's attributes. Those that say how it is stored are taken out of `metadata`."""
    old = attributes_of(own)
    new = {name: value for name, value in old.items() if name not in _PACKING + _MASKING}
    for name in _PACKING:
        if name in metadata:
            value = float(metadata.pop(name))
            # The old attribute has the precision in which readers unpack.
            new[name] = old[name] if _numbers(old, name) == [value] else value
    if stored.dtype.kind == "b":
        return new
    new |= _fill_attributes(stored.dtype, metadata, old)
    return new | _range_attributes(stored.dtype, metadata, old)


def _fill_attributes(dtype: np.dtype, metadata: Metadata, old: Metadata) -> dict[str, Any]:
    """Declare the gaps under the names that the source's attributes, `old`, used for them."""
    declared = [metadata.pop("nodata", None), *metadata.pop("missing_values", [])]
    held = [Packing.of({"nodata": value}, dtype).fill for value in declared]
    missing = np.array([value for value in held if value is not None], dtype)
    if not missing.size:
        return {}
    if "missing_value" in old and "_FillValue" not in old:
        return {"missing_value": missing.squeeze()[()]}
    if missing.size > 1:
        return {"_FillValue": missing[0], "missing_value": missing[1:].squeeze()[()]}
    names = ["_FillValue", "missing_value"] if "missing_value" in old else ["_FillValue"]
    return dict.fromkeys(names, missing[0])


def _range_attributes(dtype: np.dtype, metadata: Metadata, old: Metadata) -> dict[str, Any]:
    names = ("valid_min", "valid_max")
    if "valid_range" not in metadata:
        # A range that masked nothing, such as one in unpacked units, is still a description.
        is_inert = _declared(old, dtype)["valid_range"] is None
        return {name: old[name] for name in ("valid_range", *names) if is_inert and name in old}
    limits = np.array(metadata.pop("valid_range"), float)
    is_given = np.isfinite(limits)
    if dtype.kind in "iu":
        limits = np.array([np.ceil(limits[0]), np.floor(limits[1])])
    ends = np.clip(limits, *limits_of(dtype)).astype(dtype)
    if is_given.all() and not old.keys() & names:
        return {"valid_range": ends}
    return {name: ends[n] for n, name in enumerate(names) if is_given[n]}


def with_wavelengths(beside: Metadata, metadata: Metadata, dimensions: Sequence[str]) -> Metadata:
    """`beside`, with a variable for the wavelengths unless it has one."""
    values = metadata.get("wavelengths")
    if values is None or any(map(_WAVELENGTHS.search, beside)):
        return beside
    units = known(units=metadata.get("wavelength_units"))
    new = {"values": values, "dtype": "float64", "shape": [len(values)], "attributes": units}
    return beside | {"wavelength": new | {"dimensions": list(dimensions)}}
