"""From the user's data to a tensor of the active backend, and from there to the host."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import tensorly as tl

from .devices import has_double, place_in_force, using
from .dtypes import WORKING, as_single, astype, dtype_name, float_name, in_precision_of, is_double
from .interface import Tensor, is_native
from .table import BACKENDS, active
from .wrappers import check_dense, in_memory, without_mask


def as_tensor(data: Any) -> Tensor:
    """`data` on the call's device, as float32/64 or complex64/128; copied only if needed."""
    backend, place = active(), place_in_force()
    device = None if place is None else place.device
    may_narrow = place is not None and place.has_double is False
    if backend.is_plain(data, device) and dtype_name(data) in WORKING and not may_narrow:
        return data  # the usual case, which would pass all of the slower tests below
    check_dense(data)
    if not is_native(data):
        data = _float_array(data)
        if is_double(data) and not has_double(device):
            data = data.astype(float_name(double=False, complex_=data.dtype.kind == "c"))
        # The copy keeps another library from sharing memory that may be read-only.
        return data if backend.library is np else backend.to_device(data.copy(), device)
    data = backend.unsharded(data)
    device = backend.device_of(data) if device is None else device
    name = dtype_name(data)
    if name not in WORKING:
        data = astype(data, "float64" if "float" not in name and has_double(device) else "float32")
    if device is None or backend.device_of(data) in (None, device):
        return data
    return backend.to_device(data if has_double(device) else as_single(data), device)


def as_tensors(items: Sequence[Any]) -> list[Tensor]:
    """`as_tensor` of each. For the cores of a train, one look at the call's place serves all."""
    if place_in_force() is None:
        is_plain = active().is_plain
        return [
            x if is_plain(x, None) and dtype_name(x) in WORKING else as_tensor(x) for x in items
        ]
    return list(map(as_tensor, items))


def as_widest(tensor: Tensor) -> Tensor:
    """`tensor` in double precision, if its device has that."""
    backend = active()
    double = backend.has_double(backend.device_of(tensor))
    return astype(tensor, float_name(double=double, complex_="complex" in dtype_name(tensor)))


def owner_of(data: Any) -> str | None:
    """The name of the backend whose tensor `data` is, unless that is NumPy."""
    kind: type = type(data)
    return owner if (owner := _owner_of_class(kind)) and hasattr(data, "shape") else None


@functools.cache
def _owner_of_class(kind: type) -> str | None:
    packages = {each.__module__.partition(".")[0] for each in kind.__mro__}
    return next((name for name, each in BACKENDS.items() if packages & {*each.packages}), None)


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
        raise TypeError(
            f"Expected an array of numbers, got dtype {array.dtype}. "
            "Convert it, or read a file with tensorly_ttt.io.read(path)."
        )
    if array.dtype.kind == "c":
        return array.astype(np.complex64 if array.itemsize == 8 else np.complex128, copy=False)
    single = array.dtype.kind == "f" and array.itemsize <= 4
    return array.astype(np.float32 if single else np.float64, copy=False)


def to_host(tensor: Tensor) -> np.ndarray:
    """Return the values of `tensor` as a NumPy array, which may share its memory."""
    if type(tensor) is np.ndarray:
        return tensor
    return BACKENDS[owner_of(tensor) or "numpy"].to_host(tensor)


def constant(values: Any, like: Tensor) -> Tensor:
    """Host `values` in the precision and on the device of `like`; complex only if they are."""
    values = np.asarray(values)
    dtype = float_name(double=is_double(like), complex_=values.dtype.kind == "c")
    return beside(values.astype(dtype, order="C"), like)


def from_host(values: np.ndarray, like: Tensor) -> Tensor:
    """As `constant`, but without a copy where none is needed. The caller gives up `values`."""
    dtype = float_name(double=is_double(like), complex_=values.dtype.kind == "c")
    return beside(np.asarray(values, dtype, order="K" if active().library is np else "C"), like)


def host_mask(mask: np.ndarray, like: Tensor) -> Tensor:
    """A boolean host array on the device of `like`."""
    return beside(np.array(mask, bool, order="C"), like)


def indices(values: Any, like: Tensor) -> Tensor:
    """Host integers as an index array for `like`."""
    return beside(np.array(values, dtype=np.int64, order="C"), like)


def moved_to(tensor: Tensor, like: Tensor) -> Tensor:
    """A tensor of any library on the device and in the precision of `like`."""
    if not is_native(tensor):
        return constant(to_host(tensor), like)
    return beside(in_precision_of(tensor, like), like)


def beside(values: Tensor, like: Tensor) -> Tensor:
    """`values` as they are on the device of `like`. The result may share their memory."""
    return active().beside(values, like)


@contextmanager
def for_planning(tensor: Tensor) -> Iterator[Tensor]:
    """Lend `tensor` to a search over many shapes, whose outcome is a choice and not a tensor.

    JAX would spend minutes compiling those shapes, so there the search reads a sample on the host.
    """
    if not active().compiles_each_shape:
        yield tensor
        return
    with using("numpy"):
        yield to_host(tensor)
