"""Rearranging and updating tensors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import tensorly as tl

from .interface import Tensor
from .table import active

# A GPU can copy a tensor of only so many axes: 16 on Apple's, and 25 on CUDA.
_MOST_AXES = 16
# Moving 7 axes cuts the others into at most 8 runs. With the run of the axes that are already
# in place, that makes 7 + 8 + 1 = 16 axes.
_MOVED_AT_ONCE = (_MOST_AXES - 2) // 2


def add_at(tensor: Tensor, where: tuple[slice, ...], values: Tensor) -> Tensor:
    """``tensor[where] += values``, in place where the backend allows it."""
    if not active().is_mutable:
        return tensor.at[where].add(values)
    tensor[where] += values
    return tensor


def subtract_at(tensor: Tensor, where: tuple[slice, ...], values: Tensor) -> Tensor:
    """``tensor[where] -= values``, likewise."""
    if not active().is_mutable:
        return tensor.at[where].add(-values)
    tensor[where] -= values
    return tensor


def assembled(shape: Sequence[int], parts: Sequence[tuple[tuple[slice, ...], Tensor]]) -> Tensor:
    """Zeros, with ``result[where] = values`` for each of `parts`, which have one dtype."""
    backend, like = active(), parts[0][1]
    if backend.is_mutable and any(backend.is_traced(values) for _, values in parts):
        # Under ``torch.vmap``, the zeros need the batch axes of all that is written to them.
        like = sum(backend.zeros((), values) for _, values in parts)
    result = backend.zeros(shape, like)
    for where, values in parts:
        if backend.is_mutable:
            result[where] = values
        else:
            result = result.at[where].set(values)
    return result


def roll(tensor: Tensor, shifts: Sequence[int], axes: Sequence[int]) -> Tensor:
    return active().library.roll(tensor, tuple(shifts), tuple(axes)) if axes else tensor


def transposed(tensor: Tensor, sizes: Sequence[int], order: Sequence[int]) -> Tensor:
    """The entries of ``tensor.reshape(sizes).transpose(order)``, for the caller to reshape.

    A folded image can have more axes than a GPU can copy. Then each step brings only the next few
    axes of `order` to the front.
    """
    step = _MOST_AXES if len(sizes) <= _MOST_AXES else _MOVED_AT_ONCE
    current = list(range(len(sizes)))
    for done in range(0, len(sizes), step):
        front = list(order[: done + step])
        wanted = front + [axis for axis in current if axis not in front]
        # A run of axes that are neighbours both before and after the step can move as one axis.
        runs = [[current[0]]]
        for before, axis in itertools.pairwise(current):
            if wanted.index(axis) != wanted.index(before) + 1:
                runs.append([])
            runs[-1].append(axis)
        merged = tl.reshape(tensor, [math.prod(sizes[axis] for axis in run) for run in runs])
        run_order = sorted(range(len(runs)), key=lambda n: wanted.index(runs[n][0]))
        tensor, current = tl.transpose(merged, run_order), wanted
    return tensor
