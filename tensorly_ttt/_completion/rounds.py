"""Fill the gaps kind by kind, the finest first, since each has its own best model."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from . import diagnostics
from .bounds import Bounds
from .contest import Contest, Options
from .curvature import Smoother
from .diagnostics import Score
from .gaps import Kind, kinds_of, wanted_of
from .models import projection, smoothing
from .problem import Fit, Problem
from .validation import Judge, held_back, stands_for

_OWN_ROUND = 0.02  # a kind with a smaller share of the gaps does not pay for a round of its own


@dataclass(frozen=True)
class _Task:
    """What is the same in every round."""

    options: Options
    observed: np.ndarray  # known entries outside it come from an earlier round, and judge nothing
    skipped: np.ndarray | None  # gaps that are to stay, and so never count as known
    in_holes: np.ndarray  # the tubes that meet a wide hole with such gaps
    bounds: Bounds
    mean: Tensor


def best_fit(problem: Problem, options: Options, where: np.ndarray | None, bounds: Bounds) -> Fit:
    """The fit that is best in the gaps `where`, or in all. Its values in the others mean little."""
    model, observed = options.models[0], _backend.to_host(problem.known)
    if observed.all() or (where is not None and not (where & ~observed).any()):
        return Fit(model=None, estimate=problem.values, error=math.nan, converged=True)
    if options.smoothness == math.inf:
        return smoothing.alone(problem)
    if len(options.models) == 1 and model.rank is not None and options.smoothness == 0:
        # Nothing is left to choose: this is the paper's iteration, from zeros in the gaps.
        return projection.iterate(problem, model, problem.values, Smoother({}))

    kinds, skipped, in_holes = kinds_of(~observed), None, np.zeros(observed.shape[:-1], bool)
    if where is not None:
        skipped = ~(observed | where)
        in_holes |= _in_holes(wanted_of(kinds, skipped))
        kinds = wanted_of(kinds, where & ~observed)
    task = _Task(options, observed, skipped, in_holes, bounds, problem.mean)
    fit, scores = _in_rounds(problem, _rounds(kinds, problem, options), task)
    if problem.progress.stopped or problem.n_known == 1:
        return fit
    if not diagnostics.has_estimate(kinds, scores):
        return replace(fit, error=math.nan)
    diagnostics.warn_of_rare_gaps(problem, scores)
    diagnostics.warn_if_no_better_than_constant(problem, scores, fit.error)
    if where is None:
        diagnostics.warn_of_empty_regions(problem, scores)
    return fit


def _in_holes(kinds: Sequence[Kind]) -> np.ndarray:
    """For each tube, whether it meets a wide hole, in a shape that broadcasts."""
    holes = [kind.where.any(axis=-1) for kind in kinds if kind.is_wide]
    return functools.reduce(np.logical_or, holes, np.zeros((), bool))


def _rounds(kinds: Sequence[Kind], problem: Problem, options: Options) -> list[list[Kind]]:
    """The kinds of gap that each round fills.

    Lost slices that cannot be interpolated are in no round, since they would only blur a contest.
    """
    may_smooth = options.is_free and bool(problem.ordered_axes)
    slices = [kind for kind in kinds if kind.is_slices]
    others = [kind for kind in reversed(kinds) if not kind.is_slices]
    if not others:
        return [slices]
    total, rounds = sum(kind.entries for kind in kinds), [others[:1]]
    for kind in others[1:]:
        if may_smooth and kind.entries >= _OWN_ROUND * total:
            rounds.append([])
        rounds[-1].append(kind)
    slices = [
        kind
        for kind in slices
        if (may_smooth and kind.axes[0] in problem.ordered_axes)
        or (options.has_traces and kind.lacks_tubes)
    ]
    return [*rounds, slices] if slices else rounds


def _in_rounds(
    problem: Problem, rounds: Sequence[Sequence[Kind]], task: _Task
) -> tuple[Fit, list[Score]]:
    """Each round takes the estimates of the earlier ones as known.

    The result is described by the model of the round with the most gaps.
    """
    fits, scores, counts = [], [], [sum(kind.entries for kind in kinds) for kinds in rounds]
    for n, kinds in enumerate(rounds):
        later = [kind for each in rounds[n + 1 :] for kind in each]
        fit, own_scores = _solved(problem, kinds, later, task)
        fits.append(fit)
        scores += own_scores
        estimate = problem.filled(fit.estimate)
        if problem.progress.stopped or not later:
            break
        left = functools.reduce(np.logical_or, [kind.where for kind in later]) & ~task.observed
        if task.skipped is not None:
            left |= task.skipped
        known = _backend.host_mask(~left, estimate)
        problem = replace(problem, values=estimate * known, known=known)
    counts = counts[: len(fits)]
    whole = replace(
        fits[int(np.argmax(counts))],
        estimate=estimate,
        error=float(np.average([fit.error for fit in fits], weights=counts)),
        converged=all(fit.converged for fit in fits),
    )
    return whole, scores


def _solved(
    problem: Problem, kinds: Sequence[Kind], later: Sequence[Kind], task: _Task
) -> tuple[Fit, list[Score]]:
    """The best model, fitted to all known entries, with the errors it had on held-back ones."""
    observed, values = task.observed, problem.values
    known = _backend.to_host(problem.known)
    positions = held_back(kinds, known, problem.generator)
    hidden, in_holes = np.zeros(observed.shape, bool), task.in_holes.copy()
    in_holes |= _in_holes([*kinds, *later])
    for kind, each in zip(kinds, positions, strict=True):
        hidden.flat[each] = True
        in_holes.flat[each // observed.shape[-1]] |= kind.is_wide
    judges = [
        Judge(problem, kind, own)
        for kind, each in zip(kinds, positions, strict=True)
        if len(own := each[observed.flat[each]])
    ]
    if not judges:  # too few entries to spare any
        return Fit(model="mean", estimate=problem.with_means(), error=math.nan, converged=True), []

    def overall(errors: Sequence[float]) -> float:
        return float(np.average(errors, weights=[each.kind.entries for each in judges]))

    def judge(estimate: Tensor) -> float:
        return overall([each.error(estimate) for each in judges])

    best = final = Contest(problem.without(hidden, judge), kinds, in_holes, task.options).winner()
    if not problem.progress.stopped and best.again is not None:
        final = best.again(problem)
    trial, estimate = best.estimate, final.estimate
    if not task.bounds.are_refuted(problem, estimate, best.error):
        trial, estimate = task.bounds.clipped(trial), task.bounds.clipped(estimate)
    constant = tl.zeros_like(values) + task.mean
    scores = [
        Score(each.kind, each.error(trial), each.error(constant))
        for each in judges
        if stands_for(each.kind, each.positions, known)
    ]
    error = overall([each.reported_error(trial, estimate) for each in judges])
    converged = best.converged and final.converged
    return replace(final, estimate=estimate, error=error, converged=converged), scores
