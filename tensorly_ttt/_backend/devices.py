"""Where the running call works: on which backend, on which device, and in what precision."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import tensorly as tl

from .interface import Backend
from .table import THIS_THREAD, active


class Place(NamedTuple):
    """Where the operands of the running call go."""

    backend: Backend
    device: Any  # None is the library's default
    has_double: bool | None = None  # in a lent call, the answer of the lender's device


_place: ContextVar[Place | None] = ContextVar("place", default=None)


class at:
    """A context with `place` in force. Every call enters one, and a generator would be slower."""

    def __init__(self, place: Place | None) -> None:
        self._place = place

    def __enter__(self) -> None:
        self._token = _place.set(self._place)

    def __exit__(self, *_: object) -> None:
        _place.reset(self._token)


def place_in_force() -> Place | None:
    place = _place.get()
    return place if place is not None and place.backend is active() else None


def has_double(device: Any) -> bool:
    """Apple's GPUs have no float64, and JAX has none unless it is turned on."""
    if (place := place_in_force()) is not None and place.has_double is not None:
        return place.has_double
    return active().has_double(device)


@contextmanager
def using(name: str) -> Iterator[None]:
    """Switch the backend of this thread alone. Leaving TensorLy's own context switches them all."""
    own = vars(THIS_THREAD)
    previous = own.get("backend")
    tl.set_backend(name, local_threadsafe=True)
    try:
        yield
    finally:
        if previous is None:  # a pool's thread must go on following the process's backend
            own.pop("backend", None)
        else:
            own["backend"] = previous
