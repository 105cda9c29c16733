"""Warnings about a fill, or about its `validation_error`, from the errors on held-back entries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.checks import warn
from .._common.errors import AccuracyWarning
from .gaps import Kind
from .problem import Problem

_NEGLIGIBLE = 1e-3  # a kind with less than this share of the gaps is not worth a warning
_HARDLY_BETTER = 0.8  # above this share of a constant's error, a fill has gained less than 2 dB
_INFLATED = 1.5  # empty regions mislead if they make the error this many times that of other gaps
_INCIDENTAL = 0.05  # if other gaps are less than this share, the user came to fill the regions


class Score(NamedTuple):
    """Mean squared errors on the entries that were held back for a kind of gap."""

    kind: Kind
    of_fill: float
    of_constant: float  # the mean of the observed entries


def _overall(scores: Sequence[Score]) -> list[float]:
    """The errors of the fill and of the constant, with each kind weighted by its gaps."""
    errors = [(each.of_fill, each.of_constant) for each in scores]
    return list(np.average(errors, axis=0, weights=[each.kind.entries for each in scores]))


def _matters(kind: Kind, kinds: Sequence[Kind]) -> bool:
    return kind.entries > _NEGLIGIBLE * sum(each.entries for each in kinds)


def _warn_of(kinds: Sequence[Kind], consequence: str) -> None:
    warn(
        f"The held-back entries cannot speak for {' or '.join(map(str, kinds))}: {consequence}. "
        "Look at those gaps before you rely on them.",
        AccuracyWarning,
    )


def has_estimate(kinds: Sequence[Kind], scores: Sequence[Score]) -> bool:
    """Whether entries were held back in the pattern of all the gaps. If not, it warns."""
    judged = [each.kind for each in scores]
    missed = [kind for kind in kinds if kind not in judged and _matters(kind, kinds)]
    if missed:
        _warn_of(missed, "none could be held back in that pattern, so there is no validation_error")
    return not missed


def warn_of_rare_gaps(problem: Problem, scores: Sequence[Score]) -> None:
    """One hole says little about another, unless the model is exact."""
    kinds = [each.kind for each in scores]
    inexact = [each.kind for each in scores if not problem.is_exact(each.of_fill)]
    if rare := [kind for kind in inexact if kind.is_rare and _matters(kind, kinds)]:
        _warn_of(rare, "they are so few that their error may be far from validation_error")


def warn_of_empty_regions(problem: Problem, scores: Sequence[Score]) -> None:
    """Wide holes that last through a whole axis, among other gaps, may be land among clouds.

    Scattered empty tubes are dead pixels or missing traces, which are meant to be filled.
    """
    shape, total = tuple(problem.values.shape), sum(each.kind.entries for each in scores)
    regions = [each.kind for each in scores if each.kind.is_wide and each.kind.spanned(shape)]
    if not regions:
        return
    axes = regions[0].spanned(shape)
    others = [each for each in scores if not set(axes) <= set(each.kind.spanned(shape))]
    share = sum(each.kind.entries for each in others) / total
    if share < _INCIDENTAL:
        return
    overall, elsewhere = (problem.relative(_overall(each)[0]) for each in (scores, others))
    if overall > _INFLATED * elsewhere and not problem.is_exact(_overall(scores)[0]):
        axis = axes[0] if len(axes) == 1 else axes
        warn(
            f"{1 - share:.0%} of the gaps are in places that have no data at all along axis "
            f"{axis}. They were filled, and they raise validation_error to {overall:.3g}, from "
            f"{elsewhere:.3g} in the other gaps. If they should stay empty, as land does in a map "
            f"of the sea, pass where=observed.any(axis={axis}, keepdims=True), or --keep-empty on "
            "the command line.",
            AccuracyWarning,
        )


def warn_if_no_better_than_constant(
    problem: Problem, scores: Sequence[Score], error: float
) -> None:
    """The relative error alone would not tell: in kelvin, even a constant's is small."""
    of_fill, of_constant = _overall(scores)
    if of_fill > _HARDLY_BETTER**2 * of_constant and not problem.is_exact(of_constant):
        warn(
            "The fill is hardly better than a constant, if at all: validation_error is "
            f"{problem.relative(error):.3g}, and the mean of the observed entries would give "
            f"{problem.relative(of_constant):.3g}. Do not rely on it. Check that bands, frames or "
            "time are the last axis and that no fill value counts as data, leave rank and "
            "smoothness to be chosen, or observe more entries.",
            AccuracyWarning,
        )
