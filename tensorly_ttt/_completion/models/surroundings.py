"""Fill each wide hole by what the tubes around it show about how bands or frames go together.

A basis for the whole scene serves its background. Around a face or a cloud, other frames may be
the ones that resemble the lost ones. So each hole gets the covariance of its nearest tubes, and
its gaps take their most likely values under it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.ndimage
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._transforms import tube_gram
from ..curvature import descent
from ..problem import Fit, Problem

_TUBES_PER_BAND = 6  # fewer give a poor covariance, and more reach into other parts of the scene
_RIDGE = 3e-3  # of the mean variance: what is taken to be noise
_STEPS = 60
_MOST_HOLES, _LONGEST_TUBE = 64, 2048


def suits(problem: Problem, in_holes: np.ndarray) -> bool:
    length = problem.values.shape[-1]
    has_tubes = length <= _LONGEST_TUBE and np.count_nonzero(~in_holes) >= 2 * length
    return bool(has_tubes and 0 < scipy.ndimage.label(in_holes)[1] <= _MOST_HOLES)


def _holes_and_rings(in_holes: np.ndarray, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The flat positions of each hole's tubes, and of the `count` nearest ones in no hole."""
    labels, n_holes = scipy.ndimage.label(in_holes)
    outside = np.flatnonzero(~in_holes)
    for label in range(1, n_holes + 1):
        distances = scipy.ndimage.distance_transform_edt(labels != label).ravel()[outside]
        yield np.flatnonzero(labels == label), outside[np.argsort(distances, kind="stable")[:count]]


def _most_likely(tubes: Tensor, gaps: Tensor, ring: Tensor) -> Tensor:
    """`tubes`, with the gaps changed so that they are typical of those in `ring`."""
    mean = tl.mean(ring, axis=0)
    centred = ring - mean
    variance = _backend.sum_of_squares(centred) / ring.shape[1]
    if variance == 0:
        return tubes
    covariance = tl.conj(tube_gram(centred)) / variance
    precision = _backend.inverse(covariance + _RIDGE * _backend.identity(len(mean), mean))

    def weighed(change: Tensor) -> Tensor:
        return tl.matmul(change, _backend.in_precision_of(precision, change))

    return next(descent(weighed, tubes, weighed(mean - tubes), gaps, _STEPS))


def refitted(problem: Problem, base: Fit, in_holes: np.ndarray) -> Fit:
    """`base`, with new values in the gaps of the tubes that `in_holes` marks."""
    shape = problem.values.shape
    tubes, gaps = (
        tl.reshape(x, (-1, shape[-1])) for x in (problem.filled(base.estimate), problem.gaps)
    )
    for positions in _holes_and_rings(in_holes, _TUBES_PER_BAND * shape[-1]):
        hole, ring = (_backend.indices(each, tubes) for each in positions)
        change = _most_likely(tubes[hole], gaps[hole], tubes[ring]) - tubes[hole]
        tubes = _backend.add_at(tubes, (hole,), change)
    estimate = tl.reshape(tubes, shape)
    problem.report(estimate, error := problem.error(estimate))
    again = base.again_and(lambda whole, fit: refitted(whole, fit, in_holes))
    return replace(base, estimate=estimate, error=error, again=again)
