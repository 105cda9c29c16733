"""Robust PCA by a falling threshold, for pulses and other signals that medians overlook.

It starts as a plain train of all the data. Each round lowers a threshold, sets aside the isolated
residuals above it, and admits the ranks that a spike below it could not explain. So a signal gets
into the train before the threshold reaches it. Many outliers drown the signal from the start.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import tensorly as tl

from ... import _backend
from ..._backend import Tensor
from ..._common.types import AnyTransform, is_named
from ..._slices.trains import Block
from ..._tensors import Sliced, TTTensor, train_of
from ..denoising import above_noise
from ..filling import real_like
from .fits import Fit, Problem, finest_spread, learned_slice, share_used
from .spreads import (
    OUTLIER,
    neighbourhood,
)

_THRESHOLD_DECAY = 0.7  # each round multiplies the threshold by this; the fit must keep up with it
# The threshold stays above this many root mean squares of the residual. Uniform spikes reach 1.73.
_LOWEST_THRESHOLD = 2.0
# A residual is isolated if it is this many times what its neighbours support. A factor of 3 cuts
# measured echoes, and a larger one leaves spikes in them.
_ISOLATED = 5.0
_NOISE_MARGIN = 1.4  # the noise is uneven, so a rank must exceed this many times its variance
_SPIKES = 8.0  # a rank must outweigh so many spikes at the threshold; with 2, chance rows got in
# A learned transform is taken to spread a spike over this many slices. With `_SPIKES`, one slice
# must then outweigh two spikes.
_LEARNED_SPREAD = 4
_PATIENCE = 3  # progress is judged over this many rounds, since a single one may gain little
_STALL_RATIO = 0.9  # it has stalled if those rounds leave over this share of the threshold


def peeled_fits(problem: Problem, transform: AnyTransform) -> Iterator[Fit]:
    """Ever better fits, without end."""
    data, known, _, unit = problem
    n_entries, eps = math.prod(data.shape), _backend.eps(data)
    low, used, inliers = tl.zeros_like(data), 0.0, known
    residual = data * known
    thresholds = [float(tl.max(tl.abs(residual)))]
    while True:
        step = residual * inliers
        variance = _backend.sum_of_squares(step) / n_entries / (1 - used)
        train = _significant(problem, low + step, transform, variance, thresholds[-1])
        low, used = real_like(train.to_tensor(), data), share_used(train)
        residual = (data - low) * known
        sizes = _backend.as_single(tl.abs(residual))  # they only steer, and this is quicker

        # Where no residual is just below the threshold, it skips ahead.
        next_largest = float(tl.max(sizes * (sizes <= thresholds[-1])))
        threshold = max(
            min(_THRESHOLD_DECAY * thresholds[-1], next_largest),
            _LOWEST_THRESHOLD * math.sqrt(variance),
        )
        thresholds.append(max(threshold, OUTLIER * unit))
        limits = _ISOLATED * neighbourhood(sizes * inliers)
        if unit:  # the variance of a count is its mean, and one more event is never a surprise
            limits = tl.maximum(
                limits, OUTLIER * tl.sqrt(unit * (_backend.as_single(tl.abs(low)) + unit))
            )
        inliers = sizes <= tl.clip(limits, thresholds[-1], None)

        size = max(math.sqrt(_backend.sum_of_squares(low) / n_entries), 1)
        least = max(threshold * OUTLIER / _LOWEST_THRESHOLD, math.sqrt(eps) * size)
        yield Fit(
            train,
            low,
            tl.clip(limits, least, None),
            score=math.sqrt(_backend.sum_of_squares(residual) / n_entries) / (1 - used) ** 2,
            is_exact=threshold < OUTLIER * finest_spread(data) * size,
            has_stalled=len(thresholds) > 2 * _PATIENCE
            and thresholds[-1] > _STALL_RATIO * thresholds[-1 - _PATIENCE],
        )


def despiked(problem: Problem) -> Problem:
    """With each entry cut down to what its neighbours support."""
    sizes = tl.abs(problem.data)
    excess = tl.clip(sizes - _ISOLATED * neighbourhood(sizes), 0, None)
    return problem._replace(data=problem.data * (1 - excess / (sizes + (sizes == 0))))


def _significant(
    problem: Problem, tensor: Tensor, transform: AnyTransform, variance: float, threshold: float
) -> TTTensor:
    """The train of what neither noise of this variance nor a few spikes would explain."""
    modes = tuple(tensor.shape[:-1])
    spikes = _SPIKES * threshold**2 / math.prod(tensor.shape)  # their mean square
    is_learned = is_named(transform, "pca")
    if is_learned:  # a fixed transform spreads a spike over all slices, but this one need not
        spikes *= max(tensor.shape[-1] / _LEARNED_SPREAD, 1)
    shortest = min(modes) if len(modes) > 1 else 1  # a spike hides best in the narrowest unfolding
    floor = max(_NOISE_MARGIN * variance, spikes * shortest, finest_spread(tensor) ** 2)
    # A slice must reach this, or its first rank would only hold the largest spike in its noise.
    edge = floor * (math.sqrt(modes[0]) + math.sqrt(math.prod(modes[1:]))) ** 2
    sliced = above_noise(
        tensor,
        transform,
        floor,
        slice_variance=floor * learned_slice(tensor) if is_learned else edge / math.prod(modes),
        max_ranks=problem.ranks,
        resolution=16 * _backend.eps(tensor),  # a little over the rounding errors of a Gram matrix
    )
    blocks = [block for block in sliced.blocks if _energy(block, sliced) > edge]
    if not blocks:  # a train needs one; it is emptied if spikes may have made it the strongest
        ids, cores = max(sliced.blocks, key=lambda block: _energy(block, sliced))
        has_spikes = threshold > OUTLIER * math.sqrt(variance)
        blocks = [Block(ids, [*cores[:-1], cores[-1] * (not has_spikes)])]
    return train_of(sliced._replace(blocks=blocks).without_unused_rows())


def _energy(block: Block, sliced: Sliced) -> float:
    """Of one slice, in the units of the data. TT-SVD leaves all of it in the last core."""
    (index,), transform = block.ids, sliced.transform
    weight = transform.energy_weight(index) / transform.multiplicity(index)
    return weight * _backend.sum_of_squares(block.cores[-1])
