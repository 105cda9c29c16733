"""Compression to a coded stream. The array goes to the host for it."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ... import _backend
from ..._common.errors import UnreachableTargetError
from ..._common.progress import Tick
from ..._common.targets import ArrayTarget
from ..._common.types import AutoTransform
from ..._data.fills import compact
from ..._decomposition.filling import smoothly_filled
from ..._folding import Folding
from ..._numerics.threads import own_threads
from ..codec.encoder import Coded, Encoder
from ..codec.entry_bound import EntryBound
from ..codec.marks import without_masks
from ..codec.original import Original, whole_range
from ..codec.slice_draft import settle_gaps
from ..codec.slice_planning import FourierEstimates, best_fourier_folding
from ..codec.stream import Contents, write_stream
from ..codec.target import recorded
from .compressed import CompressedArray, entry_bytes, with_coded
from .inputs import Input

_LENGTH_BYTES = 4  # Stating a payload's length takes at most this many more than for none.
# A Fourier tube with under this share of the bytes that the best sketch of a learned one expects
# has won, and the learned one is not coded.
_SURE_WIN = 0.5
_SMALL_FILE = 2000  # It must win by this many bytes more, since sketches of a small file are rough.


def compress_to_bytes(
    source: Input,
    target: ArrayTarget,
    folding: Folding | None,
    transform: AutoTransform,
    tick: Tick,
) -> CompressedArray:
    _check_arguments(source, folding, transform)
    array, valid = _backend.to_host(source.values), source.valid
    record = recorded(target)

    def contents(folding: Folding, coded: Coded | None = None) -> Contents:
        """Until there is a result, this has room for all but the payload."""
        details = source.source_dtype, source.fills, source.metadata
        error, payload, ends = (
            (coded.rel_error, coded.payload, coded.extremes) if coded else (0.0, b"", data.extremes)
        )
        return Contents(folding, error, *details, payload, array.dtype, record, ends)

    def allowed() -> float | None:
        """The squared error, if that is what the target bounds."""
        if target.name == "rmse":
            return min(data.scaled(target.value), data.peak) ** 2 * data.count
        return target.value**2 * data.energy if target.name == "rel_error" else None

    def fourier(folding: Folding) -> Coded:
        settle_gaps(data, folding)
        return encode(Encoder(data, folding, tick, is_fourier=True))

    def encode(encoder: Encoder) -> Coded:
        if (squared_error := allowed()) is not None:
            return encoder.within_squared_error(squared_error)
        if wanted is not None:
            return encoder.within_max_error(wanted)
        raw = array.size * entry_bytes(source.source_dtype)
        return encoder.within_bytes(
            int(raw / target.value if target.name == "ratio" else target.value),
            lambda folding: len(write_stream(contents(folding))) + _LENGTH_BYTES,
        )

    def merit(coded: Coded) -> tuple[float, int]:
        size = len(write_stream(contents(coded.decoded.folding, coded)))
        return coded.rel_error if target.is_budget else 0.0, size

    def either_tube() -> Coded:
        learned, estimates = Encoder(data, folding, tick), FourierEstimates(data, folding)
        results, tried = [], None
        if folding is None and valid is None and (squared_error := allowed()):
            sure = _SURE_WIN * learned.expected_bytes(squared_error) - _SMALL_FILE
            if sure > 0 and (
                tried := estimates.first_below(math.sqrt(squared_error / data.energy), sure)
            ):
                results.append(fourier(tried))
                if len(results[0].payload) < sure:
                    return results[0]
        results.insert(0, coded := encode(learned))
        if (near := estimates.near(coded.train_error, len(coded.payload))) and near != tried:
            with contextlib.suppress(UnreachableTargetError):  # It has a larger least size.
                results.append(fourier(near))
        return min(results, key=merit) if len(results) > 1 else coded

    with _backend.using("numpy"), own_threads(array.size):
        wanted = _entry_bound(source, array, target) if target.name == "max_error" else None
        unit = wanted.unit if wanted else None
        filled = array if unit is None else array / unit
        filled = filled if valid is None else smoothly_filled(filled, valid)
        data = Original(array, filled, valid, source.as_saved, unit)
        del filled  # It may be a copy, of which `data` has made its own.
        if transform == "fft" and not _has_no_tube(folding):
            coded = fourier(folding or best_fourier_folding(data))
        else:
            coded = either_tube() if transform == "auto" else encode(Encoder(data, folding, tick))
        best = contents(coded.decoded.folding, coded), coded.decoded
        if coded.rel_error == 0:
            best = without_masks(array, best[0]) or best
    return with_coded(*best, like=source.values)


def _entry_bound(source: Input, array: np.ndarray, target: ArrayTarget) -> EntryBound:
    bound = room = source.bounds(target)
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
