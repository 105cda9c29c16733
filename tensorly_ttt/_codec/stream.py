"""Format version 2, which doc/stream.rst specifies: a compact stream with a checksum."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import check_number
from .._data.dataset import as_json
from .._data.fills import Fill
from .._errors import ForeignFileError
from .._folding import Folding
from .wire import Reader, Writer

MAGIC = b"\x89TTT"
VERSION = 2

_DTYPES = ("float32", "float64", "complex64", "complex128")  # of a coded payload
# NumPy 1 allows no more axes than this, and an index into more entries could overflow.
_MOST_AXES = 32
_MOST_ENTRIES = 2**62


class Contents(NamedTuple):
    folding: Folding
    rel_error: float
    source_dtype: str
    fills: Sequence[Fill]
    metadata: dict[str, Any]
    payload: bytes
    dtype: np.dtype | None  # None if the payload is a train in version 1, with its own dtype


def write_stream(contents: Contents) -> bytes:
    stream = Writer()
    stream.content += MAGIC
    stream.count(VERSION, 0 if contents.dtype is None else 1 + _DTYPES.index(contents.dtype.name))
    stream.blob(contents.source_dtype.encode())
    stream.real(contents.rel_error)
    _write_folding(contents.folding, stream)
    stream.count(len(contents.fills))
    for fill in contents.fills:
        _write_fill(fill, stream)
    stream.deflated(as_json(contents.metadata).encode() if contents.metadata else b"")
    stream.blob(contents.payload)
    return bytes(stream.content) + zlib.crc32(stream.content).to_bytes(4, "little")


def read_stream(content: bytes) -> Contents:
    if zlib.crc32(content[:-4]).to_bytes(4, "little") != content[-4:]:
        raise ValueError("its checksum is wrong, so it is truncated or was changed")
    stream = Reader(content[len(MAGIC) : -4])
    if (version := stream.count(least=VERSION)) > VERSION:
        raise ForeignFileError.newer(version)
    kind, source_dtype = stream.count(most=len(_DTYPES)), stream.blob().decode()
    rel_error, folding = check_number("rel_error", stream.real()), _read_folding(stream)
    fills = tuple(_read_fill(stream, folding.shape) for _ in range(stream.count()))
    metadata = json.loads(stream.deflated() or b"{}")
    if not isinstance(metadata, dict):
        raise ValueError("its metadata is no dict")
    payload = stream.blob()
    stream.expect_end()
    dtype = np.dtype(_DTYPES[kind - 1]) if kind else None
    return Contents(folding, rel_error, source_dtype, fills, metadata, payload, dtype)


def _write_folding(folding: Folding, stream: Writer) -> None:
    stream.counts(folding.shape)
    stream.counts(() if folding.padded == folding.shape else folding.padded)
    stream.counts(() if folding.split == folding.padded else folding.split)
    stream.count(folding.order == "F", len(folding.modes))
    for mode in folding.modes:
        stream.counts(mode)


def _read_folding(stream: Reader) -> Folding:
    shape, padded, split = stream.counts(), stream.counts(), stream.counts()
    if len(shape) > _MOST_AXES or math.prod(padded or shape) > _MOST_ENTRIES:
        raise ValueError("it declares a shape that no array can have")
    is_fortran = stream.count(most=1)
    modes = [stream.counts() for _ in range(stream.count())]
    return Folding(shape, split or None, modes, padded or None, "F" if is_fortran else "C")


def _write_fill(fill: Fill, stream: Writer) -> None:
    """An outline changes little from line to line, so its changes deflate better than itself."""
    stream.real(fill.value)
    stream.count(fill.is_data)
    stream.flags(np.array(fill.where.shape) > 1)
    changes = fill.where
    for axis in range(changes.ndim):
        changes = np.diff(changes, axis=axis, prepend=False)
    options = [Writer(), Writer()]
    for is_changes, option in enumerate(options):
        option.count(is_changes)
        option.deflated(np.packbits(changes if is_changes else fill.where).tobytes())
    stream.content += min((option.content for option in options), key=len)


def _read_fill(stream: Reader, shape: Sequence[int]) -> Fill:
    value, is_data = stream.real(), bool(stream.count(most=1))
    sizes = np.where(stream.flags(len(shape)), shape, 1).tolist()  # It is constant along the rest.
    is_changes, count = stream.count(most=1), math.prod(sizes)
    packed = np.frombuffer(stream.deflated(-(-count // 8)), np.uint8)
    where = np.unpackbits(packed, count=count).view(bool).reshape(sizes)
    for axis in range(len(shape) * is_changes):
        where = np.logical_xor.accumulate(where, axis)
    return Fill(where, value, is_data)
