"""Arrays inside other objects. ``numpy.asarray`` would load them whole, and drop their masks."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .scheduling import compute


def _is_a(data: Any, module: str, *names: str) -> bool:
    """Without importing a library that the user has not."""
    if type(data) is np.ndarray:  # the usual case
        return False
    return any(isinstance(data, getattr(sys.modules.get(module), name, ())) for name in names)


def is_chunked(data: Any) -> bool:
    return _is_a(data, "dask.array", "Array")


def check_dense(data: Any) -> None:
    """Refuse what stands for an array that NumPy cannot read, and that may be huge once built."""
    if type(data) is np.ndarray:
        return
    held = data._meta if is_chunked(data) else data  # noqa: SLF001
    if _is_a(held, "tensorly._factorized_tensor", "FactorizedTensor"):
        kind, method = (
            "a TensorLy decomposition",
            None if hasattr(held, "__array__") else "to_tensor",
        )
    elif _is_a(held, "torch", "Tensor"):
        kind, method = "sparse", "to_dense" if "sparse" in str(held.layout) else None
    else:  # SciPy's and CuPy's sparse arrays have the first; PyData's and JAX's have the second
        kind, method = "sparse", next((n for n in ("toarray", "todense") if hasattr(held, n)), None)
    if method:
        call = f"x.{method}()" if held is data else f"x.map_blocks(lambda block: block.{method}())"
        raise TypeError(
            f"Expected a dense array, but this {type(held).__name__} is {kind}. Pass {call}."
        )


def unwrapped(data: Any) -> Any:
    """The array, masked array or Dask array that `data` holds; anything else as it is."""
    check_dense(data)
    if _is_a(data, "xarray", "DataArray", "Variable"):
        array = unwrapped(data.data)
        # xarray moves these out of the attributes once it has put NaN in their place.
        for name in ("_FillValue", "missing_value"):
            for value in np.ravel(data.attrs.get(name, [])):
                masks = sys.modules["dask.array"].ma if is_chunked(array) else np.ma
                array = masks.masked_equal(array, value)
        return array
    if _is_a(data, "netCDF4", "Variable"):
        return data[...]
    if isinstance(data, (list, tuple)) and len(data) and not np.isscalar(data[0]):
        parts = [in_memory(part) for part in data]
        return np.ma.stack(parts) if any(map(np.ma.is_masked, parts)) else parts
    return data


def in_memory(data: Any) -> Any:
    """As `unwrapped`, with a Dask array computed."""
    data = unwrapped(data)
    return compute(data)[0] if is_chunked(data) else data


def without_mask(data: Any) -> Any:
    """For a caller that cannot honour a mask."""
    if np.ma.is_masked(data):
        raise ValueError(
            "The array has masked entries. Fill them with array.filled(value), or estimate them "
            "with tensorly_ttt.complete. compress leaves them out, if the array is in memory."
        )
    return data.data if np.ma.isMaskedArray(data) else data
