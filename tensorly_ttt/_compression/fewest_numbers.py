"""Compression to a train of floats, by TATCU on the folding that a search chose."""

from __future__ import annotations

import functools
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
import tensorly as tl
from tqdm.auto import tqdm

from .. import _backend, _checks
from .._backend import Tensor
from .._data.extremes import Extremes
from .._data.fills import n_kept
from .._decomposition.dask import chunked_error, chunked_norm
from .._decomposition.filling import LOOSEST, refilled, restored, smoothly_filled
from .._decomposition.inputs import data_of
from .._decomposition.tatcu.masked import MaskedRun
from .._decomposition.tatcu.run import ROUGH_SWEEPS, Run, Settings
from .._errors import AccuracyWarning, UnreachableTargetError
from .._folding import Folding
from .._numerics import chunked, scaling
from .._progress import Tick
from .._targets import ErrorTarget, SizeTarget, Target, TradeOff
from .._tensors import TTTensor
from .._types import AutoTransform
from .compressed import CompressedArray
from .estimate import Choice
from .exact import check_chunks_as_floats
from .inputs import Input
from .limits import Limit
from .search import choose
from .whole_axes import Goal, may_reach, rivals

_DEAR = 2**21  # From this many entries on, sweeping in single precision saves seconds.
_LARGE = 2**23  # From this many entries on, passes over the data take most of the time.
_TOL_IF_LARGE = 5e-3  # There, the sweeps stop once one saves less than this share of the size.


def count_numbers(data: Any) -> int:
    return math.prod(data.shape) * (2 if _backend.is_complex(chunked.scalar_like(data)) else 1)


def compress_to_numbers(
    source: Input, limit: Limit, folding: Folding | None, transform: AutoTransform, tick: Tick
) -> CompressedArray:
    target = _target(source, limit)
    if _backend.is_chunked(source.values) and isinstance(target, ErrorTarget):
        check_chunks_as_floats(source, target.rel_error)
    best = best_train(source, target, folding, transform, tick)
    return _within_range(source, best)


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


def best_train(
    source: Input,
    target: TradeOff,
    folding: Folding | None,
    transform: AutoTransform,
    tick: Tick = lambda _: None,
    *,
    needs_tube: bool = False,
) -> CompressedArray:
    """The best of the train that the search leads to, and those with a whole axis as the tube."""
    valid, filled = source.valid, source.values
    if valid is not None:
        filled = smoothly_filled(filled, valid)
    choice = choose(filled, target, folding, transform, needs_tube=needs_tube, tick=tick)
    if valid is not None:
        filled = _refilled_for(choice, filled, valid, target, tick)
    tick("sweeping")
    best, refusal = None, None
    try:
        best = compress_as(source, choice, target, filled)
    except UnreachableTargetError as error:  # A single Fourier slice may still fit the budget.
        refusal = error

    valid_share = source.n_valid / math.prod(source.shape)
    # On Dask, an array as given may also be refused because its unfoldings do not fit in memory.
    refusals = ValueError if _backend.is_chunked(filled) else UnreachableTargetError
    for rival in rivals(filled, folding, transform) if valid_share else []:
        is_done = valid is None and rival == choice
        if is_done or (needs_tube and rival.folding.folded_shape[-1] == 1):
            continue
        if best is None or may_reach(filled, rival, _goal(best, target), valid_share):
            tick("whole tubes")
            with suppress(refusals):
                found = _as_tatcu_would(source, rival, target)
                if best is None or _score(source, found, target) < _score(source, best, target):
                    best = found
    if best is None:
        raise cast(UnreachableTargetError, refusal)
    return best


def _goal(best: CompressedArray, target: TradeOff) -> Goal:
    if isinstance(target, SizeTarget):
        return Goal(target.n_params, best.rel_error)
    return Goal(best.decomposition.n_params, target.rel_error)


def _score(source: Input, result: CompressedArray, target: TradeOff) -> tuple[float, int]:
    """Lower is better. Within a bound, only the size counts."""
    bound = target.rel_error if isinstance(target, ErrorTarget) else 0.0
    error = result.rel_error
    if source.as_saved is not None:
        error = _error(source, result.folding, result.decomposition)
    return max(error, bound), result.n_params


def _refilled_for(
    choice: Choice, filled: Tensor, valid: np.ndarray, target: TradeOff, tick: Tick
) -> Tensor:
    def approximate(tensor: Tensor, coarser: Target) -> Tensor:
        tick("gaps")
        data = data_of(choice.folding.fold(tensor), choice.transform)
        train = Run(data, coarser, Settings(n_iter_max=ROUGH_SWEEPS)).solve()[0]
        return choice.folding.unfold(train.to_tensor())

    return refilled(filled, _backend.host_mask(valid, filled), target, approximate)


