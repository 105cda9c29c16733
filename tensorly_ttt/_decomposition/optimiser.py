"""The loop of TATCU: plan ranks, sweep at them, and remember the best train seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend, _linalg, _scaling
from .._formats.arithmetic import Sliced
from .._formats.train import TTTensor, train_of
from .._slices import trains
from .._slices.rules import ErrorBudget, FixedRanks, Rule, SizeBudget, tt_svd
from .._slices.sources import Pieces, Stacks, single_slices
from .._slices.trains import Block, Cores
from .._threads import own_threads, parallel_map
from .._transforms import Ids, Learned, Transform
from .allocation import Costs, ErrorGoal, Forecast, Goal, Outcome, Plan, RankGoal, SizeGoal
from .sweeps import State, Target

_PATIENCE = 3  # sweeps in a row without progress; ranks often change again after a quiet one
_TRUST_AFTER_MISS = 0.75


class Snapshot(NamedTuple):
    states: list[State]
    live: np.ndarray
    outcome: Outcome


class Optimiser:
    """Holds the slices of one tensor, given as pieces for each group of the transform."""

    def __init__(
        self,
        pieces: Sequence[Pieces],
        modes: Sequence[int],
        transform: Transform,
        common_rank: bool,
        max_ranks: Sequence[int],
    ) -> None:
        self.modes, self.transform, self.common_rank = tuple(modes), transform, common_rank
        self._ids = list(transform.groups)
        if not common_rank:
            self._ids, pieces = single_slices(self._ids, pieces)
        self._targets = [Target(block, modes) for block in pieces]
        self._weights = np.array([transform.energy_weight(ids[0]) for ids in self._ids])
        self.like = pieces[0][0]
        self.costs = Costs(
            np.array(modes),
            np.array(max_ranks, np.int64),
            self._per_unit([len(ids) * transform.numbers_per_entry(ids[0]) for ids in self._ids]),
            self._per_unit([len(ids) * transform.numbers_per_basis_tube for ids in self._ids]),
            self._per_unit(self._weights * [target.energy for target in self._targets]),
        )
        self.energy = float(self.costs.energies.sum())

    def _per_unit(self, per_block: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.sum(per_block, keepdims=True) if self.common_rank else np.asarray(per_block)

    def _unit_of(self, block: int) -> int:
        return 0 if self.common_rank else block

    @property
    def least_params(self) -> int:
        return int(self.costs.sizes(np.ones((len(self.costs.energies), len(self.modes) - 1))).min())

    # Starting points

    def svd_start(self, goal: Goal) -> Snapshot:
        everyone = range(len(self._ids))
        by_energy = isinstance(goal, ErrorGoal) and goal.by_energy
        starts = []
        for blocks in [[n] for n in everyone] if by_energy else [list(everyone)]:
            source = Stacks.of([self._targets[n].pieces for n in blocks])
            starts += tt_svd(
                source, self.modes, self._svd_rule(goal, [self._ids[n] for n in blocks])
            )
        return self._start(starts)

    def _svd_rule(self, goal: Goal, ids: Sequence[Ids]) -> Rule:
        if isinstance(goal, RankGoal):
            return FixedRanks(goal.inner_ranks)
        shared = (self.transform, ids, self.common_rank, self.costs.max_ranks.tolist())
        if isinstance(goal, SizeGoal):
            return SizeBudget(*shared, goal.n_params)
        assert isinstance(goal, ErrorGoal)
        # Spend the budget where ranks can grow largest, for that is where they cost most.
        widths = [
            float(min(math.prod(self.modes[:n]), math.prod(self.modes[n:])))
            for n in range(1, len(self.modes))
        ]
        return ErrorBudget(*shared, goal.squared_error / (self.energy or 1.0), widths)

    def given_start(self, sliced: Sliced) -> Snapshot:
        """Start from a train of this transform; slices that it lacks start from ones."""
        given = dict((sliced if self.common_rank else sliced.per_slice()).blocks)
        starts = []
        for ids, target in zip(self._ids, self._targets, strict=True):
            like = target.pieces[0]
            ones = [_backend.zeros((len(ids), 1, size, 1), like) + 1 for size in self.modes]
            cores = [
                _backend.in_precision_of(_backend.detach(c), like) for c in given.get(ids, ones)
            ]
            cores = trains.orthogonalise(_backend.promote(like, *cores)[1:], 0)
            starts.append(trains.orthogonalise(cores, len(cores) - 1))
        return self._start(starts)

    def _start(self, starts: Sequence[Cores]) -> Snapshot:
        states = [t.start_from(cores) for t, cores in zip(self._targets, starts, strict=True)]
        return self._snapshot(states, np.ones(len(self.costs.energies), bool))

    # Sweeping

    def _ranks(self, states: Sequence[State]) -> np.ndarray:
        units = states[:1] if self.common_rank else states
        return np.array([state.inner_ranks for state in units], np.int64)

    def _errors(self, states: Sequence[State]) -> np.ndarray:
        return self._per_unit(self._weights * [state.squared_error for state in states])

    def _snapshot(self, states: list[State], live: np.ndarray) -> Snapshot:
        outcome = self.costs.outcome(Plan(self._ranks(states), live), self._errors(states))
        return Snapshot(states, live, outcome)

    def forecast(self, states: Sequence[State], trust: float = _TRUST_AFTER_MISS) -> Forecast:
        gains = [
            [weight * squares for squares in state.squares]
            for weight, state in zip(self._weights, states, strict=True)
        ]
        if self.common_rank:
            gains = [[np.sum(bond, axis=0) for bond in zip(*gains, strict=True)]]
        return Forecast(self.costs, self._ranks(states), self._errors(states), gains, trust)

    def _sweep(self, now: Snapshot, plan: Plan, goal: Goal) -> Snapshot:
        error = min(now.outcome.squared_error, getattr(goal, "squared_error", math.inf))
        side = int(np.max(self.costs.sides(plan.ranks), initial=1))
        precise = error < _linalg.gram_resolution(side, self.like) * self.energy

        def update(block: int) -> State:
            state, unit = now.states[block], self._unit_of(block)
            ranks = tuple(plan.ranks[unit].tolist())
            if not plan.live[unit] and ranks == state.inner_ranks:
                return state
            return self._targets[block].sweep(state, ranks, precise)

        # Threads pay only once the matrices outweigh the interpreter's share of an update.
        work = np.minimum(*self.costs.sides(plan.ranks)) ** 2
        entries = 8 * int(work[plan.live].sum()) if work.max(initial=0) >= 48**2 else 0
        with own_threads(
            sum(_linalg.size(t.pieces[0]) for t in self._targets), math.isqrt(work.max(initial=0))
        ):
            states = parallel_map(update, range(len(now.states)), entries)
        return self._snapshot(states, plan.live)

    def first_look(self, start: Snapshot, goal: Goal) -> Snapshot:
        """Planning needs spectra, and a start has none until it is swept."""
        if len(self.modes) == 1 or start.states[0].squares:
            return start
        ranks = np.minimum(self._ranks(start.states), self.costs.max_ranks)
        return self._sweep(start, Plan(ranks, start.live), goal)

    def step(self, now: Snapshot, goal: Goal) -> Snapshot:
        """One cautious sweep, for a caller that does not wait for convergence."""
        return self._sweep(now, goal.plan(self.forecast(now.states)), goal)

    def run(
        self,
        start: Snapshot,
        goal: Goal,
        n_iter_max: int,
        tol: float,
        report: Callable[[Snapshot], bool] = lambda _: False,
    ) -> Snapshot:
        """Return the best train seen. `report` gets it after each sweep, and may stop the run."""
        now = self.first_look(start, goal)
        best, quiet, misses, tried = now, 0, 0, set()
        for _ in range(n_iter_max):
            plan = goal.plan(self.forecast(now.states, _TRUST_AFTER_MISS**misses))
            now = self._sweep(now, plan, goal)
            new, old = goal.score(now.outcome), goal.score(best.outcome)
            misses = misses + 1 if new[0] > 0 else 0
            is_better = new[0] < old[0] * (1 - tol) or (new[0] == 0 and new[1] < old[1] * (1 - tol))
            is_searching = misses > 0 and plan.ranks.tobytes() not in tried
            tried.add(plan.ranks.tobytes())
            best, quiet = now if new < old else best, 0 if is_better else quiet + (not is_searching)
            if report(best) or quiet >= _PATIENCE:
                break
        return best

    def train(self, snapshot: Snapshot, exponent: int) -> TTTensor:
        """The user's view of a snapshot of data that was scaled by ``2**-exponent``."""
        blocks = [
            Block(ids, _scaling.spread([tl.copy(core) for core in state.cores], exponent))
            for n, (ids, state) in enumerate(zip(self._ids, snapshot.states, strict=True))
            if snapshot.live[self._unit_of(n)]
        ]
        transform = self.transform
        if isinstance(transform, Learned) and not self.common_rank:
            transform = transform.restricted_to([block.ids[0] for block in blocks])
            blocks = [Block((n,), block.cores) for n, block in enumerate(blocks)]
        return train_of(Sliced(blocks, transform, self.common_rank))
