"""A Zarr chunk as the writes that made it, so that no entry is approximated twice.

Each write becomes a *piece*, a stream of its own entries, which is laid over the earlier ones.
Whatever the pieces cannot give is stored exactly. doc/stream.rst specifies the bytes.
"""

from __future__ import annotations

import dataclasses
import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _backend
from ..._common.targets import ArrayTarget
from ..._data.fills import Fill, compact
from ..codec.wire import Reader, Writer
from ..compression.compress import compress_input
from ..compression.compressed import CompressedArray
from ..compression.inputs import Input
from ..saved import load
from ..values.casting import nearest
from ..values.packing import Packing

MAGIC = b"\x89TTZ"
_CHECKSUM_BYTES = 4

# The entries that an overwrite leaves may hold all the error of their piece. So under a bound on a
# sum, the new entries get only this share of it, which costs them three or four bits each.
_OVERWRITE_SHARE = 1 / 8


class Piece(NamedTuple):
    lines: Sequence[np.ndarray]  # For each axis of the chunk, True at the indices that it spans.
    where: np.ndarray  # True at the entries that it sets, among those that the lines select.
    stream: bytes
    values: np.ndarray  # The decoded stream, in the shape of `where`.

    @property
    def index(self) -> Any:
        return _index_of(self.lines)

    def to_bytes(self) -> bytes:
        writer = Writer()
        writer.deflated(np.packbits(np.concatenate(self.lines)).tobytes())
        writer.deflated(np.packbits(self.where).tobytes())
        writer.blob(self.stream)
        return bytes(writer.content)


class Chunk(NamedTuple):
    values: np.ndarray
    pieces: Sequence[Piece]
    is_overwritten: bool = False  # Some of its data was replaced, and some was not.


