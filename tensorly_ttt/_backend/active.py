"""Which backend is active, and its array library."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import tensorly as tl
from tensorly.backend import BackendManager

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
    own = vars(BackendManager._THREAD_LOCAL_DATA)  # noqa: SLF001
    previous = own.get("backend")
    tl.set_backend(name, local_threadsafe=True)
    try:
        yield
    finally:
        if previous is None:  # a pool's thread must go on following the process's backend
            own.pop("backend", None)
        else:
            own["backend"] = previous
