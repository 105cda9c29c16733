"""NumPy's own .npy and .npz."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from .base import Metadata, Raw, Request, leaving_out
from .variables import Variable, chosen

# A header names its dtype first. Records may hold objects, or have a header too long to be safe.
_OBJECTS_OR_RECORDS = re.compile(rb"'descr': *('\|O|\[)")
_HEADER_START = 64  # bytes, which is enough to reach the dtype


def read_npy(path: Path, request: Request) -> Raw:
    return Raw(np.asarray(np.load(path, allow_pickle=False)))


def _holds_objects_or_records(archive: Any, name: str) -> bool:
    with archive.zip.open(name if name in archive.zip.namelist() else f"{name}.npy") as member:
        return bool(_OBJECTS_OR_RECORDS.search(member.read(_HEADER_START)))


def _member(archive: Any, name: str) -> np.ndarray:
    """Pickled objects, such as a dict of settings, could run code. A placeholder stands in."""
    try:
        return np.asarray(archive[name])
    except ValueError:  # NumPy raises this for a damaged member too
        if not _holds_objects_or_records(archive, name):
            raise
        return np.empty((), object)


def read_npz(path: Path, request: Request) -> Raw:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        if request.key is not None and request.key in archive:
            rest = [name for name in archive if name != request.key]
            return Raw(_member(archive, request.key), leaving_out(rest))
        arrays = {name: _member(archive, name) for name in archive}
    variables = {name: Variable.of(array) for name, array in arrays.items()}
    return Raw(arrays.pop(chosen(variables, request.key)), leaving_out(arrays))


def write(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    with open(path, "wb") as file:  # given a name, NumPy would add a suffix to ".NPY"
        np.save(file, stored)
