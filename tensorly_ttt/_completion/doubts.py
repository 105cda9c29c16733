"""Warnings about a fill, or about its `validation_error`, from the errors on held-back entries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import warn
from .gaps import Kind
from .problem import Problem

_NEGLIGIBLE = 1e-3  # a kind with less than this share of the gaps is not worth a warning
_HARDLY_BETTER = 0.8  # above this share of a constant's error, a fill has gained less than 2 dB
# Empty regions mislead if they make the error this many times that of the other gaps. If those
# are less than the second share of all gaps, the regions are what the user came to fill.
_INFLATED, _INCIDENTAL = 1.5, 0.05


class Score(NamedTuple):
    """Mean squared errors on the entries that were held back for a kind of gap."""

    kind: Kind
    of_fill: float
    of_constant: float  # the mean of the observed entries


def _overall(scores: Sequence[Score]) -> list[float]:
    """The errors of the fill and of the constant, with each kind weighted by its gaps."""
    errors = [(each.of_fill, each.of_constant) for each in scores]
    return list(np.average(errors, axis=0, weights=[each.kind.entries for each in scores]))


def warn_of_unjudged(kinds: Sequence[Kind], rounds: Sequence[Sequence[Kind]]) -> None:
    judged = {id(kind) for each in rounds for kind in each}
    total = sum(kind.entries for kind in kinds)
    doubtful = [
        kind
        for kind in kinds
        if id(kind) not in judged or (kind.is_rare and kind.entries > _NEGLIGIBLE * total)
    ]
    if doubtful:
        warn(
            f"The held-back entries cannot speak for {' or '.join(map(str, doubtful))}: the error "
            "in those gaps may be far from validation_error. Look at them before you rely on them."
        )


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
            "the command line."
        )


def warn_if_no_better_than_constant(problem: Problem, scores: Sequence[Score]) -> None:
    """The relative error alone would not tell: in kelvin, even a constant's is small."""
    of_fill, of_constant = _overall(scores)
    if of_fill > _HARDLY_BETTER**2 * of_constant and not problem.is_exact(of_constant):
        warn(
            "The fill is hardly better than a constant, if at all: validation_error is "
            f"{problem.relative(of_fill):.3g}, and the mean of the observed entries would give "
            f"{problem.relative(of_constant):.3g}. Do not rely on it. Check that bands, frames or "
            "time are the last axis and that no fill value counts as data, leave rank and "
            "smoothness to be chosen, or observe more entries."
        )
