"""Dask arrays in and out. Dask is imported only once one of them is in play."""

from __future__ import annotations

import functools
import sys
from typing import Any

import numpy as np
import tensorly as tl

from . import _backend
from ._backend import Tensor
from ._checks import check_shape, check_tensor, import_extra


def is_chunked(array: Any) -> bool:
    return isinstance(array, getattr(sys.modules.get("dask.array"), "Array", ()))


def check_input(array: Any, min_ndim: int = 2) -> Any:
    """As `check_tensor`, but a Dask array stays lazy."""
    if not is_chunked(array):
        return check_tensor(array, min_ndim)
    if np.isnan(array.shape).any():
        raise ValueError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    check_shape(array.shape, min_ndim)
    return array


def scalar_like(array: Any) -> Tensor:
    """A scalar with the dtype and device in which a checked input is worked on."""
    return _backend.as_tensor(np.zeros((), array.dtype)) if is_chunked(array) else array


def chunk_bytes() -> int:
    """Dask's own setting ``array.chunk-size``, from which we derive every size limit."""
    dask = import_extra("dask", "dask")
    return int(dask.utils.parse_bytes(dask.config.get("array.chunk-size")))


def lazy_array(compressed: Any, like: Tensor, chunks: Any) -> Any:
    """A Dask array whose chunks are read through ``compressed.at``."""
    da = import_extra("dask.array", "dask")
    dtype = np.dtype(_backend.dtype_name(like))
    return da.map_blocks(
        functools.partial(_read_chunk, tl.get_backend()),
        shared(compressed),
        chunks=da.core.normalize_chunks(chunks, compressed.shape, dtype=dtype),
        dtype=dtype,
        meta=np.empty((0,) * len(compressed.shape), dtype),
    )


def shared(value: Any) -> Any:
    """Put `value` in the graph once, rather than in every task."""
    return import_extra("dask", "dask").delayed(value, traverse=False)


def _read_chunk(backend: str, compressed: Any, block_info: Any = None) -> np.ndarray:
    window = tuple(slice(*ends) for ends in block_info[None]["array-location"])
    with _backend.using(backend):
        return _backend.to_host(compressed.at[window])
