"""Autograd and jit: tensors that carry a history, or whose values are not known yet."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import tensorly as tl

from .active import Tensor, is_torch

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


def detach(tensor: Tensor) -> Tensor:
    """The same values, as a constant for autograd."""
    if tl.get_backend() == "jax":
        return sys.modules["jax"].lax.stop_gradient(tensor)
    return tensor.detach() if is_torch() else tensor


def is_abstract(tensor: Tensor) -> bool:
    """Whether the values cannot be read: a JAX tracer, or PyTorch's meta device."""
    if tl.get_backend() == "jax":
        return isinstance(detach(tensor), sys.modules["jax"].core.Tracer)
    return bool(getattr(tensor, "is_meta", False))


def is_traced(tensor: Tensor) -> bool:
    """Whether `tensor` belongs to a JAX transformation, and must not be kept beyond it."""
    return tl.get_backend() == "jax" and isinstance(tensor, sys.modules["jax"].core.Tracer)


def snapshot(tensor: Tensor) -> Tensor:
    """A record for `has_changed`. JAX arrays cannot change, and so need no copy."""
    return tensor if tl.get_backend() == "jax" else tl.copy(tensor)


def has_changed(tensor: Tensor, snapshot: Tensor) -> bool:
    """Whether `tensor` was written to, or marked for gradients, since its `snapshot`."""
    return tensor is not snapshot and (
        getattr(tensor, "requires_grad", False) != getattr(snapshot, "requires_grad", False)
        or tensor.shape != snapshot.shape
        or bool((tensor != snapshot).any())
    )


def branch(condition: Tensor, fast: Callable[[], Result], safe: Callable[[], Result]) -> Result:
    """``fast() if condition else safe()``, also where `condition` is abstract."""
    if isinstance(condition, (bool, np.bool_)) or not is_abstract(condition):
        return fast() if condition else safe()
    if tl.get_backend() == "jax":
        return cast(Result, sys.modules["jax"].lax.cond(condition, fast, safe))
    return safe()


def compiled(*static: str) -> Callable[[Function], Function]:
    """On JAX, compile a kernel as a whole. Eager JAX compiles each call for each new shape."""

    def decorate(function: Function) -> Function:
        @functools.cache
        def jitted() -> Any:
            return sys.modules["jax"].jit(function, static_argnames=static)

        @functools.wraps(function)
        def dispatch(*args: Any, **kwargs: Any) -> Any:
            return (jitted() if tl.get_backend() == "jax" else function)(*args, **kwargs)

        return cast(Function, dispatch)

    return decorate
