"""Compression as a Zarr codec. Zarr finds it through an entry point, under `NAME`."""

from __future__ import annotations

import asyncio
import dataclasses
import math
from typing import Any, Self

import numpy as np
from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer

from .. import _backend, _checks, _pickles
from .._compression.compress import compress_input
from .._compression.inputs import Input
from .._compression.limits import Limit
from .._data.casting import nearest
from .._data.fills import Fill, compact
from .._data.packing import Packing
from ._saved import load

NAME = "tensorly_ttt"


@dataclasses.dataclass(frozen=True, kw_only=True)
class ZarrCodec(ArrayBytesCodec):
    """A Zarr 3 serializer that compresses each chunk as ``compress(minimize="bytes")`` does.

    Give exactly one bound. Each chunk meets it in the array's dtype, and so the whole array does.
    NaN, infinities and the array's fill value come back exactly, and do not count.

    Parameters
    ----------
    rel_error : float, optional
        Relative to the norm of each chunk, so faint chunks get smaller errors than bright ones.
    rmse : float, optional
        For each chunk, in the data's units.
    max_error : float, optional
        For each entry.
    nodata : float, optional
        One more value to keep exactly, such as the ``_FillValue`` that xarray writes.

    Examples
    --------
    >>> import zarr
    >>> x = np.add.outer(np.arange(200.0), np.arange(300.0)) ** 0.5
    >>> codec = ttt.io.ZarrCodec(max_error=0.01)
    >>> z = zarr.create_array("x.zarr", data=x, chunks=(100, 100), serializer=codec)
    >>> print(abs(zarr.open_array("x.zarr")[:] - x).max() <= 0.01)
    True
    """

    rel_error: float | None = None
    rmse: float | None = None
    max_error: float | None = None
    nodata: float | None = None

    is_fixed_size = False

    def __post_init__(self) -> None:
        limit = self._limit()
        object.__setattr__(self, limit.name, limit.value)  # a plain float, which JSON can hold
        if self.nodata is not None:
            nodata = _checks.check_nodata(self.nodata)
            object.__setattr__(self, "nodata", nodata if math.isfinite(nodata) else None)

    def _limit(self) -> Limit:
        return Limit.of(rel_error=self.rel_error, rmse=self.rmse, max_error=self.max_error)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Rebuild the codec from its entry in ``zarr.json``."""
        return cls(**data["configuration"])

    def to_dict(self) -> dict[str, Any]:
        """Return its entry in ``zarr.json``."""
        given = {key: value for key, value in dataclasses.asdict(self).items() if value is not None}
        return {"name": NAME, "configuration": given}

    def validate(self, *, shape: Any, dtype: Any, chunk_grid: Any) -> None:
        """Refuse an array that does not hold numbers."""
        if dtype.to_native_dtype().kind not in "biufc":
            raise TypeError(
                f"ZarrCodec compresses numbers, not {dtype}. Leave it out for this array."
            )

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        """Raise NotImplementedError, as Zarr expects where the size depends on the data."""
        raise NotImplementedError

    async def _encode_single(self, chunk_data: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        chunk = np.atleast_1d(chunk_data.as_numpy_array())
        content = await asyncio.to_thread(self._encoded, chunk, chunk_spec.fill_value)
        return chunk_spec.prototype.buffer.from_bytes(content)

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        dtype = chunk_spec.dtype.to_native_dtype()
        chunk = await asyncio.to_thread(self._decoded, chunk_data.to_bytes(), dtype)
        return chunk_spec.prototype.nd_buffer.from_numpy_array(chunk.reshape(chunk_spec.shape))

    def _encoded(self, chunk: np.ndarray, fill_value: Any) -> bytes:
        # Zarr pads the chunks at the edges with the fill value, which must not count as data.
        wanted = np.array([math.inf, -math.inf, self.nodata, complex(fill_value).real], float)
        with np.errstate(over="ignore"):  # None has become NaN, which no entry equals
            masks = {value: chunk == value for value in np.unique(wanted).tolist()}
        fills = [Fill(compact(mask), value) for value, mask in masks.items() if mask.any()]
        with _backend.using("numpy"):
            source = dataclasses.replace(
                Input.of(chunk, known_fills=fills),
                packing=Packing(chunk.dtype, self.nodata),
                avoided=math.nan if self.nodata is None else self.nodata,
            )
            return compress_input(source, self._limit(), minimize="bytes").to_bytes()

    def _decoded(self, content: bytes, dtype: np.dtype) -> np.ndarray:
        with _backend.using("numpy"):
            stored: Any = load(memoryview(content))
            values = stored.to_tensor()
        chunk = Packing(dtype, self.nodata).stored(values)
        # `stored` has moved every entry off the fill value, so the true gaps get it back.
        if self.nodata is not None and stored.mask is not None:
            chunk[~stored.mask] = nearest(values[~stored.mask], dtype)
        return chunk


_pickles.register("io.ZarrCodec", [ZarrCodec])
