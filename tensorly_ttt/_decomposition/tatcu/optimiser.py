"""The loop of TATCU: plan ranks, sweep at them, and remember the best train seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorly as tl

from ... import _backend
from ..._common.targets import ErrorTarget, Target
from ..._numerics import linalg, scaling
from ..._numerics.threads import own_threads, parallel_map
from ..._slices import trains
from ..._slices.sources import Pieces, Stacks, single_slices
from ..._slices.trains import Block
from ..._slices.truncation import ErrorBudget, Solver, truncation_for
from ..._slices.tt_svd import tt_svd
from ..._tensors import Sliced, TTTensor, train_of
from ..._transforms import Transform
from .allocation import Costs, Forecast, Outcome, Plan, plan_for, score_for
from .sweeps import BlockData, State

# A run ends after this many sweeps in a row without progress.
# Ranks often change again after one or two.
_PATIENCE = 3
# A plan that breaks the limit counted some gain twice, so the next trusts its forecast less.
_TRUST_AFTER_MISS = 0.75
# Trust returns once the limit is kept. After it was broken anew this often, the plans only swing
# back and forth for little gain, so the trust stays low.
_MOST_RELAPSES = 4
_MOST_FORGONE = 1e-4  # a unit never rests while it moves the squared error by this share
# Threads pay only for two-core problems of at least this side. In smaller ones, most of the time
# goes to the Python interpreter, which threads cannot share.
_THREADED_SIDE = 48

# Single precision halves the time of a sweep. Its Gram matrices blur the singular values by about
# 1e-7 of the energy, which hardly changes a rank while at least this share may be lost.
_ROUGH_SHARE = 3e-4


def may_be_rough(target: Target) -> bool:
    """Whether `target` is so loose that an `Optimiser` can meet it with ``is_rough=True``."""
    return isinstance(target, ErrorTarget) and target.share >= _ROUGH_SHARE


class Snapshot(NamedTuple):
    """A train during a run: the state of each block, and which units are kept."""

    states: list[State]
    live: np.ndarray
    outcome: Outcome


class Optimiser:
    """Holds the slices of one tensor, given as pieces for each group of the transform.

    If `is_rough`, it works in single precision, and always by Gram matrices.
    """

    def __init__(
        self,
        pieces: Sequence[Pieces],
        modes: Sequence[int],
        transform: Transform,
        max_ranks: Sequence[int],
        *,
        common_rank: bool,
        is_rough: bool = False,
    ) -> None:
        self._is_rough, self._given, self._exponent = is_rough, _backend.zeros((), pieces[0][0]), 0
        if is_rough:  # The first piece of each block has all its energy.
            firsts, self._exponent = scaling.in_single([each[0] for each in pieces])
            pieces = [
                {mode: _backend.as_single(piece) if mode else first for mode, piece in each.items()}
                for first, each in zip(firsts, pieces, strict=True)
            ]
        self.modes, self.transform, self.common_rank = tuple(modes), transform, common_rank
        self._ids = list(transform.groups)
        if not common_rank:
            self._ids, pieces = single_slices(self._ids, pieces)
        self._data = [BlockData(block, modes) for block in pieces]
        self._weights = np.array([transform.energy_weight(ids[0]) for ids in self._ids])
        self._weights = self._weights * 4.0**self._exponent
        self.like = pieces[0][0]
        self.costs = Costs(
            np.array(modes),
            np.array(max_ranks, np.int64),
            self._per_unit([len(ids) * transform.numbers_per_entry(ids[0]) for ids in self._ids]),
            self._per_unit([len(ids) * transform.numbers_per_basis_tube for ids in self._ids]),
            self._per_unit(self._weights * [data.energy for data in self._data]),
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

    def svd_start(self, target: Target) -> Snapshot:
        """Start from TTT-SVD: of all blocks together, or of each if each has its own bound."""
        everyone, caps = list(range(len(self._ids))), self.costs.max_ranks.tolist()
        each_slice = isinstance(target, ErrorTarget) and target.each_slice
        solver, states = Solver(is_rough=self._is_rough), []
        for blocks in [[n] for n in everyone] if each_slice else [everyone]:
            ids, pieces = [self._ids[n] for n in blocks], [self._data[n].pieces for n in blocks]
            rule = truncation_for(
                target, self.transform, caps, solver, ids=ids, common_rank=self.common_rank
            )
            if isinstance(rule, ErrorBudget):
                # Spend the error where ranks can grow largest, for that is where they cost most.
                rule.bond_weights = [
                    min(math.prod(self.modes[:n]), math.prod(self.modes[n:]))
                    for n in range(1, len(self.modes))
                ]
            starts = tt_svd(Stacks.of(pieces), self.modes, rule)
            for n, (block, cores) in enumerate(zip(blocks, starts, strict=True)):
                state = self._data[block].start_from(cores, is_projection=True)
                if isinstance(rule, ErrorBudget) and len(cores) == 2:
                    # With two cores, TT-SVD has solved the very problem of a sweep.
                    state = state._replace(squares=[rule.last_squares[n]], surprise=0.0)
                states.append(state)
        return self._start(states)

    def given_start(self, sliced: Sliced) -> Snapshot:
        """Start from a train of this transform; slices that it lacks start from ones."""
        given = dict((sliced if self.common_rank else sliced.per_slice()).blocks)
        starts = []
        for ids, data in zip(self._ids, self._data, strict=True):
            like = data.pieces[0]
            ones = [_backend.zeros((len(ids), 1, size, 1), like) + 1 for size in self.modes]
            cores = [_backend.in_precision_of(core, like) for core in given.get(ids, ones)]
            cores = trains.orthogonalise(
                _backend.promote(like, *map(_backend.detach, cores))[1:], 0
            )
            starts.append(data.start_from(trains.orthogonalise(cores, len(cores) - 1)))
        return self._start(starts)

    def _start(self, states: list[State]) -> Snapshot:
        return self._snapshot(states, np.ones(len(self.costs.energies), bool))

    # Sweeping

    def _ranks(self, states: Sequence[State]) -> np.ndarray:
        units = states[:1] if self.common_rank else states
        return np.array([state.inner_ranks for state in units], np.int64)

    def plan_of(self, snapshot: Snapshot) -> Plan:
        return Plan(self._ranks(snapshot.states), snapshot.live)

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

    def _sweep(self, now: Snapshot, plan: Plan, target: Target, tol: float = 0.0) -> Snapshot:
        """Sweep the units that get new ranks, and those whose error still moves by over `tol`."""
        error = now.outcome.squared_error
        # What the resting units forgo adds up, but most of them forgo far less than the limit.
        negligible = min(tol, _MOST_FORGONE) * error / math.sqrt(plan.live.sum())
        if isinstance(target, ErrorTarget):
            error = min(error, target.share * self.energy)
        side = int(np.max(self.costs.sides(plan.ranks), initial=1))
        # Gram matrices cannot resolve an error this small, so then the sweeps take SVDs.
        is_fine = error < linalg.gram_resolution(side, self.like) * self.energy
        precise = is_fine and not self._is_rough
        surprises = self._per_unit(self._weights * [state.surprise for state in now.states])
        moves = (plan.ranks != self._ranks(now.states)).any(axis=1)
        moves |= plan.live & (surprises >= negligible)
        moving = [block for block in range(len(now.states)) if moves[self._unit_of(block)]]

        def update(block: int) -> State:
            ranks = plan.ranks[self._unit_of(block)].tolist()
            return self._data[block].sweep(now.states[block], ranks, precise=precise)

        # A two-core problem takes about as long as a few passes over its Gram matrix.
        sides = self.costs.short_sides(plan.ranks)[moves]
        longest = int(sides.max(initial=0))
        work = 8 * int((sides**2).sum()) if longest >= _THREADED_SIDE else 0
        with own_threads(sum(linalg.size(data.pieces[0]) for data in self._data), longest):
            swept = dict(zip(moving, parallel_map(update, moving, work), strict=True))
        states = [swept.get(block, state) for block, state in enumerate(now.states)]
        return self._snapshot(states, plan.live)

    def first_look(self, start: Snapshot, target: Target) -> Snapshot:
        """Planning needs spectra, and a start has none until it is swept."""
        if len(self.modes) == 1 or start.states[0].squares:
            return start
        ranks = np.minimum(self._ranks(start.states), self.costs.max_ranks)
        return self._sweep(start, Plan(ranks, start.live), target)

    def step(self, now: Snapshot, target: Target) -> Snapshot:
        """A single planned sweep, for a caller that does not wait for convergence."""
        return self._sweep(now, plan_for(target, self.forecast(now.states)), target)

    def run(
        self,
        start: Snapshot,
        target: Target,
        n_iter_max: int,
        tol: float,
        report: Callable[[Snapshot], bool],
    ) -> Snapshot:
        """Return the best train seen. `report` gets it after each sweep.

        The run stops when `report` returns True, after `n_iter_max` sweeps, or after `_PATIENCE`
        idle ones. A sweep is idle unless it beats the best by `tol`, or is still looking for
        ranks that keep the limit.
        """
        now = best = self.first_look(start, target)
        best_score = score_for(target, best.outcome)
        idle_sweeps = misses_in_a_row = relapses = 0
        tried_ranks = set()
        for _ in range(n_iter_max):
            trust = _TRUST_AFTER_MISS ** (misses_in_a_row + (relapses >= _MOST_RELAPSES))
            plan = plan_for(target, self.forecast(now.states, trust))
            now = self._sweep(now, plan, target, tol)
            score = score_for(target, now.outcome)

            misses_in_a_row = misses_in_a_row + 1 if score.misses else 0
            relapses += misses_in_a_row == 1
            is_still_looking = score.misses and plan.ranks.tobytes() not in tried_ranks
            tried_ranks.add(plan.ranks.tobytes())
            if score.is_clearly_below(best_score, tol):
                idle_sweeps = 0
            elif not is_still_looking:
                idle_sweeps += 1
            if score < best_score:
                best, best_score = now, score
            if report(best) or idle_sweeps >= _PATIENCE:
                break
        return best

    def train(self, snapshot: Snapshot, exponent: int) -> TTTensor:
        """The user's view of a snapshot of data that was scaled by ``2**-exponent``."""
        kept = [n for n in range(len(self._ids)) if snapshot.live[self._unit_of(n)]]
        # A sweep leaves the energy in the core where it ended. Tubal cores mix the slices, so all
        # must have it at the same end, or the rounding errors of one would swamp the others.
        is_mirrored = 2 * sum(snapshot.states[n].is_mirrored for n in kept) > len(kept)
        blocks = []
        for n in kept:
            state = snapshot.states[n]
            cores = [tl.copy(_backend.in_precision_of(core, self._given)) for core in state.cores]
            if state.is_mirrored != is_mirrored:
                cores = trains.orthogonalise(cores, 0 if is_mirrored else len(cores) - 1)
            blocks.append(Block(self._ids[n], cores))
        sliced = Sliced(blocks, self.transform, self.common_rank)
        return train_of(sliced.rescaled(exponent + self._exponent))
