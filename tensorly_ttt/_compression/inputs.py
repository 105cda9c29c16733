"""What the user passed to `compress`, taken apart into values, gaps and metadata."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend, _checks
from .._backend import Tensor
from .._data.dataset import LEFT_OUT, Dataset, as_json
from .._data.fills import Fill, compact, outside, with_fills
from .._data.packing import Packing
from .._numerics import chunked


@dataclass(frozen=True)
class Input:
    values: Tensor  # It may be a Dask array. It holds 0 wherever a fill lies.
    source_dtype: str
    fills: tuple[Fill, ...] = ()
    metadata: dict[str, Any] = field(default_factory=dict)
    packing: Packing | None = None  # Bounds must also hold once its file's packing is applied.
    avoided: float = math.nan  # This is the fill value, which no valid entry may decode to.

    @classmethod
    def of(cls, array: Any, nodata: float | None = None, known_fills: Sequence[Fill] = ()) -> Input:
        """NaN, masked entries and `nodata` become one fill, after the `known_fills`."""
        metadata, masked = {}, None
        if isinstance(array, Dataset):
            array, metadata = array.array, json.loads(as_json(array.metadata))
        if parts := metadata.pop(LEFT_OUT, None):
            _checks.warn(f"Keep the source file. These parts are left out: {', '.join(parts)}.")
        array = _backend.unwrapped(array)
        if np.ma.isMaskedArray(array):
            array, masked = array.data, np.ma.getmaskarray(array)
        values = checked_array(array)
        dtype = _source_dtype(array, values)
        fill = math.nan if nodata is None else _checks.check_nodata(nodata)
        if _backend.is_chunked(values):
            if nodata is not None:
                raise ValueError(
                    "nodata needs the array in memory. For a Dask array, write it with "
                    "to_zarr(..., serializer=tensorly_ttt.io.ZarrCodec(..., nodata=...))."
                )
            return cls(values, dtype, metadata=metadata)
        gaps = _gaps(values, _as_stored(fill, dtype, values), masked)
        if metadata.get("alpha"):
            known_fills = [*known_fills, *_constant_alpha(values)]
        fills = (*known_fills, *([] if gaps is None else [Fill(compact(gaps), fill)]))
        zeros = [each._replace(value=0.0) for each in fills]
        values = with_fills(values, zeros)
        packing = _packing_of(metadata, values, outside(fills), nodata)
        if packing is not None and packing.fill is not None and not packing.is_packed:
            fill = packing.fill
        return cls(values, dtype, fills, metadata, packing, fill)

    @property
    def as_saved(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """From decoded values to those that the written file will hold."""
        return None if self.packing is None else self.packing.as_saved

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def valid(self) -> np.ndarray | None:
        """True at the entries that are to be approximated. It broadcasts to `shape`."""
        return outside(self.fills)

    @property
    def n_valid(self) -> int:
        valid, entries = self.valid, math.prod(self.shape)
        return entries if valid is None else int(valid.sum()) * entries // valid.size


def checked_array(array: Any) -> Any:
    data = chunked.check_input(array, min_ndim=1)
    if _backend.is_chunked(data):
        return data
    _checks.check_concrete(data, "Compression")
    return _backend.detach(data)


def _constant_alpha(values: Tensor) -> list[Fill]:
    """Set a constant alpha channel aside. It would loosen a relative bound on the colours."""
    if values.ndim < 3 or values.shape[2] < 2:
        return []
    alpha = values[:, :, -1]
    if not tl.all(alpha == tl.max(alpha)):
        return []
    is_alpha = np.arange(values.shape[2]) == values.shape[2] - 1
    where = is_alpha.reshape(1, 1, -1, *[1] * (values.ndim - 3))
    return [Fill(where, float(tl.max(alpha)), is_data=True)]


def _packing_of(
    metadata: dict[str, Any], values: Tensor, valid: np.ndarray | None, nodata: float | None
) -> Packing | None:
    """The packing of the array's file, unless the array now has values that it cannot hold."""
    if "dtype" not in metadata or _backend.is_complex(values):
        return None
    packing, host = Packing.of({"nodata": nodata, **metadata}, None), _backend.to_host(values)
    fits = np.isclose(packing.as_saved(host), host, rtol=4 * _backend.eps(values), atol=0)
    return packing if (fits if valid is None else fits | ~valid).all() else None


def _source_dtype(array: Any, values: Any) -> str:
    dtype = getattr(array, "dtype", values.dtype)
    return dtype.name if isinstance(dtype, np.dtype) else str(dtype).removeprefix("torch.")


def _as_stored(nodata: float, dtype: str, like: Tensor) -> float:
    """`nodata` as the array would hold it: -9999.9 is another number in each precision."""
    if not math.isfinite(nodata):
        return nodata
    with np.errstate(over="ignore"):
        stored = float(np.array(nodata, "f2" if dtype == "float16" else _backend.finfo(like).dtype))
    if math.isinf(stored):
        raise ValueError(f"nodata={nodata} is beyond the range of {dtype}. Give the array's value.")
    return stored


def _gaps(values: Tensor, nodata: float, masked: np.ndarray | None) -> np.ndarray | None:
    missing = values != values  # NaN differs from itself
    if not math.isnan(nodata):
        missing = missing | (values == nodata)
    if tl.any(missing):
        masked = _backend.to_host(missing) | (False if masked is None else masked)
    return masked if masked is not None and masked.any() else None
