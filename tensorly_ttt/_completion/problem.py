"""What a model of the gaps is given, and what it returns."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._folding import Folding
from .._numerics import scaling
from .._tensors import TTTensor

_EXACT = 1e-10  # a fit within this relative error is exact, so no other model is tried
_EXACT_IN_EPS = 100  # so is one within this many eps, since single precision gets no closer
LONGEST_TUBE = 2048  # to learn a basis or a covariance takes a time that grows with its cube


class Progress:
    """Counts the iterations of all models, and remembers if the user asked to stop."""

    def __init__(self, tell: Callable[[Tensor, float], bool]) -> None:
        self._tell, self.n_iter, self.stopped = tell, 0, False

    def report(self, estimate: Tensor, rel_error: float) -> bool:
        if not self.stopped:
            self.n_iter += 1
            self.stopped = self._tell(estimate, rel_error)
        return self.stopped


@dataclass(frozen=True)
class Problem:
    """The data as a model may see it. Entries that are held back count as gaps."""

    values: Tensor  # 0 in the gaps
    known: Tensor
    ordered_axes: dict[int, float]  # along which neighbours are alike, with weights up to 1
    n_iter_max: int
    tol: float
    generator: Any
    progress: Progress
    held_back_error: Callable[[Tensor], float] | None = None  # see `validation.Judge`

    def without(self, hidden: np.ndarray, error: Callable[[Tensor], float]) -> Problem:
        """With the entries `hidden` held back, so that only `error` can see them."""
        known = self.known & ~_backend.host_mask(hidden, self.values)
        return replace(self, values=self.values * known, known=known, held_back_error=error)

    @functools.cached_property
    def gaps(self) -> Tensor:
        return ~self.known

    @functools.cached_property
    def n_known(self) -> int:
        return int(tl.sum(self.known))

    @functools.cached_property
    def mean_square(self) -> float:
        return _backend.sum_of_squares(self.values) / self.n_known

    @functools.cached_property
    def mean(self) -> Tensor:
        return tl.sum(self.values) / self.n_known

    @functools.cached_property
    def deviation(self) -> float:
        """The standard deviation of the known entries."""
        return math.sqrt(self.misfit(self.mean))

    def filled(self, estimate: Tensor) -> Tensor:
        return tl.where(self.known, self.values, estimate)

    def with_means(self) -> Tensor:
        """The gaps filled with the mean of their band, or of all if none of it is known."""
        length = self.values.shape[-1]
        sums = tl.sum(tl.reshape(self.values, (-1, length)), axis=0)
        counts = tl.sum(tl.reshape(self.known, (-1, length)), axis=0)
        counts = _backend.astype(counts, _backend.dtype_name(self.values))
        return self.filled((sums + tl.sum(sums) / self.n_known) / (counts + 1))

    def error(self, estimate: Tensor) -> float:
        """The mean squared error on the held-back entries; NaN if there are none."""
        return self.held_back_error(estimate) if self.held_back_error else math.nan

    def misfit(self, estimate: Tensor) -> float:
        """The mean squared error on the known entries."""
        return _backend.sum_of_squares(estimate * self.known - self.values) / self.n_known

    def relative(self, mean_square: float) -> float:
        """A mean squared error as a relative error."""
        return scaling.root_ratio(mean_square, self.mean_square)

    def is_exact(self, mean_square: float) -> bool:
        """Whether a mean squared error is too small to improve on."""
        return self.relative(mean_square) <= max(_EXACT, _EXACT_IN_EPS * _backend.eps(self.values))

    def report(self, estimate: Tensor, error: float) -> bool:
        """Show a mean squared error, or the misfit if that is NaN. True means: stop."""
        error = self.misfit(estimate) if math.isnan(error) else error
        return self.progress.report(estimate, self.relative(error))


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A model's estimate, and what `Completion` reports about the model."""

    model: str | None
    estimate: Tensor  # only its entries in the gaps matter
    error: float  # see `Problem.error`
    converged: bool
    again: Callable[[Problem], Fit] | None = None  # the same model, with more known entries
    smoothness: float = 0.0
    folding: Folding | None = None
    transform: Any = None
    train: Callable[[], TTTensor] | None = None  # built only for the winner

    def revised(
        self, problem: Problem, model: str, estimate: Tensor, stage: Callable[..., Fit]
    ) -> Fit:
        """This fit with the `estimate` of ``stage(problem, self)``. A refit runs both again."""
        refit = self.again  # holding `self` instead would keep its estimate in memory

        def again(whole: Problem) -> Fit:
            assert refit is not None
            fit = refit(whole)
            return fit if whole.progress.stopped else stage(whole, fit)

        problem.report(estimate, error := problem.error(estimate))
        return replace(self, model=model, estimate=estimate, error=error, again=again)
