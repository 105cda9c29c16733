"""The four floating dtypes that work is done in, and casts between them."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from .interface import Tensor
from .table import active

WORKING = frozenset({"float32", "float64", "complex64", "complex128"})
_SINGLE, _DOUBLE = np.finfo(np.float32), np.finfo(np.float64)


def dtype_name(tensor: Tensor) -> str:
    return _name_of(tensor.dtype)


@functools.cache
def _name_of(dtype: Any) -> str:
    """It is cached because NumPy takes microseconds to spell a dtype."""
    return str(dtype).removeprefix("torch.")


def float_name(*, double: bool, complex_: bool) -> str:
    return (("float32", "complex64"), ("float64", "complex128"))[double][complex_]


def is_complex(tensor: Tensor) -> bool:
    return "complex" in _name_of(tensor.dtype)


def is_double(tensor: Tensor) -> bool:
    return _name_of(tensor.dtype).endswith(("float64", "complex128"))


def finfo(tensor: Tensor) -> np.finfo:
    return _DOUBLE if is_double(tensor) else _SINGLE


def eps(tensor: Tensor) -> float:
    return 2.0**-52 if is_double(tensor) else 2.0**-23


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
    dtypes = {tensor.dtype for tensor in tensors}
    if len(dtypes) == 1 and _name_of(*dtypes) in WORKING:
        return list(tensors)
    name = float_name(double=any(map(is_double, tensors)), complex_=any(map(is_complex, tensors)))
    return [astype(tensor, name) for tensor in tensors]
