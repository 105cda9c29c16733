"""Describe a saved file of any version without decoding it, so that its size does not matter."""

from __future__ import annotations

import math
import mmap
from collections.abc import Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..._common.checks import check_number
from ..._data.fills import Tally
from ..._slices.trains import n_entries
from . import payload, stream
from .archive import ArrayDetails, TrainOutline, outline_archive
from .metadata import read_metadata, read_text
from .slice_trains import SliceRanks, numbers_per_entry
from .stream import HEADER_BYTES, MAGIC, Field, Header
from .wire import Reader

# Version 2 has no tally, so its masks are read if they have at most this many flags in all.
_MOST_FLAGS = 2**26
_MOST_TEXT = 2**16  # The names in the metadata are listed if its text deflates to this many bytes.


class Outline(NamedTuple):
    """Its methods read the small parts of a stream that lie outside its header."""

    details: ArrayDetails | None  # None for a bare train or ring
    archived: TrainOutline | None  # None for a coded payload
    header: Header | None = None  # None in version 1
    content: Any = b""  # the whole stream, mapped into memory

    def train(self) -> TrainOutline:
        if self.archived is not None:
            return self.archived
        assert self.header is not None
        return _outline_coded(self._field(Field.PAYLOAD), self.header)

    def transform(self) -> str:
        if self.archived is not None:
            return self.archived.transform
        assert self.header is not None
        is_fourier = payload.has_fourier_tube(self.header.kind)
        return "fft" if is_fourier or self.header.folding.folded_shape[-1] == 1 else "pca"

    def metadata(self) -> dict[str, Any]:
        field = self._field(Field.METADATA)
        return read_metadata(field) if field.remaining else {}

    def metadata_names(self) -> list[str] | None:
        """None if the metadata has too much text for a quick answer."""
        field = self._field(Field.METADATA)
        if not field.remaining:
            return []
        if self._field(Field.METADATA).count() > _MOST_TEXT:
            return None
        return list(read_text(field))

    def tally(self) -> Tally | None:
        """None if the header lacks it, and the masks are too large for a quick answer."""
        if self.header is None:
            return Tally()
        if self.header.tally is not None:
            return self.header.tally
        shape, skipped, field = self.header.folding.shape, *map(self._field, [Field.FILLS] * 2)
        shapes = []
        while skipped.remaining:
            shapes.append(_skip_fill(skipped, shape))
        if len(shapes) * math.prod(map(max, zip(*shapes, strict=True))) > _MOST_FLAGS:
            return None
        return Tally.of([stream.read_fill(field, shape) for _ in shapes], shape)

    def _field(self, tag: Field) -> Reader:
        """On a view of the file, so that only the bytes that are looked at come from the disk."""
        place = slice(0) if self.header is None else self.header.places.get(tag, slice(0))
        return Reader(memoryview(self.content)[place])  # type: ignore[arg-type]


class _Map(mmap.mmap):
    def seekable(self) -> Any:  # zipfile asks, and mmap can tell only from Python 3.13 on.
        return True


def read_outline(file: BinaryIO) -> Outline:
    """It notices a truncated file and a damaged header, but not a damaged payload."""
    if file.read(len(MAGIC)) != MAGIC:
        return Outline(*outline_archive(file))
    content: Any = _Map(file.fileno(), 0, access=mmap.ACCESS_READ)
    if content[len(MAGIC)] == 2:
        header = _header_of_version_2(content)
    else:
        header = stream.read_header(content[:HEADER_BYTES])
    if header.nbytes != len(content):
        raise ValueError(f"it declares {header.nbytes} bytes, and holds {len(content)}")
    details, archived = ArrayDetails(*header[:3], header.target), None
    if header.dtype is None:  # zipfile starts from the end, and finds its way past a prefix.
        with _Map(file.fileno(), header.places[Field.PAYLOAD].stop, access=mmap.ACCESS_READ) as cut:
            archived = outline_archive(cut)[1]
    return Outline(details, archived, header, content)


def _header_of_version_2(content: Any) -> Header:
    """That version lists no fields, so they are found by stepping over them."""
    fields = Reader(memoryview(content))  # type: ignore[arg-type]
    fields.position = len(MAGIC) + 1
    dtype, source_dtype = stream.read_dtype(fields), bytes(fields.blob()).decode()
    rel_error, folding = check_number("rel_error", fields.real()), stream.read_folding(fields)
    n_fills, fills = fields.count(), fields.position
    for _ in range(n_fills):
        _skip_fill(fields, folding.shape)
    metadata, _, end = fields.position, fields.blob(), fields.position
    coded = fields.blob()
    places = {
        Field.FILLS: slice(fills, metadata),
        Field.METADATA: slice(metadata, end),
        Field.PAYLOAD: slice(fields.position - len(coded), fields.position),
    }
    kind, nbytes = stream.kind_of(coded, dtype), fields.position + stream.CHECKSUM_BYTES
    return Header(folding, rel_error, source_dtype, dtype, kind, places, nbytes, None)


def _skip_fill(fields: Reader, shape: Sequence[int]) -> list[int]:
    """Return the shape of its mask."""
    fields.real(), fields.count()
    sizes = np.where(fields.flags(len(shape)), shape, 1).tolist()
    fields.count(), fields.blob()
    return list(sizes)


def _outline_coded(fields: Reader, header: Header) -> TrainOutline:
    """The train that `load` would build, from the ranks with which the payload starts."""
    assert header.dtype is not None
    shape, is_complex = header.folding.folded_shape, header.dtype.kind == "c"
    *modes, length = shape
    stored = payload.read_ranks(fields, header.folding, header.dtype)
    if isinstance(stored, SliceRanks):
        kept = np.flatnonzero(stored.table[-1])
        ranks = [_all_ranks(stored.table[:-1, index].tolist(), modes) for index in kept]
        counts = numbers_per_entry(stored.transform)[kept] @ [n_entries(modes, r) for r in ranks]
        return TrainOutline(shape, "fft", tuple(map(max, zip(*ranks, strict=True))), int(counts))
    *rank, n_slices, _ = _all_ranks(stored, shape)
    basis = length if length > 1 else 0
    count = (1 + is_complex) * n_slices * (n_entries(modes, [*rank, 1]) + basis)
    return TrainOutline(shape, "pca" if basis else "fft", (*rank, 1), count)


def _all_ranks(stored: Sequence[int], modes: Sequence[int]) -> list[int]:
    """`stored` run from the last core to the second. A mode of size 1 passes its rank on."""
    ranks, left = [1], iter(stored)
    for size in reversed(modes):
        ranks.append(next(left, 1) if size > 1 else ranks[-1])
    return ranks[::-1]
