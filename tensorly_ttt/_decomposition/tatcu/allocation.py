"""Choose the ranks of the next sweep, by minimising ``error^2 + price * n_params``.

One price serves all units and bonds (`_slices` defines these words). A singular value is kept
while its energy exceeds the price of the numbers it takes, and a unit is dropped if it does not
pay for itself. The price is searched until the target is met.
All of this runs on the host, on the spectra that the last sweep saw.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._common.targets import ErrorTarget, RankTarget, SizeTarget, Target

# The logarithm of the price is bisected over a range this wide, which reaches below the square of
# any precision.
_LOG_PRICE_RANGE = 100
_BISECTIONS = 16  # this many halvings of that range find the price to 0.15%
_MAX_ADJUSTMENTS = 200  # single changes of a rank after that; the limit only bounds the time


class Plan(NamedTuple):
    """The ranks for a sweep."""

    ranks: np.ndarray  # (units, bonds)
    live: np.ndarray  # (units,): False where the unit is dropped


class Outcome(NamedTuple):
    """The error and size of a train, and the squared error and the energy of each unit."""

    squared_error: float
    n_params: int
    unit_errors: np.ndarray
    unit_energies: np.ndarray


@dataclass
class Costs:
    """What each unit stores, and what is lost without it."""

    modes: np.ndarray
    max_ranks: np.ndarray
    numbers_per_entry: np.ndarray  # of a core: its slices, with complex ones counted twice
    overheads: np.ndarray  # the numbers of its rows of a learned basis
    energies: np.ndarray

    def sizes(self, ranks: np.ndarray) -> np.ndarray:
        ends = _with_ends(ranks)
        entries = (ends[:, :-1] * self.modes * ends[:, 1:]).sum(axis=1)
        return np.asarray(self.numbers_per_entry * entries + self.overheads)

    def sides(self, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows and columns of the two-core problem at each bond."""
        ends = _with_ends(ranks)
        return ends[:, :-2] * self.modes[:-1], self.modes[1:] * ends[:, 2:]

    def short_sides(self, ranks: np.ndarray) -> np.ndarray:
        """The highest rank that each bond can have, given the ranks of its neighbours."""
        return np.asarray(np.minimum(*self.sides(ranks)))

    def marginal(self, ranks: np.ndarray) -> np.ndarray:
        """The numbers that one more rank takes, at each bond."""
        return np.asarray(self.numbers_per_entry[:, None] * np.add(*self.sides(ranks)))

    def total_size(self, plan: Plan) -> int:
        return int(self.sizes(plan.ranks)[plan.live].sum())

    def outcome(self, plan: Plan, errors: np.ndarray) -> Outcome:
        errors = np.where(plan.live, errors, self.energies)
        return Outcome(float(errors.sum()), self.total_size(plan), errors, self.energies)


def _with_ends(ranks: np.ndarray) -> np.ndarray:
    ends = np.ones((ranks.shape[0], ranks.shape[1] + 2), np.int64)
    ends[:, 1:-1] = ranks
    return ends


class Forecast:
    """Predicts each unit's error at other ranks, taking the bonds as independent.

    Several bonds can see the same residual, so what higher ranks would gain is scaled by `trust`.
    """

    def __init__(
        self,
        costs: Costs,
        ranks: np.ndarray,
        errors: np.ndarray,
        gains: Sequence[Sequence[np.ndarray]],
        trust: float = 1.0,
    ) -> None:
        self.costs, self.ranks, self._errors = costs, ranks, errors
        seen = np.array([[len(gain) for gain in unit] for unit in gains], np.int64)
        self.limits = np.minimum(seen, costs.max_ranks)
        self._gains = np.zeros((*ranks.shape, seen.max(initial=0) + 1))
        for unit, bonds in enumerate(gains):
            for bond, gain in enumerate(bonds):
                self._gains[unit, bond, : len(gain)] = gain
        self._gains[np.arange(self._gains.shape[2]) >= ranks[..., None]] *= trust
        # Summed from the small end, so that a tail of 1e-30 survives next to a head of 1.
        self._tails = np.cumsum(self._gains[..., ::-1], axis=2)[..., ::-1].copy()
        self._offsets = np.arange(ranks.size).reshape(ranks.shape) * self._gains.shape[2]
        self._current_tails = self._tails.ravel()[self._offsets + ranks]

    def gain_of(self, index: np.ndarray) -> np.ndarray:
        """The energy of the singular value with this index, at each bond."""
        return np.asarray(self._gains.ravel()[self._offsets + index])

    def errors(self, plan: Plan) -> np.ndarray:
        change = (self._tails.ravel()[self._offsets + plan.ranks] - self._current_tails).sum(axis=1)
        return np.where(plan.live, np.maximum(self._errors + change, 0), self.costs.energies)

    def at_price(self, price: np.ndarray) -> Plan:
        """The plan that keeps what gains more energy than `price` for each number that it takes."""
        ranks = self.ranks.copy()
        for parity in (0, 1, 0, 1):  # a bond's cost depends on its neighbours, so they take turns
            threshold = (price[:, None] * self.costs.marginal(ranks))[:, parity::2]
            worth = (self._gains[:, parity::2] > threshold[..., None]).sum(axis=2)
            ranks[:, parity::2] = np.minimum(np.maximum(worth, 1), self.limits[:, parity::2])
        while (ranks > (most := self.costs.short_sides(ranks))).any():
            ranks = np.minimum(ranks, most)  # which may lower what the neighbours can have
        everyone = Plan(ranks, np.ones(len(ranks), bool))
        profit = self.costs.energies - self.errors(everyone) - price * self.costs.sizes(ranks)
        live = profit > 0
        if not live.any():  # a train has at least one slice
            live[profit.argmax()] = True
        return Plan(ranks, live)

    def search(self, holds: Callable[[Plan], np.ndarray | bool], *, rising: bool) -> Plan:
        """The plan at the price where `holds` flips, on its true side.

        `holds` may answer for each unit apart. `rising` says that it is true at high prices.
        """
        top = np.full(len(self.ranks), np.log(2 * self.costs.energies.sum() or 1.0))
        good, bad = (top, top - _LOG_PRICE_RANGE) if rising else (top - _LOG_PRICE_RANGE, top)
        for _ in range(_BISECTIONS):
            middle = (good + bad) / 2
            is_good = holds(self.at_price(np.exp(middle)))
            good, bad = np.where(is_good, middle, good), np.where(is_good, bad, middle)
        return self.at_price(np.exp(good))


