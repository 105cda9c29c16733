"""Run the `TubeModel` until it stops improving."""

from __future__ import annotations

import math

import numpy as np
import tensorly as tl

from ... import _backend
from ..._compression.filling import smoothly_filled
from ..._folding import Folding
from ..problem import Fit, Problem
from .tube_model import TubeModel

_SHORTEST, _LONGEST = 6, 2048  # tubes for which it is tried
_FEWEST_ROWS, _MOST_ROWS = 20, 48  # of the basis; the time grows with their square
_ENTRIES_PER_ROW = 4  # of a tube, observed, for a basis to have more than the fewest
_PROGRESS, _PATIENCE = 0.994, 2


def suits(problem: Problem) -> bool:
    *grid, length = problem.values.shape
    has_tubes = _SHORTEST <= length <= _LONGEST and math.prod(grid) >= 2 * length
    return has_tubes and problem.mean_square > 0


def fit(problem: Problem, in_holes: np.ndarray) -> Fit:
    """`in_holes` marks tubes whose first guess is too poor to learn the first basis from."""
    *grid, length = problem.values.shape
    rows = problem.n_known // math.prod(grid) // _ENTRIES_PER_ROW
    rows = min(max(rows, _FEWEST_ROWS), _MOST_ROWS, length // 2)
    if len(problem.ordered_axes) == problem.values.ndim:
        guess = smoothly_filled(problem.values, _backend.to_host(problem.known))
    else:
        guess = problem.with_means()
    tubes = examples = tl.reshape(guess, (-1, length))
    if in_holes.any() and np.count_nonzero(~in_holes) >= length:
        examples = tubes[_backend.indices(np.flatnonzero(~in_holes), tubes)]
    axes = tuple(axis for axis in problem.ordered_axes if axis < len(grid))
    model = best = TubeModel.start(guess, examples, axes, rows)
    del guess, tubes, examples

    least, idle = math.inf, 0
    for _ in range(problem.n_iter_max):
        model = model.improved(problem.values, problem.known)
        estimate = model.dense()
        error = problem.error(estimate)
        idle = 0 if error < _PROGRESS * least else idle + 1
        if error < least:
            best, least = model, error
        converged = idle >= _PATIENCE or problem.is_exact(problem.relative(least))
        if problem.report(estimate, error) or converged:
            break
    return _as_fit(best, least, converged=converged)


def _again(problem: Problem, model: TubeModel, error: float) -> Fit:
    """Until the entries that were held back have done their part, and the misfit stops falling."""
    misfit = math.inf
    for _ in range(problem.n_iter_max):
        model = model.improved(problem.values, problem.known)
        estimate = model.dense()
        before, misfit = misfit, problem.misfit(estimate)
        converged = misfit >= _PROGRESS * before or problem.is_exact(problem.relative(misfit))
        if problem.progress.report(estimate, problem.relative(misfit)) or converged:
            break
    return _as_fit(model, error, converged=converged)


def _as_fit(model: TubeModel, error: float, *, converged: bool) -> Fit:
    estimate = model.dense()
    return Fit(
        estimate=estimate,
        error=error,
        converged=converged,
        again=lambda whole: _again(whole, model, error),
        folding=Folding.with_tube(tuple(estimate.shape), estimate.ndim - 1),
        transform="pca",
        train=model.train,
    )
