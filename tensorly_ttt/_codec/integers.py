"""Arrays of integers in a stream: a token for each magnitude, and its sign and low bits plain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics.threads import parallel_map
from . import entropy
from .contexts import Planes, Scan, Wavefront, classes_of
from .entropy import EXTRA_BITS, LOWEST, N_TOKENS, Tables
from .weights import fit_weights
from .wire import Reader, Writer

LARGEST = 2**42  # magnitude; with more, float64 could not tell neighbouring integers apart

_RUN = 2**22  # entries that are coded together; it bounds the memory for their features
_LINE = 1024  # entries of a long line between two cuts
_LONG_SIDE, _SHORT_SIDE, _SMALL_PLANE = 2048, 128, 4096
_LOWEST_LEVEL = -32


@dataclass(frozen=True)
class Arrangement:
    """An array of slices as ``(planes, rows, columns)``, such that a scan takes few steps.

    The two longest axes of a slice make a plane. Where they are no use as a grid, they are one
    line, which is cut into rows.
    """

    shape: tuple[int, ...]
    axes: tuple[int, ...]  # the permutation that puts those two last
    planar: tuple[int, int, int]
    is_grid: bool

    @classmethod
    def of(cls, shape: Sequence[int]) -> Arrangement:
        longest = sorted(sorted(range(1, len(shape)), key=lambda axis: shape[axis])[-2:])
        axes = (*(axis for axis in range(len(shape)) if axis not in longest), *longest)
        rows, columns = [1, 1, *(shape[axis] for axis in longest)][-2:]
        area, planes = rows * columns, math.prod(shape) // (rows * columns)
        short, long = sorted((rows, columns))
        if planes > _LONG_SIDE and area < _SMALL_PLANE:
            planes, area = 1, planes * area
        elif short > 1 and (long <= _LONG_SIDE or short >= _SHORT_SIDE):
            return cls(tuple(shape), axes, (planes, rows, columns), is_grid=True)
        cuts = -(-area // _LINE)
        return cls(tuple(shape), axes, (planes, cuts, -(-area // cuts)), is_grid=False)

    def arranged(self, array: np.ndarray) -> np.ndarray:
        flat = array.transpose(self.axes).reshape(self.planar[0], -1)
        missing = math.prod(self.planar[1:]) - flat.shape[1]
        return (np.pad(flat, ((0, 0), (0, missing))) if missing else flat).reshape(self.planar)

    def restored(self, planes: np.ndarray) -> np.ndarray:
        flat = planes.reshape(self.planar[0], -1)[:, : math.prod(self.shape) // self.planar[0]]
        return flat.reshape([self.shape[axis] for axis in self.axes]).transpose(
            np.argsort(self.axes)
        )

    def scans(self, halved: Sequence[bool]) -> list[Scan]:
        """One for each run of planes. `halved` marks the axes that have a wavelet."""
        last = [self.is_grid and halved[axis] for axis in (0, *self.axes)[-2:]]
        return [Wavefront(shape, is_grid=self.is_grid, halved=last) for shape in _runs(self.planar)]


def _runs(shape: Sequence[int]) -> list[tuple[int, ...]]:
    most = max(_RUN // math.prod(shape[1:]), 1)
    return [(min(most, shape[0] - start), *shape[1:]) for start in range(0, shape[0], most)]


def _cut(planes: np.ndarray, scans: Sequence[Scan]) -> list[tuple[Scan, np.ndarray]]:
    ends = np.cumsum([scan.shape[0] for scan in scans])
    return list(zip(scans, np.split(planes, ends[:-1]), strict=True))


class _Modelled(NamedTuple):
    tokens: np.ndarray
    classes: np.ndarray
    weights: list[int]


def _modelled(scan: Scan, values: np.ndarray) -> _Modelled:
    tokens = entropy.tokens_of(np.abs(values, order="C"))
    features = scan.features(tokens)
    weights = fit_weights(features, tokens.ravel(), scan.usual_weights)
    starts = range(0, tokens.size, 2**15)  # in pieces that stay in the cache
    classes = [classes_of(features[:, start : start + 2**15], weights) for start in starts]
    return _Modelled(tokens.ravel(), np.concatenate(classes), weights)


def classes_in_slices(values: np.ndarray, halved: Sequence[bool]) -> np.ndarray:
    """The class that each entry would be coded in."""
    layout = Arrangement.of(values.shape)
    runs = _cut(layout.arranged(values), layout.scans(halved))
    modelled = parallel_map(lambda run: _modelled(*run).classes, runs, values.size)
    return layout.restored(np.concatenate(modelled))


class IntegerWriter:
    """Collects arrays, and writes them all at once."""

    def __init__(self) -> None:
        self._runs: list[tuple[Scan, np.ndarray]] = []

    def add_slices(self, values: np.ndarray, halved: Sequence[bool]) -> None:
        layout = Arrangement.of(values.shape)
        self._runs += _cut(layout.arranged(values), layout.scans(halved))

    def add_planes(self, values: np.ndarray, header: Writer) -> None:
        means = np.array([np.abs(plane).mean() for plane in values])
        levels = np.rint(2 * np.log2(np.maximum(means, 2 ** (_LOWEST_LEVEL / 2)))).astype(int)
        header.deflated((levels - _LOWEST_LEVEL).astype(np.uint8).tobytes())
        self._runs += _cut(values, _plane_scans(values.shape, levels.tolist()))

    def write(self, stream: Writer) -> None:
        def prepare(run: tuple[Scan, np.ndarray]) -> tuple[_Modelled, list[np.ndarray]]:
            scan, values = run
            tokens, classes, weights = _modelled(scan, values)
            ordered = scan.in_order(np.stack([tokens, classes], axis=1).view(np.uint16).ravel())
            pairs = ordered.view(np.uint8)
            return _Modelled(pairs[::2], pairs[1::2], weights), _plain_bits(values.ravel(), tokens)

        coder, bits, models = entropy.TokenWriter(), [np.zeros(0, bool)], Writer()
        entries = sum(values.size for _, values in self._runs)
        for (tokens, classes, weights), plain in parallel_map(prepare, self._runs, entries):
            n_tokens = int(tokens.max()) + 1
            models.count(n_tokens)
            if n_tokens > 1:
                models.signed(*weights)
                coder.put(Tables(n_tokens), tokens, classes)
                bits += plain
        stream.blob(bytes(models.content))
        stream.blob(coder.finish())
        stream.blob(np.packbits(np.concatenate(bits)).tobytes())


def _plane_scans(shape: Sequence[int], levels: Sequence[int]) -> list[Scan]:
    runs = _runs(shape)
    starts = range(0, shape[0], runs[0][0])
    return [Planes(run, levels[n : n + run[0]]) for n, run in zip(starts, runs, strict=True)]


def _plain_bits(values: np.ndarray, tokens: np.ndarray) -> list[np.ndarray]:
    """The signs of all nonzeros, then bit 0 of all that have low bits, then bit 1, and so on."""
    large = np.flatnonzero(tokens >= 8)
    bits, low, left = [values[tokens != 0] < 0], np.abs(values[large]), EXTRA_BITS[tokens[large]]
    while len(low):
        bits.append((low & 1).astype(bool))
        low, left = low[left > 1] >> 1, left[left > 1] - 1
    return bits


class IntegerReader:
    """Reads the arrays in the order in which they were added."""

    def __init__(self, stream: Reader) -> None:
        self._models, self._coder = Reader(stream.blob()), entropy.TokenReader(stream.blob())
        self._bits = np.unpackbits(np.frombuffer(stream.blob(), np.uint8)).view(bool)

    def slices(self, shape: Sequence[int], halved: Sequence[bool]) -> np.ndarray:
        layout = Arrangement.of(shape)
        return layout.restored(np.concatenate([self._run(scan) for scan in layout.scans(halved)]))

    def planes(self, shape: Sequence[int], header: Reader) -> np.ndarray:
        levels = [level + _LOWEST_LEVEL for level in header.deflated(shape[0])]
        return np.concatenate([self._run(scan) for scan in _plane_scans(shape, levels)]).reshape(
            shape
        )

    def _run(self, scan: Scan) -> np.ndarray:
        n_tokens = self._models.count(1, N_TOKENS - 1)
        if n_tokens == 1:
            return np.zeros(math.prod(scan.shape), np.int8)
        weights, tables = [self._models.signed(255) for _ in scan.usual_weights], Tables(n_tokens)
        tokens = scan.decode(
            lambda features: self._coder.take(tables, classes_of(features, weights)), n_tokens
        )
        values = tokens.astype(np.min_scalar_type(-LOWEST[n_tokens]))
        nonzero = np.flatnonzero(tokens != 0)
        is_negative = self._take_bits(len(nonzero))
        large = np.flatnonzero(tokens >= 8)
        values[large], bit = LOWEST[tokens[large]], 0
        while len(large):
            values[large] += self._take_bits(len(large)).astype(values.dtype) << bit
            bit += 1
            large = large[EXTRA_BITS[tokens[large]] > bit]
        values[nonzero[is_negative]] *= -1
        return values

    def _take_bits(self, count: int) -> np.ndarray:
        if count > len(self._bits):
            raise ValueError("its plain bits end too early")
        taken, self._bits = self._bits[:count], self._bits[count:]
        return taken

    def expect_end(self) -> None:
        self._models.expect_end()
        self._coder.expect_end()
        if len(self._bits) >= 8:
            raise ValueError("plain bits are left over")
