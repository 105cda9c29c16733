"""The size of a train, which can lie far outside the range of the floats in its cores.

A hundred cores of ones, each of size 10, have the norm 1e50. So a power of two is kept apart.
"""

from __future__ import annotations

import math

import numpy as np
import tensorly as tl

from .. import _backend
from .._backend import Tensor
from .._numerics import scaling
from .._slices import trains
from .._slices.trains import Cores
from .sliced import Sliced


def norm(train: Sliced) -> Tensor:
    plain = _unscaled_norm(train)
    if _is_trustworthy(plain):
        return plain
    train, exponent = balanced(train)
    return restored(_unscaled_norm(train), exponent, "The norm")


def in_range(train: Sliced) -> tuple[Sliced, int]:
    """Return ``train / 2**e``, on which products and squares are safe, and `e`."""
    return (train, 0) if _is_trustworthy(_unscaled_norm(train)) else balanced(train)


def cores_in_range(train: Sliced) -> tuple[Sliced, int]:
    """As `in_range`, but only for products of single cores, which is far quicker to tell."""
    return (train, 0) if has_safe_cores(train) else balanced(train)


def has_safe_cores(train: Sliced) -> bool:
    """Whether the squares of each core are far from overflow and underflow, if that is known.

    The slices count together, since one that is zero is no cause for alarm.
    """
    each = [_backend.rough_energies(cores) for _, cores in train.blocks]
    return scaling.are_safe(list(map(sum, zip(*each, strict=False))), train.blocks[0].cores[0])


def restored(tensor: Tensor, exponent: int, what: str) -> Tensor:
    """``tensor * 2**exponent``, or an error if that overflows."""
    if exponent == 0:
        return tensor
    largest = float(tl.max(tl.abs(_backend.detach(tensor))))
    if largest == 0:
        return tensor
    size = math.frexp(largest)[1] + exponent
    limits = _backend.finfo(tensor)
    if size > limits.maxexp:
        raise ValueError(
            f"{what} is about 1e{size * math.log10(2):.0f}, which overflows {limits.dtype}. "
            "Scale the cores down, or use float64 if they are float32."
        )
    # In two steps, since the power of two alone may be out of range.
    return tensor * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2)


def restored_train(train: Sliced, exponent: int, what: str) -> Sliced:
    """As `restored`, with an equal share of the power for each core."""
    if exponent == 0:
        return train
    what = f"{what} needs a core that"
    return train.holding(
        [
            [restored(core, (exponent + n) // len(cores), what) for n, core in enumerate(cores)]
            for _, cores in train.blocks
        ]
    )


def _is_trustworthy(norm: Tensor) -> bool:
    """Whether its square is far from overflow and underflow. Under jit, it cannot be looked at."""
    if _backend.is_abstract(norm):
        return True
    value = float(_backend.detach(norm))
    return scaling.is_safe(value * value, norm)


def _unscaled_norm(train: Sliced) -> Tensor:
    parts = []
    with np.errstate(over="ignore", invalid="ignore"):
        for ids, cores in train.blocks:
            condensed = train.transform.planar(ids, trains.condense(cores))
            weight = math.sqrt(train.transform.energy_weight(ids[0]))
            parts.append(weight * tl.reshape(condensed, (-1,)))
        return scaling.norm(tl.concatenate(parts))


def balanced(train: Sliced) -> tuple[Sliced, int]:
    """``train / 2**e`` and `e`, where the largest block is of size 1 all along its cores."""
    scaled = [_balanced_block(cores) for _, cores in train.blocks]
    top = max((exponent for _, exponent in scaled if exponent is not None), default=0)
    return train.holding(
        [
            cores if exponent is None else [*cores[:-1], cores[-1] * 2.0 ** (exponent - top)]
            for cores, exponent in scaled
        ]
    ), top


def _balanced_block(cores: Cores) -> tuple[Cores, int | None]:
    """Scale each core so that its product with those before it is of size 1. None: all zero."""
    scaled, total, carry = [], 0, None
    for core in cores:
        exponent = _exponent(core)
        product = scaling.rescale(_backend.detach(core), -exponent)
        if carry is not None:
            product = trains.carry_into(carry, product)
        growth = _exponent(product)
        carry = tl.qr(trains.tall(scaling.rescale(product, -growth)))[1]
        scaled.append(scaling.rescale(scaling.rescale(core, -exponent), -growth))
        total += exponent + growth
    return scaled, total if tl.any(carry != 0) else None


def _exponent(tensor: Tensor) -> int:
    return scaling.exponent_of(float(tl.max(tl.abs(_backend.detach(tensor)))), tensor)
