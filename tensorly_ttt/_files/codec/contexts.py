"""How large an integer will be, judged from those that are decoded before it.

A *scan* fixes the order of the integers in an array ``(planes, rows, columns)``, and gives each a
few *features*: logarithms of sums of known magnitudes. Their weighted sum is its class. The order
lets many integers be decoded in one step, since a Python loop over single ones would be too slow.

Every number in the features is part of the format, and doc/stream.rst lists them. They use integer
arithmetic alone, so that the encoder and every decoder find the same class.

There are two scans, `Wavefront` and `Planes`. Each has:

- ``features(tokens)``, for the encoder, which knows all tokens: ``(features, entries)`` in C order;
- ``in_order(values)``: flat values in the order in which they are coded;
- ``decode(take, n_tokens)``: all tokens, flat and in C order, where `take` decodes one step's;
- ``usual_weights``, from which the encoder's fit starts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from .entropy import CLASS_OF_ONE, EXTRA_BITS, LOWEST, N_CLASSES

Features: TypeAlias = list[Any]  # arrays of one length, or single integers
TakeTokens: TypeAlias = Callable[[Features], np.ndarray]

OCTAVE = 16  # A feature grows by this much when the magnitudes double.
UNIT_WEIGHT = 64  # This integer stands for a weight of 1.
_CONSTANT = 16 * OCTAVE  # The last feature is constant, so that its weight is an offset.
_SIZES = 16 * LOWEST + 8 * ((1 << EXTRA_BITS) - 1)  # Each token's mean magnitude, in sixteenths.
_FEW_TOKENS = 40  # With up to this many different tokens, all sums fit 32 bits.

# An entry's neighbours, as steps back along the rows and the columns. The sizes at the first five
# add up to its `near`, and the `near` of the second five to its `wide`.
_GRID = ((0, 1), (1, 0), (1, 1), (0, 2), (2, 0)), ((0, 2), (2, 0), (2, 2), (2, -1), (-1, 2))
_LINE = ((0, 1), (0, 1), (0, 2), (0, 2), (0, 3)), ((0, 2), (0, 3), (0, 4), (0, 6), (0, 8))


def _log(values: np.ndarray, octaves_below: int) -> np.ndarray:
    """``16 * (log2(values) - octaves_below)``, read off the exponent and four bits of a float."""
    return (values.astype(np.float32).view(np.int32) >> 19) - OCTAVE * (127 + octaves_below)


def classes_of(features: Features | np.ndarray, weights: Sequence[int]) -> np.ndarray:
    score = np.multiply(features[0], weights[0], dtype=np.int32)
    for feature, weight in zip(features[1:], weights[1:], strict=True):
        score += np.multiply(feature, weight, dtype=np.int32)
    score >>= (OCTAVE * UNIT_WEIGHT // 2).bit_length() - 1  # to half octaves
    score += CLASS_OF_ONE
    return np.minimum(np.maximum(score, 0, out=score), N_CLASSES - 1, out=score).astype(np.uint8)


def _sizes(n_tokens: int) -> np.ndarray:
    return _SIZES[:n_tokens].astype(np.int32 if n_tokens <= _FEW_TOKENS else np.int64)


class Wavefront:
    """For cores. A step takes all entries whose indices have the same sum.

    Each entry then knows its neighbours above and to the left, and its place in earlier planes.
    If `is_grid` is False, the rows are unrelated lines, and their index is left out of the sum.
    Along a `halved` axis, wavelet coefficients have a parent at half their index.
    """

    usual_weights = (20, 12, 20, 6, 0, 6, 8, -2)

    def __init__(self, shape: Sequence[int], *, is_grid: bool, halved: Sequence[bool]) -> None:
        self.shape, self._is_grid = tuple(shape), is_grid
        planes, rows, columns = shape
        # Flat storage, with a border of zeros around each plane and an empty plane at both ends.
        top, left = (2, 2) if is_grid else (0, 8)
        self._row = columns + left
        self._plane = (rows + top) * self._row
        self._inside = np.s_[top:, left:]
        self._near, self._wide = (
            [back * self._row + aside for back, aside in steps]
            for steps in (_GRID if is_grid else _LINE)
        )
        row, column = np.ogrid[:rows, :columns]
        self._place = (row + top) * self._row + column + left
        self._parent = ((row >> halved[0]) + top) * self._row + (column >> halved[1]) + left
        self._parent[self._parent == self._place] = 0  # no parent: a zero of the border
        self._edges = (2 * OCTAVE * (((row == 0) & is_grid) * 1 + (column == 0))).astype(np.int32)
        self._length = (planes + 2) * self._plane

    def _steps(self) -> np.ndarray:
        plane, row, column = np.ogrid[tuple(map(slice, self.shape))]
        dtype = np.min_scalar_type(sum(self.shape))  # NumPy sorts 16 bits in linear time
        within = (row * self._is_grid + column).astype(dtype)
        return np.asarray(plane.astype(dtype) + within).reshape(-1)

    def in_order(self, values: np.ndarray) -> np.ndarray:
        return values[np.argsort(self._steps(), kind="stable")]

    def _look(
        self, fields: _Fields, where: Any, parents: Any, edges: Any, first: slice, inside: Any = 1
    ) -> tuple[Features, np.ndarray]:
        """The features at `where`, of which those in `first` have no plane before them."""

        def back(field: np.ndarray, distance: int) -> np.ndarray:
            return np.asarray(field[self._plane - distance :][where])

        def total(field: np.ndarray, distances: Sequence[int]) -> np.ndarray:
            result = back(field, distances[0]) + back(field, distances[1])
            for distance in distances[2:]:
                result += back(field, distance)
            return result

        near = total(fields.sizes, self._near) * inside
        fields.near[self._plane :][where] = near
        wide = total(fields.near, self._wide) >> 2
        before = back(fields.sizes, self._plane).copy()
        history = back(fields.history, self._plane).copy()
        before[first] = history[first] = near[first] >> 2
        parent = 4 * fields.sizes[parents] + fields.near[parents]
        blend = 2 * (near + history + before) + wide
        # Each sum gets a small floor, since zeros are common and have no logarithm.
        features = [
            _log(near + 10, 6),
            _log(wide + 3, 6),
            _log(blend + 10, 8),
            _log(2 * history + 1, 5),
            _log(before + 4, 4),
            _log(parent + 16, 7),
            edges,
            _CONSTANT,
        ]
        return features, history

    def _record(self, fields: _Fields, where: Any, history: np.ndarray, first: slice) -> None:
        """Update the running mean over the planes, once the sizes at `where` are known."""
        sizes = fields.sizes[self._plane :][where]
        history = (3 * history + sizes + 1) >> 2
        history[first] = sizes[first]
        fields.history[self._plane :][where] = history

    def features(self, tokens: np.ndarray) -> np.ndarray:
        sizes = _sizes(int(tokens.max()) + 1)
        fields = _Fields(self._length, sizes.dtype)
        fields.sizes.reshape(self.shape[0] + 2, -1, self._row)[1:-1, *self._inside] = sizes[tokens]
        inside, parents, edges = map(self._with_border, (1, self._parent, self._edges))
        result = np.empty((len(self.usual_weights), *self.shape), np.int16)
        for plane in range(self.shape[0]):
            where = slice(plane * self._plane, (plane + 1) * self._plane)
            first = slice(0 if plane else None)
            in_plane = parents + where.stop
            features, history = self._look(fields, where, in_plane, edges, first, inside)
            self._record(fields, where, history, first)
            for whole, feature in zip(result[:-1, plane], features, strict=False):
                whole[...] = feature.reshape(-1, self._row)[self._inside]
        result[-1] = _CONSTANT
        return result.reshape(len(result), -1)

    def _with_border(self, values: Any) -> np.ndarray:
        plane = np.zeros(self._plane, np.int32)
        plane.reshape(-1, self._row)[self._inside] = values
        return plane

    def _fronts(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each step, the flat index of its entries, their plane, and their index in it."""
        steps, area = self._steps(), math.prod(self.shape[1:])
        order = np.argsort(steps, kind="stable")
        for entries in np.split(order, np.cumsum(np.bincount(steps))[:-1]):
            plane = entries // area
            yield entries, plane, entries - plane * area

    def decode(self, take: TakeTokens, n_tokens: int) -> np.ndarray:
        sizes = _sizes(n_tokens)
        fields, tokens = _Fields(self._length, sizes.dtype), np.empty(self.shape, np.uint8).ravel()
        for entries, plane, within in self._fronts():
            start, first = plane * self._plane, slice(plane.searchsorted(1))
            where = start + self._place.take(within)
            parents = start + self._plane + self._parent.take(within)
            features, history = self._look(fields, where, parents, self._edges.take(within), first)
            tokens[entries] = found = take(features)
            fields.sizes[self._plane :][where] = sizes.take(found)
            self._record(fields, where, history, first)
        return tokens


