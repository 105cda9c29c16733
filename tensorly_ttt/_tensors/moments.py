"""Sums, means and variances of a train, from its cores."""

from __future__ import annotations

import math
from collections.abc import Collection

import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import linalg
from .._slices import trains
from .._slices.dense import to_dense, tubes_from
from .._slices.trains import Cores
from .._transforms import Cosine, Fourier
from . import arithmetic, magnitude
from .sliced import Sliced


def total(train: Sliced, axes: Collection[int], *, average: bool) -> Sliced | Tensor:
    """The sum or mean over `axes`. It is a train if two axes are left, and otherwise dense."""
    reduce, what = (tl.mean, "The mean") if average else (tl.sum, "The sum")
    tube = len(train.blocks[0].cores)
    kept = [mode for mode in range(tube) if mode not in axes]
    train = train.holding(
        [
            [reduce(c, axis=2)[:, :, None] if n in axes else tl.copy(c) for n, c in enumerate(each)]
            for _, each in train.blocks
        ]
    )
    train, exponent = magnitude.in_range(train)
    train = train.holding([_merged_into(cores, kept or [0]) for _, cores in train.blocks])
    if len(kept) + (tube not in axes) < 2:
        dense = to_dense(train.blocks, train.transform)
        dense = dense if kept else dense[0]
        return magnitude.restored(reduce(dense, axis=-1) if tube in axes else dense, exponent, what)
    if tube in axes:
        train = _without_tube(train, 1 / train.transform.length if average else 1.0)
    return magnitude.restored_train(train, exponent, what)


def _merged_into(cores: Cores, kept: list[int]) -> Cores:
    """Multiply the other cores, whose modes have size 1, into their neighbours among `kept`."""
    merged = cores[:1]
    for n, core in enumerate(cores[1:], 1):
        if n in kept[1:]:
            merged.append(core)
        else:
            merged[-1] = trains.merge([merged[-1], core])
    return merged


def _without_tube(train: Sliced, weight: float) -> Sliced:
    """`weight` times the sum of each tube. The last mode becomes the new tube."""
    transform = train.transform
    if isinstance(transform, (Fourier, Cosine)):
        # All their waves but the constant one add up to zero, and would only raise the ranks.
        lowest = min(train.per_slice().blocks, key=lambda block: block.ids)
        weight *= lowest.ids == (0,)
        train = Sliced([lowest], transform, common_rank=False)
    *cores, last, tube = arithmetic.to_tt_cores(train)
    cores.append(tl.matmul(last, tl.sum(tube, axis=1) * weight))
    kind = Cosine if isinstance(transform, Cosine) else Fourier
    transform = kind(last.shape[1], transform.is_complex)
    return Sliced.of(arithmetic.from_tt_cores(cores, transform), transform)


def variance(train: Sliced) -> Tensor:
    """The variance over all modes, at each position of the tube.

    An entry is a sum over the slices, so this takes the covariance of each slice with all others.
    """
    # With these weights, a sum of squares over the modes is their mean.
    train = train.holding([[c / math.sqrt(c.shape[2]) for c in cores] for _, cores in train.blocks])
    train, exponent = magnitude.in_range(train)
    train = train.holding([trains.orthogonalise(cores, 0) for _, cores in train.blocks])
    has_pairs = isinstance(train.transform, Fourier)
    whole = train.matching(_backend.as_complex(train.like)) if has_pairs else train
    ids, cores = whole.stacked()
    deviations = _deviations(cores)
    result = 0
    for one, train_of_one in train.per_slice().blocks:
        shared = _covariances(cores, deviations, train_of_one)
        tube = tubes_from([(ids, shared)], whole.transform)
        result = result + (tube * tl.conj(train.transform.basis(one, tube)[0])).real
    # Where the true variance is zero, rounding errors can have either sign.
    return magnitude.restored(tl.clip(result, 0, None), 2 * exponent, "The variance")


@_backend.compiled()
def _deviations(cores: Cores) -> Cores:
    """For each core: the mean of the cores before it, times that core less its own mean.

    Followed by the later cores, these are orthogonal trains that add up to the tensor less its
    mean. The later cores are orthonormal, so a large mean is gone before anything is squared.
    """
    deviations: Cores = []
    before = None
    for core in cores:
        rows = core if before is None else trains.carry_into(before, core)
        mean = tl.mean(rows, axis=2)
        deviations.append(rows - mean[:, :, None])
        before = mean * math.sqrt(core.shape[2])  # without the weight that the core was given
    return deviations


@_backend.compiled()
def _covariances(cores: Cores, deviations: Cores, single: Cores) -> Tensor:
    """Of each train of a stack with a `single` train."""

    def overlap(ours: Tensor, theirs: Tensor, later: Tensor) -> Tensor:
        joined = tl.reshape(tl.matmul(trains.tall(ours), later), (math.prod(ours.shape[:2]), -1))
        product = tl.matmul(joined, linalg.adjoint(trains.wide(theirs)[0]))
        return tl.reshape(product, (*ours.shape[:2], -1))

    single = _backend.promote(cores[0], *single)[1:]
    later = _backend.zeros((cores[0].shape[0], 1, 1), cores[0]) + 1
    shared = 0
    for n, deviation in reversed(list(enumerate(_deviations(single)))):
        shared = shared + overlap(deviations[n], deviation, later)[:, 0, 0]
        later = overlap(cores[n], single[n], later)
    return shared
