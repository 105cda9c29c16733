"""The best train of an array, by TATCU on the folding that the search chose, and on whole tubes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from tqdm.auto import tqdm

from .. import _backend
from .._backend import Tensor
from .._common import checks
from .._common.errors import UnreachableTargetError
from .._common.progress import Tick
from .._common.targets import ErrorTarget, Target, TradeOff
from .._common.types import AnyTransform, AutoTransform
from .._decomposition.dask import chunked_error
from .._decomposition.filling import LOOSEST, refilled, restored, smoothly_filled
from .._decomposition.inputs import data_of
from .._decomposition.tatcu.masked import MaskedRun
from .._decomposition.tatcu.run import ROUGH_SWEEPS, Run, Settings
from .._numerics import chunked, scaling
from .._slices.entries import Indexer
from .._tensors import TTTensor, sliced_of, transform_of
from .estimate import Choice
from .folding import Folding, folded_positions
from .search import choose
from .whole_axes import may_win, whole_tubes

_DEAR = 2**21  # From this many entries on, sweeping in single precision saves seconds.
_LARGE = 2**23  # From this many entries on, passes over the data take most of the time.
_TOL_IF_LARGE = 5e-3  # There, the sweeps stop once one saves less than this share of the size.


class Original(NamedTuple):
    """The array that a train is to match."""

    values: Tensor  # It may be a Dask array. It holds 0 wherever it is not valid.
    valid: np.ndarray | None = None  # True at the entries that count; it broadcasts
    as_saved: Callable[[Tensor], Tensor] | None = (
        None  # A bound must also hold after this rounding.
    )


@dataclass(frozen=True)
class FoldedTrain:
    """The train of a folded array, read in the shape of that array."""

    decomposition: TTTensor
    folding: Folding
    rel_error: float = math.nan

    @property
    def shape(self) -> tuple[int, ...]:
        return self.folding.shape

    @property
    def transform(self) -> AnyTransform:
        is_learned = transform_of(self.decomposition).name == "pca"
        return "pca" if is_learned else self.decomposition.transform

    def to_tensor(self) -> Tensor:
        return self.folding.unfold(self.decomposition.to_tensor())

    def entries(self, positions: list[np.ndarray]) -> Tensor:
        return sliced_of(self.decomposition).entries(folded_positions(self.folding, positions))

    @property
    def at(self) -> Indexer:
        return Indexer(self.shape, self.entries)

    def to_dask(self, chunks: Any) -> Any:
        return chunked.lazy_array(self, sliced_of(self.decomposition).like, chunks)

    def _with_tensors(self, convert: Callable[[Tensor], Tensor]) -> FoldedTrain:
        return replace(self, decomposition=_backend.mapped(convert, self.decomposition))


def checked_array(array: Any) -> Any:
    data = chunked.check_input(array, min_ndim=1)
    if _backend.is_chunked(data):
        return data
    checks.check_concrete(data, "Compression")
    return _backend.detach(data)


def count_numbers(data: Any) -> int:
    return math.prod(data.shape) * (2 if _backend.is_complex(chunked.scalar_like(data)) else 1)


def best_train(
    source: Original,
    target: TradeOff,
    folding: Folding | None,
    transform: AutoTransform,
    tick: Tick = lambda _: None,
    *,
    needs_tube: bool = False,
) -> FoldedTrain:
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
        best = train_for(source, choice, target, filled)
    except UnreachableTargetError as error:  # A single Fourier slice may still fit the budget.
        refusal = error

    valid_share = 1.0 if valid is None else float(valid.mean())
    is_dear = valid is not None or _backend.is_chunked(filled)
    # On Dask, an array as given may also be refused because its unfoldings do not fit in memory.
    refusals = ValueError if _backend.is_chunked(filled) else UnreachableTargetError
    for whole in whole_tubes(filled, folding, transform) if valid_share else []:
        is_done = valid is None and whole == choice
        if is_done or (needs_tube and whole.folding.folded_shape[-1] == 1):
            continue
        if is_dear and best is not None:
            reached, size = _score(source, best, target)
            if not may_win(filled, whole, ErrorTarget(min(reached, LOOSEST)), size, valid_share):
                continue
        tick("whole tubes")
        with suppress(refusals):
            found = _as_tatcu_would(source, whole, target)
            if best is None or _score(source, found, target) < _score(source, best, target):
                best = found
    if best is None:
        raise cast(UnreachableTargetError, refusal)
    return best


def _score(source: Original, result: FoldedTrain, target: TradeOff) -> tuple[float, int]:
    """Lower is better. Within a bound, only the size counts."""
    bound = target.rel_error if isinstance(target, ErrorTarget) else 0.0
    error = result.rel_error
    if source.as_saved is not None:
        error = _error(source, result.folding, result.decomposition)
    return max(error, bound), result.decomposition.n_params


def _refilled_for(
    choice: Choice, filled: Tensor, valid: np.ndarray, target: TradeOff, tick: Tick
) -> Tensor:
    def approximate(tensor: Tensor, coarser: Target) -> Tensor:
        tick("gaps")
        data = data_of(choice.folding.fold(tensor), choice.transform)
        train = Run(data, coarser, Settings(n_iter_max=ROUGH_SWEEPS)).solve()[0]
        return choice.folding.unfold(train.to_tensor())

    return refilled(filled, _backend.host_mask(valid, filled), target, approximate)


def _as_tatcu_would(source: Original, choice: Choice, target: TradeOff) -> FoldedTrain:
    """With gaps, by least squares on the data, since no smooth filling follows a delay."""
    if source.valid is None:
        return train_for(source, choice, target, warns=False)
    array, fold = source.values, choice.folding.fold
    known = _backend.host_mask(np.broadcast_to(source.valid, array.shape), array)
    values, mask = _backend.contiguous(fold(array)), _backend.contiguous(fold(known))
    run = MaskedRun(values, mask, target, Settings(warns=False), choice.transform)
    train = run.solve(None, None, tqdm(disable=True))
    if isinstance(target, ErrorTarget) and _error(source, choice.folding, train) > target.rel_error:
        # Rounding to the file's values broke the bound, so the fit only serves to fill the gaps.
        filled = restored(array, known, choice.folding.unfold(train.to_tensor()))
        return train_for(source, choice, target, filled, warns=False)
    error = _error(source, choice.folding, train, also_as_saved=False)
    return FoldedTrain(train, choice.folding, error)


def train_for(
    source: Original,
    choice: Choice,
    target: TradeOff,
    filled: Tensor | None = None,
    *,
    warns: bool = True,
) -> FoldedTrain:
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
    return FoldedTrain(train, folding, error)


def _error(
    source: Original,
    folding: Folding,
    train: TTTensor,
    exponent: int = 0,
    *,
    also_as_saved: bool = True,
) -> float:
    """On the entries that hold data. Dask data is scaled by ``2**-exponent`` for the sums."""
    array, candidate = source.values, FoldedTrain(train, folding)
    if _backend.is_chunked(array):
        return chunked_error(array, candidate, exponent)
    versions = [candidate.to_tensor()]
    if also_as_saved and source.as_saved is not None:
        versions.append(source.as_saved(versions[0]))
    if source.valid is not None:
        versions = [each * _backend.host_mask(source.valid, array) for each in versions]
    return max(scaling.relative_distance(array, each) for each in versions)
