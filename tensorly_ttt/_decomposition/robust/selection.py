"""Chooses the method and the transform of robust PCA, on a sample of the tubes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, get_args

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._common.types import AnyTransform, AutoTransform, TransformName, is_named
from ..filling import taken
from .clipping import clipped_fits
from .fits import Method, Problem, settled
from .peeling import despiked, peeled_fits

_BEATEN = 1.3  # a transform whose score is this many times the best does not catch up
_TRIAL_ENTRIES = 2**16  # enough to tell the transforms and the methods apart
# Steps that are not clipped show a difference sooner.
_TRIAL_ROUNDS: dict[Method, int] = {clipped_fits: 10, peeled_fits: 4}
_VALIDATION_SHARE = 0.03  # more gaps would slow the rounds down
_VALIDATION_ROUNDS = 30  # a fit that needs more is by then far ahead of one that has stalled
_SEED = 4_815_162_342  # not a common one, or the same draws may have placed outliers or gaps
_SIGNIFICANT = 2.0  # a gain in validation error counts if it is this many standard errors
_MANY_OUTLIERS = 0.03  # from this share of the entries on, outliers often have others beside them
# Clipping has cut into the signal if its squared validation error is this many times that of
# peeling. On image cubes the two are closer.
_LOST_SIGNAL = 2.0


class _Validation(NamedTuple):
    errors: Tensor  # at the entries that were held out
    is_outlier: Tensor
    outlier_share: float  # of all entries
    is_exact: bool  # on the other entries


def best_method(problem: Problem, transform: AutoTransform) -> tuple[Method, AnyTransform]:
    """The one that best predicts entries that it has not seen, and its transform.

    A method that cuts off signal, or that fits outliers, predicts badly.
    """
    sample = _sampled(problem)
    for_peeling = _best_transform(peeled_fits, despiked(sample), transform)
    held_out = _held_out(sample.known)
    if problem.count_unit or not tl.any(held_out):  # the medians of small counts say nothing
        return peeled_fits, for_peeling

    peeled = _validated(peeled_fits, for_peeling, sample, held_out)
    # A train with enough ranks is exact too, but then misses what was held out.
    missed_share = int(tl.sum(peeled.is_outlier)) / int(tl.sum(held_out))
    if peeled.is_exact and max(peeled.outlier_share, missed_share) < _MANY_OUTLIERS:
        return peeled_fits, for_peeling
    for_clipping = _best_transform(clipped_fits, sample, transform)
    if _clipping_wins(_validated(clipped_fits, for_clipping, sample, held_out), peeled):
        return clipped_fits, for_clipping
    return peeled_fits, for_peeling


def _held_out(known: Tensor) -> Tensor:
    """Random entries, and whole tubes too if the fit must fill such gaps."""
    shape, generator = tuple(known.shape), np.random.default_rng(_SEED)
    drawn = generator.random(shape) < _VALIDATION_SHARE
    if len(shape) > 2 and not tl.all(tl.any(known, axis=-1)):
        drawn |= generator.random((*shape[:-1], 1)) < _VALIDATION_SHARE
    return known & _backend.host_mask(drawn, known)


def _validated(
    method: Method, transform: AnyTransform, sample: Problem, held_out: Tensor
) -> _Validation:
    training = sample._replace(known=sample.known & ~held_out)
    fit = settled(method(training, transform), _VALIDATION_ROUNDS)
    errors = tl.abs(sample.data - fit.dense)
    is_outlier = sample.known & (errors > fit.limits)
    share = int(tl.sum(is_outlier)) / int(tl.sum(sample.known))
    return _Validation(errors[held_out], is_outlier[held_out], share, fit.is_exact)


def _clipping_wins(clipped: _Validation, peeled: _Validation) -> bool:
    """Unless it loses signal, it wins by its absolute errors, or in a tie among many outliers.

    An outlier adds the same to the absolute errors of both. Peeling leaves more of the data alone,
    but among many outliers it misses those that lie side by side.
    """
    is_outlier = clipped.is_outlier & peeled.is_outlier
    losses = [_backend.sum_of_squares(each.errors * ~is_outlier) for each in (clipped, peeled)]
    if losses[0] > _LOST_SIGNAL * losses[1] + _backend.eps(peeled.errors):
        return False
    gains = peeled.errors - clipped.errors
    is_better = float(tl.sum(gains)) > _SIGNIFICANT * math.sqrt(_backend.sum_of_squares(gains))
    return is_better or min(clipped.outlier_share, peeled.outlier_share) > _MANY_OUTLIERS


def _sampled(problem: Problem) -> Problem:
    """Evenly spaced tubes of it, or all of them if it is small."""
    data, known = problem.data, problem.known
    while math.prod(data.shape) > _TRIAL_ENTRIES and max(data.shape[:-1]) > 1:
        axis = int(np.argmax(data.shape[:-1]))
        fewer = np.linspace(0, data.shape[axis] - 1, data.shape[axis] * 3 // 4).astype(int)
        data, known = taken(data, fewer, axis), taken(known, fewer, axis)
    return problem._replace(data=data, known=known)


def _best_transform(method: Method, sample: Problem, transform: AutoTransform) -> Any:
    """The one that fits best for the numbers that it takes, unless the user has named one."""
    if not is_named(transform, "auto"):
        return transform
    if sample.data.ndim == 2:  # with no bonds, only dropping slices can lower the rank
        return "pca"
    runs = {name: method(sample, name) for name in get_args(TransformName)}
    for _ in range(_TRIAL_ROUNDS[method]):
        scores = {name: next(run).score for name, run in runs.items()}
        best = min(scores, key=scores.__getitem__)
        runs = {name: run for name, run in runs.items() if scores[name] <= _BEATEN * scores[best]}
        if len(runs) == 1:
            break
    return best
