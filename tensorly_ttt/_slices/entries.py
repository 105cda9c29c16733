"""Entries of a train without the whole: NumPy indexing, planned on the host."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.checks import check_fits_in_memory
from .._numerics import linalg
from .._numerics.threads import spans
from .._transforms import LONG_TUBE, Ids, Transform
from . import trains
from .dense import tubes_from
from .trains import Block, Cores

Parts: TypeAlias = list[tuple[Ids, Tensor]]

# Gathering this many numbers from each core takes as long as planning which products to share.
_WORTH_SHARING = 2**16
# One dense product is much quicker than gathering rows. So all combinations are computed, and the
# wanted ones picked, while that makes at most this many times too many.
_WASTE = 4
# Marking codes in a table beats sorting them, until the table is this many times longer.
_SPARSEST_TABLE = 64
_INTEGERS = frozenset({int, np.int64, np.int32})  # the usual ones; the others take the long way
_GATHERED_ENTRIES = 2**22  # rows are gathered in runs of this many numbers, to bound the memory


class Indexer:
    """What ``.at`` returns. `read` takes one index array per axis, all broadcastable.

    `read_tube` takes an integer for each axis but the last. A key that names one tube goes there,
    since any planning would take far longer than its few products.
    """

    def __init__(
        self,
        shape: Sequence[int],
        read: Callable[[list[np.ndarray]], Tensor],
        read_tube: Callable[[list[int]], Tensor] | None = None,
    ) -> None:
        self._shape, self._read, self._read_tube = shape, read, read_tube

    def __getitem__(self, key: Any) -> Tensor:
        key = key if isinstance(key, tuple) else (key,)
        if self._read_tube and (index := _one_tube(key, self._shape)):
            modes = len(self._shape) - 1
            tube = self._read_tube(index[:modes])
            return tube[index[-1]] if len(index) > modes else tube
        positions, shape = _index_arrays(key, self._shape)
        return _spread(self._read(positions), _broadcast(positions), shape)


def _one_tube(key: tuple[Any, ...], shape: Sequence[int]) -> list[int] | None:
    """The integers of a valid key for one tube or one entry; None for any other key."""
    if key and (key[-1] is Ellipsis or (type(key[-1]) is slice and key[-1] == slice(None))):
        key = key[:-1] if len(key) == len(shape) else ()
    if len(shape) - len(key) not in (0, 1) or not _INTEGERS.issuperset(map(type, key)):
        return None
    for n, size in zip(key, shape, strict=False):
        if not -size <= n < size:
            return None
    return list(map(int, key))


@_backend.guarded
def _spread(values: Tensor, full: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    """A reader may ignore the indices of an axis of length 1, which can still repeat or be none."""
    if math.prod(values.shape) != math.prod(full):
        which = np.arange(math.prod(values.shape)).reshape(tuple(values.shape))
        values = tl.reshape(values, (-1,))[_backend.indices(np.broadcast_to(which, full), values)]
    return tl.reshape(values, shape)


def _index_arrays(
    key: tuple[Any, ...], shape: Sequence[int]
) -> tuple[list[np.ndarray], tuple[int, ...]]:
    """An index array for each axis, not yet broadcast, and the shape that NumPy's result has.

    NumPy broadcasts all integers and arrays of the key into one batch of axes. The batch stands
    in their place if they are adjacent, and comes first if a slice separates them.
    """
    items = [item for part in key for item in _parse(part)]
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
        shapes = [np.broadcast_shapes(*{positions[n].shape for n in axes}) for axes in groups]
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
    if _backend.is_native(item) and _backend.is_abstract(item):
        raise TypeError("Indices must be known values: under jax.jit, pass them as NumPy arrays.")
    array = _backend.to_host(item)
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
    if item.size and item.view(np.uint64).max() >= size:  # a negative index reads as a huge one
        if (outside := (item < -size) | (item >= size)).any():
            raise IndexError(
                f"Index {item[outside].flat[0]} is outside axis {axis} of size {size}."
            )
        return np.asarray(item % size)
    return item


def _distinct(codes: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct codes below `limit`, and where each code is among them."""
    if limit > _SPARSEST_TABLE * codes.size:
        distinct, where = np.unique(codes, return_inverse=True)
        return distinct, where.reshape(codes.shape)
    present = np.zeros(limit, bool)
    present[codes] = True
    distinct, places = present.nonzero()[0], np.empty(limit, np.int64)
    places[distinct] = np.arange(len(distinct))
    return distinct, np.asarray(places[codes])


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
        index = codes // self.count
        self.steps.append((index, codes - index * self.count))
        self.count = len(codes)

    def contract(self, cores: Cores) -> Tensor:
        """The product of the cores' slices along each prefix, as rows ``(k, prefixes, r)``."""
        rows = _backend.zeros((cores[0].shape[0], 1, 1), cores[0]) + 1
        for core, (index, parent) in zip(cores, self.steps, strict=False):
            # The prefixes are sorted by their index, so each index in use has one run of them.
            starts = [0, *((index[1:] != index[:-1]).nonzero()[0] + 1).tolist()]
            used = index[starts]
            if len(used) * rows.shape[1] <= _WASTE * len(index):
                matrices = core.swapaxes(1, 2)
                if len(used) < core.shape[2]:
                    matrices = matrices[:, _backend.indices(used, core)]
                grid = trains.tall(rows[:, None] @ matrices)
                rows = _pick(grid, used.searchsorted(index) * rows.shape[1] + parent)
            else:
                rows = _pick(rows, parent)
                runs = zip(used.tolist(), starts, [*starts[1:], None], strict=True)
                products = [rows[:, start:end] @ core[:, :, n] for n, start, end in runs]
                rows = tl.concatenate(products, axis=1)
        return rows


