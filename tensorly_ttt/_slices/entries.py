"""Entries of a train without the whole: NumPy indexing, planned on the host."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.checks import check_fits_in_memory, is_integer
from .._numerics import linalg
from .._numerics.threads import spans
from .._transforms import LONG_TUBE, Transform
from . import trains
from .dense import tubes_from
from .trains import Block, Cores

# One dense product is much quicker than gathering rows. So all combinations are computed, and the
# wanted ones picked, while that makes at most this many times too many.
_WASTE = 4
# Marking codes in a table beats sorting them, until the table is this many times longer.
_SPARSEST_TABLE = 8
_GATHERED_ENTRIES = 2**22  # rows are gathered in runs of this many numbers, to bound the memory


class Indexer:
    """What ``.at`` returns. `read` takes one index array per axis, all broadcastable."""

    def __init__(self, shape: Sequence[int], read: Callable[[list[np.ndarray]], Tensor]) -> None:
        self._shape, self._read = shape, read

    def __getitem__(self, key: Any) -> Tensor:
        positions, shape = _index_arrays(key, self._shape)
        return _spread(self._read(positions), _broadcast(positions), shape)


@_backend.guarded
def _spread(values: Tensor, full: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    """A reader may ignore the indices of an axis of length 1, which can still repeat or be none."""
    if math.prod(values.shape) != math.prod(full):
        which = np.arange(math.prod(values.shape)).reshape(tuple(values.shape))
        values = tl.reshape(values, (-1,))[_backend.indices(np.broadcast_to(which, full), values)]
    return tl.reshape(values, shape)


def _index_arrays(key: Any, shape: Sequence[int]) -> tuple[list[np.ndarray], tuple[int, ...]]:
    """An index array for each axis, not yet broadcast, and the shape that NumPy's result has.

    NumPy broadcasts all integers and arrays of the key into one batch of axes. The batch stands
    in their place if they are adjacent, and comes first if a slice separates them.
    """
    items = [item for part in (key if isinstance(key, tuple) else (key,)) for item in _parse(part)]
    used = sum(item is not None and item is not Ellipsis for item in items)
    if used > len(shape) or sum(item is Ellipsis for item in items) > 1:
        raise IndexError(f"Too many indices or ellipses for a tensor of shape {tuple(shape)}.")
    if not any(item is Ellipsis for item in items):
        items.append(Ellipsis)
    advanced = [n for n, item in enumerate(items) if isinstance(item, (np.ndarray, _MaskAxis))]
    adjacent = not advanced or advanced[-1] - advanced[0] == len(advanced) - 1

    positions: list[np.ndarray] = []
    groups: list[list[int]] = [] if adjacent else [[]]  # the axes behind each part of the result
    batch = groups[0] if groups else []
    for n, item in enumerate(items):
        if item is None:
            groups.append([])
        elif n in advanced:
            if adjacent and n == advanced[0]:
                groups.append(batch)
            batch.append(len(positions))
            positions.append(_in_range(item, len(positions), shape[len(positions)]))
        else:
            for part in [slice(None)] * (len(shape) - used) if item is Ellipsis else [item]:
                groups.append([len(positions)])
                positions.append(np.arange(*part.indices(shape[len(positions)])))
    return _laid_out(positions, groups)


def _laid_out(
    positions: list[np.ndarray], groups: list[list[int]]
) -> tuple[list[np.ndarray], tuple[int, ...]]:
    """Give each group of axes its own place in the result. An empty group is a new axis."""
    try:
        shapes = [np.broadcast_shapes(*(positions[n].shape for n in axes)) for axes in groups]
    except ValueError as error:
        raise IndexError(f"The index arrays do not broadcast together: {error}") from None
    later = sum(map(len, shapes))
    for axes, shape in zip(groups, shapes, strict=True):
        later -= len(shape)
        for n in axes:
            positions[n] = positions[n].reshape(positions[n].shape + (1,) * later)
    sizes = [shape if axes else (1,) for axes, shape in zip(groups, shapes, strict=True)]
    return positions, tuple(size for shape in sizes for size in shape)


class _MaskAxis(NamedTuple):
    """Where a boolean index is True along one of its axes, and that axis's length."""

    positions: np.ndarray
    size: int


def _parse(item: Any) -> list[Any]:
    if item is None or item is Ellipsis or isinstance(item, slice):
        return [item]
    if tl.is_tensor(item) and _backend.is_abstract(item):
        raise TypeError("Indices must be known values: under jax.jit, pass them as NumPy arrays.")
    array = np.asarray(item) if is_integer(item) else _backend.to_host(item)
    if array.dtype.kind == "b" and array.ndim:
        return [_MaskAxis(*axis) for axis in zip(np.nonzero(array), array.shape, strict=True)]
    if array.dtype.kind not in "iu" and array.size:
        raise IndexError(f"Index with integers, slices, ... or arrays of them; got {item!r}.")
    return [array.astype(np.int64)]


def _in_range(item: np.ndarray | _MaskAxis, axis: int, size: int) -> np.ndarray:
    if isinstance(item, _MaskAxis):
        if item.size != size:
            raise IndexError(
                f"A mask of length {item.size} does not fit axis {axis} of size {size}."
            )
        return item.positions
    outside = (item < -size) | (item >= size)
    if outside.any():
        raise IndexError(f"Index {item[outside].flat[0]} is outside axis {axis} of size {size}.")
    return np.asarray(item % size)


