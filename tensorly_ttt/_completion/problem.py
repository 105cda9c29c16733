"""What a model of the gaps is given, and what it returns."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._folding import Folding
from .._numerics import scaling
from .._tensors import TTTensor

_EXACT = 1e-10  # relative error, in double precision


class Progress:
    """Counts the iterations of all models, and remembers if the user asked to stop."""

    def __init__(self, tell: Callable[[Tensor, float], bool]) -> None:
        self._tell, self.n_iter, self.stopped = tell, 0, False

    def report(self, estimate: Tensor, rel_error: float) -> bool:
        self.n_iter += 1
        self.stopped = self.stopped or self._tell(estimate, rel_error)
        return self.stopped


@dataclass(frozen=True)
class Holdout:
    """Observed entries that a model does not see. Each kind counts as much as its gaps do."""

    positions: Tensor  # in the flattened tensor
    values: Tensor
    weights: Tensor  # their squares add up to 1

    @classmethod
    def of(cls, values: Tensor, positions: Sequence[np.ndarray], counts: Sequence[int]) -> Holdout:
        shares = [
            count / sum(counts) / len(each) for count, each in zip(counts, positions, strict=True)
        ]
        weights = np.repeat(np.sqrt(shares), list(map(len, positions)))
        flat = _backend.indices(np.concatenate(positions), values)
        return cls(flat, tl.reshape(values, (-1,))[flat], _backend.constant(weights, values))

    def error(self, estimate: Tensor) -> float:
        """The mean squared error to expect in the gaps."""
        estimated = tl.reshape(estimate, (-1,))[self.positions]
        return _backend.sum_of_squares((estimated - self.values) * self.weights)


@dataclass(frozen=True)
class Problem:
    values: Tensor  # 0 in the gaps
    known: Tensor
    ordered_axes: dict[int, float]  # along which neighbours are alike, with weights up to 1
    n_iter_max: int
    tol: float
    generator: Any
    progress: Progress
    holdout: Holdout | None = None

    def without(self, entries: Tensor, holdout: Holdout | None = None) -> Problem:
        known = self.known & ~entries
        return replace(self, values=self.values * known, known=known, holdout=holdout)

    @functools.cached_property
    def gaps(self) -> Tensor:
        return ~self.known

    @functools.cached_property
    def n_known(self) -> int:
        return int(tl.sum(self.known))

    @functools.cached_property
    def mean_square(self) -> float:
        return _backend.sum_of_squares(self.values) / self.n_known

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
        return math.nan if self.holdout is None else self.holdout.error(estimate)

    def misfit(self, estimate: Tensor) -> float:
        """The mean squared error on the known entries."""
        return _backend.sum_of_squares(estimate * self.known - self.values) / self.n_known

    def relative(self, mean_square: float) -> float:
        return scaling.root_ratio(mean_square, self.mean_square)

    def is_exact(self, rel_error: float) -> bool:
        return rel_error <= max(_EXACT, 100 * _backend.eps(self.values))

    def report(self, estimate: Tensor, error: float) -> bool:
        """Whether to stop. Without held-back entries, the user sees the misfit of `estimate`."""
        error = self.misfit(estimate) if self.holdout is None else error
        return self.progress.report(estimate, self.relative(error))


@dataclass(frozen=True, kw_only=True)
class Fit:
    estimate: Tensor  # only its entries in the gaps matter
    error: float  # see `Problem.error`
    converged: bool
    again: Callable[[Problem], Fit] | None = None  # the same model, with more known entries
    smoothness: float = 0.0
    folding: Folding | None = None
    transform: Any = None
    train: Callable[[], TTTensor] | None = None  # built only for the winner

    def again_and(self, stage: Callable[[Problem, Fit], Fit]) -> Callable[[Problem], Fit]:
        """The `again` of a model that is this one followed by `stage`."""
        refit = self.again  # holding `self` instead would keep its estimate in memory

        def again(whole: Problem) -> Fit:
            assert refit is not None
            fit = refit(whole)
            return fit if whole.progress.stopped else stage(whole, fit)

        return again
