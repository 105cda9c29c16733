"""Let held-back entries choose the model, and how far its ranks grow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend, _linalg
from .._backend import Tensor
from .._threads import parallel_map
from .iteration import Iterate, Model, advance
from .smoothing import Smoother

_STILL_FALLING = 0.9  # while the squared error falls faster than this, the ranks wait
_FLOOR_STEP = 0.75
_LOWEST_FLOOR = 0.03  # of the held-back error; below it, the ranks only fit noise
_PROGRESS = 0.995
_PATIENCE = 6
_OUTCLASSED = 2.0  # times the leader's squared error
_FAIR_TRIAL = 12  # iterations; earlier, a model must be further behind to be dropped


class Holdout:
    """The problem with some known entries treated as gaps."""

    def __init__(self, values: Tensor, known: Tensor, held: Tensor) -> None:
        self._values, self._held, self._count = values, held, int(tl.sum(held))
        self.gaps = ~known | held if tl.any(known & ~held) else ~known
        self.mean_square = _backend.sum_of_squares(values) / int(tl.sum(known))

    def error(self, filled: Tensor) -> float:
        """The mean squared error on the held-back entries."""
        return _backend.sum_of_squares((filled - self._values) * self._held) / self._count


class Trial:
    """One model's iteration on a holdout, while its noise floor sinks and so its ranks grow."""

    def __init__(self, model: Model, start: Iterate, holdout: Holdout, generator: Any) -> None:
        self.model, self._holdout = model, holdout
        self._generator = np.random.default_rng(list(generator.bytes(8)))
        self._now = self.best = start
        self._error = self.best_error = np.inf
        self._quiet = 0

    @property
    def is_finished(self) -> bool:
        if (
            self.best_error
            <= (100 * _backend.eps(self.best.filled)) ** 2 * self._holdout.mean_square
        ):
            return True
        # A high floor can hide all structure for a while, so only a low one ends the search.
        is_low = self.model.rank is not None or self._now.noise_floor < 0.1 * self.best_error
        return self._quiet >= _PATIENCE and (is_low or self._error > 1.2 * self.best_error)

    def step(self, smoother: Smoother) -> None:
        self._now = advance(self.model, self._now, self._holdout.gaps, smoother, self._generator)
        error = self._holdout.error(self._now.filled)
        self._quiet = 0 if error < _PROGRESS * self.best_error else self._quiet + 1
        if error < self.best_error:
            self.best, self.best_error = self._now, error
        if error > _STILL_FALLING * self._error:
            floor = max(_FLOOR_STEP * self._now.noise_floor, _LOWEST_FLOOR * self.best_error)
            self._now = replace(self._now, noise_floor=floor)
        self._error = error


def race(
    trials: Sequence[Trial],
    smoother: Smoother,
    n_iter_max: int,
    report: Callable[[Tensor, float], bool],
) -> Trial:
    """Step the trials side by side until each is finished or outclassed, and return the best."""
    running, entries = list(trials), _linalg.size(trials[0].best.filled)
    for count in range(1, n_iter_max + 1):
        parallel_map(lambda trial: trial.step(smoother), running, entries // 8)
        leader = min(trials, key=lambda trial: trial.best_error)
        limit = leader.best_error * _OUTCLASSED ** max(_FAIR_TRIAL / count, 1)
        running = [each for each in running if not each.is_finished and each.best_error <= limit]
        if report(leader.best.filled, leader.best_error) or not running:
            break
    return leader
