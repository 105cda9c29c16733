"""Autograd and jit: tensors that carry a history, or whose values are not known yet."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import tensorly as tl

from .interface import Tensor
from .table import active

Function = TypeVar("Function", bound=Callable[..., Any])


def snapshot(tensor: Tensor) -> Tensor:
    """A record for `has_changed`. JAX arrays cannot change, and so need no copy."""
    return tl.copy(tensor) if active().is_mutable else tensor


def has_changed(tensor: Tensor, snapshot: Tensor) -> bool:
    """Whether `tensor` was written to, or marked for gradients, since its `snapshot`."""
    return tensor is not snapshot and (
        getattr(tensor, "requires_grad", False) != getattr(snapshot, "requires_grad", False)
        or tensor.shape != snapshot.shape
        or bool((tensor != snapshot).any())
    )


def compiled(*static: str) -> Callable[[Function], Function]:
    """On JAX, compile a kernel as a whole. Otherwise each of its operations is compiled apart.

    `static` names the arguments that are not tensors.
    """

    def decorate(function: Function) -> Function:
        version_for = functools.cache(lambda backend: backend.compile(function, static))

        @functools.wraps(function)
        def dispatch(*args: Any, **kwargs: Any) -> Any:
            return version_for(active())(*args, **kwargs)

        return cast(Function, dispatch)

    return decorate
