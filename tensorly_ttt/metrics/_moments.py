"""Means and variances in windows that slide over the axes 1 and 2 of two images."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .. import _backend
from .._backend import Tensor

_GAUSSIAN_SIGMA = 1.5  # in pixels, as in the article that defines SSIM

Fields = Sequence[Tensor]


class Moments(NamedTuple):
    """Moments in each window of the reference ``x`` and the difference ``d = y - x``.

    For close images, forming ``d`` first keeps the digits that would cancel later.
    """

    mean_x: Tensor
    mean_d: Tensor
    variances: Tensor  # var(x) + var(y)
    variance_d: Tensor  # var(x) + var(y) - 2 cov(x, y)


def _shifted(field: Tensor, axis: int, start: int, length: int) -> Tensor:
    return field[(slice(None),) * axis + (slice(start, start + length),)]


def _box(fields: Fields, window: int, join: Callable[[Fields, Fields, float], Fields]) -> Fields:
    """Grow a box by doubling, so that its cost rises only with the logarithm of its width.

    Each binary digit of `window` doubles the box, and a 1 adds one more entry. `join` merges two
    neighbouring boxes, given the share of the second in their union.
    """

    def extended(box: Fields, width: int, part: Fields, extra: int, axis: int) -> Fields:
        length = box[0].shape[axis] - extra
        first = [_shifted(field, axis, 0, length) for field in box]
        second = [_shifted(field, axis, width, length) for field in part]
        return join(first, second, extra / (width + extra))

    for axis in (1, 2):
        unit, width = fields, 1
        for bit in f"{window:b}"[1:]:
            fields, width = extended(fields, width, fields, width, axis), 2 * width
            if bit == "1":
                fields, width = extended(fields, width, unit, 1, axis), width + 1
    return fields


def _pooled(first: Fields, second: Fields, share: float) -> Fields:
    """Moments of the union, of which `second` is this share (Chan, Golub and LeVeque, 1979)."""
    step_x, step_d = second[0] - first[0], second[1] - first[1]
    between = share * (1 - share)
    return (
        first[0] + share * step_x,
        first[1] + share * step_d,
        (1 - share) * first[2] + share * second[2] + between * (step_x**2 + (step_x + step_d) ** 2),
        (1 - share) * first[3] + share * second[3] + between * step_d**2,
    )


@_backend.compiled("window")
def exact_moments(x: Tensor, d: Tensor, window: int) -> Moments:
    """Pool the moments of smaller boxes, so that a flat window has a variance of exactly 0."""
    zero = 0 * x
    return Moments(*_box((x, d, zero, zero), window, _pooled))


def _box_mean(field: Tensor, window: int) -> Tensor:
    return _box([field], window, lambda first, second, _: [first[0] + second[0]])[0] * window**-2


def _bell_mean(field: Tensor, window: int) -> Tensor:
    weights = np.exp(-0.5 * ((np.arange(window) - (window - 1) / 2) / _GAUSSIAN_SIGMA) ** 2)
    weights = (weights / weights.sum()).tolist()
    for axis in (1, 2):
        length = field.shape[axis] - window + 1
        field = sum(weight * _shifted(field, axis, n, length) for n, weight in enumerate(weights))
    return field


@_backend.compiled("window", "gaussian")
def quick_moments(x: Tensor, d: Tensor, window: int, *, gaussian: bool) -> Moments:
    """Use ``mean(x^2) - mean(x)^2``. It rounds badly, but SSIM's constants hide that."""
    mean = functools.partial(_bell_mean if gaussian else _box_mean, window=window)
    mean_x, mean_d = mean(x), mean(d)
    variance_d = mean(d * d) - mean_d * mean_d
    covariance = mean(x * (x + d)) - mean_x * (mean_x + mean_d)
    return Moments(mean_x, mean_d, abs(2 * covariance + variance_d), variance_d)
