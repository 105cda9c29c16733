"""Linear interpolation: the baseline that any other model has to beat."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._data.fills import compact
from ..._decomposition.filling import taken
from ..problem import Fit, Problem


def _between_neighbours(values: Tensor, known: np.ndarray, axis: int) -> Tensor:
    """From the nearest known entries along `axis`. Beyond the last one, its value goes on."""
    size = known.shape[axis]
    lines = np.moveaxis(known, axis, -1)
    here = np.arange(size, dtype=np.int32)
    before = np.maximum.accumulate(np.where(lines, here, -1), axis=-1)
    after = np.minimum.accumulate(np.where(lines, here, size)[..., ::-1], axis=-1)[..., ::-1]
    before, after = np.where(before < 0, after, before), np.where(after == size, before, after)
    shares = np.moveaxis((here - before) / np.maximum(after - before, 1), -1, axis)
    flat = tl.reshape(values, (-1,))
    entries = np.arange(len(flat)).reshape(tuple(values.shape))
    first, second = (
        taken(flat, np.take_along_axis(entries, np.moveaxis(ends % size, -1, axis), axis), 0)
        for ends in (before, after)
    )
    return first + _backend.constant(shares, values) * (second - first)


def interpolated(problem: Problem, axes: Sequence[int]) -> Tensor:
    """Along the first of `axes`. The lines that hold no data are left to the next, and so on."""
    filled, known = problem.with_means(), compact(_backend.to_host(problem.known))
    for axis in axes:
        reached = np.asarray(known.any(axis, keepdims=True))
        if (gaps := reached & ~known).any():
            between = _between_neighbours(filled, known, axis)
            filled, known = tl.where(_backend.host_mask(gaps, filled), between, filled), reached
    return filled


def fit(problem: Problem, axes: Sequence[int]) -> Fit:
    estimate = interpolated(problem, axes)
    problem.report(estimate, error := problem.error(estimate))
    return Fit(
        model="linear interpolation",
        estimate=estimate,
        error=error,
        converged=True,
        again=lambda whole: fit(whole, axes),
        smoothness=float("inf"),
    )
