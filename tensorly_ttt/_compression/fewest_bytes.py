"""Compression to a coded stream. The array goes to the host for it."""

from __future__ import annotations

import contextlib

import numpy as np

from .. import _backend
from .._codec.encoder import Coded, Encoder
from .._codec.entry_bound import EntryBound
from .._codec.marks import without_masks
from .._codec.original import Original, whole_range
from .._codec.slice_draft import settle_gaps
from .._codec.slice_planning import best_fourier_folding, fourier_rival
from .._codec.stream import Contents, write_stream
from .._codec.target import recorded
from .._data.fills import compact
from .._decomposition.filling import smoothly_filled
from .._errors import UnreachableTargetError
from .._folding import Folding
from .._numerics.threads import own_threads
from .._progress import Tick
from .._types import AutoTransform
from .compressed import CompressedArray, entry_bytes, with_coded
from .inputs import Input
from .limits import Limit

_LENGTH_BYTES = 4  # Stating a payload's length takes at most this many more than for none.


def compress_to_bytes(
    source: Input, limit: Limit, folding: Folding | None, transform: AutoTransform, tick: Tick
) -> CompressedArray:
    _check_arguments(source, folding, transform)
    array, valid = _backend.to_host(source.values), source.valid
    target = recorded(limit.name, limit.value)

    def contents(folding: Folding, coded: Coded | None = None) -> Contents:
        """Until there is a result, this has room for all but the payload."""
        details = source.source_dtype, source.fills, source.metadata
        error, payload, ends = (
            (coded.rel_error, coded.payload, coded.extremes) if coded else (0.0, b"", data.extremes)
        )
        return Contents(folding, error, *details, payload, array.dtype, target, ends)

    def encode(folding: Folding | None, *, is_fourier: bool) -> Coded:
        if is_fourier and folding is not None:
            settle_gaps(data, folding)
        encoder = Encoder(data, folding, tick, is_fourier=is_fourier)
        if limit.name == "rel_error":
            return encoder.within_squared_error(limit.value**2 * data.energy)
        if limit.name == "rmse":
            rmse = min(data.scaled(limit.value), data.peak)
            return encoder.within_squared_error(rmse**2 * data.count)
        if wanted is not None:
            return encoder.within_max_error(wanted)
        raw = array.size * entry_bytes(source.source_dtype)
        return encoder.within_bytes(
            int(raw / limit.value if limit.name == "ratio" else limit.value),
            lambda folding: len(write_stream(contents(folding))) + _LENGTH_BYTES,
        )

    def merit(coded: Coded) -> tuple[float, int]:
        size = len(write_stream(contents(coded.decoded.folding, coded)))
        return coded.rel_error if limit.name in ("max_bytes", "ratio") else 0.0, size

    with _backend.using("numpy"), own_threads(array.size):
        wanted = _entry_bound(source, array, limit) if limit.name == "max_error" else None
        unit = wanted.unit if wanted else None
        filled = array if unit is None else array / unit
        filled = filled if valid is None else smoothly_filled(filled, valid)
        data = Original(array, filled, valid, source.as_saved, unit)
        del filled  # It may be a copy, of which `data` has made its own.
        if transform == "fft" and not _has_no_tube(folding):
            coded = encode(folding or best_fourier_folding(data), is_fourier=True)
        else:
            coded = encode(folding, is_fourier=False)
            if transform == "auto" and (
                rival := fourier_rival(data, folding, coded.train_error, len(coded.payload))
            ):
                with contextlib.suppress(UnreachableTargetError):  # It has a larger least size.
                    coded = min(coded, encode(rival, is_fourier=True), key=merit)
        best = contents(coded.decoded.folding, coded), coded.decoded
        if coded.rel_error == 0:
            best = without_masks(array, best[0]) or best
    return with_coded(*best, like=source.values)


def _entry_bound(source: Input, array: np.ndarray, limit: Limit) -> EntryBound:
    bound = room = limit.bounds(source.shape)
    valid = source.valid
    if valid is not None and bound.size > 1:
        # Where no entry is coded, any bound will do, and one of the others costs least.
        axes = tuple(axis for axis, size in enumerate(bound.shape) if size == 1)
        is_used = np.broadcast_to(valid.any(axes, keepdims=True), bound.shape)
        room = np.where(is_used, bound, bound.max(where=is_used, initial=0))
    if source.packing is not None:
        room = np.vectorize(source.packing.room_within, otypes=[float])(room)
    return EntryBound.of(
        bound, compact(room), whole_range(array, valid), source.avoided, array.size
    )


def _check_arguments(source: Input, folding: Folding | None, transform: AutoTransform) -> None:
    if _backend.is_chunked(source.values):
        raise TypeError(
            "A result in bytes needs the array in memory. Compress a Dask array chunk by chunk "
            "with array.to_zarr(path, serializer=tensorly_ttt.io.ZarrCodec(rel_error=...))."
        )
    if not (isinstance(transform, str) and (transform != "dct" or _has_no_tube(folding))):
        raise ValueError(
            'A result in bytes has a learned ("pca") or a Fourier ("fft") tube, and applies a DCT '
            'wherever that pays. Leave transform at "auto", or pass minimize="numbers".'
        )


def _has_no_tube(folding: Folding | None) -> bool:
    return folding is not None and folding.folded_shape[-1] == 1
