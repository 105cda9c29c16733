"""One run of TATCU: from the data and a target to a verified train."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from ... import _backend, _checks
from ..._backend import Tensor
from ..._errors import UnreachableTargetError
from ..._numerics import linalg, scaling
from ..._slices import trains
from ..._slices.sources import Pieces
from ..._slices.trains import Cores
from ..._slices.truncation import ErrorBudget, Truncation, truncation_for
from ..._targets import ErrorTarget, RankTarget, SizeTarget, Target
from ..._tensors import Sliced, Stored, TTTensor, chain_of, sliced_of, transform_of
from ..._tensors.ranks import validate_max_rank
from ..._types import IntRank
from ..inputs import Data
from .allocation import score_for
from .optimiser import Optimiser, Snapshot

# The measured error can differ from the one that the sweeps see. It is smaller if some of it
# falls on padding, and larger through rounding. So the target is corrected, and swept for again.
_MAX_ATTEMPTS = 6
_MAX_ATTEMPTS_TO_USE_SLACK = 3  # these only save numbers, whereas the others keep the promise
_CLOSE_ENOUGH = 0.995  # of the bound; nearer than this, another attempt saves next to nothing
_FIRST_MARGIN = 0.002  # of the squared error: a correction aims this far below the bound,
_MARGIN_GROWTH = 8  # and this many times further after each new overshoot

_CROSS_TERM = 1.05  # the sweeps' error is not quite orthogonal to what the reduction lost
_TRIMMED_SHARE, _TRIMMED_HEADROOM = 0.4, 2  # keep this many times the rank at this share
_ENERGY_BISECTIONS = 10
_REDUCTION_SHARES = (0.02, 0.3, 0.9)  # of the budget, that bringing Dask data into memory may take
_REDUCTION_RANKS = (512, 256, 128, 64, 32, 16, 8)  # the same for a size, which names no error


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The checked arguments of `tatcu`, other than its target."""

    max_rank: IntRank | None = None
    common_rank: bool = False
    by_energy: bool = False
    n_iter_max: int = 30
    tol: float = 1e-4
    warns: bool = True  # if a bound is missed
    trims_last_mode: bool = False  # of a plain TT: sweep only its leading principal components
    visible_share: float = 1.0  # of the entries; the others are padding, or hold no data


class Measured(NamedTuple):
    train: TTTensor
    rel_error: float


