"""Compression as a Zarr codec. Zarr finds it through an entry point, under `NAME`.

To write a part of a chunk, Zarr decodes the chunk, assigns to a copy, and encodes that, all in one
asyncio task. So `decode` leaves what it read in the task's context, and `encode` codes only the new
entries beside it. Unlike Zarr's interface for partial writes, which serves a lone codec only, this
also works behind filters and compressors.

Zarr's `FusedCodecPipeline` passes chunks one by one instead, and does not say which of them it has
decoded before. There the decoded buffer itself carries what was read, which only a filter that
changes values would lose.
"""

from __future__ import annotations

import asyncio
import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable
from contextvars import ContextVar
from typing import Any, Self

import numpy as np
from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer, cpu

from ..._common import checks
from ..._common.errors import AccuracyWarning
from ..._common.targets import ArrayTarget
from ..._hooks import pickles
from .checks import Lookout
from .chunks import Chunk, ChunkCoder

NAME = "tensorly_ttt"

# It has None for a chunk that is new, or is about to be replaced whole.
_JUST_READ: ContextVar[list[Chunk | None] | None] = ContextVar("just_read", default=None)


class _Watched(cpu.NDBuffer):
    """A decoded chunk that knows what was read, and notes where Zarr assigns to it.

    Comparing with the old values would miss the entries that happen to equal them. Among integers
    those are many, and would keep outdated pieces alive.
    """

    old: Chunk | None = None
    assigned: np.ndarray | None = None

    def copy(self) -> Self:
        return self._handing_on(super().copy(), self.assigned)

    def transpose(self, axes: Any) -> Self:
        assigned = None if self.assigned is None else self.assigned.transpose(axes)
        return self._handing_on(super().transpose(axes), assigned)

    def _handing_on(self, successor: Self, assigned: np.ndarray | None) -> Self:
        successor.old = self.old
        successor.assigned = None if assigned is None else assigned.copy()
        return successor

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value)
        if self.assigned is None:
            self.assigned = np.zeros(self.shape, bool)
        self.assigned[key] = True


