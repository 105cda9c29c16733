"""Metrics that compare local means, variances and covariances in sliding windows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorly as tl

from .. import _backend, _linalg
from .._backend import Tensor
from .._checks import check_count
from .._threads import parallel_map, spans
from ._inputs import Pair, checked_pair, ratio_or

_GAUSSIAN_SIGMA = 1.5


class _Moments(NamedTuple):
    """Of windows of ``x`` and ``d = y - x``. For close images, ``d`` keeps the digits."""

    mean_x: Tensor
    mean_d: Tensor
    variances: Tensor  # var(x) + var(y)
    variance_d: Tensor  # var(x) + var(y) - 2 cov(x, y)


def _shifted(moments: _Moments, axis: int, start: int, length: int) -> _Moments:
    window = (slice(None),) * axis + (slice(start, start + length),)
    return _Moments(*(each[window] if getattr(each, "ndim", 0) else each for each in moments))


def _pooled(first: _Moments, second: _Moments, share: float) -> _Moments:
    """Moments of the union, of which `second` is this share (Chan, Golub and LeVeque, 1979).

    Unlike ``mean(x^2) - mean(x)^2`` nothing cancels, and a flat window has variance exactly 0.
    """
    step_x, step_d = second.mean_x - first.mean_x, second.mean_d - first.mean_d
    between = share * (1 - share)
    return _Moments(
        first.mean_x + share * step_x,
        first.mean_d + share * step_d,
        (1 - share) * first.variances
        + share * second.variances
        + between * (step_x**2 + (step_x + step_d) ** 2),
        (1 - share) * first.variance_d + share * second.variance_d + between * step_d**2,
    )


@_backend.compiled("axis", "window")
def _box(moments: _Moments, axis: int, window: int) -> _Moments:
    """Slide a box along `axis`, by doubling: the cost grows with the logarithm of its width."""
    size, unit, width = moments.mean_x.shape[axis], moments, 1
    for bit in f"{window:b}"[1:]:
        length = size - 2 * width + 1
        moments = _pooled(
            _shifted(moments, axis, 0, length), _shifted(moments, axis, width, length), 0.5
        )
        width *= 2
        if bit == "1":
            length = size - width
            moments = _pooled(
                _shifted(moments, axis, 0, length),
                _shifted(unit, axis, width, length),
                1 / (width + 1),
            )
            width += 1
    return moments


@_backend.compiled("axis", "window")
def _bell(moments: _Moments, axis: int, window: int) -> _Moments:
    weights = np.exp(-0.5 * ((np.arange(window) - window // 2) / _GAUSSIAN_SIGMA) ** 2)
    length = moments.mean_x.shape[axis] - window + 1
    pooled = _shifted(moments, axis, 0, length)
    for n, share in enumerate((weights / weights.cumsum()).tolist()[1:], 1):
        pooled = _pooled(pooled, _shifted(moments, axis, n, length), share)
    return pooled


def _band_means(
    pair: Pair,
    band_axis: int | None,
    window: int,
    slide: Callable[[_Moments, int, int], _Moments],
    index_of: Callable[[_Moments], Tensor],
) -> Tensor:
    """The mean of an index over all windows that lie wholly inside, for each band."""
    shape = tuple(pair.reference.shape)
    reference, estimate, _ = pair.bands_last(None if len(shape) == 2 else band_axis)
    if reference.ndim < 3 or min(reference.shape[:2]) < window:
        raise ValueError(
            f"An image of shape {shape} is smaller than the {window} x {window} window. "
            "Pass a smaller window, or check band_axis."
        )
    height, width = reference.shape[:2]
    entries = _backend.cache_entries(reference) // 8
    rows = max(entries // width, 4 * window)

    def sum_over(tile: tuple[slice, slice]) -> Tensor:
        band, strip = tile
        x, y = (
            _backend.contiguous(
                tl.moveaxis(each[strip.start : strip.stop + window - 1, ..., band], -1, 0)
            )
            for each in (reference, estimate)
        )
        # Variances do not depend on an offset, and without it the means lose fewer digits.
        offset = _backend.detach(x[:, :1, :1])
        moments = slide(slide(_Moments(x - offset, y - x, 0.0, 0.0), 1, window), 2, window)
        index = index_of(moments._replace(mean_x=moments.mean_x + offset))
        return tl.sum(tl.reshape(index, (x.shape[0], -1)), axis=1)

    bands = spans(reference.shape[-1], entries // _linalg.size(reference[..., 0]))
    strips = spans(height - window + 1, rows)
    sums = parallel_map(sum_over, [(b, s) for b in bands for s in strips], _linalg.size(reference))
    per_band = [
        sum(sums[n + 1 : n + len(strips)], sums[n]) for n in range(0, len(sums), len(strips))
    ]
    windows = (height - window + 1) * (width - window + 1) * _linalg.size(reference[0, 0, ..., 0])
    return tl.concatenate(per_band) / windows


def _luminance_terms(moments: _Moments) -> tuple[Tensor, Tensor]:
    return moments.mean_d**2, moments.mean_x**2 + (moments.mean_x + moments.mean_d) ** 2


def ssim(
    reference: Tensor,
    estimate: Tensor,
    data_range: float | None = None,
    *,
    window: int | None = None,
    gaussian: bool = False,
    per_band: bool = False,
    band_axis: int = -1,
) -> Tensor:
    """Structural similarity (Wang, Bovik, Sheikh and Simoncelli, 2004), averaged over the bands.

    In each window it is ``(2 mx my + C1) (2 cov + C2) / ((mx^2 + my^2 + C1) (vx + vy + C2))``,
    with ``C1 = (0.01 L)^2`` and ``C2 = (0.03 L)^2``. Only windows wholly inside the image count.
    The defaults are scikit-image's: a uniform 7 x 7 window and the sample covariance.

    Parameters
    ----------
    reference, estimate : tensor
        Height x width, or height x width x bands. Further axes before the bands are averaged.
    data_range : float, optional
        ``L``; see `psnr`.
    window : int, optional
        The side of the window: 7, or 11 with `gaussian`.
    gaussian : bool
        Use the original article's Gaussian weights (sigma 1.5) and population covariance.
    per_band : bool
        Return one value for each band or frame.
    band_axis : int
        The axis of the bands or frames. A 2-D input is one band.
    """
    pair = checked_pair(reference, estimate, real_for="ssim")
    window = (11 if gaussian else 7) if window is None else check_count("window", window, 2)
    peak = pair.peak(data_range, reference)
    bias = 1.0 if gaussian else (window**2 - 1) / window**2

    def index_of(moments: _Moments) -> Tensor:
        gap, level = _luminance_terms(moments)
        structure = 1 - moments.variance_d / (moments.variances + bias * (0.03 * peak) ** 2)
        return (1 - gap / (level + (0.01 * peak) ** 2)) * structure

    values = _band_means(pair, band_axis, window, _bell if gaussian else _box, index_of)
    return values if per_band else tl.mean(values)


def uiqi(
    reference: Tensor,
    estimate: Tensor,
    window: int = 8,
    *,
    per_band: bool = False,
    band_axis: int = -1,
) -> Tensor:
    """Universal image quality index (Wang and Bovik, 2002), averaged over windows and bands.

    In each sliding window it is ``2 mx my / (mx^2 + my^2) * 2 cov / (vx + vy)``. A factor that
    is 0/0, as in black or flat patches of both images, counts as 1. The original window is 8;
    the paper's tables use 32. The other arguments are those of `ssim`.
    """
    pair = checked_pair(reference, estimate, real_for="uiqi")

    def index_of(moments: _Moments) -> Tensor:
        luminance = 1 - ratio_or(*_luminance_terms(moments), 0.0)
        return luminance * (1 - ratio_or(moments.variance_d, moments.variances, 0.0))

    values = _band_means(pair, band_axis, check_count("window", window, 2), _box, index_of)
    return values if per_band else tl.mean(values)
