"""From the user's data to a tensor of the active backend, and from there to the host."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import tensorly as tl

from .active import Tensor, is_torch, library, using
from .dtypes import astype, dtype_name, float_name, in_precision_of, is_double
from .wrappers import in_memory, without_mask

_BACKEND_OF_PACKAGE = {"torch": "pytorch", "jax": "jax", "jaxlib": "jax", "cupy": "cupy"}


def as_tensor(data: Any) -> Tensor:
    """`data` on the active backend, as float32/64 or complex64/128; copied only if needed."""
    is_numpy = library() is np  # also refuses a backend that is not supported
    if isinstance(data, np.ndarray) or not tl.is_tensor(data):
        data = _float_array(data)
        if is_numpy:
            return data
        return tl.tensor(np.require(data, requirements="C").copy())
    if dtype_name(data) in ("float32", "float64", "complex64", "complex128"):
        return data
    return astype(data, "float32" if "float" in dtype_name(data) else "float64")


def _float_array(data: Any) -> np.ndarray:
    for kind in type(data).__mro__:
        owner = _BACKEND_OF_PACKAGE.get(kind.__module__.partition(".")[0])
        if owner is not None:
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
    if isinstance(tensor, np.ndarray) or not tl.is_tensor(tensor):
        return constant(to_host(tensor), like)
    tensor = in_precision_of(as_tensor(tensor), like)
    return tensor.to(like.device) if is_torch() else tensor


def indices(values: Any, like: Tensor) -> Tensor:
    """Host integers as an index array for `like`."""
    return _place(np.array(values, dtype=np.int64, order="C"), like)


def _place(values: np.ndarray, like: Tensor) -> Tensor:
    if is_torch():
        return library().as_tensor(values, device=like.device)
    return library().asarray(values)


@contextmanager
def for_planning(tensor: Tensor) -> Iterator[Tensor]:
    """Lend `tensor` to a search over many shapes, whose outcome is a choice and not a tensor.

    JAX would spend minutes compiling those shapes, so there the search reads a NumPy view.
    """
    if tl.get_backend() != "jax":
        yield tensor
        return
    with using("numpy"):
        yield to_host(tensor)
