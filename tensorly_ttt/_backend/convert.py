"""From the user's data to a tensor of the active backend, and from there to the host."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import tensorly as tl

from .active import Tensor, library, using
from .devices import device_of, has_double, is_native, place_in_force, to_device, unsharded
from .dtypes import as_single, astype, dtype_name, float_name, in_precision_of, is_double
from .wrappers import in_memory, without_mask

_BACKEND_OF_PACKAGE = {"torch": "pytorch", "jax": "jax", "jaxlib": "jax", "cupy": "cupy"}


def as_tensor(data: Any) -> Tensor:
    """`data` on the call's device, as float32/64 or complex64/128; copied only if needed."""
    is_numpy = library() is np  # also refuses a backend that is not supported
    place = place_in_force()
    device = None if place is None else place.device
    if not is_native(data):
        data = _float_array(data)
        if is_double(data) and not has_double(device):
            data = data.astype(float_name(double=False, complex_=data.dtype.kind == "c"))
        return data if is_numpy else to_device(np.array(data, order="C"), device)
    if tl.get_backend() == "jax":
        data = unsharded(data)
    device = device_of(data) if device is None else device
    name = dtype_name(data)
    if name not in ("float32", "float64", "complex64", "complex128"):
        data = astype(data, "float64" if "float" not in name and has_double(device) else "float32")
    if device is None or device_of(data) in (None, device):
        return data
    return to_device(data if has_double(device) else as_single(data), device)


def owner_of(data: Any) -> str | None:
    """The backend whose tensor `data` is, unless that is NumPy."""
    packages = (kind.__module__.partition(".")[0] for kind in type(data).__mro__)
    owner = next(filter(None, map(_BACKEND_OF_PACKAGE.get, packages)), None)
    return owner if hasattr(data, "shape") else None


def _float_array(data: Any) -> np.ndarray:
    if (owner := owner_of(data)) is not None:
        raise TypeError(
            f"Got a {owner} tensor while TensorLy's backend is {tl.get_backend()!r}. "
            f"Call tl.set_backend({owner!r}) first, or convert the tensor."
        )
    array = np.asarray(without_mask(np.asanyarray(in_memory(data))))
    if array.dtype.kind == "V" and np.can_cast(array.dtype, np.float32):  # such as bfloat16
        return array.astype(np.float32)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"Expected an array of numbers, got dtype {array.dtype}.")
    if array.dtype.kind == "c":
        return array.astype(np.complex64 if array.itemsize == 8 else np.complex128, copy=False)
    single = array.dtype.kind == "f" and array.itemsize <= 4
    return array.astype(np.float32 if single else np.float64, copy=False)


def to_host(tensor: Tensor) -> np.ndarray:
    """Return the values of `tensor` as a NumPy array, which may share its memory."""
    if hasattr(tensor, "resolve_conj"):
        return np.asarray(tensor.detach().resolve_conj().resolve_neg().cpu().numpy())
    if type(tensor).__module__.startswith("cupy"):
        return np.asarray(tensor.get())
    return np.asarray(tensor)


def constant(values: Any, like: Tensor) -> Tensor:
    """Host `values` in the precision and on the device of `like`; complex only if they are."""
    values = np.asarray(values)
    values = values.astype(
        float_name(double=is_double(like), complex_=values.dtype.kind == "c"), order="C"
    )
    return _place(values, like)


def from_host(values: np.ndarray, like: Tensor) -> Tensor:
    """As `constant`, but without a copy where none is needed. The caller gives up `values`."""
    dtype = float_name(double=is_double(like), complex_=values.dtype.kind == "c")
    return _place(np.asarray(values, dtype, order="K" if library() is np else "C"), like)


def host_mask(mask: np.ndarray, like: Tensor) -> Tensor:
    """A boolean host array on the device of `like`."""
    return _place(np.array(mask, bool, order="C"), like)


def moved_to(tensor: Tensor, like: Tensor) -> Tensor:
    """A tensor of any library on the device and in the precision of `like`."""
    if not is_native(tensor):
        return constant(to_host(tensor), like)
    return to_device(in_precision_of(tensor, like), device_of(like))


def indices(values: Any, like: Tensor) -> Tensor:
    """Host integers as an index array for `like`."""
    return _place(np.array(values, dtype=np.int64, order="C"), like)


def _place(values: np.ndarray, like: Tensor) -> Tensor:
    return to_device(values, device_of(like))


@contextmanager
def for_planning(tensor: Tensor) -> Iterator[Tensor]:
    """Lend `tensor` to a search over many shapes, whose outcome is a choice and not a tensor.

    JAX would spend minutes compiling those shapes, so there the search reads a sample on the host.
    """
    if tl.get_backend() != "jax":
        yield tensor
        return
    with using("numpy"):
        yield to_host(tensor)
