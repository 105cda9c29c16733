"""Format version 3, which doc/stream.rst specifies: a small header, and the fields that it lists.

Version 2 has the same contents in a fixed order. It is still read, but no longer written.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..._common.checks import check_number
from ..._common.errors import ForeignFileError
from ..._data.fills import Fill, Tally
from ..._folding import Folding
from ..values.extremes import Extremes
from .metadata import read_metadata, read_text, write_metadata
from .target import read_target, write_target
from .verbatim import read_numbers, write_numbers
from .wire import Reader, Writer

MAGIC = b"\x89TTT"
VERSION = 3
HEADER_BYTES = 2**16  # The header and its checksum lie within this many bytes from the start.

_DTYPES = ("float32", "float64", "complex64", "complex128")  # of a coded payload
# A usual dtype of the source is stored as its place in this list, and any other by its name.
_INTEGERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "int64", "uint64")
_SOURCE_DTYPES = (*_DTYPES, *_INTEGERS, "float16")
_RANGE_DTYPES = {8: "<f4", 16: "<f8"}  # by the bytes of its field
CHECKSUM_BYTES = 4
# NumPy 1 allows no more axes than this, and an index into more entries could overflow.
_MOST_AXES = 32
_MOST_ENTRIES = 2**62


class Field(IntEnum):
    """The tags of what a stream may hold. A field that is left out costs nothing.

    The bytes of an even tag follow the header. Those of an odd tag lie within it, so they must be
    few. A reader refuses a tag that it does not know, since that may change what the rest means.
    """

    PAYLOAD = 0
    TARGET = 1
    FILLS = 2
    TALLY = 3
    METADATA = 4
    KEPT = 6
    RANGE = 8

    @property
    def is_in_header(self) -> bool:
        return self % 2 == 1


class Header(NamedTuple):
    """What can be known of a stream without reading its masks, its metadata or its payload."""

    folding: Folding
    rel_error: float
    source_dtype: str
    dtype: np.dtype | None  # as in `Contents`
    kind: int  # the flags with which a coded payload starts
    places: dict[Field, slice]  # where the bytes of each field lie in the stream
    nbytes: int  # of the whole stream
    target: dict[str, Any] | None
    tally: Tally | None = None  # None in version 2, and where there are no fills


class Contents(NamedTuple):
    folding: Folding
    rel_error: float
    source_dtype: str
    fills: Sequence[Fill]
    metadata: dict[str, Any]
    payload: bytes
    dtype: np.dtype | None  # None if the payload is a train in version 1, with its own dtype
    target: dict[str, Any] | None = None
    extremes: Extremes | None = None
    marked: Sequence[Fill] = ()  # further fills, which only the payload holds; for writing


def write_stream(contents: Contents) -> bytes:
    header, fields = Writer(), _fields_of(contents)
    header.count(0 if contents.dtype is None else 1 + _DTYPES.index(contents.dtype.name))
    header.count(kind_of(contents.payload, contents.dtype))
    _write_source_dtype(contents.source_dtype, header)
    header.real(contents.rel_error)
    _write_folding(contents.folding, header)
    body = []
    for tag, content in sorted(fields.items()):
        header.count(tag, len(content))
        if tag.is_in_header:
            header.content += content
        else:
            body.append(content)
    start = Writer()
    start.content += MAGIC
    start.count(VERSION)
    start.blob(bytes(header.content))
    return _sealed(b"".join([_sealed(bytes(start.content)), *body]))


def _fields_of(contents: Contents) -> dict[Field, bytes]:
    fills, kept, metadata, ends = Writer(), Writer(), Writer(), Writer()
    for place, fill in enumerate(contents.fills):
        _write_fill(fill, fills)
        if isinstance(fill.value, np.ndarray):
            kept.count(place, fill.value.dtype.kind == "c")
            kept.content += write_numbers(fill.value)
    if contents.metadata:
        write_metadata(contents.metadata, metadata)
    if contents.extremes:
        with np.errstate(over="ignore"):
            narrow, wide = (np.array(contents.extremes, each) for each in _RANGE_DTYPES.values())
        ends.content += (narrow if (narrow == wide).all() else wide).tobytes()
    optional = {Field.FILLS: fills, Field.METADATA: metadata, Field.KEPT: kept, Field.RANGE: ends}
    present = {tag: bytes(field.content) for tag, field in optional.items() if field.content}
    if contents.target is not None:
        present[Field.TARGET] = write_target(contents.target)
    if every_fill := [*contents.fills, *contents.marked]:
        tally = Writer()
        tally.count(*Tally.of(every_fill, contents.folding.shape))
        present[Field.TALLY] = bytes(tally.content)
    return {Field.PAYLOAD: contents.payload, **present}


def read_header(start: bytes) -> Header:
    """The checked header of a version 3 stream. Its first `HEADER_BYTES` are enough."""
    stream = Reader(start[len(MAGIC) : HEADER_BYTES])
    if (version := stream.count(least=VERSION)) > VERSION:
        raise ForeignFileError.newer(version)
    header = Reader(stream.blob())
    header_end = len(MAGIC) + stream.position
    _check_seal(start[: header_end + CHECKSUM_BYTES])
    dtype, kind, source_dtype = read_dtype(header), header.count(), _read_source_dtype(header)
    rel_error, folding = check_number("rel_error", header.real()), read_folding(header)
    places, end = dict[Field, slice](), header_end + CHECKSUM_BYTES
    while header.remaining:
        tag = _known(header.count(least=max(places, default=-1) + 1))
        if tag.is_in_header:
            size, stop = len(header.blob()), header_end - header.remaining
        else:
            size = header.count()
            stop = end = end + size
        places[tag] = slice(stop - size, stop)
    if Field.PAYLOAD not in places:
        raise ValueError("it has no payload")
    target = read_target(start[places[Field.TARGET]]) if Field.TARGET in places else None
    tally = _read_tally(start[places[Field.TALLY]], folding) if Field.TALLY in places else None
    nbytes = end + CHECKSUM_BYTES
    return Header(folding, rel_error, source_dtype, dtype, kind, places, nbytes, target, tally)


def _read_tally(content: bytes, folding: Folding) -> Tally:
    field, entries = Reader(content), math.prod(folding.shape)
    tally = Tally(field.count(most=entries), field.count(most=entries), field.count())
    field.expect_end()
    return tally


def read_stream(content: bytes) -> Contents:
    _check_seal(content)
    if content[len(MAGIC)] == 2:
        return _read_version_2(Reader(content[len(MAGIC) + 1 : -CHECKSUM_BYTES]))
    header = read_header(content)
    if header.nbytes != len(content):
        raise ValueError(f"it declares {header.nbytes} bytes, and holds {len(content)}")
    fields = {tag: content[place] for tag, place in header.places.items()}
    payload, masks, fills = fields[Field.PAYLOAD], Reader(fields.get(Field.FILLS, b"")), []
    if kind_of(payload, header.dtype) != header.kind:
        raise ValueError("its payload is not of the kind that its header states")
    while masks.remaining:
        fills.append(read_fill(masks, header.folding.shape))
    kept = Reader(fields.get(Field.KEPT, b""))
    while kept.remaining:
        place = kept.count(most=len(fills) - 1)
        fills[place] = _with_kept(fills[place], kept, header.folding.shape)
    text = Reader(fields.get(Field.METADATA, b""))
    metadata = read_metadata(text) if text.remaining else {}
    ends = _read_range(fields[Field.RANGE], header.dtype) if Field.RANGE in fields else None
    return Contents(*header[:3], tuple(fills), metadata, payload, header.dtype, header.target, ends)


def _read_range(content: bytes, dtype: np.dtype | None) -> Extremes:
    if dtype is not None and dtype.kind == "c":
        raise ValueError("it holds a range for complex values")
    if len(content) not in _RANGE_DTYPES:
        raise ValueError(f"its range has {len(content)} bytes")
    return Extremes.checked(np.frombuffer(content, _RANGE_DTYPES[len(content)]))


def _read_version_2(stream: Reader) -> Contents:
    dtype, source_dtype = read_dtype(stream), stream.blob().decode()
    rel_error, folding = check_number("rel_error", stream.real()), read_folding(stream)
    fills = tuple(read_fill(stream, folding.shape) for _ in range(stream.count()))
    metadata, payload = read_text(stream), stream.blob()
    stream.expect_end()
    return Contents(folding, rel_error, source_dtype, fills, metadata, payload, dtype)


def _sealed(content: bytes) -> bytes:
    return content + zlib.crc32(content).to_bytes(CHECKSUM_BYTES, "little")


def _check_seal(content: bytes) -> None:
    if _sealed(content[:-CHECKSUM_BYTES]) != content:
        raise ValueError("its checksum is wrong, so it is truncated or was changed")


def _known(tag: int) -> Field:
    if tag not in list(Field):
        raise ForeignFileError(
            f"holds a field (number {tag}) that this release does not know. Upgrade tensorly_ttt."
        )
    return Field(tag)


def kind_of(payload: bytes, dtype: np.dtype | None) -> int:
    return Reader(payload).count() if payload and dtype is not None else 0


def read_dtype(stream: Reader) -> np.dtype | None:
    number = stream.count(most=len(_DTYPES))
    return np.dtype(_DTYPES[number - 1]) if number else None


def _write_source_dtype(name: str, stream: Writer) -> None:
    if name in _SOURCE_DTYPES:
        stream.count(1 + _SOURCE_DTYPES.index(name))
    else:
        stream.count(0)
        stream.blob(name.encode())


def _read_source_dtype(stream: Reader) -> str:
    number = stream.count(most=len(_SOURCE_DTYPES))
    return _SOURCE_DTYPES[number - 1] if number else stream.blob().decode()


def _write_folding(folding: Folding, stream: Writer) -> None:
    stream.counts(folding.shape)
    stream.counts(() if folding.padded == folding.shape else folding.padded)
    stream.counts(() if folding.split == folding.padded else folding.split)
    stream.count(folding.order == "F", len(folding.modes))
    for mode in folding.modes:
        stream.counts(mode)


def read_folding(stream: Reader) -> Folding:
    shape, padded, split = stream.counts(), stream.counts(), stream.counts()
    if len(shape) > _MOST_AXES or math.prod(padded or shape) > _MOST_ENTRIES:
        raise ValueError("it declares a shape that no array can have")
    is_fortran = stream.count(most=1)
    modes = [stream.counts() for _ in range(stream.count())]
    return Folding(shape, split or None, modes, padded or None, "F" if is_fortran else "C")


def _write_fill(fill: Fill, stream: Writer) -> None:
    """An outline changes little from line to line, so its changes deflate better than itself."""
    stream.real(0.0 if isinstance(fill.value, np.ndarray) else fill.value)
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


def read_fill(stream: Reader, shape: Sequence[int]) -> Fill:
    value, is_data = stream.real(), bool(stream.count(most=1))
    sizes = np.where(stream.flags(len(shape)), shape, 1).tolist()  # It is constant along the rest.
    is_changes, count = stream.count(most=1), math.prod(sizes)
    packed = np.frombuffer(stream.deflated(-(-count // 8)), np.uint8)
    where = np.unpackbits(packed, count=count).view(bool).reshape(sizes)
    for axis in range(len(shape) * is_changes):
        _undo_changes(np.moveaxis(where, axis, 0))
    return Fill(where, value, is_data)


def _undo_changes(flags: np.ndarray) -> None:
    """A running XOR along the first axis, in place. NumPy's own is slow for wide slices."""
    if len(flags) ** 2 > 4 * flags.size:
        np.logical_xor.accumulate(flags, out=flags)
        return
    for index in range(1, len(flags)):
        flags[index] ^= flags[index - 1]


def _with_kept(fill: Fill, stream: Reader, shape: Sequence[int]) -> Fill:
    """`fill` with a value for each of its entries."""
    dtype = np.dtype(complex if stream.count(most=1) else float)
    along = [n for n, size in zip(shape, fill.where.shape, strict=True) if size == 1]
    sizes = (int(np.count_nonzero(fill.where)), *along)
    if not sizes[0]:
        raise ValueError("it holds values for an empty mask")
    return fill._replace(value=read_numbers(stream, math.prod(sizes), dtype).reshape(sizes))
