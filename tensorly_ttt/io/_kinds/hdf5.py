"""HDF5, by h5py."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np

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

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# These hold references into the file, and mean nothing in another.
_BOOKKEEPING = ("CLASS", "DIMENSION_LIST", "NAME", "REFERENCE_LIST", "_NCProperties", "_Netcdf4")


def has_signature(path: Path) -> bool:
    """It may follow a user's block of 512 bytes, or of twice as many, and so on."""
    with open(path, "rb") as file:
        for offset in (0, *(512 << n for n in range(12))):
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False


def values_in(dataset: Any) -> np.ndarray:
    array = np.asarray(dataset[()])
    if array.dtype.names == ("real", "imag"):
        return np.asarray(array["real"] + 1j * array["imag"])
    return array


def is_numeric(dataset: Any) -> bool:
    return dataset.dtype.kind in "biufc" or dataset.dtype.names == ("real", "imag")


def _attributes(item: Any) -> dict[str, Any]:
    return {name: item.attrs[name] for name in item.attrs if not name.startswith(_BOOKKEEPING)}


def read(path: Path, request: Request) -> Raw:
    h5py = import_extra("h5py", "io")
    variables, groups = {}, {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Group) and len(item.attrs):
            groups.update({f"{name}/{key}": value for key, value in _attributes(item).items()})
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            scales = [axis[0].name.rpartition("/")[2] for axis in item.dims if len(axis)]
            load = functools.partial(values_in, item)
            variables[name] = Variable(
                item.shape, load, is_numeric(item), _attributes(item), scales
            )

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        if request.key and request.key in file:  # it may be a link, which is not visited
            visit(request.key.lstrip("/"), file[request.key])
        return read_variable(variables, request.key, "hdf5", _attributes(file) | groups)


def write(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    own = metadata.pop("hdf5", {})
    with import_extra("h5py", "io").File(path, "w") as file:
        data = file.create_dataset(own.get("name", "data"), data=stored)
        data.attrs.update(attributes_for(stored, metadata, own))
        for name, each in with_wavelengths(own.get("beside", {}), metadata, []).items():
            values = values_of(each)
            if values.dtype.kind in "SU":  # h5py takes text only as bytes
                values = np.char.encode(np.array(each["values"], str).reshape(values.shape))
            file.create_dataset(name, data=values).attrs.update(attributes_of(each))
        for name, value in attributes_of(own.get("file", {})).items():
            group, _, key = name.rpartition("/")
            file.require_group(f"/{group}").attrs[key] = value
        if metadata:
            data.attrs[NOTE] = note(metadata)
