"""The device that a call works on, and what it can hold."""

from __future__ import annotations

import sys
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .active import Tensor, is_torch, library


class Place(NamedTuple):
    """Where the operands of the running call go."""

    backend: str
    device: Any  # None is the library's default
    has_double: bool | None = None  # None: ask the device


current_place: ContextVar[Place | None] = ContextVar("current_place", default=None)


def place_in_force() -> Place | None:
    place = current_place.get()
    return place if place is not None and place.backend == tl.get_backend() else None


def is_native(data: Any) -> bool:
    """A tensor of the active backend. TensorLy's JAX backend also claims NumPy's arrays."""
    return tl.is_tensor(data) and not isinstance(data, (np.ndarray, np.generic))


def device_of(tensor: Tensor) -> Any:
    """None for a JAX array that is free to move, or is on several devices, or is traced."""
    if tl.get_backend() != "jax":
        return getattr(tensor, "device", None) if is_native(tensor) else None
    jax = sys.modules["jax"]
    if not is_native(tensor) or isinstance(tensor, jax.core.Tracer) or not tensor.committed:
        return None
    return tensor.device if isinstance(tensor.device, jax.Device) else None


def has_double(device: Any) -> bool:
    """Apple's GPUs have no float64, and JAX has none unless it is turned on."""
    if (place := place_in_force()) is not None and place.has_double is not None:
        return place.has_double
    if tl.get_backend() == "jax":
        return bool(sys.modules["jax"].config.jax_enable_x64)
    if is_torch():
        try:
            library().zeros((), dtype=library().float64, device=device)
        except (RuntimeError, TypeError):
            return False
    return True


def to_device(data: Tensor, device: Any) -> Tensor:
    """A host array or a native tensor on `device`, without a copy where none is needed."""
    if is_torch():
        if not is_native(data):
            return library().as_tensor(data, device=device)
        return data if device is None or data.device == device else data.to(device)
    if tl.get_backend() == "jax" and device is not None:
        return data if device_of(data) == device else sys.modules["jax"].device_put(data, device)
    if tl.get_backend() == "cupy" and device is not None:
        with device:
            return library().asarray(data)
    return data if is_native(data) else library().asarray(data)


def unsharded(tensor: Tensor) -> Tensor:
    """JAX refuses to reshape an axis that is split over a mesh, so each device gets the whole."""
    sharding = getattr(getattr(tensor, "aval", None), "sharding", None)
    if not any(getattr(sharding, "spec", ())):
        return tensor
    jax = sys.modules["jax"]
    if isinstance(tensor, jax.core.Tracer):
        return jax.sharding.reshard(tensor, sharding.update(spec=jax.sharding.PartitionSpec()))  # type: ignore[union-attr]
    whole = jax.sharding.NamedSharding(tensor.sharding.mesh, jax.sharding.PartitionSpec())
    return jax.device_put(tensor, whole)
