"""Trains of a common rank, by least squares. If the data is one, they recover it exactly."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from ... import _backend
from ..._decomposition import tubal_tensor_train
from ..._decomposition.filling import real_like
from ..._decomposition.tatcu.gauss_newton import ENTRIES_PER_NUMBER, gauss_newton
from ..._folding import Folding
from ..._numerics import linalg
from ..._slices import trains
from ..._tensors import TTTensor, sliced_of, train_of
from ..._tensors.ranks import validate_ttt_rank
from ..problem import Fit, Problem

_RANKS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16)  # `_trimmed` finds those in between
_SEARCH_TOL = 3e-3  # a wrong rank need not be fitted closely, and the right one keeps improving
_PROGRESS = 0.96  # a rank makes progress if it brings the squared error below this share
_PATIENCE = 3  # the search ends after this many ranks in a row without progress
_PLUNGE = 0.25  # near a true rank, the squared error falls below this share
_PATIENCE_FOR_A_PLUNGE = 2  # where an exact train is unlikely, the search waits only for that
_WARM_TOL = 3e-2  # from a good start, a fit that slows down to this has little left to gain
_AS_GOOD = 1.05  # a smaller rank is preferred if its squared error is within this factor
NEARLY_EXACT = 1e-3  # below this relative error, the ranks are taken to include the true ones
# An exact fit is cut at these shares of the data's deviation, in search of a part in the gaps.
_CUTS = tuple(0.4 / 2**n for n in range(10))
_UNSEEN = 0.75  # on the known entries, such a part has less than this share of its mean square


def _fit(problem: Problem, folding: Folding, transform: Any, start: TTTensor, pull: float) -> Fit:
    guess = _backend.contiguous(folding.fold(problem.with_means()))
    known = _backend.contiguous(folding.fold(problem.known * (0 * problem.values.real + 1))) > 0
    tol = max(problem.tol, _SEARCH_TOL) if problem.held_back_error else problem.tol
    steps = gauss_newton(sliced_of(start), guess, known, tol, pull)
    for step in itertools.islice(steps, problem.n_iter_max):
        estimate = real_like(folding.unfold(step.dense), problem.values)
        if problem.report(estimate, error := problem.error(estimate)):
            break
    train = train_of(step.sliced)
    return Fit(
        model="common rank",
        estimate=estimate,
        error=error,
        converged=step.has_converged or problem.is_exact(step.misfit**2 * problem.mean_square),
        again=lambda whole: _fit(whole, folding, transform, train, min(step.misfit**2, tol)),
        folding=folding,
        transform=transform,
        train=lambda: train,
    )


def _ranks(problem: Problem, folding: Folding) -> Iterator[tuple[int, ...]]:
    """In rising order, those that the known entries can determine."""
    *modes, length = shape = folding.folded_shape
    for rank in dict.fromkeys(validate_ttt_rank(shape, each) for each in _RANKS):
        if ENTRIES_PER_NUMBER * length * trains.n_entries(modes, rank) <= problem.n_known:
            yield rank


def at_rank(problem: Problem, folding: Folding, transform: Any, rank: Any) -> Fit:
    start = tubal_tensor_train(folding.fold(problem.with_means()), rank, transform=transform)
    return _fit(problem, folding, transform, start, problem.n_known / math.prod(folding.shape))


def _trimmed(problem: Problem, fit: Fit) -> Fit:
    """A common rank is too large for some bonds and slices. Refit without the spare ranks."""
    error = problem.relative(fit.error)
    if error > NEARLY_EXACT:
        return fit
    for cuts in (_without_idle_ranks, _without_unseen_ranks):
        assert fit.train is not None
        assert fit.folding is not None
        for start in cuts(problem, fit, fit.train()):
            if problem.progress.stopped:
                return fit
            smaller = _fit(problem, fit.folding, fit.transform, start, error**2)
            if smaller.error <= fit.error or problem.is_exact(smaller.error):
                fit = smaller
                break
    return fit


def _finest_cut(problem: Problem, fit: Fit) -> float:
    """A relative error well above that of the fit, and that of rounding."""
    return max(10 * problem.relative(fit.error), 1000 * _backend.eps(problem.values))


def _without_idle_ranks(problem: Problem, fit: Fit, train: TTTensor) -> Iterator[TTTensor]:
    """Ranks that hold nothing slow the fit."""
    if (rounded := train.round(rel_error=_finest_cut(problem, fit))).rank != train.rank:
        yield rounded


def _without_unseen_ranks(problem: Problem, fit: Fit, train: TTTensor) -> Iterator[TTTensor]:
    """A spare rank can hold anything within the gaps, where no held-back entry would notice."""
    assert fit.folding is not None
    slices, last_size = train_of(sliced_of(train).per_slice()), 0
    spread = problem.relative(problem.deviation**2)
    for bound in (share * spread for share in _CUTS if share * spread > _finest_cut(problem, fit)):
        rounded = slices.round(rel_error=bound)
        if last_size < rounded.n_params < train.n_params:
            dense = real_like(fit.folding.unfold(rounded.to_tensor()), problem.values)
            lost = _backend.sum_of_squares(dense - fit.estimate) / linalg.size(dense)
            if problem.misfit(dense) < _UNSEEN * lost and not problem.is_exact(lost):
                yield rounded
        last_size = rounded.n_params


def by_growing_rank(
    problem: Problem, folding: Folding, transform: Any, *, is_likely: bool
) -> Iterator[Fit]:
    """Fits of ever larger rank. Unless an exact train `is_likely`, only while the error plunges."""
    best, idle = math.inf, 0
    progress, patience = (_PROGRESS, _PATIENCE) if is_likely else (_PLUNGE, _PATIENCE_FOR_A_PLUNGE)
    for rank in _ranks(problem, folding):
        fit = _trimmed(problem, at_rank(problem, folding, transform, rank))
        yield fit
        idle = 0 if fit.error < progress * best else idle + 1
        best = min(best, fit.error)
        if idle == patience:
            return


def from_leader(problem: Problem, folding: Folding, transform: Any, leader: Fit) -> Iterator[Fit]:
    """For data too large to try each rank: start at the one that suits another model's estimate.

    If the data is a train, cutting an estimate to its rank improves the estimate. Where no rank
    does, nothing is fitted.
    """

    def cut(fit: Fit, rank: tuple[int, ...]) -> TTTensor:
        filled = folding.fold(problem.filled(fit.estimate))
        return tubal_tensor_train(filled, rank, transform=transform)

    def error_at(rank: tuple[int, ...]) -> float:
        dense = folding.unfold(cut(leader, rank).to_tensor())
        return problem.error(real_like(dense, problem.values))

    def hurried(each: Problem) -> Problem:
        return replace(each, tol=max(each.tol, _WARM_TOL))

    def again(refit: Any, whole: Problem) -> Fit:
        return refit(hurried(whole))

    problem = hurried(problem)
    ranks, errors = list(_ranks(problem, folding)), []
    if not ranks or error_at(ranks[-1]) > _AS_GOOD * leader.error:
        return  # even the largest rank loses detail, as in a photograph
    for rank in ranks:
        errors.append(error_at(rank))
        if errors[-1] > min(errors):
            break
    if min(errors) >= leader.error:
        return
    first = next(n for n, error in enumerate(errors) if error <= _AS_GOOD * min(errors))
    for rank in ranks[first:]:
        pull = min(problem.relative(leader.error) ** 2, problem.n_known / math.prod(folding.shape))
        fit = _trimmed(problem, _fit(problem, folding, transform, cut(leader, rank), pull))
        yield replace(fit, again=partial(again, fit.again))
        if fit.error >= _PLUNGE * leader.error:
            return
        leader = fit
