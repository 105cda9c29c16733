"""Smooth estimates of the gaps: on their own, or starting from another model's."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import scipy.ndimage
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._numerics import scaling
from ..curvature import Smoother
from ..problem import Fit, Problem

_LEARNING_ROUNDS = 4  # this many rounds begin by learning the whitening anew; then it is kept
_SETTLED = 6e-3  # the gaps have settled once a round moves them by this share of the deviation
_LEAST_DEVIATION = 1e4  # in eps of the data's size, so that nearly constant data settles too
# A trial of up to this many rounds may end when it stalls, and its refit goes on from there. In a
# longer one the gaps move slowly, so a pause means little, and a refit would keep the errors that
# the held-back entries caused.
_QUICK = 8
_STALLED = 2e-3  # a trial has stalled if two rounds agree on the squared error to this share
_RELAXATION_STEPS = 10  # of conjugate gradients after a fit, which keeps the solution close by
_MARGIN = 12  # entries around the gaps: two for the penalty, the others to learn the whitening
_HELPS = 0.998  # more smoothing must bring the squared error below this share, or it is not tried


def _around_gaps(problem: Problem, filled: Tensor) -> tuple[tuple[slice, ...], Tensor, Tensor]:
    """The box outside which nothing bears on the gaps, and `filled` and the gaps within it.

    The last axis stays whole, for the whitening.
    """
    tubes = _backend.to_host(problem.gaps).any(axis=-1, keepdims=True)
    (tight,) = scipy.ndimage.find_objects(tubes.astype("uint8"))
    box = tuple(slice(max(span.start - _MARGIN, 0), span.stop + _MARGIN) for span in tight[:-1])
    return box, _backend.contiguous(filled[box]), _backend.contiguous(problem.gaps[box])


def _until_settled(problem: Problem, guess: Tensor | None) -> Fit:
    smoother = Smoother(problem.ordered_axes)
    start = problem.with_means() if guess is None else problem.filled(guess)
    box, first, gaps = _around_gaps(problem, start)
    learning = _LEARNING_ROUNDS if guess is None else 0
    rounding = _LEAST_DEVIATION * _backend.eps(start) * math.sqrt(problem.mean_square)
    enough = _SETTLED * max(problem.deviation, rounding) * math.sqrt(int(tl.sum(gaps)))

    def plate() -> Iterator[Tensor]:
        """A membrane is a good start, and much quicker to find."""
        filled = first
        for count in range(learning):
            rounds = smoother.adapted_to(filled).bent if count else smoother.stretched
            yield (filled := next(rounds(filled, gaps)))
        yield from smoother.adapted_to(filled).bent(filled, gaps)

    before, error = first, math.inf
    for count, filled in enumerate(itertools.islice(plate(), problem.n_iter_max)):
        estimate = _backend.add_at(tl.copy(start), box, filled - first)
        previous, error = error, problem.error(estimate)
        converged = count > learning and scaling.length(filled - before) <= enough
        converged |= 1 < count < _QUICK and abs(error - previous) < _STALLED * error
        before = filled
        if problem.report(estimate, error) or converged:
            break
    return Fit(
        model="smoothing", estimate=estimate, error=error, converged=converged, smoothness=math.inf
    )


def alone(problem: Problem, guess: Tensor | None = None) -> Fit:
    """The least curvature that agrees with the known entries."""
    before = problem.progress.n_iter
    fit = _until_settled(problem, guess)
    start = fit.estimate if problem.progress.n_iter - before <= _QUICK else None
    return replace(fit, again=lambda whole: alone(whole, start))


def mean_of(problem: Problem, fits: Sequence[Fit]) -> Fit:
    """Where models err in different ways, their mean often beats each of them."""
    estimate = sum(fit.estimate for fit in fits) / len(fits)
    refits = [fit.again for fit in fits if fit.again is not None]
    return replace(
        fits[0],
        model=" and ".join(f"{fit.model}" for fit in fits),
        estimate=estimate,
        error=problem.error(estimate),
        converged=all(fit.converged for fit in fits),
        again=lambda whole: mean_of(whole, [refit(whole) for refit in refits]),
    )


def _relaxed(problem: Problem, base: Fit, strength: float) -> Fit:
    box, first, gaps = _around_gaps(problem, filled := problem.filled(base.estimate))
    smoother = Smoother(problem.ordered_axes).adapted_to(first)
    change = smoother.relax(first, first, gaps, strength, _RELAXATION_STEPS) - first
    estimate = _backend.add_at(filled, box, change)
    stage = partial(_relaxed, strength=strength)
    fit = base.revised(problem, f"{base.model}, smoothed", estimate, stage)
    return replace(fit, smoothness=max(strength, base.smoothness))


def after(problem: Problem, base: Fit, strengths: Sequence[float]) -> Iterator[Fit]:
    """`base` with ever more smoothing, for as long as that helps."""
    least = base.error
    for strength in strengths:
        fit = _relaxed(problem, base, strength)
        if fit.error >= _HELPS * least:
            return
        least = fit.error
        yield fit
