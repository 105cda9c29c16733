"""What the user passed to `compress`, taken apart into values, gaps and metadata."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._common import checks
from ..._common.targets import ArrayTarget
from ..._data.dataset import LEFT_OUT, Dataset, as_json, no_measurements
from ..._data.fills import Fill, compact, outside, picked, with_fills
from ..._folding.fitting import checked_array
from ..._numerics.threads import spans
from ..values.packing import Packing

_AT_ONCE = 2**17  # This many entries are packed at a time, to avoid copies of the whole array.


@dataclass(frozen=True)
class Input:
    values: Tensor  # It may be a Dask array. It holds 0 wherever a fill lies.
    source_dtype: str
    fills: tuple[Fill, ...] = ()
    metadata: dict[str, Any] = field(default_factory=dict)
    packing: Packing | None = None  # Bounds must also hold once its file's packing is applied.
    avoided: float = math.nan  # This is the fill value, which no valid entry may decode to.
    lost: np.ndarray | None = None  # how far each entry moved in becoming a float, if any did

    @classmethod
    def of(cls, array: Any, nodata: float | None = None, known_fills: Sequence[Fill] = ()) -> Input:
        """NaN, masked entries and `nodata` become one fill, after `known_fills`. inf is kept."""
        metadata, masked = {}, None
        if isinstance(array, Dataset):
            array, metadata = array.array, json.loads(as_json(array.metadata))
        if parts := metadata.pop(LEFT_OUT, None):
            checks.warn(f"Keep the source file. These parts are left out: {', '.join(parts)}.")
        array = _backend.unwrapped(array)
        if np.ma.isMaskedArray(array):
            array, masked = array.data, np.ma.getmaskarray(array)
        values = checked_array(array)
        dtype = _source_dtype(array, values)
        fill = math.nan if nodata is None else checks.check_nodata(nodata)
        if _backend.is_chunked(values):
            if nodata is not None:
                raise ValueError(
                    "nodata needs the array in memory. For a Dask array, write it with "
                    "to_zarr(..., serializer=tensorly_ttt.io.ZarrCodec(..., nodata=...))."
                )
            return cls(values, dtype, metadata=metadata)
        gaps = _gaps(values, as_stored(fill, cls(values, dtype), "nodata"), masked)
        fills = (*known_fills, *([] if gaps is None else [Fill(compact(gaps), fill)]))
        lost = lost_in_rounding(array, values, outside(fills))
        values = with_fills(values, [each._replace(value=0.0) for each in fills])
        source = cls(values, dtype, fills, metadata, lost=lost)
        source = source.keeping(no_measurements(metadata, source.shape))
        for infinite in _infinities(values):
            source = source.keeping(_backend.to_host(infinite))
        packing = _packing_of(source, nodata)
        if packing is not None and packing.fill is not None and not packing.is_packed:
            fill = packing.fill
        return replace(source, packing=packing, avoided=fill)

    def bounds(self, target: ArrayTarget) -> np.ndarray:
        """``max_error`` with the axes of the array, of length 1 where it does not vary."""
        given, shape = np.shape(target.value), self.shape
        sizes = (1,) * (len(shape) - len(given)) + given
        if len(given) > len(shape) or any(
            m not in (1, n) for m, n in zip(sizes, shape, strict=True)
        ):
            raise ValueError(
                f"max_error has shape {given}, which does not broadcast to the array's {shape}. "
                f"Give one bound, or {shape[-1]}: one for each index of the last axis."
            )
        return compact(np.reshape(target.value, sizes))

    def keeping(self, where: np.ndarray) -> Input:
        """Set these entries aside as data that comes back exactly. `where` broadcasts."""
        where, valid = compact(where), self.valid
        if valid is not None and where.shape == self.shape:
            where = where & valid  # Other fills win in any case, so a compact mask stays compact.
        if not where.any():
            return self
        rows = picked(self.values, where)
        bits = None if rows.dtype.kind == "c" else rows.view(f"u{rows.itemsize}")  # -0.0 is not 0
        value = float(rows.flat[0]) if bits is not None and bits.min() == bits.max() else rows
        values = with_fills(self.values, [Fill(where, 0.0)])
        return replace(self, values=values, fills=(Fill(where, value, is_data=True), *self.fills))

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


def _packing_of(source: Input, nodata: float | None) -> Packing | None:
    """The packing of the array's file, unless the array now has values that it cannot hold."""
    metadata, values, valid = source.metadata, source.values, source.valid
    if "dtype" not in metadata:  # `io.write` then rounds to the array's own dtype.
        if not source.source_dtype.startswith(("bool", "int", "uint", "float16")):
            return None
        if not metadata:
            return Packing.of({"nodata": nodata}, source.source_dtype)
    if _backend.is_complex(values):
        return None
    packing = Packing.of({"nodata": nodata, **metadata}, source.source_dtype)
    if packing.only_rounds and not isinstance(values, np.ndarray):
        moved = tl.abs(packing.tensor_as_saved(values) - values)
        misfits = moved > 4 * _backend.eps(values) * tl.abs(values)
        misfits = misfits if valid is None else misfits & _backend.host_mask(valid, values)
        return None if tl.any(misfits) else packing
    host = _backend.to_host(values)
    for span in spans(len(host), _AT_ONCE // host[0].size):
        part = host[span]
        fits = np.isclose(packing.as_saved(part), part, rtol=4 * _backend.eps(values), atol=0)
        if not fits.all(where=True if valid is None else np.broadcast_to(valid, host.shape)[span]):
            return None
    return packing


def _source_dtype(array: Any, values: Any) -> str:
    dtype = getattr(array, "dtype", values.dtype)
    return dtype.name if isinstance(dtype, np.dtype) else str(dtype).removeprefix("torch.")


def as_stored(value: float, source: Input, name: str) -> float:
    """`value` as the array would hold it: -9999.9 is another number in each precision."""
    if not math.isfinite(value):
        return value
    dtype = source.source_dtype
    with np.errstate(over="ignore"):
        held = "f2" if dtype == "float16" else _backend.finfo(source.values).dtype
        stored = float(np.array(value, held))
    if math.isinf(stored):
        raise ValueError(f"{name}={value} is beyond the range of {dtype}. Give the array's value.")
    return stored


def _infinities(values: Tensor) -> list[Tensor]:
    """A mask for each kind of infinite entry that there is."""
    if _backend.is_complex(values):
        masks = [tl.abs(values) == math.inf]
    else:
        masks = [values == end for end in (tl.min(values), tl.max(values)) if abs(end) == math.inf]
    return [mask for mask in masks if tl.any(mask)]


def lost_in_rounding(array: Any, values: Tensor, valid: np.ndarray | None) -> np.ndarray | None:
    """How far each valid entry of `array` is from `values`; None if all are the same."""
    if array is values:
        return None
    size, countable = np.dtype(_backend.dtype_name(values)).itemsize, 2 / _backend.eps(values)
    if _backend.is_native(array):  # It stays on its device unless something may have been lost.
        if not _backend.dtype_name(array).startswith(("int", "uint")):
            if array.dtype.itemsize <= size:
                return None
        elif max(-float(tl.min(values)), float(tl.max(values))) < countable:
            return None
    given = _backend.to_host(array) if _backend.is_native(array) else np.asarray(array)
    if given.dtype.kind in "iu" and max(-int(given.min()), int(given.max())) > countable:
        low = given % 2**16  # Both parts of an integer are exact as floats.
        lost = np.abs((given - low).astype(float) - _backend.to_host(values) + low)
    elif given.dtype.kind in "fc" and given.itemsize > size:
        with np.errstate(invalid="ignore", over="ignore"):
            lost = np.nan_to_num(np.abs(given - _backend.to_host(values)), posinf=math.inf)
            lost = np.maximum(lost.astype(float), (lost > 0) * math.ulp(0))
    else:
        return None
    lost = lost if valid is None else np.where(valid, lost, 0)
    return lost if lost.any() else None


def _gaps(values: Tensor, nodata: float, masked: np.ndarray | None) -> np.ndarray | None:
    missing = values != values  # NaN differs from itself
    if not math.isnan(nodata):
        missing = missing | (values == nodata)
    if tl.any(missing):
        masked = _backend.to_host(missing) | (False if masked is None else masked)
    return masked if masked is not None and masked.any() else None