def _as_tatcu_would(source: Input, choice: Choice, target: TradeOff) -> CompressedArray:
    """With gaps, by least squares on the data, since no smooth filling follows a delay."""
    if source.valid is None:
        return compress_as(source, choice, target, warns=False)
    array, fold = source.values, choice.folding.fold
    known = _backend.host_mask(np.broadcast_to(source.valid, source.shape), array)
    values, mask = _backend.contiguous(fold(array)), _backend.contiguous(fold(known))
    run = MaskedRun(values, mask, target, Settings(warns=False), choice.transform)
    train = run.solve(None, None, tqdm(disable=True))
    if isinstance(target, ErrorTarget) and _error(source, choice.folding, train) > target.rel_error:
        # Rounding to the file's values broke the bound, so the fit only serves to fill the gaps.
        filled = restored(array, known, choice.folding.unfold(train.to_tensor()))
        return compress_as(source, choice, target, filled, warns=False)
    error = _error(source, choice.folding, train, also_as_saved=False)
    return _result(source, choice.folding, train, error)


def _target(source: Input, limit: Limit) -> TradeOff:
    if limit.name == "ratio":
        budget, kept = int(count_numbers(source.values) / limit.value), n_kept(source.fills)
        if kept and kept >= budget:
            _checks.warn(
                f"ratio={limit.value:g} is missed, since the entries kept exactly take {kept:,} "
                'numbers. Pass minimize="bytes", or name the output .ttt, which packs them.',
                AccuracyWarning,
            )
        return SizeTarget(budget - kept if kept < budget else budget)
    if limit.name == "rel_error":
        return ErrorTarget(limit.value)
    values = source.values
    norm = chunked_norm(values) if _backend.is_chunked(values) else scaling.length(values)
    return ErrorTarget(min(limit.value * math.sqrt(source.n_valid) / (norm or 1.0), LOOSEST))


def compress_as(
    source: Input,
    choice: Choice,
    target: TradeOff,
    filled: Tensor | None = None,
    *,
    warns: bool = True,
) -> CompressedArray:
    """`filled` is the source's values with something smooth in the gaps."""
    array, folding, valid = source.values, choice.folding, source.valid
    filled = array if filled is None else filled
    data = data_of(folding.fold(filled), choice.transform)

    # Errors in the padding and in the gaps do not count, so the train may err more in all.
    visible = math.prod(folding.shape) / math.prod(folding.padded)
    if valid is not None:
        visible *= (scaling.length(array) / (scaling.length(filled) or 1.0)) ** 2
    is_large_tt = data.shape[-1] == 1 and math.prod(data.shape) > _LARGE
    is_dear = math.prod(data.shape) > _DEAR and not _backend.is_chunked(array)
    settings = Settings(visible_share=visible, warns=warns, may_be_rough=is_dear)
    if is_large_tt:
        # In single precision each sweep measures its error, which is slow once a mode is trimmed.
        settings = replace(settings, may_be_rough=False, trims_last_mode=True, tol=_TOL_IF_LARGE)
    measure = functools.partial(_error, source, folding, exponent=data.exponent)
    train, error = Run(data, target, settings, measure).solve()
    if error is None or source.as_saved is not None:
        error = measure(train, also_as_saved=False)
    return _result(source, folding, train, error)


def _error(
    source: Input,
    folding: Folding,
    train: TTTensor,
    exponent: int = 0,
    *,
    also_as_saved: bool = True,
) -> float:
    """On the entries that hold data. Dask data is scaled by ``2**-exponent`` for the sums."""
    array, candidate = source.values, CompressedArray(train, folding, math.nan, source.source_dtype)
    if _backend.is_chunked(array):
        return chunked_error(array, candidate, exponent)
    versions = [candidate.to_tensor()]
    if also_as_saved and source.packing is not None:
        versions.append(source.packing.tensor_as_saved(versions[0]))
    if source.valid is not None:
        versions = [each * _backend.host_mask(source.valid, array) for each in versions]
    return max(scaling.relative_distance(array, each) for each in versions)


def _result(source: Input, folding: Folding, train: TTTensor, error: float) -> CompressedArray:
    result = CompressedArray(train, folding, error, source.source_dtype)
    return replace(result, metadata=source.metadata, _fills=source.fills)
