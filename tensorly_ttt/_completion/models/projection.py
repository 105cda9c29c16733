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
from ..._decomposition.denoising import above_noise
from ..._decomposition.filling import real_like
from ..._folding import Folding
from ..._numerics import linalg
from ..._numerics.threads import parallel_map
from ..._slices.dense import to_dense
from ..._tensors import Sliced, sliced_of, train_of
from ..curvature import Smoother
from ..problem import Fit, Problem

_RELAXATION_STEPS = 4  # of smoothing in each iteration; few, since the next one goes on from there
_MOMENTUM = 0.6  # the gaps move slowly, so each step also repeats this share of the last one
_FIRST_FLOOR = 2.0  # times the squared error of a given start; at 0.5, textures lose 15%
_FLOOR_STEP = 0.75  # the noise floor sinks by this factor; at 0.65, textures lose 6%
_STILL_FALLING = 0.9  # the floor stays while steps bring the squared error below this share
# A high floor can hide all structure for a while. So a search that has not beaten its start goes
# on until the floor is below this share of the best squared error.
_LOW_FLOOR = 0.1
_LOWEST_FLOOR = 0.03  # below this share of the best squared error, ranks only fit noise
_PROGRESS = 0.995  # a step is idle if it leaves the squared error above this share of the best
_FINAL_STEPS = 12  # with all known entries; enough for the mean over the shifts to settle
# Much of an iteration is spent in the interpreter, which threads cannot share. So a tensor must be
# this many times as large as usual before they are used.
_THREAD_DISCOUNT = 8


class Pace(NamedTuple):
    """How soon a race gives up on a model."""

    patience: int  # after this many idle iterations in a row
    outclassed: float  # or at this multiple of the leader's squared error
    warm_up: int  # before this many iterations, a model must be further behind than that


# From scratch, a leader emerges late. From a good start, it shows at once.
THOROUGH = Pace(patience=6, outclassed=2.0, warm_up=12)
QUICK = Pace(patience=2, outclassed=1.1, warm_up=2)


@dataclass(frozen=True)
class Model:
    """One way to project a tensor to low rank."""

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
    misfit: float = math.inf  # the mean squared error of the low-rank model on the known entries

    @classmethod
    def first(cls, problem: Problem, guess: Tensor, noise_floor: float = 0.0) -> Iterate:
        return cls(filled := problem.filled(guess), filled, noise_floor)


def projected(model: Model, tensor: Tensor, variance: float) -> Sliced:
    """To the model's rank, or else to what stands out of noise of this variance."""
    tensor = _backend.contiguous(model.folding.fold(tensor))
    if model.rank is not None:
        return sliced_of(tubal_tensor_train(tensor, model.rank, transform=model.transform))
    return above_noise(tensor, model.transform, variance, slice_variance=variance)


def _advance(
    problem: Problem, model: Model, now: Iterate, smoother: Smoother, generator: Any
) -> Iterate:
    """One iteration: project to low rank, and move the gaps to the result."""
    start = _backend.as_single(now.filled) if model.in_single_precision else now.filled
    if model.rank is None and not model.shifted_axes and not model.smoothness:
        start = start + _MOMENTUM * (start - now.previous) * problem.gaps
    axes = model.shifted_axes
    shifts = [int(generator.random() * start.shape[axis]) for axis in axes]
    blocks, transform, _ = projected(model, _backend.roll(start, shifts, axes), now.noise_floor)
    low_rank = model.folding.unfold(to_dense(blocks, transform))
    low_rank = real_like(_backend.roll(low_rank, [-shift for shift in shifts], axes), start)
    if model.smoothness:
        filled = smoother.relax(start, low_rank, problem.gaps, model.smoothness, _RELAXATION_STEPS)
    else:
        filled = tl.where(problem.gaps, low_rank, start)
    misfit = _backend.sum_of_squares((low_rank - start) * problem.known) / problem.n_known
    return Iterate(filled, now.filled, now.noise_floor, misfit)