def _distinct(codes: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct codes below `limit`, and where each code is among them."""
    if limit > _SPARSEST_TABLE * codes.size:
        distinct, where = np.unique(codes, return_inverse=True)
        return distinct, where.reshape(codes.shape)
    present = np.zeros(limit, bool)
    present[codes] = True
    return np.flatnonzero(present), np.asarray((np.cumsum(present) - 1)[codes])


class _Side:
    """The distinct index prefixes from one end of the train. Each is contracted only once."""

    def __init__(self) -> None:
        self.count = 1
        self.which = np.zeros((), np.int64)  # the prefix of each wanted entry
        self.steps: list[tuple[np.ndarray, np.ndarray]] = []  # index and parent of each prefix

    def extend(self, positions: np.ndarray, size: int) -> None:
        """Add a mode. A longer prefix is coded as one number, from its index and its parent."""
        codes, self.which = _distinct(
            np.asarray(positions * self.count + self.which), size * self.count
        )
        self.steps.append(np.divmod(codes, self.count))
        self.count = len(codes)

    def contract(self, cores: Cores) -> Tensor:
        """The product of the cores' slices along each prefix, as rows ``(k, prefixes, r)``."""
        rows = _backend.zeros((cores[0].shape[0], 1, 1), cores[0]) + 1
        for core, (index, parent) in zip(cores, self.steps, strict=False):
            used, which = _distinct(index, core.shape[2])
            if len(used) * rows.shape[1] <= _WASTE * len(index):
                grid = tl.matmul(rows[:, None], _pick(core.swapaxes(1, 2), used))
                rows = _pick(trains.tall(grid), which * rows.shape[1] + parent)
            else:
                parents = np.split(parent, np.flatnonzero(np.diff(index)) + 1)
                products = [
                    tl.matmul(_pick(rows, some), core[:, :, int(n)])
                    for n, some in zip(used, parents, strict=True)
                ]
                rows = tl.concatenate(products, axis=1)
        return rows


def _pick(stack: Tensor, positions: np.ndarray) -> Tensor:
    """``stack[:, positions]``."""
    if len(positions) == stack.shape[1] and (np.diff(positions) == 1).all():
        return stack
    return stack[:, _backend.indices(positions, stack)]


def read_entries(
    blocks: Sequence[Block], transform: Transform, positions: list[np.ndarray]
) -> Tensor:
    """The entries at broadcastable index arrays, one per mode and one for the tube."""
    like = blocks[0].cores[0] if transform.is_complex else blocks[0].cores[0].real
    shape = _broadcast(positions)
    check_fits_in_memory(shape, like, "Ask for a smaller part.")
    if math.prod(shape) == 0:
        return _backend.zeros(shape, like)

    sizes = trains.modes(blocks[0].cores)
    left, right = _Side(), _Side()
    pending = list(range(len(sizes)))
    while pending:  # meet in the middle, where both sides have the fewest prefixes
        side, mode = (left, pending.pop(0)) if left.count <= right.count else (right, pending.pop())
        side.extend(positions[mode], sizes[mode])
    which = np.asarray(left.which * right.count + right.which)
    pairs = None
    if left.count * right.count > _WASTE * which.size:
        pairs, which = (
            np.divmod(which.ravel(), right.count),
            np.arange(which.size).reshape(which.shape),
        )

    parts = []
    for ids, cores in blocks:
        mirrored = [tl.transpose(core, (0, 3, 2, 1)) for core in reversed(cores)]
        parts.append((ids, _join(left.contract(cores), right.contract(mirrored), pairs)))
    tubes, which_tube = _distinct(positions[-1], transform.length)
    if transform.length > LONG_TUBE:  # its basis would be a huge matrix
        values = _pick(tubes_from(parts, transform), tubes)
    else:
        values = transform.synthesise(parts, tubes)
    values = tl.reshape(values, (-1,))
    return values[_backend.indices(which * len(tubes) + which_tube, values)]


def _broadcast(positions: Sequence[np.ndarray]) -> tuple[int, ...]:
    """As `numpy.broadcast_shapes`, which refuses shapes too large to allocate."""
    ndim = max(each.ndim for each in positions)
    padded = [(1,) * (ndim - each.ndim) + each.shape for each in positions]
    return tuple(max(sizes) if all(sizes) else 0 for sizes in zip(*padded, strict=True))


def _join(left: Tensor, right: Tensor, pairs: tuple[np.ndarray, np.ndarray] | None) -> Tensor:
    """Products of left and right rows: of the given pairs, or of all."""
    if pairs is None:
        return tl.reshape(tl.matmul(left, linalg.transpose(right)), (left.shape[0], -1))
    products = [
        tl.sum(_pick(left, pairs[0][span]) * _pick(right, pairs[1][span]), axis=2)
        for span in spans(len(pairs[0]), _GATHERED_ENTRIES // (left.shape[0] * left.shape[2]))
    ]
    return tl.concatenate(products, axis=1)