def _pick(stack: Tensor, positions: np.ndarray) -> Tensor:
    """``stack[:, positions]``."""
    if len(positions) == stack.shape[1] and (positions[1:] > positions[:-1]).all():
        return stack
    return _backend.take(stack, _backend.indices(positions, stack), 1)


def read_entries(
    blocks: Sequence[Block], transform: Transform, positions: list[np.ndarray]
) -> Tensor:
    """The entries at broadcastable index arrays, one per mode and one for the tube."""
    like = blocks[0].cores[0] if transform.is_complex else blocks[0].cores[0].real
    shape = _broadcast(positions)
    check_fits_in_memory(shape, like, "Ask for a smaller part.")
    if math.prod(shape) == 0:
        return _backend.zeros(shape, like)

    wanted = math.prod(_broadcast(positions[:-1]))
    shapes = (core.shape for block in blocks for core in block.cores)
    is_small = all(k * r * max(size, wanted) * s <= _WORTH_SHARING for k, r, size, s in shapes)
    parts, which = (_one_by_one if is_small else _sharing_prefixes)(blocks, positions[:-1])
    tubes, which_tube = _distinct(positions[-1], transform.length)
    # Synthesis pays for a part of the tube, unless the tube is so long that its basis is huge.
    if len(tubes) == transform.length or transform.length > LONG_TUBE:
        values = _pick(tubes_from(parts, transform), tubes)
    else:
        values = transform.synthesise(parts, tubes)
    return values.reshape(-1)[_backend.indices(which * len(tubes) + which_tube, values)]


def _one_by_one(blocks: Sequence[Block], positions: list[np.ndarray]) -> tuple[Parts, np.ndarray]:
    """The values ``(k, n)`` of each block, and which of them belongs to each wanted tube."""
    positions = list(np.broadcast_arrays(*positions))
    index = _backend.indices(positions, blocks[0].cores[0]).reshape(len(positions), -1)
    parts = []
    for ids, cores in blocks:
        # With the tubes on the last axis, the products run in long strides.
        rows = _backend.take(cores[0][:, 0].swapaxes(1, 2), index[0], 2)
        for n, core in enumerate(cores[1:], 1):
            matrices = _backend.take(core.swapaxes(2, 3), index[n], 3)
            rows = tl.einsum("kan,kabn->kbn", rows, matrices)
        parts.append((ids, rows[:, 0]))
    return parts, np.arange(positions[0].size).reshape(positions[0].shape)


def _sharing_prefixes(
    blocks: Sequence[Block], positions: list[np.ndarray]
) -> tuple[Parts, np.ndarray]:
    """As `_one_by_one`, but the products that several tubes have in common are taken once."""
    sizes = trains.modes(blocks[0].cores)
    left, right = _Side(), _Side()
    pending = list(range(len(sizes)))
    while pending:  # meet in the middle, where both sides have the fewest prefixes
        side, mode = (left, pending.pop(0)) if left.count <= right.count else (right, pending.pop())
        side.extend(positions[mode], sizes[mode])
    which = np.asarray(left.which * right.count + right.which)
    pairs = None
    if left.count * right.count > _WASTE * which.size:
        pairs = np.divmod(which.ravel(), right.count)
        which = np.arange(which.size).reshape(which.shape)
    parts = []
    for ids, cores in blocks:
        mirrored = [core.swapaxes(1, 3) for core in reversed(cores)]
        parts.append((ids, _join(left.contract(cores), right.contract(mirrored), pairs)))
    return parts, which


def _broadcast(positions: Sequence[np.ndarray]) -> tuple[int, ...]:
    """As `numpy.broadcast_shapes`, which refuses shapes too large to allocate."""
    shapes = {each.shape for each in positions}
    ndim = max(map(len, shapes))
    padded = [(1,) * (ndim - len(shape)) + shape for shape in shapes]
    return tuple(max(sizes) if all(sizes) else 0 for sizes in zip(*padded, strict=True))


def _join(left: Tensor, right: Tensor, pairs: tuple[np.ndarray, np.ndarray] | None) -> Tensor:
    """Products of left and right rows: of the given pairs, or of all."""
    if pairs is None:
        return tl.reshape(tl.matmul(left, linalg.transpose(right)), (left.shape[0], -1))
    products = [
        tl.einsum("knr,knr->kn", _pick(left, pairs[0][span]), _pick(right, pairs[1][span]))
        for span in spans(len(pairs[0]), _GATHERED_ENTRIES // (left.shape[0] * left.shape[2]))
    ]
    return tl.concatenate(products, axis=1)