@dataclasses.dataclass(frozen=True, kw_only=True)
class ZarrCodec(ArrayBytesCodec):
    """A Zarr 3 serializer that compresses each chunk as ``compress(minimize="bytes")`` does.

    .. warning::

       The bound is against the numbers that Zarr hands over. Filters and xarray's packing change
       those, and values that were read and are written again, as by ``z[...] = z[...]``, gain a
       second error. See :ref:`zarr-limits`.

    Give exactly one bound. Each chunk meets it in the array's dtype, and so the whole array does.
    Appends and other writes to a part of a chunk leave its other entries exactly as they were; see
    :doc:`/large_data`. NaN, infinities and the array's fill value come back exactly, and do not
    count.

    Parameters
    ----------
    rel_error : float, optional
        Relative to the norm of each chunk, so faint chunks get smaller errors than bright ones.
    rmse : float, optional
        For each chunk, in the data's units.
    max_error : float, optional
        For each entry.
    nodata : int or float, optional
        One more value to keep exactly, such as xarray's ``_FillValue`` or ``missing_value``.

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
        target = self._target()
        if np.ndim(target.value):
            raise ValueError(
                "ZarrCodec takes one max_error, since Zarr does not tell a codec where a chunk "
                "lies. Store bands with different bounds as arrays of their own."
            )
        object.__setattr__(self, target.name, target.value)  # a plain float, which JSON can hold
        if self.nodata is not None:
            nodata = checks.check_nodata(self.nodata)
            if checks.is_integer(self.nodata) and int(self.nodata) != nodata:
                nodata = int(self.nodata)  # A float cannot hold it.
            object.__setattr__(self, "nodata", nodata if math.isfinite(nodata) else None)
        _ = self._lookout  # It has to see who makes the codec.

    @functools.cached_property
    def _lookout(self) -> Lookout:
        return Lookout()

    def __getstate__(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # xarray copies encodings, and the lookout has to come along.

    def _target(self) -> ArrayTarget:
        return ArrayTarget.of(rel_error=self.rel_error, rmse=self.rmse, max_error=self.max_error)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Rebuild the codec from its entry in ``zarr.json``."""
        return cls(**data["configuration"])

    def to_dict(self) -> dict[str, Any]:
        """Return its entry in ``zarr.json``."""
        given = {key: value for key, value in dataclasses.asdict(self).items() if value is not None}
        return {"name": NAME, "configuration": given}

    def evolve_from_array_spec(self, array_spec: ArraySpec) -> Self:
        """Take note of an array that uses the codec."""
        self._lookout.meet_array(self._target())
        return self

    def validate(self, *, shape: Any, dtype: Any, chunk_grid: Any) -> None:
        """Refuse an array that does not hold numbers."""
        if dtype.to_native_dtype().kind not in "biufc":
            raise TypeError(
                f"ZarrCodec compresses numbers, not {dtype}. Leave it out for this array."
            )

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        """Raise NotImplementedError, as Zarr expects where the size depends on the data."""
        raise NotImplementedError

    async def decode(
        self, chunks_and_specs: Iterable[tuple[Buffer | None, ArraySpec]]
    ) -> Iterable[NDBuffer | None]:
        """Decode a batch of chunks."""
        batch = list(chunks_and_specs)
        chunks = await asyncio.gather(*(asyncio.to_thread(self._read, *each) for each in batch))
        _JUST_READ.set(chunks)
        pairs = zip(chunks, batch, strict=True)
        return [None if chunk is None else _as_buffer(chunk, spec) for chunk, (_, spec) in pairs]

    async def encode(
        self, chunks_and_specs: Iterable[tuple[NDBuffer | None, ArraySpec]]
    ) -> Iterable[Buffer | None]:
        """Encode a batch of chunks."""
        batch, old = list(chunks_and_specs), _JUST_READ.get()
        _JUST_READ.set(None)
        if old is None or len(old) != len(batch):
            old = [None] * len(batch)
            _warn_of_hidden_entries()
        jobs = zip(batch, old, strict=True)
        return await asyncio.gather(*(asyncio.to_thread(self._write, *a, b) for a, b in jobs))

    async def _decode_single(self, content: Buffer, spec: ArraySpec) -> NDBuffer:
        return _as_buffer(await asyncio.to_thread(self._coder(spec).read, content.to_bytes()), spec)

    async def _encode_single(self, chunk: NDBuffer, spec: ArraySpec) -> Buffer | None:
        self._lookout.check_fused_pipeline(self._target())
        if not _can_watch(spec):
            _warn_of_hidden_entries()
        return await asyncio.to_thread(self._write, chunk, spec, getattr(chunk, "old", None))

    def _coder(self, spec: ArraySpec) -> ChunkCoder:
        dtype = spec.dtype.to_native_dtype().newbyteorder("=")
        return ChunkCoder(spec.shape or (1,), dtype, spec.fill_value, self.nodata, self._target())

    def _read(self, content: Buffer | None, spec: ArraySpec) -> Chunk | None:
        return None if content is None else self._coder(spec).read(content.to_bytes())

    def _write(self, chunk: NDBuffer | None, spec: ArraySpec, old: Chunk | None) -> Buffer | None:
        if chunk is None:
            return None
        coder = self._coder(spec)
        values = np.asarray(chunk.as_numpy_array(), coder.dtype).reshape(coder.shape)
        self._lookout.check_chunk(values, coder.target, self.nodata)
        if old is not None and (old.values.shape, old.values.dtype) != (coder.shape, coder.dtype):
            old = None  # A direct caller has decoded a chunk of another array.
        content = coder.write(values, old, getattr(chunk, "assigned", None))
        return spec.prototype.buffer.from_bytes(content)


def _can_watch(spec: ArraySpec) -> bool:
    return spec.prototype.nd_buffer is cpu.NDBuffer


def _as_buffer(chunk: Chunk, spec: ArraySpec) -> NDBuffer:
    # This is a copy, so that the old values stay at hand whatever is assigned to it.
    values = chunk.values.astype(spec.dtype.to_native_dtype()).reshape(spec.shape)
    if not _can_watch(spec):
        return spec.prototype.nd_buffer.from_numpy_array(values)
    buffer = _Watched.from_numpy_array(values)
    buffer.old = chunk
    return buffer


def _warn_of_hidden_entries() -> None:
    warnings.warn(
        "This codec pipeline hides a chunk's old entries from ZarrCodec, so errors add up where a "
        "chunk is written in part. Write whole chunks, or use Zarr's BatchedCodecPipeline.",
        AccuracyWarning,
        stacklevel=3,
    )


pickles.register("io.ZarrCodec", [ZarrCodec])