class _Runner:
    """One model's iteration on held-back entries, while its noise floor sinks."""

    def __init__(
        self,
        problem: Problem,
        model: Model,
        start: Iterate,
        smoother: Smoother,
        pace: Pace,
        baseline: float,
    ) -> None:
        self._problem, self.model, self._smoother = problem, model, smoother
        self._generator, self._patience = _offspring(problem.generator), pace.patience
        self._now = self.best = start
        self._error = self.best_error = math.inf
        self._baseline = baseline  # the error to beat; 0 if there is none
        self._idle = 0

    @property
    def is_finished(self) -> bool:
        is_low = self.model.rank is not None or self._now.noise_floor < _LOW_FLOOR * self.best_error
        is_ahead = self.best_error < self._baseline
        has_stalled = self._idle >= self._patience and (is_low or is_ahead)
        return has_stalled or self._problem.is_exact(self.best_error)

    def step(self) -> None:
        self._now = _advance(self._problem, self.model, self._now, self._smoother, self._generator)
        error = self._problem.error(self._now.filled)
        self._idle = 0 if error < _PROGRESS * self.best_error else self._idle + 1
        if error < self.best_error:
            self.best, self.best_error = self._now, error
        if error > _STILL_FALLING * self._error:
            floor = max(_FLOOR_STEP * self._now.noise_floor, _LOWEST_FLOOR * self.best_error)
            self._now = replace(self._now, noise_floor=floor)
        self._error = error


def race(
    problem: Problem, models: Sequence[Model], start: Fit | None = None, pace: Pace = THOROUGH
) -> Fit:
    """Step the models side by side, until each is finished or outclassed."""
    smoother = Smoother(problem.ordered_axes)
    if start is None:
        first = Iterate.first(problem, problem.with_means(), problem.mean_square)
    else:
        first = Iterate.first(problem, start.estimate, _FIRST_FLOOR * start.error)
        smoother = smoother.adapted_to(first.filled)
    baseline = 0.0 if start is None else start.error
    runners = running = [_Runner(problem, each, first, smoother, pace, baseline) for each in models]
    for count in range(1, problem.n_iter_max + 1):
        parallel_map(_Runner.step, running, linalg.size(first.filled) // _THREAD_DISCOUNT)
        leader = min(runners, key=lambda runner: runner.best_error)
        limit = leader.best_error * pace.outclassed ** max(pace.warm_up / count, 1)
        running = [each for each in running if not each.is_finished and each.best_error <= limit]
        if problem.report(leader.best.filled, leader.best_error) or not running:
            break
    model, best = leader.model, leader.best

    def again(whole: Problem) -> Fit:
        if model.rank is None:
            return _finish(whole, model, best, smoother)
        return iterate(whole, model, best.filled, smoother)

    fit = _as_fit(model, best, best.filled, converged=leader.is_finished)
    return replace(fit, error=leader.best_error, again=again)


def iterate(problem: Problem, model: Model, guess: Tensor, smoother: Smoother) -> Fit:
    """At a given rank, from this guess for the gaps, until the misfit settles."""
    now, misfit = Iterate.first(problem, guess), math.inf
    for _ in range(problem.n_iter_max):
        now = _advance(problem, model, now, smoother, problem.generator)
        before, misfit = misfit, problem.relative(now.misfit)
        has_settled = abs(before - misfit) <= problem.tol * misfit
        has_settled |= misfit <= 30 * _backend.eps(now.filled)  # only rounding errors are left
        if problem.report(now.filled, now.misfit) or has_settled:
            break
    return _as_fit(model, now, now.filled, converged=has_settled or problem.is_exact(now.misfit))


def _finish(problem: Problem, model: Model, start: Iterate, smoother: Smoother) -> Fit:
    """A few steps with all known entries, at the noise floor at which the race has converged.

    Each shift gives another estimate, and their mean is better than any one.
    """
    now = Iterate.first(problem, start.filled, start.noise_floor)
    mean = now.filled
    for count in range(1, min(problem.n_iter_max, _FINAL_STEPS) + 1):
        now = _advance(problem, model, now, smoother, problem.generator)
        # Each step weighs as much as its number, since the early ones have not settled.
        share = 2 / (count + 1) if model.shifted_axes else 1
        mean = mean + share * (now.filled - mean)
        if problem.report(mean, now.misfit):
            break
    return _as_fit(model, now, mean, converged=True)


def _offspring(generator: Any) -> np.random.Generator:
    """Threads must not share a generator, or the result would depend on their timing."""
    return np.random.default_rng(list(generator.bytes(8)))


def _as_fit(model: Model, last: Iterate, filled: Tensor, *, converged: bool) -> Fit:
    return Fit(
        model="projection",
        estimate=filled,
        error=math.nan,
        converged=converged,
        smoothness=model.smoothness,
        folding=model.folding,
        transform=model.transform,
        train=lambda: train_of(projected(model, last.previous, last.noise_floor)),
    )
