"""Fill each wide hole by what the tubes around it show about how bands or frames go together.

A basis for the whole scene serves its background. Around a face or a cloud, other frames may be
the ones that resemble the lost ones. So each hole gets the covariance of its nearest tubes, and
its gaps take their most likely values under it.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.ndimage
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._transforms import tube_gram
from ..curvature import descent
from ..problem import LONGEST_TUBE, Fit, Problem

_TUBES_PER_BAND = 6  # fewer give a poor covariance, and more reach into other parts of the scene
_RIDGE = 3e-3  # this share of the mean variance is taken to be noise
_STEPS = 60  # of conjugate gradients; the ridge keeps the problem well enough conditioned
_MOST_HOLES = 64  # each hole inverts a matrix of the tube's length


def suits(problem: Problem, in_holes: np.ndarray) -> bool:
    length = problem.values.shape[-1]
    has_tubes = length <= LONGEST_TUBE and np.count_nonzero(~in_holes) >= 2 * length
    return bool(has_tubes and 0 < scipy.ndimage.label(in_holes)[1] <= _MOST_HOLES)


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

    return tubes + next(descent(weighed, weighed(mean - tubes), gaps, _STEPS))


def refitted(problem: Problem, base: Fit, in_holes: np.ndarray) -> Fit:
    """`base`, with new values in the gaps of the tubes that `in_holes` marks."""
    shape = problem.values.shape
    tubes, gaps = (
        tl.reshape(x, (-1, shape[-1])) for x in (problem.filled(base.estimate), problem.gaps)
    )
    labels, n_holes = scipy.ndimage.label(in_holes)
    outside = np.flatnonzero(~in_holes)
    for label in range(1, n_holes + 1):
        # The ring of a hole is the nearest tubes that are in no hole.
        distances = scipy.ndimage.distance_transform_edt(labels != label).ravel()[outside]
        nearest = outside[np.argsort(distances, kind="stable")[: _TUBES_PER_BAND * shape[-1]]]
        hole, ring = (
            _backend.indices(x, tubes) for x in (np.flatnonzero(labels == label), nearest)
        )
        change = _most_likely(tubes[hole], gaps[hole], tubes[ring]) - tubes[hole]
        tubes = _backend.add_at(tubes, (hole,), change)
    return base.revised(
        problem, "surroundings", tl.reshape(tubes, shape), partial(refitted, in_holes=in_holes)
    )
