"""The mean, the variance and Sobol's indices of each time sample, from the cores.

The polynomials are orthonormal, so averaging over a parameter keeps only the first term of its
core. A sample is a sum over the slices, so its variance takes the covariances of all their pairs.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from .expansion import Expansion, by_size, stacked
from .series import Cores

# A variance below this share of the channel's largest is lost in the rounding errors of the sums.
_RESOLUTION = 1e-10


class Variances(NamedTuple):
    """In units of the squares of `scales`, so that none overflows."""

    scales: np.ndarray  # (channels, 1)
    whole: np.ndarray  # (channels, T)
    first_order: np.ndarray  # (parameters, channels, T): what each explains alone
    total_order: np.ndarray  # and what is left of the variance when all others are known

    def shares(self, parts: np.ndarray) -> np.ndarray:
        """Where nothing varies, they are 0."""
        varies = self.whole > _RESOLUTION * self.whole.max(axis=1, keepdims=True)
        return np.asarray(np.clip(parts / np.where(varies, self.whole, np.inf), 0, 1))


def _averaged(cores: Cores) -> np.ndarray:
    """The matrix that these cores give on average."""
    return np.asarray(functools.reduce(np.matmul, [core[:, 0] for core in cores]))


def mean_of(expansion: Expansion) -> np.ndarray:
    means = np.array([_averaged(cores)[0] for cores in expansion.trains[0]]).reshape(-1, 1)
    return np.asarray(expansion.responses(means)[0])


def _main_effects(stack: Cores, parameter: int) -> np.ndarray:
    """The coefficients ``(terms, slices)`` of the terms in this parameter alone."""
    rows = np.ones((len(stack[0]), 1, 1))
    for n, core in enumerate(stack):
        rows = (
            (rows @ core[:, :, 0])
            if n != parameter
            else np.einsum("kr,krjs->kjs", rows[:, 0], core[:, :, 1:])
        )
    return np.asarray(rows[..., 0].T)


def _advanced(pairs: np.ndarray, stack: np.ndarray, core: np.ndarray) -> np.ndarray:
    """Carry the matrices ``(k, r, s)`` through the cores ``(k, r, j, r')`` and ``(s, j, s')``."""
    terms = min(stack.shape[2], core.shape[1])
    half = pairs.reshape(-1, len(core)) @ core[:, :terms].reshape(len(core), -1)
    ours = stack[:, :, :terms].reshape(len(stack), -1, stack.shape[3])
    return np.asarray(ours.swapaxes(1, 2) @ half.reshape(len(stack), -1, core.shape[2]))


def _covariances(stack: Cores, cores: Cores) -> np.ndarray:
    """Of each train of a stack with one more, unconjugated: ``(1 + parameters, trains)``.

    The first row is the whole covariance. The others are the parts that involve each parameter.
    """
    before = [np.ones((len(stack[0]), 1, 1))]
    for ours, theirs in zip(stack[:-1], cores, strict=False):
        before.append(_advanced(before[-1], ours, theirs))
    after, means, parts = before[0], before[0], []
    for pairs, ours, theirs in reversed(list(zip(before, stack, cores, strict=True))):
        ours, theirs = ours.transpose(0, 3, 2, 1), theirs.T
        varying = (
            _advanced(after, ours[:, :, 1:], theirs[:, 1:])
            if min(ours.shape[2], theirs.shape[1]) > 1
            else 0 * pairs
        )
        after = varying + _advanced(after, ours[:, :, :1], theirs[:, :1])
        means = _advanced(means, ours[:, :, :1], theirs[:, :1])
        parts.append(np.sum(pairs * varying, axis=(1, 2)))
    whole = (after - means)[:, 0, 0]
    return np.array([whole, *parts[::-1]])


def _of_channel(trains: list[Cores], tubes: np.ndarray, *, is_real: bool) -> np.ndarray:
    """The whole variance, then the total ones, then those of first order."""
    order = by_size(trains)
    trains, tubes = [trains[n] for n in order], tubes[order]
    stack, shapes, sums = (
        stacked(trains),
        np.array([[x.shape for x in cores] for cores in trains]),
        0,
    )
    for n, (cores, tube) in enumerate(zip(trains, tubes, strict=True)):
        # Each pair is taken once, when its larger slice comes, so that there is little padding.
        smaller = [
            x[: n + 1, :a, :b, :c]
            for x, (a, b, c) in zip(stack, shapes[: n + 1].max(axis=0), strict=True)
        ]
        partners = np.where(np.arange(n + 1) < n, 2, 1)[:, None] * tubes[: n + 1]
        products = _covariances(smaller, [core.conj() for core in cores]) @ partners * tube.conj()
        if is_real:  # Re(z)**2 = (|z|**2 + Re(z**2)) / 2
            products = (products + _covariances(smaller, cores) @ partners * tube) / 2
        sums += products.real
    effects = [_main_effects(stack, n) @ tubes for n in range(len(stack))]
    alone = [np.sum(np.abs(each.real if is_real else each) ** 2, axis=0) for each in effects]
    return np.maximum(np.vstack([sums, alone]), 0)


def variances_of(expansion: Expansion) -> Variances:
    count, (n_channels, length) = len(expansion.parameters), expansion.offset.shape
    found, scales = np.zeros((1 + 2 * count, n_channels, length)), np.ones((n_channels, 1))
    for channel in np.unique(expansion.channels):
        own = expansion.slices_of(channel)
        scales[channel] = expansion.factors[own].max()
        tubes = expansion.tubes[own] / scales[channel]
        is_real = np.isrealobj(expansion.offset)
        found[:, channel] = _of_channel(expansion.trains[0][own], tubes, is_real=is_real)
    return Variances(scales, found[0], found[1 + count :], found[1 : 1 + count])
