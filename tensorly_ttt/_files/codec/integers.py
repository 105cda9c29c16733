"""Arrays of integers in a stream: a token for each magnitude, and its sign and low bits plain."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._common.errors import TooFineError
from ..._numerics.threads import parallel_map, spans
from . import entropy
from .contexts import Planes, Scan, Wavefront, classes_of
from .entropy import EXTRA_BITS, LOWEST, N_TOKENS, Tables
from .weights import fit_weights
from .wire import Reader, Writer

LARGEST = 2**42  # Beyond this magnitude, the rounding of float64 would blur neighbouring integers.

_IN_CACHE = 2**15  # Classes are computed for this many entries at a time, to stay in the cache.

# The constants below are part of the format.
_RUN = 2**22  # A *run* of this many entries is coded together. It bounds the memory for features.
_LINE = 1024  # A long line is cut into rows of this length, which are decoded side by side.
# A scan takes a step of a Python loop for each plane, row and column, so thin shapes are recut.
_LONG_SIDE = 2048  # More planes than this, or a longer side of a grid, would take too many steps.
_SHORT_SIDE = 128  # So a long grid that is narrower than this is scanned as a line,
_SMALL_PLANE = 4096  # and many planes with fewer entries than this are joined into one.
_LOWEST_LEVEL = -32  # This stands for a mean magnitude of 2**-16 or less; see `Planes`.


def checked_largest(values: np.ndarray, step: float = 1.0) -> float:
    """The largest magnitude in units of `step`, which must be one that can be coded."""
    largest = float(max(values.max(), -values.min())) / step
    if not largest < LARGEST:
        raise TooFineError
    return largest


def narrowed(whole: np.ndarray) -> np.ndarray:
    """Floats that are whole numbers, in the narrowest signed integer type."""
    return whole.astype(np.min_scalar_type(-int(checked_largest(whole)) - 1), order="C")


class Arrangement:
    """An array of slices as ``(planes, rows, columns)``, such that a scan takes few steps.

    The two longest axes of a slice make a plane. Where they are no use as a grid, they are one
    line, which is cut into rows.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        longest = sorted(sorted(range(1, len(shape)), key=lambda axis: shape[axis])[-2:])
        self.shape = shape
        self.axes = (*(axis for axis in range(len(shape)) if axis not in longest), *longest)
        rows, columns = [1, 1, *(shape[axis] for axis in longest)][-2:]
        area, planes = rows * columns, math.prod(shape) // (rows * columns)
        short, long = sorted((rows, columns))
        self.is_grid = short > 1 and (long <= _LONG_SIDE or short >= _SHORT_SIDE)
        if planes > _LONG_SIDE and area < _SMALL_PLANE:
            planes, area, self.is_grid = 1, planes * area, False
        cuts = -(-area // _LINE)
        self.planar = (planes, rows, columns) if self.is_grid else (planes, cuts, -(-area // cuts))

    def arranged(self, array: np.ndarray) -> np.ndarray:
        flat = array.transpose(self.axes).reshape(self.planar[0], -1)
        missing = math.prod(self.planar[1:]) - flat.shape[1]
        return (np.pad(flat, ((0, 0), (0, missing))) if missing else flat).reshape(self.planar)

    def restored(self, planes: np.ndarray) -> np.ndarray:
        flat = planes.reshape(self.planar[0], -1)[:, : math.prod(self.shape) // self.planar[0]]
        permuted = flat.reshape([self.shape[axis] for axis in self.axes])
        return permuted.transpose(np.argsort(self.axes))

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


def _modelled(scan: Scan, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The flat tokens of a run, their classes, and the weights that give those classes."""
    tokens = entropy.tokens_of(np.abs(values, order="C"))
    features = scan.features(tokens)
    weights = fit_weights(features, tokens.ravel(), scan.usual_weights)
    classes = [classes_of(features[:, span], weights) for span in spans(tokens.size, _IN_CACHE)]
    return tokens.ravel(), np.concatenate(classes), weights


def classes_in_slices(values: np.ndarray, halved: Sequence[bool]) -> np.ndarray:
    """The class that each entry would be coded in."""
    layout = Arrangement(values.shape)
    runs = _cut(layout.arranged(values), layout.scans(halved))
    modelled = parallel_map(lambda run: _modelled(*run)[1], runs, values.size)
    return layout.restored(np.concatenate(modelled))


class IntegerWriter:
    """Collects arrays, and writes them all at once."""

    def __init__(self) -> None:
        self._runs: list[tuple[Scan, np.ndarray]] = []

    def add_slices(self, values: np.ndarray, halved: Sequence[bool]) -> None:
        layout = Arrangement(values.shape)
        self._runs += _cut(layout.arranged(values), layout.scans(halved))

    def add_planes(self, values: np.ndarray, header: Writer) -> None:
        means = np.array([np.abs(plane).mean() for plane in values])
        levels = np.rint(2 * np.log2(np.maximum(means, 2 ** (_LOWEST_LEVEL / 2)))).astype(int)
        header.deflated((levels - _LOWEST_LEVEL).astype(np.uint8).tobytes())
        self._runs += _cut(values, _plane_scans(values.shape, levels.tolist()))

    def write(self, stream: Writer) -> None:
        def prepare(run: tuple[Scan, np.ndarray]) -> tuple[np.ndarray, list[int], list[np.ndarray]]:
            scan, values = run
            tokens, classes, weights = _modelled(scan, values)
            # A token and its class are a byte each, so they are reordered as one 16-bit number.
            pairs = scan.in_order(np.stack([tokens, classes], axis=1).view(np.uint16).ravel())
            return pairs.view(np.uint8), weights, _plain_bits(values.ravel(), tokens)

        coder, bits, models = entropy.TokenWriter(), [np.zeros(0, bool)], Writer()
        entries = sum(values.size for _, values in self._runs)
        for pairs, weights, plain in parallel_map(prepare, self._runs, entries):
            tokens, classes = pairs[::2], pairs[1::2]
            n_tokens = int(tokens.max()) + 1
            models.count(n_tokens)
            if n_tokens > 1:  # A run of zeros needs nothing more.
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
        layout = Arrangement(shape)
        return layout.restored(np.concatenate([self._run(scan) for scan in layout.scans(halved)]))

    def planes(self, shape: Sequence[int], header: Reader) -> np.ndarray:
        levels = [level + _LOWEST_LEVEL for level in header.deflated(shape[0])]
        runs = [self._run(scan) for scan in _plane_scans(shape, levels)]
        return np.concatenate(runs).reshape(shape)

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