class Run:
    """One call of TATCU. `measure` gives the error that the bound refers to."""

    def __init__(
        self,
        data: Data,
        target: Target,
        settings: Settings,
        measure: Callable[[TTTensor], float] | None = None,
        callback: Callable[[TTTensor, float], object] | None = None,
        bar: Any = None,
    ) -> None:
        self._data, self._target, self._settings = data, target, settings
        self._measure, self._callback, self._bar = measure or data.error_of, callback, bar
        self._stopped = False
        caps: Sequence[int] = validate_max_rank(data.shape, settings.max_rank)
        if isinstance(target, RankTarget):
            caps = target.inner_ranks
        leading, source, reduction = data.reduce(self._reductions(caps))
        pieces, trimmed = list(map(_as_pieces, leading, source.in_memory().stacks)), 0.0
        if settings.trims_last_mode and isinstance(target, ErrorTarget) and not leading[0]:
            pieces[0], trimmed = _with_trimmed_end(pieces[0][0], data.shape[:-1], target.share)
        self._optimiser = Optimiser(
            pieces,
            data.shape[:-1],
            data.transform,
            caps,
            common_rank=settings.common_rank and not settings.by_energy,
        )
        # What bringing the data into memory discarded. Only the budget's own sum is accurate.
        self._lost = max(data.energy - self._optimiser.energy, 0.0)
        if isinstance(reduction, ErrorBudget):
            self._lost = reduction.spent
        self._reserved = _CROSS_TERM * self._lost + trimmed
        self._lost += trimmed
        self._energy = self._optimiser.energy + self._lost

    def _reductions(self, caps: Sequence[int]) -> list[Truncation]:
        """Ways to make Dask data fit in memory, the gentlest first."""
        targets = [self._target]
        if isinstance(self._target, ErrorTarget):
            whole = self._target.with_margin(self._data.like)
            targets = [whole.with_share(part * whole.share) for part in _REDUCTION_SHARES]
        elif isinstance(self._target, SizeTarget):
            targets = [RankTarget([rank] * len(caps)) for rank in _REDUCTION_RANKS]
        return [truncation_for(each, self._data.transform, caps) for each in targets]

    def solve(self, init: TTTensor | None = None) -> tuple[TTTensor, float | None]:
        """Return the train, and its error if that was measured."""
        target = self._target
        if isinstance(target, ErrorTarget):
            return self._within_error(target, init)
        if isinstance(target, SizeTarget):
            if self._settings.by_energy:
                return self._within_size_by_energy(target.n_params, init), None
            _check_budget(target.n_params, self._optimiser.least_params)
        return self._train(self._optimise(target, init)), None

    def _train(self, snapshot: Snapshot) -> TTTensor:
        train = self._optimiser.train(snapshot, self._data.exponent)
        if self._settings.by_energy and self._settings.common_rank:
            return chain_of(TTTensor, Stored(transform_of(train), sliced_of(train).tubal_cores()))
        return train

    def _error(self, snapshot: Snapshot) -> float:
        return scaling.root_ratio(snapshot.outcome.squared_error + self._lost, self._energy)

    def _report(self, best: Snapshot) -> bool:
        if self._bar is not None:
            self._bar.set_postfix(
                error=f"{self._error(best):.4g}", n_params=best.outcome.n_params, refresh=False
            )
            self._bar.update()
        if self._callback is not None:
            self._stopped = _checks.asks_to_stop(
                self._callback(self._train(best), self._error(best))
            )
        return self._stopped

    def _sweep_from(self, start: Snapshot, target: Target) -> Snapshot:
        return self._optimiser.run(
            start, target, self._settings.n_iter_max, self._settings.tol, self._report
        )

    def _optimise(self, target: Target, init: TTTensor | None) -> Snapshot:
        fallback = self._optimiser.svd_start(target)
        if init is None:
            return self._sweep_from(fallback, target)
        best = self._sweep_from(self._optimiser.given_start(self._as_start(init)), target)
        if score_for(target, best.outcome) <= score_for(target, fallback.outcome):
            return best
        # Sweeps cannot leave every poor start, and the promises must hold all the same.
        return fallback if self._stopped else self._sweep_from(fallback, target)

    def _as_start(self, init: TTTensor) -> Sliced:
        """`init` in the transformed and scaled domain of the data."""
        transform, like = self._data.transform, self._data.like
        joined = transform.joined_with(transform_of(init))
        if joined is None:
            raise ValueError(
                f"init has the transform {transform_of(init).name!r}, not that of this call. "
                "Pass transform=init.transform."
            )
        if transform_of(init).is_complex and not transform.is_complex:
            raise ValueError("init is complex and the tensor is real. Start from a real train.")
        sliced = sliced_of(init.to(like))
        if joined[1] is not None:
            sliced = sliced.renumbered(transform, joined[1])
        if self._optimiser.common_rank:
            cores = list(map(transform.typed, sliced.tubal_cores()))
            sliced = sliced_of(chain_of(TTTensor, Stored(transform, cores)))
        return sliced.matching(transform.typed(like)).rescaled(-self._data.exponent)

    def _allowing(self, squared_error: float) -> ErrorTarget:
        share = max(squared_error, 0.0) / (self._optimiser.energy or 1.0)
        return ErrorTarget(math.sqrt(share), each_slice=self._settings.by_energy)

    def _within_error(self, asked: ErrorTarget, init: TTTensor | None) -> Measured:
        """Sweep, measure, and correct the sweeps' target until the measured error fits."""
        bound, visible = asked.rel_error, self._settings.visible_share
        allowed = asked.with_margin(self._data.like).share * self._energy * visible
        target = self._allowing(allowed - self._reserved)
        snapshot = self._optimise(target, init)
        attempts: list[Measured] = []
        while True:
            train = self._train(snapshot)
            reached = self._measure(train)
            attempts.append(Measured(train, reached))

            if reached > bound:  # a tighter target helps only if the sweeps could meet this one
                can_improve = not score_for(target, snapshot.outcome).misses
            else:
                has_slack = visible < 1 and 0 < reached < _CLOSE_ENOUGH * bound
                can_improve = has_slack and len(attempts) < _MAX_ATTEMPTS_TO_USE_SLACK
            if not can_improve or len(attempts) == _MAX_ATTEMPTS:
                break

            overshoots = sum(attempt.rel_error > bound for attempt in attempts)
            margin = _FIRST_MARGIN * _MARGIN_GROWTH ** max(overshoots - 1, 0)
            correction = (bound / reached) ** 2 * (1 - margin)
            target = self._allowing(correction * snapshot.outcome.squared_error)
            snapshot = self._sweep_from(snapshot, target)
            if score_for(target, snapshot.outcome).misses:
                snapshot = self._optimise(target, None)
        # The smallest of those within the bound, or else the nearest.
        best = min(attempts, key=lambda each: (max(each.rel_error, bound), each.train.n_params))
        if self._settings.warns:
            _checks.warn_if_missed(best.rel_error, bound, self._settings.max_rank)
        return best

    def _within_size_by_energy(self, max_params: int, init: TTTensor | None) -> TTTensor:
        """The energy rule splits an error bound, so search for the bound that fits."""

        def at(log_error: float) -> TTTensor:
            target = self._allowing(math.exp(2 * log_error) * self._energy)
            return self._train(self._optimise(target, init))

        fitting, too_large = -1e-6, math.log(100 * _backend.eps(self._data.like))
        best = at(fitting)
        _check_budget(max_params, best.n_params)
        for _ in range(_ENERGY_BISECTIONS):
            middle = -math.sqrt(max(-fitting, 0.01) * -too_large)
            train = at(middle)
            if train.n_params <= max_params:
                best, fitting = train, middle
            else:
                too_large = middle
            if self._stopped:
                break
        return best


