"""Dask arrays in and out. Dask is imported only once one of them is in play."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _backend
from .._backend import Tensor, is_chunked
from .._common.checks import check_shape, check_tensor, import_extra

_CHUNKS_ON_CLIENT = 4  # Dask advises room for several chunks, so this many are safe to hold
_COPIES_IN_A_TASK = 4  # a task holds its block, and a few results of that size
_LEAST_TASKS = 8  # so that even a small array is spread over the workers


def check_input(array: Any, min_ndim: int = 2) -> Any:
    """As `check_tensor`, but a Dask array stays lazy."""
    array = _backend.unwrapped(array)
    if not is_chunked(array):
        return check_tensor(array, min_ndim)
    if np.isnan(array.shape).any():
        raise ValueError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    check_shape(array.shape, min_ndim)
    # Any chunk may turn out to be masked, and Dask's rechunking would drop its mask.
    return array.map_blocks(_backend.without_mask, meta=_backend.without_mask(array._meta))  # noqa: SLF001


def scalar_like(array: Any) -> Tensor:
    """A scalar with the dtype and device in which a checked input is worked on."""
    return _backend.as_tensor(np.zeros((), array.dtype)) if is_chunked(array) else array


def chunk_bytes() -> int:
    """Dask's own setting ``array.chunk-size``, from which we derive every size limit."""
    dask = import_extra("dask", "dask")
    return int(dask.utils.parse_bytes(dask.config.get("array.chunk-size")))


def memory_limit() -> int:
    """The most bytes that are gathered on the client."""
    return _CHUNKS_ON_CLIENT * chunk_bytes()


def block_bytes(total_bytes: int) -> int:
    """The most that one task works on."""
    return max(min(chunk_bytes() // _COPIES_IN_A_TASK, total_bytes // _LEAST_TASKS), 1)


def on_host(array: Any) -> Any:
    """The same Dask array with NumPy chunks, wherever they were."""
    return array.map_blocks(_backend.to_host, meta=np.empty((0,) * array.ndim, array.dtype))


def gather(array: Any) -> np.ndarray:
    """As ``array.compute()``, but joined on the client, so that no task holds the whole."""
    da = import_extra("dask.array", "dask")
    whole = np.empty(array.shape, array.dtype)
    blocks = _backend.compute(*array.to_delayed().ravel())
    for window, block in zip(da.core.slices_from_chunks(array.chunks), blocks, strict=True):
        whole[window] = _backend.to_host(block)
    return whole


def largest_of(measure: Callable[[np.ndarray], float], array: Any) -> float:
    """The largest `measure` of any chunk, in one pass."""
    task = import_extra("dask", "dask").delayed(measure)
    return float(max(_backend.compute(*map(task, on_host(array).to_delayed().ravel()))))


def lazy_array(compressed: Any, like: Tensor, chunks: Any) -> Any:
    """A Dask array whose chunks are read through ``compressed.at``.

    Workers get host arrays and use NumPy: they may lack our device, or JAX's double precision.
    """
    da = import_extra("dask.array", "dask")
    dtype = np.dtype(_backend.dtype_name(like))
    return da.map_blocks(
        _read_chunk,
        shared(_backend.mapped(_backend.to_host, compressed)),
        chunks=da.core.normalize_chunks(chunks, compressed.shape, dtype=dtype),
        dtype=dtype,
        meta=np.empty((0,) * len(compressed.shape), dtype),
    )


def shared(value: Any) -> Any:
    """Put `value` in the graph once, rather than in every task."""
    return import_extra("dask", "dask").delayed(value, traverse=False)


def _read_chunk(compressed: Any, block_info: Any = None) -> np.ndarray:
    window = tuple(slice(*ends) for ends in block_info[None]["array-location"])
    with _backend.using("numpy"):
        return _backend.to_host(compressed.at[window])
