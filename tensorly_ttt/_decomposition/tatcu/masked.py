"""TATCU for a tensor of which only some entries are observed."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import tensorly as tl

from ... import _checks
from ..._backend import Tensor
from ..._numerics import linalg, scaling
from ..._numerics.threads import own_threads
from ..._targets import ErrorTarget, RankTarget, Target
from ..._tensors import TTTensor, sliced_of, train_of, transform_of
from ..._tensors.ranks import validate_max_rank, validate_ttt_rank
from ..._types import is_named
from ..filling import refilled, restored
from ..inputs import data_of
from .gauss_newton import Step, gauss_newton
from .run import Run, Settings

_GROWTH, _ROUGH_TOL = 1.4, 0.03  # from rank to rank; and how closely each is fitted
_LIGHT, _FIRM = 0.01, 0.3  # pulls towards the filling, for a good start and for a fair one
_STEPS_PER_SWEEP = 2  # `n_iter_max` counts sweeps, and a step does about half as much


class MaskedRun:
    """Sweeps on a filled tensor choose the ranks and the start; least squares does the fit."""

    def __init__(
        self, values: Tensor, known: Tensor, target: Target, settings: Settings, transform: Any
    ) -> None:
        self._values, self._exponent = scaling.normalise(values)
        self._target, self._settings, self._transform = target, settings, transform
        self._known, self._share = known, int(tl.sum(known)) / linalg.size(known)

    def _misfit(self, train: TTTensor) -> float:
        return scaling.relative_distance(self._values, train.to_tensor() * self._known)

    def _swept(self, filled: Tensor, target: Target, init: TTTensor | None = None) -> TTTensor:
        quick = replace(self._settings, n_iter_max=2, warns=False)
        if isinstance(target, RankTarget):
            quick = replace(quick, common_rank=True, by_energy=False)
        return Run(data_of(filled, self._transform), target, quick).solve(init)[0]

    def _steps(
        self, start: TTTensor, filled: Tensor, pull: float, count: int, tol: float
    ) -> Iterator[Step]:
        typed = transform_of(start).typed(filled)
        steps = gauss_newton(sliced_of(start), typed, self._known, tol, pull)
        return itertools.islice(steps, count)

    def _refitted(self, filled: Tensor, target: Target) -> Step:
        *_, last = self._steps(
            self._swept(filled, target), filled, _LIGHT * self._share, 5, _ROUGH_TOL
        )
        return last

    def _within_error(self, filled: Tensor, target: ErrorTarget) -> tuple[TTTensor, Tensor]:
        """Fill the gaps by the least common rank that meets the bound, then sweep to save numbers.

        Ranks that are chosen on a poor filling would serve that filling, and stay.
        """
        rank, caps = 1, validate_max_rank(filled.shape, self._settings.max_rank)
        while True:
            ranks = list(map(min, validate_ttt_rank(filled.shape, rank)[1:-1], caps))
            start = self._swept(filled, RankTarget(ranks))
            *_, last = self._steps(start, filled, _FIRM * self._share, 40, _ROUGH_TOL)
            filled = restored(filled, self._known, last.dense)
            is_underdetermined = 2 * start.n_params > self._share * linalg.size(filled)
            is_at_its_limit = is_underdetermined or max(ranks, default=0) < rank
            if last.misfit <= target.rel_error or is_at_its_limit:
                break
            rank = max(rank + 1, int(_GROWTH * rank))
        settings = replace(self._settings, visible_share=self._share)
        run = Run(data_of(filled, self._transform), target, settings, self._misfit)
        return run.solve()[0], filled

    def _start(self, init: TTTensor | None) -> tuple[TTTensor, Tensor, float]:
        """A train, the filled tensor that it approximates, and how hard to pull towards that."""
        target, values = self._target, self._values
        guess = tl.sum(values) / (self._share * linalg.size(values))
        if init is not None:
            init = init.to(values) * 2.0**-self._exponent
            guess = init.to_tensor()
        filled = restored(values, self._known, guess)
        if isinstance(target, ErrorTarget):
            return *self._within_error(filled, target), 0.0
        is_learned = is_named(self._transform, "pca")
        if isinstance(target, RankTarget) and not is_learned:
            return self._swept(filled, target, init), filled, self._share * (init is None)
        filled = refilled(filled, self._known, target, lambda *each: self._refitted(*each).dense)
        return self._swept(filled, target), filled, _LIGHT * self._share

    def solve(
        self, init: TTTensor | None, callback: Callable[[TTTensor, float], object] | None, bar: Any
    ) -> TTTensor:
        with own_threads(linalg.size(self._values)):
            start, filled, pull = self._start(init)
            # A bound is met already, and a closer fit would only follow the noise into the gaps.
            is_bounded = isinstance(self._target, ErrorTarget)
            count = 1 if is_bounded else _STEPS_PER_SWEEP * self._settings.n_iter_max
            for step in self._steps(start, filled, pull, count, self._settings.tol):
                train = train_of(step.sliced.rescaled(self._exponent))
                bar.update(1 / _STEPS_PER_SWEEP)
                if callback is not None and _checks.asks_to_stop(callback(train, step.misfit)):
                    break
        return train
