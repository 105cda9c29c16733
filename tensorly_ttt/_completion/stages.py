"""The stages of a completion: choose a model on held-back entries, then run it on all."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import tensorly as tl

from .. import _backend, _scaling
from .._backend import Tensor
from .._folding import Folding
from .iteration import Iterate, Model, advance
from .masks import hold_back
from .selection import Holdout, Trial, race
from .smoothing import Smoother

_SMOOTHNESSES = (0.005, 0.05)
# Smoothing joins the low-rank model if, alone, it is within this factor of its squared error.
_CONTENDER = 1.3
_POLISHING_STEPS = 10


@dataclass(frozen=True, eq=False)
class Completion:
    """What `complete` returns.

    Attributes
    ----------
    tensor : tensor
        The input with its gaps filled. Observed entries are unchanged.
    converged : bool
        Whether the iteration stopped by itself.
    n_iter : int
        The iterations taken, those that chose the model included.
    rank : tuple of int or None
        The largest ranks of any slice; None if no low-rank model was used.
    folding : Folding or None
    transform : str, matrix or None
    smoothness : float
        0 is low rank alone, and infinity is smoothing alone.
    validation_error : float or None
        The relative error on held-back entries, if any were held back. It estimates the error in
        the gaps, a little too kindly since the model was chosen on it.
    """

    tensor: Tensor = field(repr=False)
    converged: bool
    n_iter: int
    rank: tuple[int, ...] | None
    folding: Folding | None = field(repr=False)
    transform: Any
    smoothness: float
    validation_error: float | None


class Stages:
    def __init__(
        self,
        values: Tensor,
        known: Tensor,
        smoother: Smoother,
        n_iter_max: int,
        tol: float,
        generator: Any,
    ) -> None:
        self._values, self._known, self._smoother = values, known, smoother
        self._n_iter_max, self._tol, self._generator = n_iter_max, tol, generator
        self._n_iter, self.stopped = 0, False

    def solve(
        self,
        models: Sequence[Model],
        smoothness: float | None,
        report: Callable[[Tensor, float], bool],
    ) -> Completion:
        self._tell = report
        if tl.all(self._known):
            return Completion(
                self._values,
                converged=True,
                n_iter=0,
                rank=None,
                folding=None,
                transform=None,
                smoothness=0.0,
                validation_error=None,
            )
        if smoothness == math.inf:
            return self._interpolated(self._means_in(~self._known), None)
        if len(models) == 1 and models[0].rank is not None and smoothness == 0:
            return self._polished(
                models[0], Iterate(self._values, self._values, 0.0), converged=True, error=None
            )

        holdout = Holdout(
            self._values, self._known, hold_back(self._known, self._values, self._generator)
        )
        start, finalists = self._means_in(holdout.gaps), []
        if not smoothness:
            finalists.append(self._race(models, start, holdout.mean_square, holdout))
        if self._smoother.axes and not self.stopped:
            smooth, self._smoother = self._smoother.interpolate(start, holdout.gaps)
            error = holdout.error(smooth)
            models = [finalists[0].model] if finalists else models
            if not finalists or error < _CONTENDER * finalists[0].best_error:
                weights = [smoothness] if smoothness else _SMOOTHNESSES
                smoothed = [
                    replace(each, smoothness=weight) for each in models for weight in weights
                ]
                finalists.append(self._race(smoothed, smooth, 2 * error, holdout))
            if (
                not smoothness
                and models[0].rank is None
                and error < min(t.best_error for t in finalists)
            ):
                return self._interpolated(smooth, _scaling.root_ratio(error, holdout.mean_square))
        best = min(finalists, key=lambda trial: trial.best_error)
        error = _scaling.root_ratio(best.best_error, holdout.mean_square)
        return self._polished(best.model, best.best, converged=best.is_finished, error=error)

    def _report(self, filled: Tensor, error: float) -> bool:
        self._n_iter += 1
        self.stopped = self._tell(filled, error)
        return self.stopped

    def _means_in(self, gaps: Tensor) -> Tensor:
        """The gaps filled with the mean of their band, or of all if none of it is known."""
        length = self._values.shape[-1]
        weights = tl.reshape(~gaps * (tl.zeros_like(self._values.real) + 1), (-1, length))
        sums = tl.sum(tl.reshape(self._values, (-1, length)) * weights, axis=0)
        counts = tl.sum(weights, axis=0)
        means = (sums + tl.sum(sums) / tl.sum(counts)) / (counts + 1)
        return tl.where(gaps, means, self._values)

    def _race(
        self, models: Sequence[Model], start: Tensor, noise_floor: float, holdout: Holdout
    ) -> Trial:
        trials = [
            Trial(m, Iterate(start, start, noise_floor), holdout, self._generator) for m in models
        ]

        def report(filled: Tensor, error: float) -> bool:
            return self._report(filled, _scaling.root_ratio(error, holdout.mean_square))

        return race(trials, self._smoother, self._n_iter_max, report)

    def _interpolated(self, start: Tensor, error: float | None) -> Completion:
        filled, _ = self._smoother.interpolate(
            tl.where(self._known, self._values, start), ~self._known
        )
        return Completion(
            filled,
            converged=True,
            n_iter=self._n_iter,
            rank=None,
            folding=None,
            transform=None,
            smoothness=math.inf,
            validation_error=error,
        )

    def _polished(
        self, model: Model, start: Iterate, *, converged: bool, error: float | None
    ) -> Completion:
        """Iterate with all the known entries: to convergence at a given rank, else a few times."""
        filled = tl.where(self._known, self._values, start.filled)
        now = replace(start, filled=filled, previous=filled, residual=math.inf)
        energy, gaps = _backend.sum_of_squares(self._values), ~self._known
        is_fixed = model.rank is not None
        steps = self._n_iter_max if is_fixed else min(_POLISHING_STEPS, self._n_iter_max)
        for count in range(1, steps + 1):
            if self.stopped:
                break
            before = _scaling.root_ratio(now.residual, energy)
            now = advance(model, now, gaps, self._smoother, self._generator)
            misfit = _scaling.root_ratio(now.residual, energy)
            # Each shift gives another estimate, and their mean is better than any one.
            filled = filled + (now.filled - filled) / count if model.shifted_axes else now.filled
            self._report(filled, misfit)
            if is_fixed:
                has_settled = abs(before - misfit) <= self._tol * misfit
                converged = has_settled or misfit <= 30 * _backend.eps(filled)
                if converged:
                    break
        return Completion(
            filled,
            converged and not self.stopped,
            self._n_iter,
            now.rank,
            model.folding,
            model.transform,
            model.smoothness,
            error,
        )
