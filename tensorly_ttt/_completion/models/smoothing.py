"""Smooth estimates of the gaps: on their own, or starting from another model's."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._numerics import scaling
from ..curvature import STEPS_PER_ROUND, Smoother
from ..problem import Fit, Problem

_LEARNING_ROUNDS = 4  # each begins with a new whitening
_SETTLED = 6e-3  # a round moves the gaps by this share of the data's standard deviation, or less
_MARGIN = 12  # entries around the gaps: two for the penalty, the others to learn the whitening
_HELPS = 0.998  # of the squared error


def _box_around(gaps: Tensor) -> tuple[slice, ...]:
    """Nothing outside it bears on the gaps. The last axis stays whole, for the whitening."""
    host, box = _backend.to_host(gaps), []
    for axis in range(host.ndim - 1):
        inside = np.flatnonzero(host.any(tuple(set(range(host.ndim)) - {axis})))
        box.append(slice(max(int(inside[0]) - _MARGIN, 0), int(inside[-1]) + 1 + _MARGIN))
    return tuple(box)


def _until_settled(problem: Problem, start: Tensor, smoother: Smoother, *, bends: bool) -> Fit:
    box = _box_around(problem.gaps)
    first, gaps = _backend.contiguous(start[box]), _backend.contiguous(problem.gaps[box])
    seen = problem.values[problem.known]
    deviation = scaling.length(seen - tl.mean(seen)) / math.sqrt(problem.n_known)
    deviation = max(deviation, 1e4 * _backend.eps(seen) * math.sqrt(problem.mean_square))
    enough = _SETTLED * deviation * math.sqrt(int(tl.sum(gaps)))

    def plate() -> Iterator[Tensor]:
        """A membrane is a good start, and much quicker to find."""
        yield (filled := next(smoother.stretched(first, gaps)))
        for _ in range(_LEARNING_ROUNDS - 1):
            yield (filled := next(smoother.adapted_to(filled).bent(filled, gaps)))
        yield from smoother.adapted_to(filled).bent(filled, gaps)

    before, rounds = first, plate() if bends else smoother.stretched(first, gaps)
    for count, filled in enumerate(itertools.islice(rounds, problem.n_iter_max)):
        converged, before = (
            count > _LEARNING_ROUNDS * bends and scaling.length(filled - before) <= enough,
            filled,
        )
        estimate = _backend.add_at(tl.copy(start), box, filled - first)
        if problem.report(estimate, error := problem.error(estimate)) or converged:
            break
    return Fit(estimate=estimate, error=error, converged=converged, smoothness=math.inf)


def alone(problem: Problem) -> Fit:
    """The least curvature that agrees with the known entries."""
    fit = _until_settled(problem, problem.with_means(), Smoother(problem.ordered_axes), bends=True)
    return replace(fit, again=alone)


def straight_across(problem: Problem, axes: Collection[int]) -> Fit:
    """Lost slices by linear interpolation along their own axes."""
    smoother = Smoother(dict.fromkeys(axes, 1.0))
    fit = _until_settled(problem, problem.with_means(), smoother, bends=False)
    return replace(fit, again=lambda whole: straight_across(whole, axes))


def mean_of(problem: Problem, fits: Sequence[Fit]) -> Fit:
    """In a wide hole, models err in different ways, and their mean often beats each of them."""
    estimate = sum(fit.estimate for fit in fits) / len(fits)
    refits = [fit.again for fit in fits if fit.again is not None]
    return replace(
        fits[0],
        estimate=estimate,
        error=problem.error(estimate),
        converged=all(fit.converged for fit in fits),
        again=lambda whole: mean_of(whole, [refit(whole) for refit in refits]),
    )


def _relaxed(problem: Problem, base: Fit, strength: float) -> Fit:
    filled, box = problem.filled(base.estimate), _box_around(problem.gaps)
    first, gaps = _backend.contiguous(filled[box]), _backend.contiguous(problem.gaps[box])
    smoother = Smoother(problem.ordered_axes).adapted_to(first)
    change = smoother.relax(first, first, gaps, strength, STEPS_PER_ROUND) - first
    estimate = _backend.add_at(filled, box, change)
    problem.report(estimate, error := problem.error(estimate))
    again = base.again_and(lambda whole, fit: _relaxed(whole, fit, strength))
    smoothness = max(strength, base.smoothness)
    return replace(base, estimate=estimate, error=error, again=again, smoothness=smoothness)


def after(problem: Problem, base: Fit, strengths: Sequence[float]) -> Iterator[Fit]:
    """`base` with ever more smoothing, for as long as that helps."""
    least = base.error
    for strength in strengths:
        fit = _relaxed(problem, base, strength)
        if fit.error >= _HELPS * least:
            return
        least = fit.error
        yield fit
