"""Sums, means and variances of a train, from its cores."""

from __future__ import annotations

import math
import operator
from collections.abc import Collection

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import linalg
from .._slices import trains
from .._slices.dense import tubes_from
from .._slices.trains import Block, Cores
from .._transforms import Cosine, Fourier
from . import arithmetic, magnitude
from .sliced import Sliced
from .weights import Weights


def total(
    train: Sliced, axes: Collection[int], weights: Weights, *, average: bool
) -> Sliced | Tensor:
    """The sum or mean over `axes`. It is a train if two axes are left, and otherwise dense."""
    what, tube = "The mean" if average else "The sum", len(train.blocks[0].cores)
    kept = [mode for mode in range(tube) if mode not in axes]
    along_tube = weights.get(tube, 1 / train.transform.length if average else 1.0)

    def merged(train: Sliced) -> Sliced:
        train = train.holding([_merged_into(c, kept or [tube - 1]) for _, c in train.blocks])
        return _without_tube(train, along_tube) if tube in axes and len(kept) > 1 else train

    train = train.holding([_summed(c, axes, weights, average=average) for _, c in train.blocks])
    with np.errstate(over="ignore", invalid="ignore"):
        result, exponent = merged(train), 0
    if not magnitude.has_safe_cores(result):
        train, exponent = magnitude.in_range(train)
        result = merged(train)
    if len(kept) + (tube not in axes) > 1:
        return magnitude.restored_train(result, exponent, what)
    tubes = tubes_from([(ids, c[:, 0, :, 0]) for ids, (c,) in result.blocks], result.transform)
    dense = tubes if kept else tubes[0]
    if tube in axes:
        dense = (dense * along_tube).sum(-1)
    return magnitude.restored(dense, exponent, what)


def _summed(cores: Cores, axes: Collection[int], weights: Weights, *, average: bool) -> Cores:
    """New cores, with the modes among `axes` at size 1."""

    def summed(core: Tensor, mode: int) -> Tensor:
        if mode in weights:
            return tl.matmul(*_backend.promote(weights[mode][None], core))
        return (core.mean(2) if average else tl.einsum("kaib->kab", core))[:, :, None]

    return [summed(core, n) if n in axes else tl.copy(core) for n, core in enumerate(cores)]


def _merged_into(cores: Cores, kept: list[int]) -> Cores:
    """Multiply the other cores, whose modes have size 1, into their neighbours among `kept`."""
    merged, carry = [], None
    for n, core in enumerate(cores):
        if n in kept:
            merged.append(core if carry is None else trains.carry_into(carry, core))
            carry = None
        else:
            carry = core[:, :, 0] if carry is None else carry @ core[:, :, 0]
    if carry is not None:
        merged[-1] = trains.as_core(trains.tall(merged[-1]) @ carry, merged[-1].shape[2])
    return trains.without_excess_ranks(merged)


def _without_tube(train: Sliced, weights: Tensor | float) -> Sliced:
    """The weighted sum of each tube. The last mode becomes the new tube."""
    transform = train.transform
    if isinstance(transform, (Fourier, Cosine)) and isinstance(weights, float):
        # All their waves but the constant one add up to zero, and would only raise the ranks.
        lowest = min(train.per_slice().blocks, key=lambda block: block.ids)
        weights *= lowest.ids == (0,)
        train = Sliced([lowest], transform, common_rank=False)
    terms = []
    for *cores, last, tube in arithmetic.tt_terms(train):
        sums = tl.sum(tube[0, :, :, 0] * weights, axis=1)
        terms.append([*cores, tl.matmul(*_backend.promote(last, sums[:, None]))])
    *leading, before_last, last = trains.compact_sum(terms)
    kind = Cosine if isinstance(transform, Cosine) else Fourier
    tubes = (before_last[0] @ last[0, :, :, 0])[:, :, None]
    result = Sliced.of([tubes], kind(last.shape[2], transform.is_complex))
    return result.holding([_behind(leading, core) for _, (core,) in result.blocks])


