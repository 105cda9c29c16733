"""Compression to a coded stream. The array goes to the host for it."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from .. import _backend
from .._codec.encoder import Coded, Encoder
from .._codec.original import Original
from .._codec.slice_draft import settle_gaps
from .._codec.slice_planning import best_fourier_folding, fourier_rival
from .._codec.stream import Contents, write_stream
from .._codec.target import recorded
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

    def contents(folding: Folding, rel_error: float = 0.0, payload: bytes = b"") -> Contents:
        details = source.source_dtype, source.fills, source.metadata
        return Contents(folding, rel_error, *details, payload, array.dtype, target)

    def encode(folding: Folding | None, *, is_fourier: bool) -> Coded:
        if is_fourier and folding is not None:
            settle_gaps(data, folding)
        encoder = Encoder(data, folding, tick, is_fourier=is_fourier)
        if limit.name == "rel_error":
            return encoder.within_squared_error(limit.value**2 * data.energy)
        if limit.name == "rmse":
            rmse = min(data.scaled(_without_rounding(limit.value, source, data)), data.peak)
            return encoder.within_squared_error(rmse**2 * data.count)
        if limit.name == "max_error":
            bound = _without_rounding(limit.value, source, data)
            room = bound if source.packing is None else source.packing.room_within(bound)
            return encoder.within_max_error(bound, room, source.avoided)
        raw = array.size * entry_bytes(source.source_dtype)
        return encoder.within_bytes(
            int(raw / limit.value if limit.name == "ratio" else limit.value),
            lambda folding: len(write_stream(contents(folding))) + _LENGTH_BYTES,
        )

    def merit(coded: Coded) -> tuple[float, int]:
        size = len(write_stream(contents(coded.decoded.folding, payload=coded.payload)))
        return coded.rel_error if limit.name in ("max_bytes", "ratio") else 0.0, size

    with _backend.using("numpy"), own_threads(array.size):
        filled = array if valid is None else smoothly_filled(array, valid)
        data = Original(filled, valid, source.as_saved)
        if transform == "fft" and not _has_no_tube(folding):
            coded = encode(folding or best_fourier_folding(data), is_fourier=True)
        else:
            coded = encode(folding, is_fourier=False)
            if transform == "auto" and (
                rival := fourier_rival(data, folding, coded.rel_error, len(coded.payload))
            ):
                with contextlib.suppress(UnreachableTargetError):  # It has a larger least size.
                    coded = min(coded, encode(rival, is_fourier=True), key=merit)
    written = contents(coded.decoded.folding, coded.rel_error, coded.payload)
    return with_coded(written, coded.decoded, like=source.values)


def _without_rounding(bound: float, source: Input, data: Original) -> float:
    """`bound`, less what huge integers lost when they became floats."""
    if "int" not in source.source_dtype or data.peak < data.scaled(2 / _backend.eps(data.array)):
        return bound
    lost = float(np.spacing(data.dtype.type(math.ldexp(data.peak, data.exponent))))
    if bound < lost:
        raise ValueError(
            f"These integers are too large for {data.dtype}, which is off by up to {lost:g} there. "
            "Subtract an offset first, or allow a larger error."
        )
    return bound - lost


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
