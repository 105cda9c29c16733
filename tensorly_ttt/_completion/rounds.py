"""Fill the gaps kind by kind, the finest first, since each has its own best model."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import _backend, _checks
from .contest import Contest, Options
from .curvature import Smoother
from .gaps import Kind, held_back, kinds_of
from .models import projection, smoothing
from .problem import Fit, Problem, error_at

_OWN_ROUND = 0.02  # a kind with a smaller share of the gaps does not pay for a round of its own
_NEGLIGIBLE = 1e-3  # one with less than this share of them is not worth a warning


def best_fit(problem: Problem, options: Options) -> Fit:
    model, observed = options.models[0], _backend.to_host(problem.known)
    if observed.all():
        return Fit(estimate=problem.values, error=math.nan, converged=True)
    if options.smoothness == math.inf:
        return smoothing.alone(problem)
    if len(options.models) == 1 and model.rank is not None and options.smoothness == 0:
        # Nothing is left to choose: this is the paper's iteration, from zeros in the gaps.
        return projection.iterate(problem, model, problem.values, Smoother({}))

    kinds = kinds_of(~observed)
    rounds = _rounds(kinds, problem, options)
    fit = _in_rounds(problem, rounds, options, observed)
    judged, total = {id(kind) for each in rounds for kind in each}, np.count_nonzero(~observed)
    doubtful = [
        kind
        for kind in kinds
        if id(kind) not in judged or (kind.is_rare and kind.entries > _NEGLIGIBLE * total)
    ]
    if doubtful and not problem.progress.stopped:
        _checks.warn(
            f"The held-back entries cannot speak for {' or '.join(map(str, doubtful))}: the error "
            "in those gaps may be far from validation_error. Look at them before you rely on them."
        )
    return fit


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
    slices = [kind for kind in slices if may_smooth and kind.axes[0] in problem.ordered_axes]
    return [*rounds, slices] if slices else rounds


def _in_rounds(
    problem: Problem, rounds: Sequence[Sequence[Kind]], options: Options, observed: np.ndarray
) -> Fit:
    """Each round takes the estimates of the earlier ones as known.

    The result is described by the model of the round with the most gaps.
    """
    fits, counts = [], [sum(kind.entries for kind in kinds) for kinds in rounds]
    for n, kinds in enumerate(rounds):
        later = [kind for each in rounds[n + 1 :] for kind in each]
        fits.append(_solved(problem, kinds, later, options, observed))
        estimate = problem.filled(fits[-1].estimate)
        if problem.progress.stopped or not later:
            break
        left = functools.reduce(np.logical_or, [kind.where for kind in later]) & ~observed
        known = _backend.host_mask(~left, estimate)
        problem = replace(problem, values=estimate * known, known=known)
    counts = counts[: len(fits)]
    return replace(
        fits[int(np.argmax(counts))],
        estimate=estimate,
        error=float(np.average([fit.error for fit in fits], weights=counts)),
        converged=all(fit.converged for fit in fits),
    )


def _solved(
    problem: Problem,
    kinds: Sequence[Kind],
    later: Sequence[Kind],
    options: Options,
    observed: np.ndarray,
) -> Fit:
    """The best model, fitted to all known entries, with the error that it had on held-back ones.

    Known entries outside `observed` come from an earlier round, and so judge nothing.
    """
    positions = held_back(kinds, _backend.to_host(problem.known), problem.generator)
    hidden, in_holes = np.zeros(observed.shape, bool), np.zeros(observed.shape[:-1], bool)
    for kind, each in zip(kinds, positions, strict=True):
        hidden.flat[each] = True
        in_holes.flat[each // observed.shape[-1]] |= kind.is_wide
    for kind in (*kinds, *later):
        in_holes |= kind.is_wide & kind.where.any(axis=-1)
    judging = [each[observed.flat[each]] for each in positions]
    pairs = [(each, kind.entries) for each, kind in zip(judging, kinds, strict=True) if len(each)]
    if not pairs:  # too few entries to spare any
        return Fit(estimate=problem.with_means(), error=math.nan, converged=True)
    judge = error_at(problem.values, *zip(*pairs, strict=True))
    best = Contest(problem.without(hidden, judge), kinds, in_holes, options).winner()
    if problem.progress.stopped or best.again is None:
        return best
    final = best.again(problem)
    return replace(final, error=best.error, converged=best.converged and final.converged)
