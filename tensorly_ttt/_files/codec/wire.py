"""Numbers, strings and bits as bytes. The reader refuses whatever the bytes cannot hold."""

from __future__ import annotations

import lzma
import math
import struct
import zlib
from collections.abc import Sequence

import numpy as np

_LONGEST_COUNT = 9  # bytes, so that every count fits a signed 64-bit integer
_LZMA_WINDOWS = 2**12, 2**23  # the least that LZMA allows, and that of its default preset
# LZMA's default contexts, then none, and those for numbers of 2 and 4 bytes. The stream names its
# choice. All are tried on short content, where the gain has to pay for the header of a file.
_LZMA_CONTEXTS = [{"lc": 3, "lp": 0, "pb": 2}, *({"lc": 0, "lp": n, "pb": n} for n in range(3))]
_SHORT = 2**16
_LZMA_RATIO = 2**14  # LZMA shrinks nothing by much more than 7,000 times.


def _lzma_filters(size: int, **contexts: int) -> list[dict[str, int]]:
    """A window no longer than the content, since a long one takes time and memory to set up."""
    least, most = _LZMA_WINDOWS
    return [{"id": lzma.FILTER_LZMA2, "dict_size": min(max(size, least), most), **contexts}]


class Writer:
    def __init__(self) -> None:
        self.content = bytearray()

    def count(self, *values: int) -> None:
        """Seven bits a byte, lowest first; the top bit says that more follow."""
        for value in map(int, values):
            while value >= 128:
                self.content.append(value & 127 | 128)
                value >>= 7
            self.content.append(value)

    def counts(self, values: Sequence[int]) -> None:
        self.count(len(values), *values)

    def signed(self, *values: int) -> None:
        self.count(*(2 * value if value >= 0 else -2 * value - 1 for value in map(int, values)))

    def real(self, *values: float) -> None:
        self.content += struct.pack(f"<{len(values)}d", *values)

    def blob(self, content: bytes) -> None:
        self.count(len(content))
        self.content += content

    def deflated(self, content: bytes) -> None:
        options = []
        for strategy in (zlib.Z_DEFAULT_STRATEGY, zlib.Z_RLE):  # in noise, repeats are a loss
            deflater = zlib.compressobj(wbits=-15, strategy=strategy)
            options.append(deflater.compress(content) + deflater.flush())
        self.blob(min(options, key=len))

    def lzma(self, content: bytes) -> None:
        tried = _LZMA_CONTEXTS if len(content) <= _SHORT else _LZMA_CONTEXTS[:1]
        filters = [_lzma_filters(len(content), **each) for each in tried]
        self.blob(
            min((lzma.compress(content, lzma.FORMAT_RAW, filters=f) for f in filters), key=len)
        )

    def flags(self, values: np.ndarray) -> None:
        self.content += np.packbits(values).tobytes()


class Reader:
    def __init__(self, content: bytes) -> None:
        self._content, self.position = content, 0

    @property
    def remaining(self) -> int:
        return len(self._content) - self.position

    def _take(self, size: int) -> bytes:
        if size > self.remaining:
            raise ValueError(f"it declares {size} more bytes, and holds {self.remaining}")
        self.position += size
        return self._content[self.position - size : self.position]

    def count(self, least: int = 0, most: float = math.inf) -> int:
        value = 0
        for n in range(_LONGEST_COUNT):
            (byte,) = self._take(1)
            value |= (byte & 127) << 7 * n
            if byte < 128:
                break
        if byte >= 128 or not least <= value <= most:
            raise ValueError(f"it has {value} where a count from {least} to {most} belongs")
        return value

    def counts(self) -> list[int]:
        return [self.count() for _ in range(self.count(most=self.remaining))]

    def signed(self, most: float = math.inf) -> int:
        value = self.count(most=2 * most)
        return ~(value >> 1) if value & 1 else value >> 1

    def real(self) -> float:
        return float(struct.unpack("<d", self._take(8))[0])

    def blob(self) -> bytes:
        return self._take(self.count())

    def deflated(self, size: int | None = None) -> bytes:
        """Memory grows with what the bytes really hold, never with the `size` they declare."""
        inflater = zlib.decompressobj(wbits=-15)
        try:
            content = inflater.decompress(self.blob(), 0 if size is None else size + 1)
        except zlib.error as error:
            raise ValueError(f"a deflated part is broken: {error}") from None
        if not inflater.eof or size not in (None, len(content)):
            raise ValueError(f"a deflated part declares {size} bytes, and holds {len(content)}")
        return content

    def lzma(self, size: int) -> bytes:
        if size > _LZMA_RATIO * len(packed := self.blob()):
            raise ValueError(f"an LZMA part declares {size} bytes, far more than it can hold")
        unpacker = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_lzma_filters(size))
        try:
            content = unpacker.decompress(packed, size + 1)
        except lzma.LZMAError as error:
            raise ValueError(f"an LZMA part is broken: {error}") from None
        if not unpacker.eof or size != len(content):
            raise ValueError(f"an LZMA part declares {size} bytes, and holds {len(content)}")
        return content

    def flags(self, count: int) -> np.ndarray:
        packed = np.frombuffer(self._take(-(-count // 8)), np.uint8)
        return np.unpackbits(packed, count=count).view(bool)

    def expect_end(self) -> None:
        if self.remaining:
            raise ValueError(f"{self.remaining} bytes are left over")