class _Fields:
    """For each entry: its size, its near neighbours' sum, and its mean over the planes so far."""

    def __init__(self, length: int, dtype: np.dtype) -> None:
        self.sizes, self.near, self.history = np.zeros((3, length), dtype)


class Planes:
    """For corrections, which are many and nearly independent. A step takes a whole plane.

    `levels` is ``2 * log2`` of the mean magnitude in each plane, which the stream states. What
    remains to be learned is which places were large in the planes before.
    """

    usual_weights = (0, 64, 0, 0, 0, 0)

    def __init__(self, shape: Sequence[int], levels: Sequence[int]) -> None:
        self.shape, self.levels = tuple(shape), levels

    def in_order(self, values: np.ndarray) -> np.ndarray:
        return values

    def _walk(self, tokens_of: Callable[[int, Features], np.ndarray], n_tokens: int) -> np.ndarray:
        """Give each plane's features to `tokens_of`, and learn from the tokens that it returns."""
        sizes = _sizes(n_tokens)
        before, recent, history = np.zeros((3, math.prod(self.shape[1:])), sizes.dtype)
        tokens = np.empty((self.shape[0], len(before)), np.uint8)
        for plane, level in enumerate(self.levels):
            usual = _log(np.array([int(history.sum(dtype=np.int64)) // len(history) + 2]), 8)
            features = [
                _log(history + 2, 8) - usual,
                OCTAVE // 2 * level,
                _log(recent + 2, 6),
                _log(before + 4, 4),
                usual,
                _CONSTANT,
            ]
            tokens[plane] = tokens_of(plane, features)
            before = sizes.take(tokens[plane])
            # These are running sums over about the last 4 and the last 16 planes.
            recent += before - ((recent + 3) >> 2)
            history += before - ((history + 8) >> 4)
        return tokens.ravel()

    def features(self, tokens: np.ndarray) -> np.ndarray:
        planes = tokens.reshape(len(tokens), -1)
        result = np.empty((len(self.usual_weights), *planes.shape), np.int16)

        def note(plane: int, features: Features) -> np.ndarray:
            for whole, feature in zip(result[:, plane], features, strict=True):
                whole[...] = feature
            return np.asarray(planes[plane])

        self._walk(note, int(tokens.max()) + 1)
        return result.reshape(len(result), -1)

    def decode(self, take: TakeTokens, n_tokens: int) -> np.ndarray:
        return self._walk(lambda _, features: take(features), n_tokens)


Scan: TypeAlias = Wavefront | Planes
