"""The paper's iteration: project to low rank, and restore the known entries.

Without a given rank, it keeps what stands out of a noise floor, which sinks as the error does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._decomposition import tubal_tensor_train
from ..._folding import Folding
from ..._numerics import linalg
from ..._numerics.threads import parallel_map
from ..._slices.dense import to_dense
from ..._slices.sources import Stacks, single_slices
from ..._slices.trains import Block
from ..._slices.truncation import UNLIMITED, NoiseFloor
from ..._slices.tt_svd import tt_svd
from ..._tensors import Sliced, sliced_of, train_of
from ..._transforms import fit_transform
from ..curvature import Smoother
from ..problem import Fit, Problem

_RELAXATION_STEPS = 4
_MOMENTUM = 0.6
_STILL_FALLING = 0.9  # while the squared error falls faster than this, the ranks wait
_LOWEST_FLOOR = 0.03  # of the held-back error; below it, the ranks only fit noise
_PROGRESS = 0.995
_FAIR_TRIAL = 12  # iterations; earlier, a model must be further behind to be dropped
_FINAL_STEPS = 14


class Pace(NamedTuple):
    first_floor: float  # times the squared error of the start
    floor_step: float
    patience: int  # iterations without progress
    outclassed: float  # times the leader's squared error


THOROUGH, QUICK = Pace(2.0, 0.75, 6, 2.0), Pace(2.0, 0.75, 3, 1.1)


@dataclass(frozen=True)
class Model:
    folding: Folding
    transform: Any
    rank: Any  # None: the ranks follow from a noise floor
    smoothness: float = 0.0
    shifted_axes: tuple[int, ...] = ()  # a new shift before each fold hides the seams of the tiles
    in_single_precision: bool = False


@dataclass(frozen=True)
class Iterate:
    """The known entries with the gaps filled, and how that came about."""

    filled: Tensor
    previous: Tensor
    noise_floor: float
    residual: float = math.inf  # squared misfit of the low-rank model on the known entries


def _projected(model: Model, tensor: Tensor, variance: float) -> Sliced:
    """To the model's rank, or else to what stands out of noise of this variance."""
    tensor = _backend.contiguous(model.folding.fold(tensor))
    if model.rank is not None:
        return sliced_of(tubal_tensor_train(tensor, model.rank, transform=model.transform))
    resolved, tensor = fit_transform(model.transform, tensor)
    modes = tuple(tensor.shape[:-1])
    stacks = resolved.forward(tl.reshape(tensor, (1, -1, 1, resolved.length)))
    ids, pieces = single_slices(resolved.groups, [{0: stack} for stack in stacks])
    levels = np.array(
        [
            _backend.sum_of_squares(piece[0])
            * resolved.energy_weight(index)
            / resolved.multiplicity(index)
            for (index,), piece in zip(ids, pieces, strict=True)
        ]
    )
    kept = np.flatnonzero(levels >= min(variance * math.prod(modes), levels.max()))
    ids, pieces = [ids[n] for n in kept], [pieces[n] for n in kept]
    truncation = NoiseFloor(resolved, ids, [UNLIMITED] * len(modes), variance, common_rank=False)
    cores = tt_svd(Stacks.of(pieces), modes, truncation)
    return Sliced(list(map(Block, ids, cores)), resolved, common_rank=False)


def _advance(
    model: Model, now: Iterate, gaps: Tensor, smoother: Smoother, generator: Any
) -> Iterate:
    start = _backend.as_single(now.filled) if model.in_single_precision else now.filled
    if model.rank is None and not model.shifted_axes and not model.smoothness:
        start = start + _MOMENTUM * (start - now.previous) * gaps
    axes = model.shifted_axes
    shifts = [int(generator.random() * start.shape[axis]) for axis in axes]
    blocks, transform, _ = _projected(model, _backend.roll(start, shifts, axes), now.noise_floor)
    low_rank = model.folding.unfold(to_dense(blocks, transform))
    low_rank = _backend.roll(low_rank, [-shift for shift in shifts], axes)
    if not _backend.is_complex(start):
        low_rank = low_rank.real
    if model.smoothness:
        filled = smoother.relax(start, low_rank, gaps, model.smoothness, _RELAXATION_STEPS)
    else:
        filled = tl.where(gaps, low_rank, start)
    residual = _backend.sum_of_squares((low_rank - start) * ~gaps)
    return Iterate(filled, now.filled, now.noise_floor, residual)


