"""Robust PCA by clipped steps, for data with many outliers.

Each round moves the fit towards the data by a step that outliers cannot steer, and keeps of the
result what stands out from noise. As the residual shrinks, the ranks grow and more outliers come to
light. It trusts medians, so it takes a signal that is silent most of the time for outliers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import tensorly as tl

from ... import _backend
from ..._common.types import AnyTransform, is_named
from ..._tensors import train_of
from ..denoising import above_noise
from ..filling import real_like
from .fits import Fit, Problem, finest_spread, learned_slice, share_used
from .spreads import (
    HARDEST_FIBRE,
    OUTLIER,
    Gauge,
    medians,
    sample_slabs,
)

# The influence of an entry fades from full at `OUTLIER` spreads to nothing at this many.
_REJECTION_POINT = 7.0
# While the fit is poor, outliers hide in a wide residual, so it is clipped at this many spreads.
_FIRST_CLIP = 0.55
# The clip widens with this power of the fit's progress, or the largest true entries would lag.
_CLIP_EXPONENT = 0.2
_STEP_LENGTH = 1.5  # a long step makes up for the clipping; from 2 on, the rounds would diverge
# A rank must exceed this many times the variance of the noise. The noise is uneven, and more so as
# the clip widens.
_NOISE_MARGIN = 1.4
# A round keeps at least this share of the noise floor, since ranks that come early fit outliers.
_SLOWEST_FALL = 0.6
# A slice of a fixed transform may hold a signal and yet be weak, so it needs only this share of
# the noise floor.
_FIXED_SLICE = 0.3
_PATIENCE = 3  # progress is judged over this many rounds, since a single one may gain little
_STALL_RATIO = 0.9  # the fit has stalled if those rounds leave more than this share of the score
_FEWEST_ROUNDS = 10  # the first rounds gain little, as the clip is still tight


def clipped_fits(problem: Problem, transform: AnyTransform) -> Iterator[Fit]:
    """Ever better fits, without end."""
    data, known, ranks, _ = problem
    eps, n_entries, finest = _backend.eps(data), math.prod(data.shape), finest_spread(data)
    slabs = sample_slabs(known)
    # Exact zeros, as of a border, would shrink the spread of every band to nothing.
    gauge = Gauge(known, [*slabs[:-1], sample_slabs(known & (data != 0))[-1]], finest)
    bands = tl.reshape(data, (-1,))[slabs[-1].entries]
    low = medians(bands, slabs[-1].known, 1)[:, 0] + tl.zeros_like(data)
    residual = (data - low) * known
    sizes = _backend.as_single(tl.abs(residual))  # they only steer, and this is quicker
    spreads, first_spread = gauge(sizes)
    spread, floor, used = first_spread, 0.0, 0.0
    scores: list[float] = []
    while True:
        # Hampel's weights: an entry pulls in full up to the clip, and then ever less.
        clip = min(_FIRST_CLIP * max(first_spread / spread, 1) ** _CLIP_EXPONENT, OUTLIER)
        distance = tl.clip(sizes / spreads, clip, _REJECTION_POINT)
        fading = _REJECTION_POINT - tl.clip(distance, OUTLIER, None)
        step = fading / distance * (_STEP_LENGTH * clip / (_REJECTION_POINT - OUTLIER)) * residual

        # The step is the noise in what is projected. The fit has absorbed some of it already.
        variance = _backend.sum_of_squares(step) / n_entries / (1 - used)
        noise = max(_NOISE_MARGIN * math.sqrt(clip / _FIRST_CLIP) * variance, finest**2)
        floor = max(noise, _SLOWEST_FALL * floor)
        sliced = above_noise(
            low + step,
            transform,
            floor,
            slice_variance=floor
            * (learned_slice(data) if is_named(transform, "pca") else _FIXED_SLICE),
            max_ranks=ranks,
            resolution=16 * eps,  # a little over the rounding errors of a Gram matrix
        )
        train = train_of(sliced.without_unused_rows())
        low = real_like(train.to_tensor(), data)
        used = share_used(train)

        residual = (data - low) * known
        sizes = _backend.as_single(tl.abs(residual))
        spreads, spread = gauge(sizes)
        is_exact = float(tl.max(spreads)) < 2 * HARDEST_FIBRE * finest
        scores.append(spread / (1 - used) ** 2)
        # While the floor is still above the noise, more ranks may come.
        has_stalled = _has_stalled(scores) and floor <= noise
        limits = tl.clip(OUTLIER * spreads, math.sqrt(eps), None)
        yield Fit(train, low, limits, scores[-1], is_exact, has_stalled)


def _has_stalled(history: Sequence[float]) -> bool:
    earlier, recent = history[:-_PATIENCE], history[-_PATIENCE:]
    return len(earlier) >= _FEWEST_ROUNDS and min(recent) > _STALL_RATIO * min(earlier)
