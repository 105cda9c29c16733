"""MATLAB's .mat: versions 4 to 7 by SciPy, and 7.3, which is HDF5, by h5py."""

from __future__ import annotations

import functools
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.io
import scipy.sparse

from ..._common.checks import import_extra, warn
from ..._common.errors import BadFileError
from ..._data.dataset import plain
from . import hdf5
from .base import NOTE, Metadata, Raw, Request, from_note, note, start_of
from .variables import Variable, read_variable, values_of, with_wavelengths

Found: TypeAlias = Iterator[tuple[str, Variable]]

_FIELD_PATH = re.compile(r"[A-Za-z]\w*(\.[A-Za-z]\w*)*", re.ASCII)
_LARGEST = 2**31  # bytes of a variable that MATLAB loads from a version 5 file
_OCTAVE_TEXT = b"# Created by Octave"
_DEEPEST = 32  # levels of structs and cells; HDF5's references can go round in a circle
_MOST_NAMED = 5  # A warning lists this many variables.
_OPAQUE = (scipy.io.matlab.MatlabOpaque, scipy.io.matlab.MatlabFunction)
_UNREADABLE = Variable.of(np.empty((), object))  # stands for an object, so that it can be named
_VERSION_4 = 0  # SciPy's number for MATLAB's oldest format
_VERSION_73 = 2  # SciPy's number for version 7.3, which is HDF5


class _Sparse(Variable):
    """It is made dense only when it is loaded."""


def _indexed(name: str, brackets: str, items: Any) -> Iterator[tuple[str, Any]]:
    """MATLAB counts from 1, and a single struct needs no index."""
    for n, item in enumerate(items, 1):
        is_single = brackets == "()" and len(items) == 1
        yield name if is_single else f"{name}{brackets[0]}{n}{brackets[1]}", item


def _part_v5(whole: Callable[[], Any], index: int, field: str | None) -> Any:
    """An item of a cell, or with `field`, of an array of structs."""
    items = whole() if field is None else whole()[field]
    return items.T.flat[index]  # MATLAB counts down the columns


def _walk_v5(name: str, value: Any, typed: Callable[[], Any]) -> Found:
    """Every array within `value`, by its path.

    To save space, the file may hold doubles as bytes. `typed` loads `value` again in MATLAB's
    class, which is done only if it is needed.
    """
    if scipy.sparse.issparse(value):
        yield name, _Sparse(value.shape, value.toarray)
    elif not isinstance(value, np.ndarray) or isinstance(value, _OPAQUE):
        yield name, _UNREADABLE
    elif value.dtype.names or value.dtype.kind == "O":
        fields = value.dtype.names
        for item, index in _indexed(name, "()" if fields else "{}", range(value.size)):
            for field in fields or [None]:
                path = item if field is None else f"{item}.{field}"
                part = _part_v5(lambda: value, index, field)
                yield from _walk_v5(path, part, functools.partial(_part_v5, typed, index, field))
    elif value.dtype.kind in "iu" or value.dtype.name == "float32":
        yield name, Variable(value.shape, typed)
    else:
        yield name, Variable.of(value)


def _variables_v5(path: Path, version: int) -> Found:
    """SciPy gives version 4 in the same form as version 5."""
    contents = scipy.io.loadmat(path)

    @functools.cache
    def typed(name: str) -> Any:
        if version == _VERSION_4:  # every number is a double there, however it is stored
            return contents[name].astype(float)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it drops imaginary parts, which we take elsewhere
            return scipy.io.loadmat(path, variable_names=[name], mat_dtype=True)[name]

    for name, value in contents.items():
        if not name.startswith("__"):
            yield from _walk_v5(name, value, functools.partial(typed, name))


def _sparse_v73(group: Any) -> np.ndarray:
    starts = np.asarray(group["jc"])
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    is_logical = plain(group.attrs.get("MATLAB_class")) == "logical"
    if "data" not in group:
        return np.zeros(shape, bool if is_logical else float)
    parts = (hdf5.values_in(group["data"]), np.asarray(group["ir"], int), starts.astype(int))
    return np.asarray(scipy.sparse.csc_array(parts, shape).toarray(), bool if is_logical else None)