class _Runner:
    """One model's iteration on held-back entries, while its noise floor sinks."""

    def __init__(
        self, problem: Problem, model: Model, start: Iterate, smoother: Smoother, pace: Pace
    ) -> None:
        self._pace = pace
        self._problem, self.model, self._smoother = problem, model, smoother
        self._generator = _offspring(problem.generator)
        self._now = self.best = start
        self._error = self.best_error = math.inf
        self._idle = 0

    @property
    def is_finished(self) -> bool:
        if self._problem.is_exact(self._problem.relative(self.best_error)):
            return True
        # A high floor can hide all structure for a while, so only a low one ends the search.
        is_low = self.model.rank is not None or self._now.noise_floor < 0.1 * self.best_error
        return self._idle >= self._pace.patience and (is_low or self._error > 1.2 * self.best_error)

    def step(self) -> None:
        gaps = self._problem.gaps
        self._now = _advance(self.model, self._now, gaps, self._smoother, self._generator)
        error = self._problem.error(self._now.filled)
        self._idle = 0 if error < _PROGRESS * self.best_error else self._idle + 1
        if error < self.best_error:
            self.best, self.best_error = self._now, error
        if error > _STILL_FALLING * self._error:
            floor = max(
                self._pace.floor_step * self._now.noise_floor, _LOWEST_FLOOR * self.best_error
            )
            self._now = replace(self._now, noise_floor=floor)
        self._error = error


def race(
    problem: Problem, models: Sequence[Model], start: Fit | None = None, pace: Pace = THOROUGH
) -> Fit:
    """Step the models side by side, until each is finished or outclassed."""
    filled = problem.with_means() if start is None else problem.filled(start.estimate)
    first = Iterate(
        filled, filled, problem.mean_square if start is None else pace.first_floor * start.error
    )
    smoother = Smoother(problem.ordered_axes)
    smoother = smoother if start is None else smoother.adapted_to(filled)
    runners = running = [_Runner(problem, model, first, smoother, pace) for model in models]
    for count in range(1, problem.n_iter_max + 1):
        parallel_map(_Runner.step, running, linalg.size(filled) // 8)
        leader = min(runners, key=lambda runner: runner.best_error)
        limit = leader.best_error * pace.outclassed ** max(_FAIR_TRIAL / count, 1)
        running = [each for each in running if not each.is_finished and each.best_error <= limit]
        if problem.report(leader.best.filled, leader.best_error) or not running:
            break
    model, best = leader.model, leader.best
    return replace(
        _as_fit(model, best, best.filled, converged=leader.is_finished),
        error=leader.best_error,
        again=lambda whole: (iterate if model.rank else _finish)(whole, model, best, smoother),
    )


def _restarted(problem: Problem, start: Iterate) -> Iterate:
    filled = problem.filled(start.filled)
    return Iterate(filled, filled, start.noise_floor)


def iterate(problem: Problem, model: Model, start: Iterate, smoother: Smoother) -> Fit:
    """At a given rank, until the misfit settles."""
    now, misfit = _restarted(problem, start), math.inf
    for _ in range(problem.n_iter_max):
        now = _advance(model, now, problem.gaps, smoother, problem.generator)
        before, misfit = misfit, problem.relative(now.residual / problem.n_known)
        has_settled = abs(before - misfit) <= problem.tol * misfit
        has_settled |= misfit <= 30 * _backend.eps(now.filled)
        if problem.progress.report(now.filled, misfit) or has_settled:
            break
    return _as_fit(model, now, now.filled, converged=has_settled or problem.is_exact(misfit))


def _finish(problem: Problem, model: Model, start: Iterate, smoother: Smoother) -> Fit:
    """A few steps with all known entries, at the noise floor at which the race has converged.

    Each shift gives another estimate, and their mean is better than any one.
    """
    generators = [_offspring(problem.generator) for _ in range(2 if model.shifted_axes else 1)]
    chains = [_restarted(problem, start)] * len(generators)
    mean = chains[0].filled
    for count in range(1, min(problem.n_iter_max, _FINAL_STEPS) + 1):
        chains = parallel_map(
            lambda pair: _advance(model, pair[0], problem.gaps, smoother, pair[1]),
            list(zip(chains, generators, strict=True)),
            linalg.size(mean) // 8,
        )
        latest = sum(chain.filled for chain in chains) / len(chains)
        mean = mean + (latest - mean) / count if model.shifted_axes else latest
        if problem.progress.report(mean, problem.relative(chains[0].residual / problem.n_known)):
            break
    return _as_fit(model, chains[0], mean, converged=True)


def _offspring(generator: Any) -> np.random.Generator:
    """Threads must not share a generator, or the result would depend on their timing."""
    return np.random.default_rng(list(generator.bytes(8)))


def _as_fit(model: Model, last: Iterate, filled: Tensor, *, converged: bool) -> Fit:
    return Fit(
        estimate=filled,
        error=math.nan,
        converged=converged,
        smoothness=model.smoothness,
        folding=model.folding,
        transform=model.transform,
        train=lambda: train_of(_projected(model, last.previous, last.noise_floor)),
    )
