"""Which backend is active, and its array library."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import tensorly as tl

Tensor: TypeAlias = Any  # of whichever library is active, so no one class describes it

_LIBRARIES = {"numpy": "numpy", "pytorch": "torch", "jax": "jax.numpy", "cupy": "cupy"}


def library() -> Any:
    name = tl.get_backend()
    if name not in _LIBRARIES:
        raise TypeError(
            f"The {name!r} backend is not supported. Call tl.set_backend with one of "
            f"{', '.join(map(repr, _LIBRARIES))}."
        )
    return sys.modules.get(_LIBRARIES[name]) or importlib.import_module(_LIBRARIES[name])


def is_torch() -> bool:
    return bool(tl.get_backend() == "pytorch")


@contextmanager
def using(name: str) -> Iterator[None]:
    """Switch this thread alone. Leaving TensorLy's own context would switch all of them."""
    previous = tl.get_backend()
    tl.set_backend(name, local_threadsafe=True)
    try:
        yield
    finally:
        tl.set_backend(previous, local_threadsafe=True)
