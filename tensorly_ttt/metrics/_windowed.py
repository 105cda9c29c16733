"""Metrics that compare local means, variances and covariances in sliding windows."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._common.checks import check_count
from .._numerics import linalg
from .._numerics.threads import parallel_map, spans
from ._inputs import DEFAULT_AXIS, Pair, checked_pair, ratio_or
from ._moments import Moments, exact_moments, quick_moments

# Wang et al. keep SSIM from dividing by 0 with two shares of the data range.
_K1 = 0.01  # for the term that compares means
_K2 = 0.03  # for the term that compares variances
_UNIFORM_WINDOW = 7  # pixels on a side, as in scikit-image
_GAUSSIAN_WINDOW = 11  # pixels on a side, as in Wang et al.
# Neighbouring strips share the rows of a window. At this height, under a quarter is done twice.
_WINDOWS_PER_STRIP = 4


def _band_means(
    pair: Pair,
    band_axis: int | None,
    window: int,
    moments_of: Callable[[Tensor, Tensor], Moments],
    index_of: Callable[[Moments], Tensor],
) -> Tensor:
    """The mean of an index over all windows that lie wholly inside, for each band.

    The work is cut into tiles that fit the cache: a few small bands, or a strip of a large one.
    """
    shape = tuple(pair.reference.shape)
    reference, estimate = pair.bands_last(None if len(shape) == 2 else band_axis)
    if reference.ndim < 3 or min(reference.shape[:2]) < window:
        raise ValueError(
            f"An image of shape {shape} is smaller than the {window} x {window} window. "
            "Pass a smaller window, or check band_axis."
        )
    height, width = reference.shape[:2]
    entries = _backend.cache_entries(reference) // 2  # a tile of each of the two images
    rows = max(entries // width, _WINDOWS_PER_STRIP * window)

    def sum_over(tile: tuple[slice, slice]) -> Tensor:
        band, strip = tile
        parts = (a[strip.start : strip.stop + window - 1, ..., band] for a in (reference, estimate))
        x, y = (_backend.contiguous(_backend.moveaxis(part, -1, 0)) for part in parts)
        # Variances do not depend on an offset, and without it the means lose fewer digits.
        offset = _backend.detach(x[:, :1, :1])
        moments = moments_of(x - offset, y - x)
        index = index_of(moments._replace(mean_x=moments.mean_x + offset))
        return tl.sum(tl.reshape(index, (x.shape[0], -1)), axis=1)

    bands = spans(reference.shape[-1], entries // linalg.size(reference[..., 0]))
    strips = spans(height - window + 1, rows)
    sums = parallel_map(sum_over, [(b, s) for b in bands for s in strips], linalg.size(reference))
    per_band = [sum(sums[n : n + len(strips)]) for n in range(0, len(sums), len(strips))]
    windows = (height - window + 1) * (width - window + 1) * linalg.size(reference[0, 0, ..., 0])
    return tl.concatenate(per_band) / windows


def _luminance_terms(moments: Moments) -> tuple[Tensor, Tensor]:
    """``2 a b / (a^2 + b^2)`` of the means is 1 minus the first term over the second."""
    return moments.mean_d**2, moments.mean_x**2 + (moments.mean_x + moments.mean_d) ** 2


@_backend.guarded
def ssim(
    reference: Tensor,
    estimate: Tensor,
    data_range: float | None = None,
    *,
    window: int | None = None,
    gaussian: bool = False,
    per_band: bool = False,
    band_axis: int = DEFAULT_AXIS,
) -> Tensor:
    r"""Structural similarity (SSIM), averaged over the bands.

    From the means, variances and covariance in each window, it is [1]_

    .. math::

       \frac{2 \mu_x \mu_y + C_1}{\mu_x^2 + \mu_y^2 + C_1} \cdot
       \frac{2 \sigma_{xy} + C_2}{\sigma_x^2 + \sigma_y^2 + C_2},
       \qquad C_1 = (0.01 L)^2, \quad C_2 = (0.03 L)^2.

    Only windows wholly inside the image count.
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

    References
    ----------
    .. [1] Z. Wang, A. C. Bovik, H. R. Sheikh and E. P. Simoncelli, "Image quality assessment: from
       error visibility to structural similarity", IEEE Transactions on Image Processing 13,
       600-612, 2004.
    """
    pair = checked_pair(reference, estimate, real_for="ssim")
    default = _GAUSSIAN_WINDOW if gaussian else _UNIFORM_WINDOW
    window = default if window is None else check_count("window", window, 2)
    peak = pair.peak(data_range, reference)
    # The moments are those of a population. Scaling C2 by this is as using those of a sample.
    bias = 1.0 if gaussian else (window**2 - 1) / window**2

    def index_of(moments: Moments) -> Tensor:
        gap, level = _luminance_terms(moments)
        structure = 1 - moments.variance_d / (moments.variances + bias * (_K2 * peak) ** 2)
        return (1 - gap / (level + (_K1 * peak) ** 2)) * structure

    moments_of = functools.partial(quick_moments, window=window, gaussian=bool(gaussian))
    values = _band_means(pair, band_axis, window, moments_of, index_of)
    return values if per_band else tl.mean(values)


@_backend.guarded
def uiqi(
    reference: Tensor,
    estimate: Tensor,
    window: int = 8,
    *,
    per_band: bool = False,
    band_axis: int = DEFAULT_AXIS,
) -> Tensor:
    r"""Universal image quality index, averaged over windows and bands.

    From the means, variances and covariance in each sliding window, it is [1]_

    .. math::

       \frac{2 \mu_x \mu_y}{\mu_x^2 + \mu_y^2} \cdot \frac{2 \sigma_{xy}}{\sigma_x^2 + \sigma_y^2}.

    A factor that is 0/0, as in black or flat patches of both images, counts as 1. The original
    window is 8; the paper's tables use 32. The other arguments are those of `ssim`.

    References
    ----------
    .. [1] Z. Wang and A. C. Bovik, "A universal image quality index", IEEE Signal Processing
       Letters 9(3), 81-84, 2002.
    """
    pair = checked_pair(reference, estimate, real_for="uiqi")
    window = check_count("window", window, 2)
    moments_of = functools.partial(exact_moments, window=window)
    values = _band_means(pair, band_axis, window, moments_of, _quality)
    return values if per_band else tl.mean(values)


def _quality(moments: Moments) -> Tensor:
    luminance = 1 - ratio_or(*_luminance_terms(moments), 0.0)
    return luminance * (1 - ratio_or(moments.variance_d, moments.variances, 0.0))


def uiqi_between_gaps(x: Tensor, y: Tensor, valid: Tensor, window: int) -> float:
    """For one band, over the windows that are wholly `valid`; NaN if there is none."""
    if min(x.shape[:2]) < window:
        return math.nan
    gaps = tl.where(valid, 0 * x, 0 * x + 1)[None]
    is_whole = exact_moments(gaps, gaps, window).mean_x == 0
    if not tl.any(is_whole):
        return math.nan
    return float(tl.mean(_quality(exact_moments(x[None], (y - x)[None], window))[is_whole]))