def _as_pieces(leading: Cores, remainder: Tensor) -> Pieces:
    cores = [*leading, remainder[..., None]]
    return dict(enumerate(trains.orthogonalise(cores, 0) if leading else cores))


def _with_trimmed_end(piece: Tensor, modes: Sequence[int], share: float) -> tuple[Pieces, float]:
    """One slice as two pieces, without its last mode's weak components; and their energy."""
    matrix = tl.reshape(piece, (1, -1, modes[-1]))
    is_short = 1 < modes[-1] <= matrix.shape[1] // 8
    if not is_short or share < linalg.gram_resolution(modes[-1], piece):
        return {0: piece}, 0.0
    spectrum = linalg.gram_spectrum(matrix, modes[-1])
    tails = linalg.tail_energies(spectrum)
    rank = _TRIMMED_HEADROOM * int(np.count_nonzero(tails > _TRIMMED_SHARE * share * tails[0]))
    if not 0 < rank <= modes[-1] // 2:
        return {0: piece}, 0.0
    basis = _backend.contiguous(spectrum.vectors[..., :rank])
    last = _backend.contiguous(linalg.adjoint(basis))[..., None]
    return {0: linalg.product(matrix, basis)[:, None], len(modes) - 1: last}, float(tails[rank])


def _check_budget(max_params: int, least: int) -> None:
    if max_params < least:
        raise UnreachableTargetError(
            f"A budget of {max_params} numbers is too small: the minimum for a train of this "
            f"shape and these options is {least}. Raise max_params, or lower the ratio."
        )