def _dense_v73(dataset: Any, kind: str) -> np.ndarray:
    array = hdf5.values_in(dataset).T  # MATLAB writes its axes in reverse
    if kind == "char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array)])
    return array.astype(bool) if kind == "logical" else array


def _walk_v73(name: str, item: Any, depth: int = 0) -> Found:
    kind = plain(item.attrs.get("MATLAB_class"))
    if depth > _DEEPEST or "MATLAB_empty" in item.attrs:
        return
    if "MATLAB_object_decode" in item.attrs:
        yield name, _UNREADABLE
    elif "MATLAB_sparse" in item.attrs:
        shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        yield name, _Sparse(shape, functools.partial(_sparse_v73, item))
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


def _plain_choice(variables: dict[str, Variable], nesting: str, request: Request) -> str | None:
    """The only dense array whose path has none of the characters in `nesting`, if there is one.

    Structs and cells beside such an array tend to be settings.
    """
    names = [
        name
        for name, each in variables.items()
        if each.is_numeric and each.size > 1 and not isinstance(each, _Sparse)
        if set(name).isdisjoint(nesting)
    ]
    # read_array takes even a vector, as its callers rely on.
    if len(names) == 1 and (request.is_bare or variables[names[0]].n_long_axes > 1):
        return names[0]
    return None


def _read(found: Found, nesting: str, request: Request) -> Raw:
    variables = dict(found)
    noted = from_note(variables.pop(NOTE).load()[0]) if NOTE in variables else {}
    if request.key is None:
        request = request._replace(key=_plain_choice(variables, nesting, request))
    raw = read_variable(variables, request, "matlab", {})
    return Raw(raw.array, noted | raw.metadata)


def read(path: Path, request: Request) -> Raw:
    if start_of(path, len(_OCTAVE_TEXT)) == _OCTAVE_TEXT:
        raise BadFileError("it is Octave's text, which is not supported. Save it with -v7.")
    version = scipy.io.matlab.matfile_version(path)[0]
    if version == _VERSION_73:
        with import_extra("h5py", "io").File(path, "r") as file:
            # A struct is a plain group of HDF5 here, so its fields do not count as nested.
            return _read(_walk_v73("", file), "{(", request)
    return _read(_variables_v5(path, version), ".{(", request)


def _plain_names(names: Collection[str]) -> dict[str, str]:
    """A new name for each that has an index. It is one that no other variable has."""
    renamed, taken = dict[str, str](), {*names, *(name.split(".")[0] for name in names)}
    for name in names:
        if not _FIELD_PATH.fullmatch(name):
            path = re.sub(r"[^\w.]", "", re.sub(r"[{(]", "_", name))
            while path in taken:
                path += "_"
            renamed[name] = path
            taken.add(path)
    return renamed


def _put(tree: dict[str, Any], name: str, array: np.ndarray) -> None:
    *owners, field = name.split(".")
    for owner in owners:
        tree = tree.setdefault(owner, {})
    tree[field] = array


def write(path: Path, stored: np.ndarray, metadata: Metadata) -> None:
    """Structs are rebuilt. What was in a cell gets a plain name: c{2} becomes c_2."""
    if stored.nbytes >= _LARGEST:
        raise ValueError("A version 5 .mat holds at most 2 GiB. Write .h5, which MATLAB reads too.")
    own = metadata.pop("matlab", {})
    beside = with_wavelengths(own.get("beside", {}), metadata, [])
    arrays = {name: values_of(each) for name, each in beside.items()}
    tree: dict[str, Any] = {NOTE: note(metadata)} if metadata else {}
    arrays[own.get("name", "data")] = stored
    if renamed := _plain_names(arrays):
        listing = [f"{old} is {new}" for old, new in renamed.items()]
        listing[_MOST_NAMED:] = ["and so on"] * (len(listing) > _MOST_NAMED)
        warn(f"Cells and arrays of structs are not rebuilt. In {path.name}, {', '.join(listing)}.")
    for name, array in arrays.items():
        _put(tree, renamed.get(name, name), array)
    with open(path, "wb") as file:
        scipy.io.savemat(file, tree, long_field_names=True)