class Score(NamedTuple):
    """How well a train serves a target. Lower is better, and earlier fields count first."""

    excess: float  # by how much the target's limit is broken; 0 if it is kept
    cost: float  # what the target minimises: the numbers stored, or the error
    tie_break: float = 0.0

    @property
    def misses(self) -> bool:
        return self.excess > 0

    def is_clearly_below(self, other: Score, tol: float) -> bool:
        """Whether it is better by more than the fraction `tol`."""
        is_nearer = self.excess < other.excess * (1 - tol)
        return is_nearer or (not self.misses and self.cost < other.cost * (1 - tol))


def score_for(target: Target, outcome: Outcome) -> Score:
    if isinstance(target, ErrorTarget):
        least_slack = float(_slack(target, outcome.unit_errors, outcome.unit_energies).min())
        return Score(max(-least_slack, 0.0), outcome.n_params, outcome.squared_error)
    excess = max(outcome.n_params - target.n_params, 0) if isinstance(target, SizeTarget) else 0
    return Score(excess, outcome.squared_error**0.5)


def plan_for(target: Target, forecast: Forecast) -> Plan:
    """The ranks for the next sweep."""
    if isinstance(target, RankTarget):
        return Plan(np.array([target.inner_ranks], np.int64), np.ones(1, bool))
    if isinstance(target, ErrorTarget):
        return _plan_within_error(target, forecast)
    return _plan_within_size(target, forecast)


def _slack(target: ErrorTarget, errors: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """The squared error that each unit could still add."""
    if target.each_slice:
        return np.asarray(target.share * energies - errors)
    return np.full(len(errors), target.share * energies.sum() - errors.sum())


def _plan_within_error(target: ErrorTarget, forecast: Forecast) -> Plan:
    def slack(plan: Plan) -> np.ndarray:
        return _slack(target, forecast.errors(plan), forecast.costs.energies)

    plan = forecast.search(lambda plan: slack(plan) >= 0, rising=False)
    for _ in range(_MAX_ADJUSTMENTS):  # spend what the steps of the price left over
        losses = forecast.gain_of(plan.ranks - 1)
        fits = (losses <= slack(plan)[:, None]) & (plan.ranks > 1) & plan.live[:, None]
        if not fits.any():
            break
        value = np.where(fits, losses / forecast.costs.marginal(plan.ranks), np.inf)
        plan.ranks.flat[value.argmin()] -= 1
    return plan


def _plan_within_size(target: SizeTarget, forecast: Forecast) -> Plan:
    costs = forecast.costs

    def room(plan: Plan) -> int:
        return target.n_params - costs.total_size(plan)

    plan = forecast.search(lambda plan: room(plan) >= 0, rising=True)
    for _ in range(_MAX_ADJUSTMENTS):  # fill what the steps of the price left over
        gains, marginal = forecast.gain_of(plan.ranks), costs.marginal(plan.ranks)
        limits = np.minimum(forecast.limits, costs.short_sides(plan.ranks))
        fits = (marginal <= room(plan)) & (plan.ranks < limits) & (gains > 0) & plan.live[:, None]
        if not fits.any():
            break
        plan.ranks.flat[np.where(fits, gains / marginal, -1).argmax()] += 1
    return plan
