"""Making and rearranging tensors, where the libraries spell it differently."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import tensorly as tl

from .active import Tensor, is_torch, library

_MOST_AXES = 16
_MOVED_AT_ONCE = 7  # they cut the others into at most 8 runs, and follow one that is in place


def zeros(shape: Sequence[int], like: Tensor) -> Tensor:
    """Zeros with the dtype and device of `like`, outside any autograd graph."""
    if is_torch():
        return like.new_zeros(tuple(shape))
    return library().zeros(tuple(shape), dtype=like.dtype)


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """A tensor to be filled in place, which JAX does not allow."""
    if is_torch():
        return like.new_empty(tuple(shape))
    return library().empty(tuple(shape), dtype=like.dtype)


def identity(size: int, like: Tensor) -> Tensor:
    """Identity matrix with the dtype and device of `like`."""
    placement = {"device": like.device} if is_torch() else {}
    return library().eye(size, dtype=like.dtype, **placement)


def contiguous(tensor: Tensor) -> Tensor:
    """Row-major memory, which BLAS needs and a later reshape can view."""
    if tl.get_backend() == "jax":
        return tensor
    return tensor.contiguous() if is_torch() else library().asarray(tensor, order="C")


def add_at(tensor: Tensor, where: tuple[slice, ...], values: Tensor) -> Tensor:
    """``tensor[where] += values``, in place where the backend allows it."""
    if tl.get_backend() == "jax":
        return tensor.at[where].add(values)
    tensor[where] += values
    return tensor


def roll(tensor: Tensor, shifts: Sequence[int], axes: Sequence[int]) -> Tensor:
    return library().roll(tensor, tuple(shifts), tuple(axes)) if axes else tensor


def transposed(tensor: Tensor, sizes: Sequence[int], order: Sequence[int]) -> Tensor:
    """Split `tensor` into axes of `sizes`, and put them in `order`. Reshape the result at will.

    GPUs limit the axes of a copy, to 16 on MPS and 25 on CUDA. So a few axes are put in place at
    a time, and those that stay side by side count as one.
    """
    now, at_once = (
        list(range(len(sizes))),
        len(sizes) if len(sizes) <= _MOST_AXES else _MOVED_AT_ONCE,
    )
    for done in range(0, len(sizes), max(at_once, 1)):
        placed = list(order[: done + at_once])
        wanted = placed + [axis for axis in now if axis not in placed]
        runs = [[now[0]]]
        for before, axis in itertools.pairwise(now):
            if wanted.index(axis) != wanted.index(before) + 1:
                runs.append([])
            runs[-1].append(axis)
        merged = tl.reshape(tensor, [math.prod(sizes[axis] for axis in run) for run in runs])
        tensor = tl.transpose(
            merged, sorted(range(len(runs)), key=lambda n: wanted.index(runs[n][0]))
        )
        now = wanted
    return tensor


def floor(tensor: Tensor) -> Tensor:
    return library().floor(tensor)
