"""TATCU for a tensor of which only some entries are observed."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import tensorly as tl

from ..._backend import Tensor
from ..._common import checks
from ..._common.targets import ErrorTarget, RankTarget, Target
from ..._common.types import is_named
from ..._numerics import linalg, scaling
from ..._numerics.threads import own_threads
from ..._tensors import TTTensor, sliced_of, train_of, transform_of
from ..._tensors.ranks import validate_max_rank, validate_ttt_rank
from ..filling import refilled, restored
from ..inputs import data_of
from .gauss_newton import ENTRIES_PER_NUMBER, Step, gauss_newton
from .run import ROUGH_SWEEPS, Run, Settings

_GROWTH = 1.4  # each rank tried is this many times the last, so that the last few take most time
_ROUGH_TOL = 0.03  # a fit that only serves to fill the gaps need not converge further
_REFILL_STEPS = 5  # refills come often, so the fit between two of them is short
_TRIAL_STEPS = 40  # a fit that must show whether a rank is enough needs longer
# Regularisation holds the gaps near their filling, with a weight of this times the observed share.
_STRONG_REGULARISATION = 0.3
_WEAK_REGULARISATION = 0.01  # enough for a start that is already good
_STEPS_PER_SWEEP = 2  # `n_iter_max` counts sweeps, and a step does about half as much


def _last_of(fits: Iterator[Step], count: int) -> Step:
    """The last of at most `count` fits. Each holds a dense tensor, so the others are let go."""
    return deque(islice(fits, count), maxlen=1)[0]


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
        quick = replace(self._settings, n_iter_max=ROUGH_SWEEPS, warns=False)
        if isinstance(target, RankTarget):
            quick = replace(quick, common_rank=True, by_energy=False)
        return Run(data_of(filled, self._transform), target, quick).solve(init)[0]

    def _fits(
        self, start: TTTensor, filled: Tensor, regularisation: float, tol: float
    ) -> Iterator[Step]:
        typed = transform_of(start).typed(filled)
        return gauss_newton(sliced_of(start), typed, self._known, tol, regularisation * self._share)

    def _refitted(self, filled: Tensor, target: Target) -> Tensor:
        fits = self._fits(self._swept(filled, target), filled, _WEAK_REGULARISATION, _ROUGH_TOL)
        return _last_of(fits, _REFILL_STEPS).dense

    def _within_error(self, filled: Tensor, target: ErrorTarget) -> tuple[TTTensor, Tensor]:
        """Fill the gaps by the least common rank that meets the bound, then sweep to save numbers.

        Ranks that were chosen on a poor filling would reproduce its flaws, and never come down.
        """
        rank, caps = 1, validate_max_rank(filled.shape, self._settings.max_rank)
        while True:
            ranks = list(map(min, validate_ttt_rank(filled.shape, rank)[1:-1], caps))
            start = self._swept(filled, RankTarget(ranks))
            last = _last_of(
                self._fits(start, filled, _STRONG_REGULARISATION, _ROUGH_TOL), _TRIAL_STEPS
            )
            filled = restored(filled, self._known, last.dense)
            n_observed = self._share * linalg.size(filled)
            is_underdetermined = ENTRIES_PER_NUMBER * start.n_params > n_observed
            is_at_its_limit = is_underdetermined or max(ranks, default=0) < rank
            if last.misfit <= target.rel_error or is_at_its_limit:
                break
            rank = max(rank + 1, int(_GROWTH * rank))
        settings = replace(self._settings, visible_share=self._share)
        run = Run(data_of(filled, self._transform), target, settings, self._misfit)
        return run.solve()[0], filled

    def _start(self, init: TTTensor | None) -> tuple[TTTensor, Tensor, float]:
        """A train, the filled tensor that it approximates, and the weight of the regularisation."""
        target, values = self._target, self._values
        guess = tl.sum(values) / (self._share * linalg.size(values))
        if init is not None:
            init = init.to(values) * 2.0**-self._exponent
            guess = init.to_tensor()
        filled = restored(values, self._known, guess)
        if isinstance(target, ErrorTarget):
            return *self._within_error(filled, target), 0.0
        # With ranks and a basis that are fixed, the first filling decides nothing that lasts.
        if isinstance(target, RankTarget) and not is_named(self._transform, "pca"):
            return self._swept(filled, target, init), filled, float(init is None)
        filled = refilled(filled, self._known, target, self._refitted)
        return self._swept(filled, target), filled, _WEAK_REGULARISATION

    def solve(
        self, init: TTTensor | None, callback: Callable[[TTTensor, float], object] | None, bar: Any
    ) -> TTTensor:
        with own_threads(linalg.size(self._values)):
            start, filled, regularisation = self._start(init)
            # A bound is met already, and a closer fit would only follow the noise into the gaps.
            is_bounded = isinstance(self._target, ErrorTarget)
            count = 1 if is_bounded else _STEPS_PER_SWEEP * self._settings.n_iter_max
            for step in islice(
                self._fits(start, filled, regularisation, self._settings.tol), count
            ):
                train = train_of(step.sliced.rescaled(self._exponent))
                bar.update(1 / _STEPS_PER_SWEEP)
                if callback is not None and checks.asks_to_stop(callback(train, step.misfit)):
                    break
        return train
