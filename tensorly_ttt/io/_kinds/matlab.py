"""MATLAB's .mat: versions 4 to 7 by SciPy, and 7.3, which is HDF5, by h5py."""

from __future__ import annotations

import functools
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.io
import scipy.sparse

from ..._checks import import_extra
from ..._dataset import plain
from . import hdf5
from .base import NOTE, Metadata, Raw, Request, from_note, note
from .variables import Variable, read_variable, values_of, with_wavelengths

Found: TypeAlias = Iterator[tuple[str, Variable]]

_FIELD_PATH = re.compile(r"[A-Za-z]\w*(\.[A-Za-z]\w*)*", re.ASCII)
_LARGEST = 2**31  # bytes of a variable that MATLAB loads from a version 5 file


def _constant(values: Any, *, is_numeric: bool = True) -> Variable:
    return Variable(np.shape(values), functools.partial(np.asarray, values), is_numeric)


def _indexed(name: str, brackets: str, items: Any) -> Iterator[tuple[str, Any]]:
    """MATLAB counts from 1, and a single struct needs no index."""
    for n, item in enumerate(items, 1):
        is_single = brackets == "()" and len(items) == 1
        yield name if is_single else f"{name}{brackets[0]}{n}{brackets[1]}", item


def _walk_v5(name: str, value: Any, typed: Callable[[], Any]) -> Found:
    """`typed` gives the same value in MATLAB's class; the file may hold doubles as bytes."""
    if scipy.sparse.issparse(value):
        yield name, Variable(value.shape, value.toarray)
    elif not isinstance(value, np.ndarray) or isinstance(value, _OPAQUE):
        return
    elif value.dtype.names or value.dtype.kind == "O":
        fields = value.dtype.names or [None]
        items = _indexed(name, "()" if value.dtype.names else "{}", range(value.size))
        for path, n in items:
            for field in fields:

                def part(whole: Any, n: int = n, field: str | None = field) -> Any:
                    return (whole if field is None else whole[field]).ravel("F")[n]

                inner = path if field is None else f"{path}.{field}"
                yield from _walk_v5(inner, part(value), lambda part=part: part(typed()))  # type: ignore[misc]
    elif value.dtype.kind in "iu":
        yield name, Variable(value.shape, typed)
    else:
        yield name, _constant(value, is_numeric=value.dtype.kind in "bfc")


_OPAQUE = (scipy.io.matlab.MatlabOpaque, scipy.io.matlab.MatlabFunction)


def _variables_v5(path: Path) -> Found:
    @functools.cache
    def typed(name: str) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it drops imaginary parts, which we take elsewhere
            return scipy.io.loadmat(path, variable_names=[name], mat_dtype=True)[name]

    for name, value in scipy.io.loadmat(path).items():
        if not name.startswith("__"):
            yield from _walk_v5(name, value, functools.partial(typed, name))


def _sparse_v73(group: Any) -> np.ndarray:
    starts = np.asarray(group["jc"])
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    if "data" not in group:
        return np.zeros(shape)
    parts = (hdf5.values_in(group["data"]), np.asarray(group["ir"], int), starts.astype(int))
    return np.asarray(scipy.sparse.csc_array(parts, shape).toarray())


def _dense_v73(dataset: Any, kind: str) -> np.ndarray:
    array = hdf5.values_in(dataset).T  # MATLAB writes its axes in reverse
    if kind == "char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array)])
    return array.astype(bool) if kind == "logical" else array


def _walk_v73(name: str, item: Any, depth: int = 0) -> Found:
    kind = plain(item.attrs.get("MATLAB_class"))
    if depth > 32 or "MATLAB_empty" in item.attrs or "MATLAB_object_decode" in item.attrs:
        return
    if "MATLAB_sparse" in item.attrs:
        shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        yield name, Variable(shape, functools.partial(_sparse_v73, item))
    elif hasattr(item, "items"):
        for field, child in item.items():
            if not field.startswith("#"):
                yield from _walk_v73(f"{name}.{field}".lstrip("."), child, depth + 1)
    elif item.dtype.kind == "O":  # references: a cell, or one field of an array of structs
        owner, _, field = name.rpartition(".")
        start, brackets, end = (name, "{}", "") if kind == "cell" else (owner, "()", f".{field}")
        for path, reference in _indexed(start, brackets, np.ravel(item)):
            yield from _walk_v73(path + end, item.file[reference], depth + 1)
    else:
        load = functools.partial(_dense_v73, item, kind)
        yield name, Variable(item.shape[::-1], load, kind != "char" and hdf5.is_numeric(item))


def _read(found: Found, key: str | None) -> Raw:
    variables = dict(found)
    noted = from_note(variables.pop(NOTE).load()[0]) if NOTE in variables else {}
    raw = read_variable(variables, key, "matlab", {})
    return Raw(raw.array, noted | raw.metadata)


def read(path: Path, request: Request) -> Raw:
    if scipy.io.matlab.matfile_version(path)[0] < 2:
        return _read(_variables_v5(path), request.key)
    with import_extra("h5py", "io").File(path, "r") as file:
        return _read(_walk_v73("", file), request.key)


def write(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    """Structs are rebuilt. What was in a cell gets a plain name: c{2} becomes c_2."""
    if stored.nbytes >= _LARGEST:
        raise ValueError("A version 5 .mat holds at most 2 GiB. Write .h5, which MATLAB reads too.")
    own = metadata.pop("matlab", {})
    beside = with_wavelengths(own.get("beside", {}), metadata, [])
    arrays = {name: values_of(each) for name, each in beside.items()}
    tree: dict[str, Any] = {NOTE: note(metadata)} if metadata else {}
    for name, array in (arrays | {own.get("name", "data"): stored}).items():
        if not _FIELD_PATH.fullmatch(name):
            name = re.sub(r"[^\w.]", "", re.sub(r"[{(]", "_", name))
        *owners, field = name.split(".")
        functools.reduce(lambda node, key: node.setdefault(key, {}), owners, tree)[field] = array
    with open(path, "wb") as file:
        scipy.io.savemat(file, tree, long_field_names=True)
