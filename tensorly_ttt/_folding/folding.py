"""Reversible reshaping of a user's array into the tensor that is decomposed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.checks import check_axis, check_choice, check_count, check_shape, is_integer
from .._common.types import is_named

Order: TypeAlias = Literal["C", "F"]


@dataclass(frozen=True, init=False)
class Folding:
    """Pad, split, reorder and merge the axes of an array, with an exact inverse.

    The array is padded to `padded` by repeating its last entries, and reshaped to `split`. The
    resulting *digits* are numbered from 0, and `modes` lists those that make up each axis of the
    folded tensor. The last mode is the tube. The ``repr`` rebuilds the folding.

    Parameters
    ----------
    shape : sequence of int
        The shape of the arrays to fold.
    split : sequence of int, optional
        The sizes of the digits. By default, each axis is one digit.
    modes : sequence of (int or sequence of int), optional
        The digits of each mode, most significant first; ``()`` is a mode of size 1. By default,
        each digit is one mode.
    padded : sequence of int, optional
        The shape after padding. By default, there is none.
    order : "C" or "F"
        The order of the reshape to `split`. "F" is MATLAB's.

    Examples
    --------
    >>> modes = [(0, 2), (1, 3), 4]
    >>> folding = ttt.Folding((6, 4, 3), split=(2, 3, 2, 2, 3), modes=modes)
    >>> folding.folded_shape
    (4, 6, 3)
    >>> image = np.arange(72.0).reshape(6, 4, 3)
    >>> np.array_equal(folding.unfold(folding.fold(image)), image)
    True
    """

    shape: tuple[int, ...]
    split: tuple[int, ...]
    modes: tuple[tuple[int, ...], ...]
    padded: tuple[int, ...]
    order: Order

    def __init__(
        self,
        shape: Sequence[int],
        split: Sequence[int] | None = None,
        modes: Sequence[int | Sequence[int]] | None = None,
        padded: Sequence[int] | None = None,
        order: Order = "C",
    ) -> None:
        shape = check_shape(shape, min_ndim=1)
        padded = shape if padded is None else check_shape(padded, min_ndim=1)
        split = padded if split is None else check_shape(split, min_ndim=1)
        if len(padded) != len(shape) or any(map(int.__lt__, padded, shape)):
            raise ValueError(f"padded={padded} must be at least shape={shape} along every axis.")
        if math.prod(split) != math.prod(padded):
            raise ValueError(
                f"Cannot reshape {padded}, with {math.prod(padded)} entries, to {split}, with "
                f"{math.prod(split)}. Change the sizes, or pad with padded=."
            )
        digits = _checked_modes(range(len(split)) if modes is None else modes, len(split))
        values = (shape, split, digits, padded, check_choice("order", order, ("C", "F")))
        for name, value in zip(self.__dataclass_fields__, values, strict=True):
            object.__setattr__(self, name, value)

    @classmethod
    def reshape(cls, shape: Sequence[int], new_shape: Sequence[int], order: Order = "C") -> Folding:
        """A plain reshape, whose last axis is the tube. The paper's have ``order="F"``."""
        return cls(shape, new_shape, order=order)

    @classmethod
    def quadtree(cls, shape: Sequence[int]) -> Folding:
        """Halve an image again and again: one mode for each level, coarsest first.

        Height and width are padded to powers of two. Any further axes form the tube, so
        ``(512, 512, 3)`` becomes ``(4,) * 9 + (3,)``, as in the paper.
        """
        shape = check_shape(shape)
        rows, columns = (max((size - 1).bit_length(), 1) for size in shape[:2])
        # The digits of the rows come first, then those of the columns. Both end with the finest.
        axes = (range(rows), range(rows, rows + columns))
        levels = range(max(rows, columns), 0, -1)
        modes = [[axis[-level] for axis in axes if level <= len(axis)] for level in levels]
        split = (2,) * (rows + columns) + shape[2:]
        tube = range(rows + columns, len(split))
        return cls(shape, split, [*modes, tube], (2**rows, 2**columns, *shape[2:]))

    @classmethod
    def with_tube(
        cls, shape: Sequence[int], axis: int | None, length: int | None = None
    ) -> Folding:
        """Make `axis` the tube, and keep the other axes as modes.

        With `length`, the tube is a run of that many consecutive entries, and the rest of the
        axis, padded if need be, stays a mode. ``axis=None`` adds a tube of length 1: a plain TT.
        """
        shape = check_shape(shape, min_ndim=1)
        if axis is None:
            return cls(shape, modes=[*range(len(shape)), ()])
        axis = check_axis("axis", axis, len(shape))
        if length is None:
            others: list[Any] = [n for n in range(len(shape)) if n != axis]
            return cls(shape, modes=[*(others or [()]), axis])
        runs = -(-shape[axis] // check_count("length", length))
        before, after = shape[:axis], shape[axis + 1 :]
        modes = [n for n in range(len(shape) + 1) if n != axis + 1]
        split, padded = (*before, runs, length, *after), (*before, runs * length, *after)
        return cls(shape, split, [*modes, axis + 1], padded)

    @property
    def folded_shape(self) -> tuple[int, ...]:
        """The shape that `fold` gives, with the tube last."""
        return tuple(math.prod(self.split[digit] for digit in mode) for mode in self.modes)

    @_backend.guarded
    def fold(self, array: Tensor) -> Tensor:
        """Return the folded tensor, with the dtype of `array`. It may share its memory."""
        array = self._checked(array, self.shape)
        for axis, (size, target) in enumerate(zip(self.shape, self.padded, strict=True)):
            if target > size:
                array = _repeat_edge(array, axis, target - size)
        sizes, permutation = self._layout()
        digits = _reordered(self._in_c_order(array), sizes, permutation)
        return digits.reshape(self.folded_shape)

    @_backend.guarded
    def unfold(self, tensor: Tensor) -> Tensor:
        """Invert `fold`, dropping the padding."""
        sizes, permutation = self._layout()
        tensor, sizes = self._checked(tensor, self.folded_shape), [sizes[n] for n in permutation]
        digits = _reordered(tensor, sizes, np.argsort(permutation).tolist())
        array = digits.reshape(self.padded[:: self._step])
        return self._in_c_order(array)[tuple(map(slice, self.shape))]

    @property
    def _step(self) -> int:
        return 1 if self.order == "C" else -1

    def _in_c_order(self, array: Tensor) -> Tensor:
        """A Fortran reshape is a C reshape with all axes reversed."""
        return _permute(array, range(array.ndim)[:: self._step])

    def _layout(self) -> tuple[list[int], list[int]]:
        """The digits in memory order, and their permutation. Digits of size 1 are left out."""
        stored = [n for n in range(len(self.split))[:: self._step] if self.split[n] > 1]
        wanted = [digit for mode in self.modes for digit in mode if digit in stored]
        return [self.split[n] for n in stored], [stored.index(digit) for digit in wanted]

    def _checked(self, array: Any, expected: tuple[int, ...]) -> Any:
        _backend.check_dense(array)
        if not (tl.is_tensor(array) or _backend.is_chunked(array)):
            array = _backend.as_tensor(array)
        if tuple(array.shape) != expected:
            raise ValueError(f"This folding expects shape {expected}; got {tuple(array.shape)}.")
        return array


AutoFolding: TypeAlias = Literal["auto"] | Folding | None


def folded_positions(folding: Folding, positions: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Index arrays of the folded tensor, broadcast no further than they must be."""
    split, padded = folding.split, folding.padded
    axis_strides, digit_strides = _strides(padded, folding.order), _strides(split, folding.order)

    def digit_of(digit: int) -> Any:
        low, high = digit_strides[digit], digit_strides[digit] * split[digit]
        flat = sum(
            position * stride
            for position, stride, size in zip(positions, axis_strides, padded, strict=True)
            if stride % high and low % (stride * size)  # No other axis changes this digit.
        )
        return flat // low % split[digit]

    folded = []
    for mode in folding.modes:
        index: Any = 0
        for digit in mode:
            index = index * split[digit] + digit_of(digit)
        folded.append(np.asarray(index))
    return folded


def _strides(sizes: Sequence[int], order: Order) -> list[int]:
    return [math.prod(sizes[n + 1 :] if order == "C" else sizes[:n]) for n in range(len(sizes))]


def check_folding(folding: AutoFolding, shape: Sequence[int]) -> Folding | None:
    """Resolve the argument ``folding=``. None in the result means: search for one."""
    if is_named(folding, "auto"):
        return None
    if folding is None:
        return Folding.with_tube(shape, -1)
    if not isinstance(folding, Folding) or folding.shape != tuple(shape):
        raise ValueError(
            f'folding must be "auto", None (the array as it is) or a Folding for shape '
            f"{tuple(shape)}; got {folding!r}."
        )
    return folding


def _checked_modes(modes: Iterable[Any], count: int) -> tuple[tuple[int, ...], ...]:
    listed = [tuple(mode) if isinstance(mode, Iterable) else (mode,) for mode in modes]
    digits = [digit for mode in listed for digit in mode]
    if len(listed) < 2 or not all(map(is_integer, digits)) or sorted(digits) != list(range(count)):
        raise ValueError(
            f"modes must use each of the digits 0 to {count - 1} once, in at least one mode and a "
            f"tube, which may be (); got {listed}."
        )
    return tuple(tuple(map(int, mode)) for mode in listed)


def _reordered(array: Any, sizes: list[int], order: list[int]) -> Any:
    if isinstance(array, np.ndarray) or _backend.is_chunked(array):
        return _permute(array.reshape(sizes), order)
    return _backend.transposed(_backend.unsharded(array), sizes, order)


def _permute(array: Any, axes: Iterable[int]) -> Any:
    axes = tuple(axes)
    if axes == tuple(range(array.ndim)):
        return array
    return array.transpose(axes) if _backend.is_chunked(array) else tl.transpose(array, axes)


def _repeat_edge(array: Any, axis: int, count: int) -> Any:
    if _backend.is_chunked(array):
        return np.pad(array, [(0, count * (n == axis)) for n in range(array.ndim)], mode="edge")
    positions = np.minimum(np.arange(array.shape[axis] + count), array.shape[axis] - 1)
    return array[(slice(None),) * axis + (_backend.indices(positions, array),)]
