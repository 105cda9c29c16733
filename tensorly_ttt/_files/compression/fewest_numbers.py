"""Compression to a train of floats, by TATCU on the folding that a search chose."""

from __future__ import annotations

import math
from dataclasses import replace

import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._common import checks
from ..._common.errors import AccuracyWarning
from ..._common.progress import Tick
from ..._common.targets import ArrayTarget, ErrorTarget, SizeTarget, TradeOff
from ..._common.types import AutoTransform
from ..._data.fills import n_kept
from ..._decomposition.dask import chunked_norm
from ..._decomposition.filling import LOOSEST
from ..._folding import Folding
from ..._folding.fitting import Original, best_train, count_numbers
from ..._numerics import scaling
from ..values.extremes import Extremes
from .compressed import CompressedArray
from .exact import check_chunks_as_floats
from .inputs import Input


def compress_to_numbers(
    source: Input,
    target: ArrayTarget,
    folding: Folding | None,
    transform: AutoTransform,
    tick: Tick,
) -> CompressedArray:
    trade_off = _trade_off(source, target)
    if _backend.is_chunked(source.values) and isinstance(trade_off, ErrorTarget):
        check_chunks_as_floats(source, trade_off.rel_error)
    as_saved = None if source.packing is None else source.packing.tensor_as_saved
    best = best_train(
        Original(source.values, source.valid, as_saved), trade_off, folding, transform, tick
    )
    result = CompressedArray(best.decomposition, best.folding, best.rel_error, source.source_dtype)
    return _within_range(source, replace(result, metadata=source.metadata, _fills=source.fills))


def _within_range(source: Input, result: CompressedArray) -> CompressedArray:
    """Clip a result that overshoots the source's range. That can only lower its error."""
    array, valid = source.values, source.valid
    if _backend.is_chunked(array) or _backend.is_complex(array) or not source.n_valid:
        return result
    mask = None if valid is None else _backend.host_mask(valid, array)

    def held(values: Tensor, elsewhere: float) -> Tensor:
        return (
            values if mask is None else tl.where(mask, values, _backend.constant(elsewhere, array))
        )

    def extremes(of: Tensor) -> Extremes:
        return Extremes(float(tl.min(held(of, math.inf))), float(tl.max(held(of, -math.inf))))

    ends = extremes(array)
    decoded = result.folding.unfold(result.decomposition.to_tensor())
    if not ends.may_bind(extremes(decoded), _backend.eps(array)):
        return result
    decoded = held(tl.clip(decoded, *ends), 0.0)
    error = min(scaling.relative_distance(array, decoded), result.rel_error)
    return replace(result, rel_error=error, _extremes=ends)


def _trade_off(source: Input, target: ArrayTarget) -> TradeOff:
    if target.name == "ratio":
        budget, kept = int(count_numbers(source.values) / target.value), n_kept(source.fills)
        if kept and kept >= budget:
            checks.warn(
                f"ratio={target.value:g} is missed, since the entries kept exactly take {kept:,} "
                'numbers. Pass minimize="bytes", or name the output .ttt, which packs them.',
                AccuracyWarning,
            )
        return SizeTarget(budget - kept if kept < budget else budget)
    if target.name == "rel_error":
        return ErrorTarget(target.value)
    values = source.values
    norm = chunked_norm(values) if _backend.is_chunked(values) else scaling.length(values)
    return ErrorTarget(min(target.value * math.sqrt(source.n_valid) / (norm or 1.0), LOOSEST))
