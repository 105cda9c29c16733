"""Compression to a train of floats, by TATCU on the folding that a search chose."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from .. import _backend
from .._backend import Tensor
from .._decomposition.dask import chunked_error, chunked_norm
from .._decomposition.filling import LOOSEST, refilled, smoothly_filled
from .._decomposition.inputs import data_of
from .._decomposition.tatcu.run import ROUGH_SWEEPS, Run, Settings
from .._folding import Folding
from .._numerics import chunked, scaling
from .._progress import Tick
from .._targets import ErrorTarget, SizeTarget, Target, TradeOff
from .._tensors import TTTensor
from .._types import AutoTransform
from .compressed import CompressedArray
from .inputs import Input
from .limits import Limit
from .search import Choice, choose

_LARGE = 2**23  # From this many entries on, passes over the data take most of the time.
_TOL_IF_LARGE = 5e-3  # There, the sweeps stop once one saves less than this share of the size.


def count_numbers(data: Any) -> int:
    return math.prod(data.shape) * (2 if _backend.is_complex(chunked.scalar_like(data)) else 1)


def compress_to_numbers(
    source: Input, limit: Limit, folding: Folding | None, transform: AutoTransform, tick: Tick
) -> CompressedArray:
    target, valid = _target(source, limit), source.valid
    filled = source.values if valid is None else smoothly_filled(source.values, valid)
    choice = choose(filled, target, folding, transform, tick=tick)

    def approximate(tensor: Tensor, coarser: Target) -> Tensor:
        tick("gaps")
        data = data_of(choice.folding.fold(tensor), choice.transform)
        train = Run(data, coarser, Settings(n_iter_max=ROUGH_SWEEPS)).solve()[0]
        return choice.folding.unfold(train.to_tensor())

    if valid is not None:
        filled = refilled(filled, _backend.host_mask(valid, filled), target, approximate)
    tick("sweeping")
    return compress_as(source, choice, target, filled)


def _target(source: Input, limit: Limit) -> TradeOff:
    if limit.name == "ratio":
        return SizeTarget(int(count_numbers(source.values) / limit.value))
    if limit.name == "rel_error":
        return ErrorTarget(limit.value)
    values = source.values
    norm = chunked_norm(values) if _backend.is_chunked(values) else scaling.length(values)
    return ErrorTarget(min(limit.value * math.sqrt(source.n_valid) / (norm or 1.0), LOOSEST))


def compress_as(
    source: Input, choice: Choice, target: TradeOff, filled: Tensor | None = None
) -> CompressedArray:
    """`filled` is the source's values with something smooth in the gaps."""
    array, folding, valid = source.values, choice.folding, source.valid
    filled = array if filled is None else filled
    data = data_of(folding.fold(filled), choice.transform)

    def error_of(train: TTTensor, *, also_as_saved: bool = True) -> float:
        candidate = CompressedArray(train, folding, math.nan, source.source_dtype)
        if _backend.is_chunked(array):
            return chunked_error(array, candidate, data.exponent)
        versions = [candidate.to_tensor()]
        if also_as_saved and source.as_saved is not None:
            saved = source.as_saved(_backend.to_host(versions[0]))
            versions.append(_backend.constant(saved, array))
        if valid is not None:
            versions = [each * _backend.host_mask(valid, array) for each in versions]
        return max(scaling.relative_distance(array, each) for each in versions)

    # Errors in the padding and in the gaps do not count, so the train may err more in all.
    visible = math.prod(folding.shape) / math.prod(folding.padded)
    if valid is not None:
        visible *= (scaling.length(array) / (scaling.length(filled) or 1.0)) ** 2
    is_large_tt = data.shape[-1] == 1 and math.prod(data.shape) > _LARGE
    settings = Settings(visible_share=visible)
    if is_large_tt:
        settings = replace(settings, trims_last_mode=True, tol=_TOL_IF_LARGE)
    train, error = Run(data, target, settings, error_of).solve()
    if error is None or source.as_saved is not None:
        error = error_of(train, also_as_saved=False)
    result = CompressedArray(train, folding, error, source.source_dtype)
    return replace(result, metadata=source.metadata, _fills=source.fills)
