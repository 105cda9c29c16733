"""NumPy's own .npy and .npz."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .base import Metadata, Raw, Request, leaving_out
from .variables import Variable, chosen


def read_npy(path: Path, request: Request) -> Raw:
    return Raw(np.asarray(np.load(path, allow_pickle=False)))


def _member(archive: Any, name: str) -> np.ndarray:
    """Pickled objects, such as a dict of settings, could run code. A placeholder stands in."""
    try:
        return np.asarray(archive[name])
    except ValueError as error:
        if "allow_pickle" not in str(error):  # NumPy has no class for this error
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
