"""Making and rearranging tensors, where the libraries spell it differently."""

from __future__ import annotations

from collections.abc import Sequence

import tensorly as tl

from .active import Tensor, is_torch, library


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


def floor(tensor: Tensor) -> Tensor:
    return library().floor(tensor)
