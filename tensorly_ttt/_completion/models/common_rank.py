"""Trains of a common rank, by least squares. If the data is one, they recover it exactly."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

from ... import _backend
from ..._decomposition import tubal_tensor_train
from ..._decomposition.tatcu.gauss_newton import gauss_newton
from ..._folding import Folding
from ..._tensors import TTTensor, sliced_of, train_of
from ..._tensors.ranks import validate_ttt_rank
from ..problem import Fit, Problem

_RANKS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16)
_SEARCH_TOL = 3e-3  # a wrong rank need not be fitted closely, and the right one keeps improving
_ENTRIES_PER_NUMBER = 2  # with fewer observed entries, many trains fit them
_PROGRESS, _PATIENCE = 0.96, 3
_STEEP = 0.25  # of the squared error: a fall like this shows that the true rank is near
_NEARLY_EXACT = 1e-3


def _fit(problem: Problem, folding: Folding, transform: Any, start: TTTensor, pull: float) -> Fit:
    guess = _backend.contiguous(folding.fold(problem.with_means()))
    known = _backend.contiguous(folding.fold(problem.known * (0 * problem.values.real + 1))) > 0
    tol = problem.tol if problem.holdout is None else max(problem.tol, _SEARCH_TOL)
    steps = gauss_newton(sliced_of(start), guess, known, tol, pull)
    for step in itertools.islice(steps, problem.n_iter_max):
        estimate = folding.unfold(step.dense)
        estimate = estimate if _backend.is_complex(problem.values) else estimate.real
        if problem.report(estimate, error := problem.error(estimate)):
            break
    train = train_of(step.sliced)
    return Fit(
        estimate=estimate,
        error=error,
        converged=step.has_converged or problem.is_exact(step.misfit),
        again=lambda whole: _fit(whole, folding, transform, train, min(step.misfit**2, tol)),
        folding=folding,
        transform=transform,
        train=lambda: train,
    )


def at_rank(problem: Problem, folding: Folding, transform: Any, rank: Any) -> Fit:
    start = tubal_tensor_train(folding.fold(problem.with_means()), rank, transform=transform)
    return _fit(problem, folding, transform, start, problem.n_known / math.prod(folding.shape))


def _trimmed(problem: Problem, fit: Fit) -> Fit:
    """A common rank is too large for some bonds, and what they have to spare slows the fit."""
    assert fit.train is not None
    assert fit.folding is not None
    error, train = problem.relative(fit.error), fit.train()
    if error > _NEARLY_EXACT or problem.progress.stopped:
        return fit
    rounded = train.round(rel_error=max(10 * error, 1000 * _backend.eps(problem.values)))
    if rounded.rank == train.rank:
        return fit
    smaller = _fit(problem, fit.folding, fit.transform, rounded, error**2)
    is_as_good = smaller.error <= fit.error or problem.is_exact(problem.relative(smaller.error))
    return smaller if is_as_good else fit


def by_growing_rank(
    problem: Problem, folding: Folding, transform: Any, *, is_likely: bool
) -> Iterator[Fit]:
    """Fits of ever larger rank. Unless an exact train `is_likely`, only while the error plunges."""
    shape, best, idle = folding.folded_shape, math.inf, 0
    for rank in dict.fromkeys(validate_ttt_rank(shape, each) for each in _RANKS):
        numbers = shape[-1] * sum(map(math.prod, zip(rank, shape, rank[1:], strict=False)))
        if _ENTRIES_PER_NUMBER * numbers > problem.n_known:
            return
        fit = _trimmed(problem, at_rank(problem, folding, transform, rank))
        yield fit
        idle = 0 if fit.error < (_PROGRESS if is_likely else _STEEP) * best else idle + 1
        best = min(best, fit.error)
        if idle == _PATIENCE - (not is_likely):
            return