@dataclasses.dataclass(frozen=True)
class ChunkCoder:
    """Reads and writes the chunks of one array."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fill_value: Any
    nodata: float | None
    target: ArrayTarget

    def read(self, content: bytes) -> Chunk:
        if not content.startswith(MAGIC):
            values = self._decoded(content).reshape(self.shape)
            lines = [np.ones(size, bool) for size in self.shape]
            whole = Piece(lines, np.broadcast_to(np.True_, self.shape), content, values)
            return Chunk(values, [whole])
        try:
            if content != _with_checksum(body := content[:-_CHECKSUM_BYTES]):
                raise ValueError("its checksum is wrong")
            return self._read_pieces(Reader(body[len(MAGIC) :]))
        except ValueError as error:
            raise ValueError(f"A chunk is damaged ({error}). Copy or write it again.") from error

    def write(self, values: np.ndarray, old: Chunk | None, assigned: np.ndarray | None) -> bytes:
        """Code `values`. Entries that are as in `old` stay exactly so, unless `assigned` anew."""
        new, pieces, is_overwritten = np.ones(self.shape, bool), [], False
        if old is not None:
            changed, had_data = ~_same(values, old.values), self._is_data(old.values)
            if assigned is not None and changed.any():
                changed |= assigned
            if (had_data & ~changed).any():
                new, pieces = changed, list(old.pieces)
                is_overwritten = old.is_overwritten or bool((had_data & changed).any())
        target = self._piece_target(is_overwritten=is_overwritten)
        is_data = new & self._is_data(values) & _fits_a_float(values, target)
        if (piece := self._piece(values, new, is_data, target)) is not None:
            pieces.append(piece)
            if target.value > 0:
                values = np.where(is_data, self._laid([piece]), values)
        return self._to_bytes(Chunk(values, self._worth_keeping(pieces, values), is_overwritten))

    # One piece

    def _piece_target(self, *, is_overwritten: bool) -> ArrayTarget:
        name, value = self.target
        if name == "rel_error" and is_overwritten:
            return ArrayTarget(name, value * _OVERWRITE_SHARE)
        if name != "rmse":
            return self.target
        # The squares of these two bounds add up to that of `rmse`, whatever is overwritten later.
        if is_overwritten:
            return ArrayTarget("max_error", value * _OVERWRITE_SHARE)
        return ArrayTarget(name, value * math.sqrt(1 - _OVERWRITE_SHARE**2))

    def _markers(self) -> list[Any]:
        """The fill value and `nodata`, in the dtype, since a float would round 64-bit integers."""
        held = (self.fill_value, Packing(self.dtype, self.nodata).fill)
        return [self.dtype.type(value) for value in held if value is not None]

    def _is_data(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.isfinite(values) & ~np.isin(values, self._markers()))

    def _piece(
        self, values: np.ndarray, new: np.ndarray, is_data: np.ndarray, target: ArrayTarget
    ) -> Piece | None:
        """The `new` entries; None if they take fewer bytes as they are."""
        needed, axes = new & ~self._is_fill(values), range(values.ndim)
        if not needed.any():
            return None
        lines = [needed.any(tuple(other for other in axes if other != axis)) for axis in axes]
        index = _index_of(lines)
        coded = self._encoded(values[index], is_data[index], target)
        piece = Piece(lines, new[index], coded.to_bytes(), self._values_of(coded))
        return piece if self._pays(piece, int(needed.sum())) else None

    def _encoded(
        self, values: np.ndarray, is_data: np.ndarray, target: ArrayTarget
    ) -> CompressedArray:
        fills, left = [], ~is_data
        for value in (*self._markers(), math.nan, math.inf, -math.inf):
            if left.any() and (found := left & _is(values, value)).any():
                fills.append(Fill(compact(found), float(np.real(value))))
                left &= ~found
        if left.any():
            fills.append(Fill(compact(left), 0.0))
        with _backend.using("numpy"):
            source = dataclasses.replace(
                Input.of(np.where(is_data, values, self.dtype.type(0)), known_fills=fills),
                packing=Packing(self.dtype, self.nodata),
                avoided=math.nan if self.nodata is None else float(self.nodata),
            )
            return compress_input(source, target, minimize="bytes")

    def _decoded(self, stream: bytes) -> np.ndarray:
        with _backend.using("numpy"):
            stored: Any = load(memoryview(stream))
        return self._values_of(stored)

    def _values_of(self, stored: CompressedArray) -> np.ndarray:
        with _backend.using("numpy"):
            floats = stored.to_tensor()
        values = Packing(self.dtype, self.nodata).stored(floats)
        if stored.mask is not None:
            # `stored` has moved every entry off `nodata`, so the true gaps get it back.
            gaps = ~stored.mask
            values[gaps] = nearest(floats[gaps], self.dtype)
            for marker in self._markers() if self.dtype.kind in "iu" else ():
                values[gaps & (floats == float(marker))] = marker
        return values

    # Pieces over one another

    def _is_fill(self, values: np.ndarray) -> np.ndarray:
        return _same(values, np.asarray(self.fill_value, self.dtype))

    def _laid(self, pieces: Sequence[Piece]) -> np.ndarray:
        values = np.full(self.shape, self.fill_value, self.dtype)
        for piece in pieces:
            values[piece.index] = np.where(piece.where, piece.values, values[piece.index])
        return values

    def _pays(self, piece: Piece, entries: int) -> bool:
        return len(piece.to_bytes()) < entries * self.dtype.itemsize

    def _worth_keeping(self, pieces: Sequence[Piece], values: np.ndarray) -> list[Piece]:
        """Those that are smaller than the entries that they still give. This limits the size."""
        kept, is_open = list[Piece](), ~self._is_fill(values)
        for piece in reversed(pieces):
            gives = piece.where & is_open[piece.index] & _same(piece.values, values[piece.index])
            if self._pays(piece, int(gives.sum())):
                kept.insert(0, piece)
                is_open[piece.index] &= ~piece.where
        return kept

    # The bytes

    def _to_bytes(self, chunk: Chunk) -> bytes:
        values, pieces, is_overwritten = chunk
        is_exact = ~_same(values, self._laid(pieces))
        is_one_stream = len(pieces) == 1 and pieces[0].where.sum() == values.size
        if is_one_stream and not is_overwritten and not is_exact.any():
            return pieces[0].stream
        writer = Writer()
        writer.count(is_overwritten, len(pieces))
        writer.content += b"".join(piece.to_bytes() for piece in pieces)
        writer.deflated(np.packbits(is_exact).tobytes())
        exact = values[is_exact].astype(self.dtype.newbyteorder("<"))
        writer.deflated(exact.view(np.uint8).reshape(-1, self.dtype.itemsize).T.tobytes())
        return _with_checksum(MAGIC + writer.content)

    def _read_pieces(self, reader: Reader) -> Chunk:
        is_overwritten, pieces = bool(reader.count(most=1)), []
        for _ in range(reader.count(most=reader.remaining)):
            lines = np.split(_mask(reader, (sum(self.shape),)), np.cumsum(self.shape)[:-1])
            where, stream = _mask(reader, [int(line.sum()) for line in lines]), reader.blob()
            pieces.append(Piece(lines, where, stream, self._decoded(stream).reshape(where.shape)))
        values, is_exact, size = self._laid(pieces), _mask(reader, self.shape), self.dtype.itemsize
        planes = np.frombuffer(reader.deflated(int(is_exact.sum()) * size), np.uint8)
        reader.expect_end()
        exact = planes.reshape(size, -1).T.tobytes()
        values[is_exact] = np.frombuffer(exact, self.dtype.newbyteorder("<"))
        return Chunk(values, pieces, is_overwritten)


def _fits_a_float(values: np.ndarray, target: ArrayTarget) -> np.ndarray | np.bool_:
    """False at integers so large that a float may miss them by the bound. They are kept exactly."""
    if values.dtype.kind not in "iu" or values.itemsize < 8:
        return np.True_
    sizes = np.abs(values.astype(float))
    allowed = target.value * sizes if target.name == "rel_error" else target.value
    return np.asarray(np.spacing(sizes) <= np.maximum(allowed, 1))


def _mask(reader: Reader, shape: Sequence[int]) -> np.ndarray:
    count = math.prod(shape)
    return Reader(reader.deflated(-(-count // 8))).flags(count).reshape(shape)


def _with_checksum(content: bytes) -> bytes:
    return content + zlib.crc32(content).to_bytes(_CHECKSUM_BYTES, "little")


def _is(values: np.ndarray, value: Any) -> np.ndarray:
    return np.asarray(values == value if value == value else np.isnan(values))


def _same(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Equality in which NaN is NaN, and -0.0 is not 0.0."""
    if a.dtype.kind == "c":
        return np.asarray(_same(a.real, b.real) & _same(a.imag, b.imag))
    if a.dtype.kind != "f":
        return np.asarray(a == b)
    return np.asarray((a == b) & (np.signbit(a) == np.signbit(b)) | np.isnan(a) & np.isnan(b))


def _index_of(lines: Sequence[np.ndarray]) -> Any:
    return ... if all(line.all() for line in lines) else np.ix_(*lines)
