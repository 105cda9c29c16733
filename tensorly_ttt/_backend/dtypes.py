"""The four floating dtypes that work is done in, and casts between them."""

from __future__ import annotations

import functools
import sys
from typing import Any

import numpy as np
import tensorly as tl

from .active import Tensor, is_torch, library


def dtype_name(tensor: Tensor) -> str:
    return str(tensor.dtype).removeprefix("torch.") if is_torch() else _name_of(tensor.dtype)


@functools.cache
def _name_of(dtype: Any) -> str:
    return str(dtype)


def float_name(*, double: bool, complex_: bool) -> str:
    return (("float32", "complex64"), ("float64", "complex128"))[double][complex_]


def is_complex(tensor: Tensor) -> bool:
    return "complex" in dtype_name(tensor)


def is_double(tensor: Tensor) -> bool:
    return dtype_name(tensor).endswith(("float64", "complex128"))


def finfo(tensor: Tensor) -> np.finfo:
    return np.finfo(np.float64 if is_double(tensor) else np.float32)


def eps(tensor: Tensor) -> float:
    return float(finfo(tensor).eps)


def astype(tensor: Tensor, name: str) -> Tensor:
    if dtype_name(tensor) == name:
        return tensor
    return tensor.to(getattr(library(), name)) if is_torch() else tensor.astype(name)


def as_complex(tensor: Tensor) -> Tensor:
    return astype(tensor, float_name(double=is_double(tensor), complex_=True))


def as_single(tensor: Tensor) -> Tensor:
    return astype(tensor, float_name(double=False, complex_=is_complex(tensor)))


def in_precision_of(tensor: Tensor, like: Tensor) -> Tensor:
    return astype(tensor, float_name(double=is_double(like), complex_=is_complex(tensor)))


def promote(*tensors: Tensor) -> list[Tensor]:
    """Cast to the one dtype that holds them all. PyTorch's matmul does not."""
    name = float_name(double=any(map(is_double, tensors)), complex_=any(map(is_complex, tensors)))
    return [astype(tensor, name) for tensor in tensors]


def make_complex(real: Tensor, imag: Tensor) -> Tensor:
    if tl.get_backend() == "numpy":
        joined = np.empty(real.shape, float_name(double=is_double(real), complex_=True))
        joined.real, joined.imag = real, imag
        return joined
    if is_torch():
        return library().complex(real, imag)
    if tl.get_backend() == "jax":
        return sys.modules["jax"].lax.complex(real, imag)
    return as_complex(real) + 1j * imag