def _behind(leading: Cores, last: Tensor) -> Cores:
    """A stack of trains that differ only in their `last` cores."""
    cores = trains.without_excess_ranks(_backend.promote(*leading, last))
    for_each = _backend.zeros((last.shape[0], 1, 1, 1), last)
    return [core + for_each for core in cores]


def variance(train: Sliced, axes: Collection[int], weights: Weights) -> Tensor:
    """Over all modes, and over the tube too if that is among `axes`."""
    modes = tuple(range(len(train.blocks[0].cores)))
    if not set(axes).issuperset(modes):
        raise ValueError(
            f"A variance needs all the modes, axis={modes} or None; got {tuple(axes)}. That over "
            "fewer is not a train of low rank. Take it of a dense part, t.at[...]."
        )
    tube = _variance_of_tubes(train, weights)
    if len(modes) not in axes:
        return tube
    means = total(train, modes, weights, average=True)
    shares = weights.get(len(modes), 1 / train.transform.length)
    return tl.sum(shares * (tube + tl.abs(means - tl.sum(shares * means)) ** 2))


def _variance_of_tubes(train: Sliced, weights: Weights) -> Tensor:
    """The variance over all modes, at each position of the tube.

    An entry is a sum over the slices, so this takes the covariance of each slice with all others.
    """
    # With these factors, a sum of squares over the modes is their mean.
    roots = [
        tl.sqrt(weights.get(mode, _backend.zeros((size,), train.like.real) + 1 / size))[:, None]
        for mode, size in enumerate(trains.modes(train.blocks[0].cores))
    ]
    train = train.holding([list(map(operator.mul, cores, roots)) for _, cores in train.blocks])
    train, exponent = magnitude.in_range(train)
    train = train.holding([trains.orthogonalise(cores, 0) for _, cores in train.blocks])
    has_pairs = isinstance(train.transform, Fourier)
    whole = train.matching(_backend.as_complex(train.like)) if has_pairs else train
    ids, cores = Block.joined(whole.blocks)
    deviations = _deviations(cores, roots)
    result = 0
    for one, train_of_one in train.per_slice().blocks:
        shared = _covariances(cores, deviations, train_of_one, roots)
        tube = tubes_from([(ids, shared)], whole.transform)
        result = result + (tube * tl.conj(train.transform.basis(one, tube)[0])).real
    # Where the true variance is zero, rounding errors can have either sign.
    return magnitude.restored(tl.clip(result, 0, None), 2 * exponent, "The variance")


@_backend.compiled()
def _deviations(cores: Cores, roots: list[Tensor]) -> Cores:
    """For each core: the mean of the cores before it, times that core less its own mean.

    Followed by the later cores, these are orthogonal trains that add up to the tensor less its
    mean. The later cores are orthonormal, so a large mean is gone before anything is squared.
    """
    deviations: Cores = []
    before = None
    for core, root in zip(cores, roots, strict=True):
        rows = core if before is None else trains.carry_into(before, core)
        before = tl.sum(rows * root, axis=2)  # `rows` has the other root of each weight already
        deviations.append(rows - before[:, :, None] * root)
    return deviations


@_backend.compiled()
def _covariances(cores: Cores, deviations: Cores, single: Cores, roots: list[Tensor]) -> Tensor:
    """Of each train of a stack with a `single` train."""

    def overlap(ours: Tensor, theirs: Tensor, later: Tensor) -> Tensor:
        joined = tl.reshape(tl.matmul(trains.tall(ours), later), (math.prod(ours.shape[:2]), -1))
        product = tl.matmul(joined, linalg.adjoint(trains.wide(theirs)[0]))
        return tl.reshape(product, (*ours.shape[:2], -1))

    single = _backend.promote(cores[0], *single)[1:]
    later = _backend.zeros((cores[0].shape[0], 1, 1), cores[0]) + 1
    shared = 0
    for n, deviation in reversed(list(enumerate(_deviations(single, roots)))):
        shared = shared + overlap(deviations[n], deviation, later)[:, 0, 0]
        later = overlap(cores[n], single[n], later)
    return shared
