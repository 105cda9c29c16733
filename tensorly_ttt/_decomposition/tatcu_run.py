"""One run of TATCU: from the data and a target to a verified train."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .. import _backend, _checks, _scaling
from .._backend import Tensor
from .._formats.arithmetic import Sliced
from .._formats.ranks import validate_max_rank
from .._formats.train import TTTensor
from .._slices import trains
from .._slices.rules import ErrorBudget, FixedRanks, Rule, allowed_share
from .._slices.sources import Pieces
from .._slices.trains import Cores
from .allocation import ErrorGoal, Goal, RankGoal, SizeGoal
from .data import Data
from .optimiser import Optimiser, Snapshot

_REFINEMENTS = 6
_CROSS_TERM = 1.05  # the sweeps' error is not quite orthogonal to what the reduction lost
_ENERGY_BISECTIONS = 10
_REDUCTION_SHARES = (0.02, 0.3, 0.9)  # of the budget, that bringing Dask data into memory may take


@dataclass(frozen=True)
class Request:
    """The checked arguments of `tatcu`."""

    inner_ranks: list[int] | None = None
    rel_error: float | None = None
    max_params: int | None = None
    max_rank: Any = None
    common_rank: bool = False
    by_energy: bool = False
    n_iter_max: int = 30
    tol: float = 1e-4
    visible_share: float = 1.0  # of the entries; the others are padding


class Run:
    """One call of TATCU. `measure` gives the error that the bound refers to."""

    def __init__(
        self,
        data: Data,
        request: Request,
        measure: Callable[[TTTensor], float] | None = None,
        callback: Callable[[TTTensor, float], Any] | None = None,
        bar: Any = None,
    ) -> None:
        self._data, self._request, self._callback, self._bar = data, request, callback, bar
        self._measure = measure or data.error_of
        self._stopped = False
        caps = request.inner_ranks or validate_max_rank(data.shape, request.max_rank)
        shares_ranks = request.common_rank and not request.by_energy
        leading, source, rule = data.reduce(self._reduction_rules(caps))
        pieces = list(map(_as_pieces, leading, source.in_memory().stacks))
        self._optimiser = Optimiser(pieces, data.shape[:-1], data.transform, shares_ranks, caps)
        # What bringing the data into memory discarded. Only the rule's own sum is accurate.
        self._lost = max(data.energy - self._optimiser.energy, 0.0)
        if isinstance(rule, ErrorBudget):
            self._lost = rule.spent
        self._energy = self._optimiser.energy + self._lost

    def _reduction_rules(self, caps: list[int]) -> list[Rule]:
        request, transform = self._request, self._data.transform
        if request.inner_ranks is not None:
            return [FixedRanks(request.inner_ranks)]
        if request.rel_error is None:
            return [FixedRanks([min(2**n, cap) for cap in caps]) for n in range(9, 2, -1)]
        share = allowed_share(request.rel_error, self._data.like)
        return [
            ErrorBudget(transform, transform.groups, True, caps, part * share, [1.0] * len(caps))
            for part in _REDUCTION_SHARES
        ]

    def solve(self, init: TTTensor | None = None) -> tuple[TTTensor, float | None]:
        """Return the train, and its error if that was measured."""
        request = self._request
        if request.rel_error is not None:
            return self._within_error(request.rel_error, init)
        if request.inner_ranks is not None:
            return self._train(self._optimise(RankGoal(request.inner_ranks), init)), None
        assert request.max_params is not None
        if request.by_energy:
            return self._within_size_by_energy(request.max_params), None
        _check_budget(request.max_params, self._optimiser.least_params)
        return self._train(self._optimise(SizeGoal(request.max_params), init)), None

    def _train(self, snapshot: Snapshot) -> TTTensor:
        train = self._optimiser.train(snapshot, self._data.exponent)
        padded = self._request.by_energy and self._request.common_rank
        return TTTensor(train.factors) if padded else train

    def _error(self, snapshot: Snapshot) -> float:
        return _scaling.root_ratio(snapshot.outcome.squared_error + self._lost, self._energy)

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

    def _sweep_from(self, start: Snapshot, goal: Goal) -> Snapshot:
        return self._optimiser.run(
            start, goal, self._request.n_iter_max, self._request.tol, self._report
        )

    def _optimise(self, goal: Goal, init: TTTensor | None) -> Snapshot:
        fallback = self._optimiser.svd_start(goal)
        if init is None:
            return self._sweep_from(fallback, goal)
        best = self._sweep_from(self._optimiser.given_start(self._sliced(init)), goal)
        if goal.score(best.outcome) <= goal.score(fallback.outcome):
            return best
        # Sweeps cannot leave every poor start, and the promises must hold all the same.
        return fallback if self._stopped else self._sweep_from(fallback, goal)

    def _sliced(self, init: TTTensor) -> Sliced:
        """`init` in the transformed and scaled domain of the data."""
        transform = self._data.transform
        if not init._transform.matches(transform):
            raise ValueError(
                f"init has the transform {init._transform.name!r}, not that of this call. "
                "Pass transform=init.transform."
            )
        if init._transform.is_complex and not transform.is_complex:
            raise ValueError("init is complex and the tensor is real. Start from a real train.")
        if self._optimiser.common_rank:
            init = TTTensor(list(init.factors), transform)
        sliced = init._sliced().matching(transform.typed(self._data.like))
        return sliced.holding(
            [_scaling.spread(cores, -self._data.exponent) for _, cores in sliced.blocks]
        )

    def _within_error(self, bound: float, init: TTTensor | None) -> tuple[TTTensor, float]:
        allowed = allowed_share(bound, self._data.like) * self._energy * self._request.visible_share
        goal = ErrorGoal(max(allowed - _CROSS_TERM * self._lost, 0.0), self._request.by_energy)
        snapshot = self._optimise(goal, init)
        attempts: list[tuple[TTTensor, float]] = []
        while True:
            train = self._train(snapshot)
            reached = self._measure(train)
            attempts.append((train, reached))
            # The measure may see less error than the sweeps do (padding), or more (rounding).
            is_loose = self._request.visible_share < 1 and 0 < reached < 0.995 * bound
            has_slack = is_loose and len(attempts) < 3
            overshoots = sum(error > bound for _, error in attempts)
            missed = goal.score(snapshot.outcome)[0] > 0
            if len(attempts) == _REFINEMENTS or (missed if reached > bound else not has_slack):
                break
            margin = 0.002 * 8 ** max(overshoots - 1, 0)
            correction = (bound / reached) ** 2 * (1 - margin)
            goal = replace(goal, squared_error=correction * snapshot.outcome.squared_error)
            snapshot = self._sweep_from(snapshot, goal)
            if goal.score(snapshot.outcome)[0] > 0:
                snapshot = self._optimise(goal, None)
        train, reached = min(attempts, key=lambda each: (max(each[1], bound), each[0].n_params))
        _checks.warn_if_missed(reached, bound, self._request.max_rank)
        return train, reached

    def _within_size_by_energy(self, max_params: int) -> TTTensor:
        """The energy rule splits an error bound, so search for the bound that fits."""

        def at(log_error: float) -> TTTensor:
            goal = ErrorGoal(math.exp(2 * log_error) * self._energy, by_energy=True)
            return self._train(self._optimise(goal, None))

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


def _check_budget(max_params: int, least: int) -> None:
    if max_params < least:
        raise ValueError(
            f"A budget of {max_params} numbers is too small: the minimum for a train of this "
            f"shape and these options is {least}. Raise max_params, or lower the ratio."
        )
