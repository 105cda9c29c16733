"""HDF5, by h5py."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._common.checks import import_extra
from ..._common.errors import BadFileError
from ..._data.dataset import plain
from .base import NOTE, Metadata, Raw, Request, leaving_out, note
from .variables import (
    Variable,
    attributes_for,
    attributes_of,
    groups_of,
    read_variable,
    values_of,
    with_wavelengths,
)

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# These hold references into the file, and mean nothing in another.
_BOOKKEEPING = ("DIMENSION_LIST", "REFERENCE_LIST", "_NCProperties", "_Netcdf4", "_nc3_strict")
_USER_BLOCKS = (0, *(512 << n for n in range(32)))  # the sizes that HDF5 allows
_NO_COORDINATE = "This is a netCDF dimension but not a netCDF variable"


def has_signature(path: Path) -> bool:
    """HDF5's signature may follow a user's block of 512 bytes, or of twice as many, and so on."""
    with open(path, "rb") as file:
        size = path.stat().st_size
        for offset in (each for each in _USER_BLOCKS if each < size):
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False


def values_in(dataset: Any) -> np.ndarray:
    try:
        array = np.asarray(dataset[()])
    except OSError:
        filters, h5z = dataset.id.get_create_plist(), import_extra("h5py", "io").h5z
        codes = [filters.get_filter(n)[0] for n in range(filters.get_nfilters())]
        if lacking := [code for code in codes if not h5z.filter_avail(code)]:
            raise BadFileError(
                f"{dataset.name} needs HDF5's filter {lacking[0]}, which is not installed. "
                "Import hdf5plugin first, or point HDF5_PLUGIN_PATH to the filter."
            ) from None
        raise
    if array.dtype.names == ("real", "imag"):
        return np.asarray(array["real"] + 1j * array["imag"])
    return array


def is_numeric(dataset: Any) -> bool:
    return dataset.dtype.kind in "biufc" or dataset.dtype.names == ("real", "imag")


def _attributes(item: Any) -> dict[str, Any]:
    found = {}
    for name in item.attrs:
        if isinstance(name, str) and not name.startswith(_BOOKKEEPING):
            # An attribute that h5py cannot convert is no reason to refuse the data.
            with contextlib.suppress(OSError, TypeError):
                found[name] = item.attrs[name]
    return found


def _is_plain(attribute: Any) -> bool:
    """Whether it is real numbers or text. Anything else comes back as a mere description."""
    values = np.asarray(attribute)
    return values.dtype.kind in "biufSU" or all(isinstance(v, (str, bytes)) for v in values.flat)


def _scales(dataset: Any) -> list[str]:
    """The path of each axis's dimension scale, or "" if it has none."""
    try:
        paths = [axis[0].name.lstrip("/") if len(axis) else "" for axis in dataset.dims]
    except (KeyError, OSError, RuntimeError):  # a copied dataset may refer to scales left behind
        return []
    return paths if any(paths) else []


def _variable(dataset: Any) -> Variable:
    attributes = _attributes(dataset)
    matlab_class = plain(attributes.get("MATLAB_class"))
    is_data = matlab_class != "char" and _NO_COORDINATE not in str(attributes.get("NAME"))
    is_data = is_data and is_numeric(dataset)
    return Variable(
        dataset.shape, lambda: values_in(dataset), is_data, attributes, _scales(dataset)
    )


def read(path: Path, request: Request) -> Raw:
    h5py = import_extra("h5py", "io")
    variables, groups = {}, {}
    members: list[str] = []  # links among them, which are not visited
    odd: list[str] = []

    def visit(name: str, item: Any) -> None:
        if name.startswith("#"):  # MATLAB keeps the contents of its cells under such names
            return
        if isinstance(item, h5py.Group):
            groups[name] = _attributes(item)
            members.extend(f"{name}/{child}".lstrip("/") for child in item)
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            variables[name] = _variable(item)
        else:
            return
        kept = groups[name] if name in groups else variables[name].attributes
        odd.extend(f"the attribute {key} of /{name}" for key in kept if not _is_plain(kept[key]))

    with h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)
        if request.key and request.key in file:  # it may be a link, which is not visited
            visit(request.key.lstrip("/"), file[request.key])
        raw = read_variable(variables, request, "hdf5", groups)
    links = [name for name in members if name not in variables and name not in groups]
    raw.metadata = leaving_out([*links, *odd], raw.metadata)
    if request.is_bare:  # programs that call read_array apply any scale themselves
        raw.metadata |= {"scale_factor": None, "add_offset": None}
    if raw.metadata["hdf5"].get("attributes", {}).get("MATLAB_class") == "logical":
        raw.array = raw.array.astype(bool)
    return raw


def _set_attributes(item: Any, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        if name in ("CLASS", "NAME") and isinstance(value, str):
            value = np.bytes_(value.encode())  # the library reads these only at a fixed length
        elif isinstance(value, str):
            value = value.replace("\0", "")  # HDF5 would take it for the end of the text
        item.attrs[name] = value


def _add(file: Any, name: str, values: np.ndarray, attributes: dict[str, Any]) -> None:
    if values.dtype.kind == "U":
        values = values.astype(import_extra("h5py", "io").string_dtype())
    # Tracking the order also lifts the limit of 64 kB on an attribute.
    dataset = file.create_dataset(name, data=values, track_order=True)
    if attributes.get("CLASS") == "DIMENSION_SCALE":
        dataset.make_scale(attributes.pop("NAME", ""))
        del attributes["CLASS"]
    _set_attributes(dataset, attributes)


def _attach_scales(file: Any, name: str, scales: Sequence[str]) -> None:
    for axis, scale in zip(file[name].dims, scales, strict=False):
        if scale and scale != name and scale in file:
            axis.attach_scale(file[scale])


def write(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    own = metadata.pop("hdf5", {})
    name, attributes = own.get("name", "data"), attributes_for(stored, metadata, own)
    beside = own.get("beside", {}) if own else with_wavelengths({}, metadata, [])
    if metadata:
        attributes[NOTE] = note(metadata)
    with import_extra("h5py", "io").File(path, "w", track_order=True) as file:
        for group, each in groups_of(own).items():
            _set_attributes(file.create_group(group, track_order=True) if group else file, each)
        _add(file, name, stored, attributes)
        for other, each in beside.items():
            _add(file, other, values_of(each), attributes_of(each))
        for other, each in (beside | {name: own}).items():
            _attach_scales(file, other, each.get("dimensions", ()))
