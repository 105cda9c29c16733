"""One run of TATCU: from the data and a target to a verified train."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._common import checks
from ..._common.errors import UnreachableTargetError
from ..._common.targets import ErrorTarget, RankTarget, SizeTarget, Target
from ..._common.types import IntRank
from ..._numerics import linalg, scaling
from ..._numerics.reduced import Components
from ..._slices import trains
from ..._slices.sources import Pieces
from ..._slices.trains import Cores
from ..._slices.truncation import ErrorBudget, Truncation, truncation_for
from ..._tensors import Sliced, Stored, TTTensor, chain_of, sliced_of, transform_of
from ..._tensors.ranks import validate_max_rank
from ..inputs import Data
from .allocation import score_for
from .optimiser import Optimiser, Snapshot, may_be_rough

ROUGH_SWEEPS = 2  # enough for a train that only serves to fill gaps, or to start another fit

# The error that is measured against the input can differ from the one that the sweeps see. It is
# smaller if some of it falls on padding, and larger through rounding. So a run corrects its
# target and sweeps again, up to this many times in all.
_MAX_ATTEMPTS = 6
_MAX_ATTEMPTS_TO_USE_SLACK = 3  # fewer, if the bound is kept and only numbers are at stake
_CLOSE_ENOUGH = 0.995  # above this share of the bound, another attempt saves next to nothing
# A correction aims below the bound by this share of the squared error, so as not to miss it
# narrowly again.
_FIRST_MARGIN = 0.002
_MARGIN_GROWTH = 8  # a further miss shows that the margin was too small, and multiplies it by this

# Dask data is truncated until it fits in memory, as gently as possible. For a bound, these are the
# shares of the allowed squared error to try.
_REDUCTION_SHARES = (0.02, 0.3, 0.9)
_REDUCTION_RANKS = (512, 256, 128, 64, 32, 16, 8)  # a size names no error, so these ranks are tried
# The sweeps' error is not quite orthogonal to what that truncation lost, so the two squares add up
# to a little more than their sum. This many times the loss is set aside for it.
_CROSS_TERM = 1.05

# The last mode of a large plain TT is shortened by PCA. Its rank is estimated as the one that
# loses this share of the allowed squared error.
_TRIMMED_SHARE = 0.4
_TRIMMED_HEADROOM = 2  # this many times that rank is kept, so that the sweeps still have a choice
_TRIMMED_ASPECT = 8  # it pays only if the other modes together are this many times as long

# The energy rule meets a size by bisecting the logarithm of the error, which starts just under 1.
_LOG_LOOSEST = -1e-6
_FINEST_IN_EPS = 100  # the search ends at this error, since a smaller one is lost in rounding
_ENERGY_BISECTIONS = 10  # each is a whole run, and ten find the error to within a few per cent


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The checked arguments of `tatcu`, other than its target."""

    max_rank: IntRank | None = None
    common_rank: bool = False
    by_energy: bool = False
    n_iter_max: int = 30
    tol: float = 1e-4
    warns: bool = True  # whether a missed bound gives a warning
    trims_last_mode: bool = False  # whether to sweep only the last mode's principal components
    may_be_rough: bool = False  # whether to sweep in single precision, if the bound is loose
    visible_share: float = 1.0  # the share of the entries that are neither padding nor gaps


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
            is_rough=settings.may_be_rough and may_be_rough(target),
        )
        # The energy that was lost on the way into memory. A difference of two large sums cannot
        # resolve a small loss, so a budget's own count is used where there is one.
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
        if self._settings.by_energy and self._settings.common_rank:  # pad, as the paper does
            return chain_of(TTTensor, Stored(transform_of(train), sliced_of(train).tubal_cores()))
        return train

    def _report(self, best: Snapshot) -> bool:
        """Show the best train so far to the bar and the callback. True means: stop."""
        error = scaling.root_ratio(best.outcome.squared_error + self._lost, self._energy)
        if self._bar is not None:
            self._bar.set_postfix(
                error=f"{error:.4g}", n_params=best.outcome.n_params, refresh=False
            )
            self._bar.update()
        if self._callback is not None:
            self._stopped = checks.asks_to_stop(self._callback(self._train(best), error))
        return self._stopped

    def _sweep_from(self, start: Snapshot, target: Target) -> Snapshot:
        settings = self._settings
        return self._optimiser.run(start, target, settings.n_iter_max, settings.tol, self._report)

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
        """The target that allows the sweeps this much squared error."""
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

            if reached > bound:  # a tighter target helps only if the sweeps did meet this one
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
        # Return the smallest train within the bound, or else the one that comes nearest to it.
        best = min(attempts, key=lambda each: (max(each.rel_error, bound), each.train.n_params))
        if self._settings.warns:
            checks.warn_if_missed(best.rel_error, bound, self._settings.max_rank)
        return best

    def _within_size_by_energy(self, max_params: int, init: TTTensor | None) -> TTTensor:
        """The energy rule splits an error bound, so search for the bound that fits."""

        def at(log_error: float) -> TTTensor:
            target = self._allowing(math.exp(2 * log_error) * self._energy)
            return self._train(self._optimise(target, init))

        fitting, too_large = _LOG_LOOSEST, math.log(_FINEST_IN_EPS * _backend.eps(self._data.like))
        best = at(fitting)
        _check_budget(max_params, best.n_params)
        for _ in range(_ENERGY_BISECTIONS):
            # The geometric mean of the logarithms resolves the usual errors most finely. The
            # floor keeps the first steps from being spent on errors above 99%.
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
    """The cores that Dask has found and the rest of the data, as the sweeps need them."""
    cores = [*leading, remainder[..., None]]
    return dict(enumerate(trains.orthogonalise(cores, 0) if leading else cores))


def _with_trimmed_end(piece: Tensor, modes: Sequence[int], share: float) -> tuple[Pieces, float]:
    """Split a slice into its last mode's strong principal components and their coefficients.

    Returns these two pieces, and the energy of the weak components that they leave out.
    """
    matrix = tl.reshape(piece, (1, -1, modes[-1]))
    is_short = 1 < modes[-1] <= matrix.shape[1] // _TRIMMED_ASPECT
    if not is_short or share < linalg.gram_resolution(modes[-1], piece):
        return {0: piece}, 0.0
    components = Components(matrix)
    rank = _TRIMMED_HEADROOM * components.rank_for(_TRIMMED_SHARE * share)
    if not 0 < rank <= modes[-1] // 2:
        return {0: piece}, 0.0
    last = _backend.contiguous(linalg.adjoint(components.vectors[..., :rank]))[..., None]
    pieces = {0: components.shortened(rank)[:, None], len(modes) - 1: last}
    return pieces, components.energy * float(components.lost[rank])


def _check_budget(max_params: int, least: int) -> None:
    if max_params < least:
        raise UnreachableTargetError(
            f"A budget of {max_params} numbers is too small: the minimum for a train of this "
            f"shape and these options is {least}. Raise max_params, or lower the ratio."
        )
