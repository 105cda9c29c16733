"""The four floating dtypes that work is done in, and casts between them."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from .table import Tensor, active


def dtype_name(tensor: Tensor) -> str:
    return _name_of(tensor.dtype)


@functools.cache
def _name_of(dtype: Any) -> str:
    """It is cached because NumPy takes microseconds to spell a dtype."""
    return str(dtype).removeprefix("torch.")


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
    return tensor if dtype_name(tensor) == name else active().cast(tensor, name)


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
