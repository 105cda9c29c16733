"""Sums, means and variances of a train, from its cores."""

from __future__ import annotations

import math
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


def total(train: Sliced, axes: Collection[int], *, average: bool) -> Sliced | Tensor:
    """The sum or mean over `axes`. It is a train if two axes are left, and otherwise dense."""
    what, tube = "The mean" if average else "The sum", len(train.blocks[0].cores)
    weight = 1 / train.transform.length if average else 1.0
    kept = [mode for mode in range(tube) if mode not in axes]

    train = train.holding([_summed(cores, axes, average=average) for _, cores in train.blocks])
    train, exponent = _merged(train, kept or [tube - 1])
    if len(kept) + (tube not in axes) < 2:
        tubes = tubes_from(
            [(ids, core[:, 0, :, 0]) for ids, (core,) in train.blocks], train.transform
        )
        dense = tubes if kept else tubes[0]
        return magnitude.restored(dense.sum(-1) * weight if tube in axes else dense, exponent, what)
    if tube in axes:
        train = _without_tube(train, weight)
    return magnitude.restored_train(train, exponent, what)


def _summed(cores: Cores, axes: Collection[int], *, average: bool) -> Cores:
    """New cores, with the modes among `axes` at size 1."""
    return [
        (core.mean(2) if average else tl.einsum("kaib->kab", core))[:, :, None]
        if n in axes
        else tl.copy(core)
        for n, core in enumerate(cores)
    ]


def _merged(train: Sliced, kept: list[int]) -> tuple[Sliced, int]:
    """``train / 2**e`` with only the modes `kept`, the others having size 1, and `e`."""
    with np.errstate(over="ignore", invalid="ignore"):
        merged = train.holding([_merged_into(cores, kept) for _, cores in train.blocks])
    if magnitude.has_safe_cores(merged):
        return merged, 0
    train, exponent = magnitude.in_range(train)
    return train.holding([_merged_into(cores, kept) for _, cores in train.blocks]), exponent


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
    ids, cores = Block.joined(whole.blocks)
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
